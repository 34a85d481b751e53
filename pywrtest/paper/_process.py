"""Step 4: the weighted residual process U, and its Cramer-von Mises statistic.

U runs over the residuals and not the covariates, so it stays one-dimensional however many they are.
"""

import numpy as np

from pywrtest._linalg import running_sums, squared_norms
from pywrtest._ordering import Ordering, sort_rows
from pywrtest._types import Array, Indices

_PLOTTED_POINTS = 400


def _sorted_sums(ordering: Ordering, weights: Array) -> Array:
    # Each row sums to zero, so one running sum serves them all.
    return running_sums(ordering.gather(weights).reshape(1, -1, 1)).reshape(weights.shape)


def residual_process(ordering: Ordering, weights: Array) -> tuple[Array, Array]:
    """U(t) / sd(g) along the `ordering` of each row's residuals, as running sums and their scale.

    `weights` are centred. The process is ``sums * scale[:, None]``; most draws need only its
    mean square, so the product is left to those that are plotted.
    """
    sums = ordering.share_ties(_sorted_sums(ordering, weights))
    size = squared_norms(weights)
    return sums, 1 / np.sqrt(np.where(size > 0, size, np.inf))


def cramer_von_mises(sums: Array, scale: Array) -> Array:
    """The mean square of each process."""
    return squared_norms(sums) * scale**2 / sums.shape[1]


def plotted_positions(length: int) -> Indices:
    """Evenly spaced positions at which a process is kept for its plot."""
    count = min(length, _PLOTTED_POINTS)
    return np.arange(count) * (length - 1) // (count - 1)


def folded_statistics(residuals: Array, weights: Array, paths: int) -> tuple[Array, Array]:
    """CvM for the process of |eta|, and the sorted values of the first `paths` processes.

    A change of scale leaves F alone at its centre, and moves the tails opposite ways; folding adds
    them. The integral is over eta^2, as the area under U is then the product of g with eta^2,
    which an error in the fitted mean does not move. It is scaled to have mean one for a fixed g.
    """
    squares, n = residuals**2, residuals.shape[1]
    ordering = sort_rows(squares)
    sums = _sorted_sums(ordering, weights)
    steps, levels = np.diff(ordering.gather(squares), axis=1), np.arange(1, n) / n
    size = squared_norms(weights) + 1e-300
    integrals = np.einsum("bi,bi,bi->b", sums[:, :-1], sums[:, :-1], steps)
    statistics = integrals / (size * (steps @ (levels * (1 - levels))) + 1e-300)
    return statistics, ordering.share_ties(sums)[:paths] / np.sqrt(size[:paths, None])
