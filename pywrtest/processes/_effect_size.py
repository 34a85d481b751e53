"""The share of the residual variation that the departures found by `spec_test` explain."""

from collections.abc import Iterator

import numpy as np

from pywrtest._linalg import project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.processes._evidence import CONSTANT
from pywrtest.processes._scoring import Search
from pywrtest.weights._dictionary import Component
from pywrtest.weights._variables import Number

_MAX_UNBOUNDED = 20  # components whose plain polynomial joins their bounded weights


def effect_size(
    search: Search, found: list[Component], weights: Array, scores: Array, significant: bool
) -> float:
    """The adjusted R^2 of the marks on the weights of the components `found`.

    `weights` are given in the dictionary's sample of rows, and `scores` are over all rows.
    """
    null, dictionary = search.null, search.dictionary
    marks, df = search.marks(null.residuals), null.n - search.target.nuisance.shape[1]
    for plain in _unbounded(search, found[:_MAX_UNBOUNDED]):
        plain = standardise(plain) * search.target.multiplier / np.sqrt(weights.shape[1])
        weights = np.vstack([weights, project_out(plain[dictionary.sample], dictionary.nuisance)])
        scores = np.append(scores, plain @ marks)
    sizes, directions = np.linalg.eigh(weights @ weights.T * (null.n / weights.shape[1]))
    kept = np.flatnonzero(sizes > 1e-4 * sizes.max(initial=1e-4))[-(df // 2) :]
    explained, total = np.sum((scores @ directions[:, kept]) ** 2 / sizes[kept]), marks @ marks
    if search.constant is not None:
        shift = (search.constant @ null.residuals) ** 2
        explained, total = explained + shift * (CONSTANT in found), total + shift
    # Where nothing stands out, the best of C components owes about 2 log C degrees of freedom to
    # the search alone.
    searched = 0 if significant else 2 * np.log(len(search.evidence.components))
    chance = min((len(kept) + searched) / df, 0.75)
    return float(np.clip((explained / total - chance) / (1 - chance), 0, 1))


def _unbounded(search: Search, found: list[Component]) -> Iterator[Array]:
    """Bounded weights suit a test, but miss the part of a departure that lies in the tails."""
    for component in found:
        numbers = [standardise(v.column) for v in component.variables if isinstance(v, Number)]
        if component.kind == "fit":
            index = standardise(search.null.observed.index[0])
            yield from (index**2, index**3)
        elif numbers and len(numbers) == len(component.variables):
            yield np.prod(numbers, axis=0) ** (2 if component.kind == "curvature" else 1)
