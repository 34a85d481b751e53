"""Control variables, which keep omitted linear terms from being mistaken for curvature.

Columns that matter but were not selected do no harm as long as the squares of the columns are
unrelated to the other columns. But if the rows fall into groups, as tissues do in gene expression,
every square is partly linear in the leading principal components. Likewise the square of a skewed
column is partly linear in the columns most correlated with it. Those components or columns are
added to the null model, without looking at the residuals.
"""

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._wide import Wide, bounded_squares

# A principal component is a control if the z statistics of the squares on it have a mean square
# above this. By chance alone that is 1.
_MIN_MEAN_SQUARE = 2

# Otherwise, controls are sought for each selected column whose absolute skewness exceeds this.
_MIN_SKEWNESS = 0.8
_NEIGHBOURS = 3  # the candidates are this many of the columns most correlated with it
_MIN_CORRELATION = 0.3  # a candidate needs at least this absolute correlation with it
_MIN_CURVATURE = 1.0  # and an absolute z statistic above this on its square

# The subspace iteration carries this many more vectors than are wanted, for this many passes.
_EXTRA_VECTORS = 5
_PASSES = 3


def component_controls(wide: Wide, most: int) -> Array:
    """Return those of the first `most` principal components that the squares are related to.

    Each component is a row.
    """
    columns = wide.standardised(wide.sample()).T
    if most < 1:
        return columns[:0]
    squares = _residual_squares(columns)
    leading = _leading_components(wide, columns[: most + _EXTRA_VECTORS])[:most]
    if not len(leading) or not squares.any():
        return leading[:0]
    related = squared_norms(leading @ squares.T) / np.sum(leading**2 @ squares.T**2, axis=1)
    return leading[related > _MIN_MEAN_SQUARE] * np.sqrt(columns.shape[1])


def neighbour_controls(wide: Wide, selected: list[int], most: int) -> Array:
    """Return up to `most` columns that are correlated with a skewed selected one and its square.

    Each is standardised, and is a row of the result.
    """
    n = wide.values.shape[0]
    columns = wide.standardised(selected).T
    skewed = columns[np.abs(np.mean(columns**3, axis=1)) > _MIN_SKEWNESS]
    if most < 1 or not len(skewed):
        return np.empty((0, n))
    correlations = np.abs(wide.products(skewed)) / n
    correlations[:, selected] = 0
    standard_errors = np.sqrt(n * np.maximum(1 - correlations**2, 1e-3))
    curvatures = np.abs(wide.products(_residual_squares(skewed))) / standard_errors
    cutoffs = np.sort(correlations, axis=1)[:, -min(_NEIGHBOURS, wide.width), None]
    curvatures = (curvatures * (correlations >= cutoffs.clip(_MIN_CORRELATION))).max(axis=0)
    best = np.argsort(-curvatures)[:most]
    return wide.standardised(best[curvatures[best] > _MIN_CURVATURE]).T


def _residual_squares(columns: Array) -> Array:
    """Return the bounded square of each standardised row, minus its linear part, standardised."""
    squares = bounded_squares(columns)
    return standardise(squares - np.mean(squares * columns, axis=1, keepdims=True) * columns)


def _leading_components(wide: Wide, start: Array) -> Array:
    """Return the leading principal components as orthonormal rows, by subspace iteration.

    A few passes are enough to find the components whose variance stands out from the rest.
    """
    vectors = start
    for _ in range(_PASSES):
        projections = np.asarray(wide.values @ (wide.products(vectors) / wide.scales).T)
        basis, sizes, _ = np.linalg.svd(projections - projections.mean(axis=0), full_matrices=False)
        vectors = basis.T[sizes > 1e-9 * sizes[0]]
    return vectors
