"""Which departures the evidence lies in, with p-values that allow for having tried them all."""

from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive._advice import advice, constant_label
from pywrtest.adaptive._effect_size import effect_of
from pywrtest.adaptive._evidence import CONSTANT
from pywrtest.adaptive._findings import Inquiry
from pywrtest.adaptive._picture import departure
from pywrtest.adaptive._scores import Scores, Units
from pywrtest.adaptive._suggestion import suggestion
from pywrtest.models._changes import Change
from pywrtest.models._problem import Problem
from pywrtest.resampling._bootstrap import bootstrap_pvalue


def diagnose(
    units: Units, problem: Problem, scores: Scores, maxima: Array, pvalue: float, level: float
) -> tuple[dict[str, Any], Change | None]:
    """The fields of a `SpecResult`, and a mend; `maxima` is the largest evidence in each draw."""
    groups = units.search.evidence.of_groups(scores.ratios)
    inquiry = Inquiry(units, problem, groups[:, 0], maxima)
    search = inquiry.search
    components, logs = search.evidence.of_components(groups, scores.constant)
    # The floor keeps a component from being significant when the test is not.
    adjusted = np.maximum(bootstrap_pvalue(logs, maxima), pvalue)
    shadowed = _mostly_trends(inquiry, scores.weights[:, 0])
    ranked = [
        k
        for k in np.argsort(-logs.round(9), kind="stable").tolist()
        if components[k] is not CONSTANT
    ]
    significant = [k for k in ranked if adjusted[k] <= level]
    # The constant is outside every weight, so it is always a distinct finding.
    shift = scores.constant is not None and bool(adjusted[-1] <= level)
    if pvalue <= level and not (significant or shift):  # the evidence is spread; name its peak
        significant = ranked[:3]
    findings = inquiry.findings(
        [k for k in significant if k not in shadowed] or significant, adjusted, level
    )
    leads = shift and (not findings or logs[-1] > logs[findings[0].number])
    mend, along = None, [k for k in significant if components[k].kind == "fit"]
    if shift and search.target.name == "mean" and (leads or not findings[0].mend):
        mend = Change(intercept=True)
    elif pvalue <= level:
        mend = suggestion(inquiry, findings, ranked, bool(along))
    if along and mend and (mend.link or mend.response):  # then the scale is the fault
        findings = inquiry.forward(along[:1], significant, adjusted, level)
    listed = [finding.number for finding in findings]
    if shift:
        listed.insert(0 if leads else len(listed), len(logs) - 1)
    shown = findings or [inquiry.examine(ranked[0], inquiry.start, inquiry.groups, 1.0, terms=0)]

    taken = (
        (search.constant @ search.null.residuals) ** 2
        if shift and search.constant is not None
        else 0.0
    )
    bases = [finding.basis for finding in (findings if shift else shown)]
    effect = effect_of(
        inquiry.start, bases, float(taken), pvalue <= level, problem.structure.clusters
    )
    shares = dict(
        zip(
            [len(logs) - 1] * shift + [f.number for f in findings],
            effect.shares[1 - shift :],
            strict=False,
        )
    )

    if listed:  # no rival that was passed over may seem the stronger
        adjusted = np.maximum(adjusted, adjusted[listed[0]])
    for finding in findings[1:]:  # one that the first was hiding
        adjusted[finding.number] = min(adjusted[finding.number], finding.pvalue)
    places = np.array([listed.index(k) + 1 if k in listed else 0 for k in range(len(logs))])
    order = np.lexsort((-logs.round(9), np.where(places > 0, places, np.inf), adjusted)).tolist()
    table = {
        "component": [
            constant_label(search, scores) if components[k] is CONSTANT else components[k].label
            for k in order
        ],
        "kind": [components[k].kind for k in order],
        "variables": [tuple(v.name for v in components[k].variables) for k in order],
        "statistic": logs[order],
        "pvalue": adjusted[order],
        "finding": places[order],
        "share": [shares.get(k, 0.0) for k in order],
    }
    first = CONSTANT if components[order[0]] is CONSTANT else shown[0].component
    fields = {
        "_components": table,
        "effect_size": effect.total,
        "effect_interval": effect.interval,
        "_bent": tuple(name for name, meaning in problem.variable_info.items() if meaning.bent),
        "_departure": departure(problem, search, first, shown[0], mend),
        "advice": advice(search, [components[k] for k in listed], mend)
        * (pvalue <= level and not problem.sparse),
    }
    return fields, mend


def _mostly_trends(inquiry: Inquiry, scores: Array) -> list[int]:
    """The curvatures that owe half their evidence or more to a trend in the same covariate.

    Waves can follow a straight line too, so a covariate that the model lacks shows in both.
    """

    def strength(component: int) -> float:
        return float(np.sum(scores[inquiry.weights_of(component)] ** 2))

    components = list(enumerate(inquiry.evidence.components))
    trends = {c.variables: strength(k) for k, c in components if c.kind == "trend"}
    return [
        k
        for k, c in components
        if c.kind == "curvature" and c.variables in trends and 2 * trends[c.variables] > strength(k)
    ]
