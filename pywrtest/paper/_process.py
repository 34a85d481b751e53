"""Step 4 of `cvm_test`: the weighted residual process U, and its Cramer-von Mises statistic.

U is a function of the residual and not of the covariates, so it stays one-dimensional however many
covariates there are.
"""

import numpy as np

from pywrtest._linalg import running_sums, squared_norms
from pywrtest._ordering import Ordering, sort_rows
from pywrtest._types import Array, Indices

_PLOTTED_POINTS = 400


def _sorted_sums(ordering: Ordering, g: Array) -> Array:
    """Return the cumulative sums of each row of the centred `g`, taken in that row's order."""
    # Each row sums to zero, so a single running sum over all the rows restarts at zero in each.
    return running_sums(ordering.gather(g).reshape(1, -1, 1)).reshape(g.shape)


def residual_process(ordering: Ordering, g: Array) -> tuple[Array, Array]:
    """Return U(t) / sd(g) at each sorted residual, as cumulative sums and their scale.

    Each row of `g` is a centred weight function, and `ordering` sorts the residuals of that row.
    The process is ``sums * scale[:, None]``. Most draws need only its mean square, so the product
    is formed only for those that are plotted.
    """
    sums = ordering.share_ties(_sorted_sums(ordering, g))
    size = squared_norms(g)
    return sums, 1 / np.sqrt(np.where(size > 0, size, np.inf))


def cramer_von_mises(sums: Array, scale: Array) -> Array:
    """Return the mean square of each process, from the output of `residual_process`."""
    return squared_norms(sums) * scale**2 / sums.shape[1]


def plotted_positions(length: int) -> Indices:
    """Return the evenly spaced positions at which a process is kept for its plot."""
    count = min(length, _PLOTTED_POINTS)
    return np.arange(count) * (length - 1) // (count - 1)


def folded_statistics(residuals: Array, g: Array, n_paths: int) -> tuple[Array, Array]:
    """Return CvM for the process of |eta| in each row, and the first `n_paths` of those processes.

    A change of scale leaves the errors' distribution function unchanged at its centre, and moves
    its two tails in opposite directions; taking absolute values adds the two movements. The
    integral is over eta^2, because the area under U is then the product of g with eta^2, which an
    error in the fitted mean does not shift. The statistic is scaled to have mean one for a fixed g.
    """
    n = residuals.shape[1]
    squares = residuals**2
    ordering = sort_rows(squares)
    sums = _sorted_sums(ordering, g)
    steps = np.diff(ordering.gather(squares), axis=1)
    levels = np.arange(1, n) / n
    size = squared_norms(g) + 1e-300
    integrals = np.einsum("bi,bi,bi->b", sums[:, :-1], sums[:, :-1], steps)
    statistics = integrals / (size * (steps @ (levels * (1 - levels))) + 1e-300)
    return statistics, ordering.share_ties(sums)[:n_paths] / np.sqrt(size[:n_paths, None])
