"""What `spec_test` found: its components, the size of the effect, and the numbers to plot."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._linalg import project_out
from pywrtest._types import Array, Indices
from pywrtest.calibration._bootstrap import bootstrap_pvalue
from pywrtest.processes._effect_size import effect_size
from pywrtest.processes._evidence import CONSTANT
from pywrtest.processes._scoring import Scores, Search
from pywrtest.results._pictures import SIGNIFICANT, Departure
from pywrtest.results._smooth import smooth
from pywrtest.weights._along_fit import WIDTH, along_fit
from pywrtest.weights._dictionary import Component
from pywrtest.weights._variables import Number, Rows

_PLOTTED_ROWS = 3000
_MAX_EFFECT_WEIGHTS = 1500


def diagnose(search: Search, scores: Scores, maxima: Array, pvalue: float) -> dict[str, Any]:
    """The fields of a `SpecResult`; `maxima` is the largest evidence in each draw."""
    groups = search.evidence.of_groups(scores.weights, scores.variances)
    components, logs = search.evidence.of_components(groups, scores.constant)
    # The floor keeps a component from being significant when the test is not.
    adjusted = np.maximum(bootstrap_pvalue(logs, maxima), pvalue)
    # Among equal p-values, a departure that can be named goes before one that merely holds it.
    vague = [component.kind == "diffuse" for component in components] & (adjusted <= SIGNIFICANT)
    order = np.lexsort((-logs.round(9), vague, adjusted))
    adjusted = adjusted[order]
    ranked = [components[k] for k in order]
    table = pd.DataFrame(
        {
            "component": [component.label for component in ranked],
            "kind": [component.kind for component in ranked],
            "variables": [tuple(v.name for v in component.variables) for component in ranked],
            "statistic": logs[order],
            "pvalue": adjusted,
        }
    )
    found = order[: max(1, int((adjusted <= SIGNIFICANT).sum()))]
    chosen = [_best_weights(search, groups[:, 0], k) for k in found if components[k] != CONSTANT]
    weights, values = _weights_and_scores(search, scores, chosen)
    departure = _departure(search, ranked[0], weights, values, len(chosen[0]) if chosen else 0)
    effect = effect_size(search, ranked[: len(found)], weights, values, pvalue <= SIGNIFICANT)
    return {"_components": table, "effect_size": effect, "_departure": departure}


def _best_weights(search: Search, groups: Array, component: int) -> Indices:
    """The weights of a component's group with the most evidence."""
    own = np.flatnonzero(search.evidence.owners == component)
    return search.evidence.groups[own[groups[own].argmax()]].weights


def _weights_and_scores(
    search: Search, scores: Scores, chosen: list[Indices]
) -> tuple[Array, Array]:
    """The chosen weights in the sample of rows, and their scores over all rows."""
    dictionary, null = search.dictionary, search.null
    numbers = np.array(
        list(dict.fromkeys(k for own in chosen for k in own.tolist())), dtype=np.intp
    )
    numbers = numbers[:_MAX_EFFECT_WEIGHTS]
    along = numbers < WIDTH
    weights, values = np.empty((len(numbers), len(dictionary.nuisance))), scores.weights[numbers, 0]
    weights[~along] = dictionary.weights[numbers[~along] - WIDTH]
    if along.any():
        features = along_fit(null.observed.index)[numbers[along], 0]
        features *= search.target.multiplier / np.sqrt(weights.shape[1])
        values[along] = features @ search.marks(null.residuals)
        weights[along] = project_out(features[:, dictionary.sample], dictionary.nuisance)
    return weights, values


def _departure(
    search: Search, component: Component, weights: Array, scores: Array, count: int
) -> Departure:
    null, sample = search.null, search.dictionary.sample
    mean = search.target.name == "mean"
    y = null.residuals if mean else np.abs(null.residuals)
    numbers = [v for v in component.variables if isinstance(v, Number)]
    if component.kind in ("fit", "constant"):
        x, label = null.observed.index[0], "fitted value"
    elif len(numbers) == len(component.variables) == 1:
        x, label = numbers[0].column, numbers[0].name
    elif len(numbers) == len(component.variables) > 1:
        x = np.prod([Rows(slice(None)).linear(v)[0] for v in numbers], axis=0)
        label = " × ".join(v.name for v in numbers) + " (each standardised)"
    else:
        x = (
            scores[:count]
            @ weights[:count]
            * (weights.shape[1] / null.n)
            / search.target.multiplier[sample]
        )
        y, label = y[sample], "estimated departure"
    shown = np.unique(np.linspace(0, len(x) - 1, _PLOTTED_ROWS).astype(np.intp))
    y_label, reference = (
        ("standardised residual", 0.0) if mean else ("|standardised residual|", y.mean())
    )
    return Departure(x[shown], y[shown], *smooth(x, y), label, y_label, float(reference))
