"""The diagnosis: where the evidence lies, with p-values that allow for having looked everywhere."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._effect_size import effect_size
from pywrtest.adaptive.diagnosis._findings import Finding, FindingSelector
from pywrtest.adaptive.diagnosis._picture import Painter, pictures
from pywrtest.adaptive.diagnosis._suggestion import suggest_change
from pywrtest.adaptive.statistic._combination import ConstantPrior, NullEvidence
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._scorer import Scorer
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreModel


class Diagnosis(NamedTuple):
    """The fields of a `SpecResult` that describe the findings, and the change to suggest.

    `found` lists the findings in order, and `ranked` all the components, the strongest first.
    `directions` holds those of all the findings. A model with `parts` has a diagnosis of each.
    """

    fields: dict[str, Any]
    change: Change | None
    found: list[Component]
    ranked: list[Component]
    directions: Array = np.empty((0, 0))
    parts: tuple[tuple[Problem, "Diagnosis"], ...] = ()


def diagnose(
    problem: Problem,
    scorer: Scorer,
    observed: Statistics,
    null: NullEvidence,
    pvalue: float,
    level: float,
    echo: Array | None = None,
) -> Diagnosis:
    """Diagnose the data, from the `observed` statistics of one search.

    If another part of the model has been diagnosed first, `echo` holds the directions in which its
    findings move these scores. Only what is significant beside those is then a finding.
    """
    model, evidence = problem.model, scorer.search.evidence
    is_rejected = pvalue <= level
    of_tests = evidence.of_tests(observed.mean_squares)[:, 0]
    selector = FindingSelector(problem, scorer, of_tests, null, level)
    components = list(evidence.components)
    log_evidence, kind_numbers = evidence.of_components(of_tests), evidence.kind_numbers
    ranked = np.lexsort((-log_evidence.round(9), null.pvalues(log_evidence, kind_numbers))).tolist()
    # If the model lacks an intercept, that is one more component, and the last.
    for_constant = None
    if observed.constant is not None and (prior := ConstantPrior.of(model)):
        label, for_constant = model.describe_constant(observed.constant.item())
        components.append(Component(label, "constant"))
        log_evidence = np.append(log_evidence, prior.log_evidence(observed.constant))
        kind_numbers = np.append(kind_numbers, -1)
    constant = len(components) - 1
    # No component may be significant when the test is not.
    adjusted = np.maximum(null.pvalues(log_evidence, kind_numbers), pvalue)

    significant = [k for k in ranked if adjusted[k] <= level]
    if echo is not None:
        adjusted = np.maximum(adjusted, selector.pvalues_beside(echo, significant))
        significant = [k for k in significant if adjusted[k] <= level]
        is_rejected = bool(significant)
    # The constant is orthogonal to every test function, so it is always a distinct finding.
    constant_found = observed.constant is not None and bool(adjusted[constant] <= level)
    if constant_found:
        beside_level = selector.pvalues_beside_level(significant)
        adjusted[:constant] = np.maximum(adjusted[:constant], beside_level)
        significant = [k for k in significant if adjusted[k] <= level]
    if is_rejected and not significant and not constant_found:
        significant = ranked[:3]  # The evidence is spread out, so its peak is named.
    spurious = _curvatures_due_to_trends(selector, observed.sums[:, 0])
    eligible = [k for k in significant if k not in spurious] or significant
    findings = selector.select(eligible, adjusted)
    # An interaction with the predictions would absorb a wrong slope, so that is taken first.
    along_index = [k for k in eligible if components[k].names == (model.index_name,)]
    if along_index and any(_may_hold_slope(one.component, model) for one in findings):
        findings = selector.forward(along_index, significant, adjusted)
    constant_leads = constant_found and (
        not findings or log_evidence[constant] > log_evidence[findings[0].number]
    )

    change = None
    along_fit = [k for k in significant if components[k].kind == "fit"]
    # Any recalibration of predictions corrects their level, so another finding can go with it.
    corrects_level = bool(model.index_name and findings)
    if (
        constant_found
        and not corrects_level
        and (constant_leads or not findings[0].component.variables)
    ):
        change = for_constant and replace(for_constant, gain=_gain_of_constant(model))
    elif is_rejected:
        in_order = [components[k] for k in ranked]
        change = suggest_change(selector.candidates, findings, in_order, bool(along_fit))
    if along_fit and change and (change.link or change.response):  # Then the scale is the fault.
        findings = selector.forward(along_fit[:1], significant, adjusted)

    listed = [finding.number for finding in findings]
    if constant_found:
        listed.insert(0 if constant_leads else len(listed), constant)
    # Without a finding, the strongest component is plotted, and says how much could be missed.
    shown = findings or [selector.examine(ranked[0], model.remainder, of_tests, 1.0, 0)]
    measured = findings if constant_found else shown
    effect = effect_size(
        model, [finding.directions for finding in measured], constant_found, is_rejected
    )
    shares = {finding.number: effect.of_findings[k] for k, finding in enumerate(findings)}
    if constant_found:
        shares[constant] = effect.of_constant

    table = _table(
        components, log_evidence, _reconcile_pvalues(adjusted, listed, findings), listed, shares
    )
    estimates = {finding.number: finding for finding in shown}
    plotted = [(components[k], estimates.get(k, shown[0])) for k in listed or [shown[0].number]]
    if not listed and table["kind"][0] == "constant":
        plotted = [(components[constant], shown[0])]
    kinds = [components[k].kind for k in listed]
    fields = {
        "_components": table,
        "effect_size": effect.total,
        "effect_interval": effect.interval,
        "_bent": tuple(name for name, info in problem.variable_info.items() if info.has_curve),
        **pictures(problem, scorer.search, plotted, change, [components[k] for k in ranked]),
        "advice": model.advise(kinds, change) if is_rejected else "",
    }
    if remarks := _remarks(problem, findings, change):
        fields["advice"] = " ".join([*remarks, fields["advice"]]).strip()
    found, in_order = ([components[k] for k in ks] for ks in (listed, ranked))
    directions = np.vstack([np.empty((0, model.n)), *(one.directions for one in findings)])
    return Diagnosis(fields, change, found, in_order, directions)


def diagnose_constant(
    problem: Problem,
    component: Component,
    change: Change | None,
    log_evidence: float,
    pvalue: float,
    is_rejected: bool,
) -> Diagnosis:
    """Diagnose a model whose only `component` is the constant, which `change` would correct."""
    model = problem.model
    change = replace(change, gain=_gain_of_constant(model)) if change and is_rejected else None
    effect = effect_size(model, [], True, is_rejected)
    listed = [0] if is_rejected else []
    shares = dict.fromkeys(listed, effect.of_constant)
    finding = Finding(0, component, pvalue, model.nuisance[:, -1:].T, 0.0, model.remainder)
    table = _table([component], np.array([log_evidence]), np.array([pvalue]), listed, shares)
    fields = {
        "_components": table,
        "effect_size": effect.total,
        "effect_interval": effect.interval,
        "_departure": Painter(problem, change).of_component(component, finding),
        "advice": model.advise(["constant"], change) if is_rejected else "",
    }
    return Diagnosis(fields, change, [component] if is_rejected else [], [component])


def _may_hold_slope(component: Component, model: ScoreModel) -> bool:
    names = component.names
    return component.kind == "diffuse" or (model.index_name in names and len(names) > 1)


def _remarks(problem: Problem, findings: list[Finding], change: Change | None) -> list[str]:
    """Explain the first-stage fits in a suggestion, and why the instruments have no part in it."""
    changes = (change, *change.alternatives) if change else ()
    names = [piece.variable for one in changes for term in one.terms for piece in term]
    named = (v.name for finding in findings[:1] for v in finding.component.variables)
    names += [name for name in named if problem.info(name).is_instrument]
    roles = (problem.info(name).role for name in dict.fromkeys(names))
    return [role.remark for role in roles if role]


def _gain_of_constant(model: ScoreModel) -> float:
    """Return what an intercept would bring, on the scale of `ScoreModel.gain`."""
    before, after = model.scores, model.without_constant(model.scores)
    return model.n * float(np.log((before @ before) / (after @ after + 1e-300)))


def _curvatures_due_to_trends(selector: FindingSelector, sums: Array) -> list[int]:
    """Find the curvatures whose squared sums are under twice those of their covariate's trend.

    Cosines can follow a straight line too, so a covariate that the model lacks shows in both.
    """

    def strength(number: int) -> float:
        return float(np.sum(sums[selector.best_functions(number, selector.log_evidence)] ** 2))

    components = list(enumerate(selector.components))
    trends = {c.variables: strength(k) for k, c in components if c.kind == "trend"}
    return [
        k
        for k, c in components
        if c.kind == "curvature" and c.variables in trends and 2 * trends[c.variables] > strength(k)
    ]


def _reconcile_pvalues(adjusted: Array, listed: list[int], findings: list[Finding]) -> Array:
    """Bring the adjusted p-values into line with the findings."""
    if listed:  # No component that was passed over may seem stronger than the first finding.
        adjusted = np.maximum(adjusted, adjusted[listed[0]])
    for finding in findings[1:]:  # A later one may have been hidden by those before it.
        adjusted[finding.number] = min(adjusted[finding.number], finding.pvalue)
    return adjusted


def _table(
    components: list[Component],
    log_evidence: Array,
    pvalues: Array,
    listed: list[int],
    shares: dict[int, float],
) -> dict[str, Any]:
    """Return the columns of `SpecResult.components`. `listed` numbers the findings, in order."""
    places = np.zeros(len(components), dtype=int)
    places[listed] = np.arange(1, len(listed) + 1)
    findings_first = np.where(places > 0, places, np.inf)
    order = np.lexsort((-log_evidence.round(9), findings_first, pvalues)).tolist()
    return {
        "component": [components[k].label for k in order],
        "kind": [components[k].kind for k in order],
        "variables": [tuple(v.name for v in components[k].variables) for k in order],
        "statistic": log_evidence[order],
        "pvalue": pvalues[order],
        "finding": places[order],
        "share": [shares.get(k, 0.0) for k in order],
    }
