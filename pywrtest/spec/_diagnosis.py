"""Which departures the evidence lies in, with p-values that allow for having tried them all."""

from typing import Any

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.resampling._bootstrap import bootstrap_pvalue
from pywrtest.results._pictures import SIGNIFICANT
from pywrtest.spec._advice import advice, constant_label
from pywrtest.spec._effect_size import Found, effect_size
from pywrtest.spec._evidence import CONSTANT
from pywrtest.spec._picture import departure
from pywrtest.spec._scores import Scores
from pywrtest.spec._search import Search

_MAX_EFFECT_WEIGHTS = 1500
_MAX_TRANSFORMED = 2 * 10**7  # rows times weights, where each must be demeaned or filtered whole


def diagnose(search: Search, scores: Scores, maxima: Array, pvalue: float) -> dict[str, Any]:
    """The fields of a `SpecResult`; `maxima` is the largest evidence in each draw."""
    groups = search.evidence.of_groups(scores.ratios)
    components, logs = search.evidence.of_components(groups, scores.constant)
    # The floor keeps a component from being significant when the test is not.
    adjusted = np.maximum(bootstrap_pvalue(logs, maxima), pvalue)
    # Among equal p-values, a departure that can be named goes before one that merely holds it.
    vague = np.array([component.kind == "diffuse" for component in components])
    vague[_mostly_trends(search, groups[:, 0], scores.weights[:, 0])] = True
    vague &= adjusted <= SIGNIFICANT
    order = np.lexsort((-logs.round(9), vague, adjusted))
    adjusted = adjusted[order]
    ranked = [components[k] for k in order]
    table = {
        "component": [constant_label(search, scores) if c == CONSTANT else c.label for c in ranked],
        "kind": [component.kind for component in ranked],
        "variables": [tuple(v.name for v in component.variables) for component in ranked],
        "statistic": logs[order],
        "pvalue": adjusted,
    }
    leading = order[: max(1, int((adjusted <= SIGNIFICANT).sum()))]
    chosen = [_best_weights(search, groups[:, 0], k) for k in leading if components[k] != CONSTANT]
    numbers = np.fromiter(dict.fromkeys(k for own in chosen for k in own.tolist()), np.intp)
    null = search.null
    most = (
        _MAX_TRANSFORMED // null.n + 10 if null.effects or null.whitening else _MAX_EFFECT_WEIGHTS
    )
    numbers = numbers[: min(most, _MAX_EFFECT_WEIGHTS)]
    found = Found.of(search, ranked[: len(leading)], numbers, scores)
    count = min(len(chosen[0]), len(numbers)) if chosen else 0
    return {
        "_components": table,
        "effect_size": effect_size(search, found, pvalue <= SIGNIFICANT),
        "_departure": departure(search, found, count),
        "advice": advice(search, ranked[: int((adjusted <= SIGNIFICANT).sum())], scores)
        * (pvalue <= SIGNIFICANT),
    }


def _mostly_trends(search: Search, groups: Array, scores: Array) -> list[int]:
    """The curvatures that owe half their evidence or more to a trend in the same covariate.

    Waves can follow a straight line too, so a covariate that the model lacks shows in both.
    """

    def strength(component: int) -> float:
        return float(np.sum(scores[_best_weights(search, groups, component)] ** 2))

    components = list(enumerate(search.evidence.components))
    trends = {c.variables: strength(k) for k, c in components if c.kind == "trend"}
    return [
        k
        for k, c in components
        if c.kind == "curvature" and c.variables in trends and 2 * trends[c.variables] > strength(k)
    ]


def _best_weights(search: Search, groups: Array, component: int) -> Indices:
    """The weights of a component's group with the most evidence."""
    own = np.flatnonzero(search.evidence.owners == component)
    return search.evidence.groups[own[groups[own].argmax()]].weights
