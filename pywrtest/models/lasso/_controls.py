"""Controls, which keep the linear effects that were not selected from passing for curvature.

Those do no harm while squares are unrelated to the other columns. But where the rows fall into
groups, as tissues do in gene expression, every square is partly linear in the leading principal
components; and a skewed column's square is in the columns most like it. Those join the
null model, whatever the residuals say.
"""

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models.lasso._wide import Wide

_RELATED = 2  # the mean squared score of the squares on a component; chance gives 1
_CLIP = 2.6
_SKEWED, _NEIGHBOURS, _ALIKE, _BENT = 0.8, 3, 0.3, 1.0
_SPARE, _PASSES = 5, 3


def bounded_squares(standardised: Array) -> Array:
    """The squares that a sparse model is searched for, which no outlier can rule."""
    return np.minimum(standardised**2, _CLIP**2)


def components(wide: Wide, most: int) -> Array:
    """Those of the `most` leading principal components that the squares follow, in rows."""
    lines = wide.standardised(wide.sample()).T
    if most < 1:
        return lines[:0]
    squares = _squares(lines)
    factors = _leading(wide, lines[: most + _SPARE])[:most]
    if not len(factors) or not squares.any():
        return factors[:0]
    related = squared_norms(factors @ squares.T) / np.sum(factors**2 @ squares.T**2, axis=1)
    return factors[related > _RELATED] * np.sqrt(lines.shape[1])


def neighbours(wide: Wide, selected: list[int], most: int) -> Array:
    """Up to `most` columns, in rows, that resemble a skewed selected one and bend along it."""
    lines, n = wide.standardised(selected).T, wide.values.shape[0]
    lines = lines[np.abs(np.mean(lines**3, axis=1)) > _SKEWED]
    if most < 1 or not len(lines):
        return np.empty((0, n))
    alike = np.abs(wide.products(lines)) / n
    alike[:, selected] = 0
    bends = np.abs(wide.products(_squares(lines))) / np.sqrt(n * np.maximum(1 - alike**2, 1e-3))
    least = np.sort(alike, axis=1)[:, -min(_NEIGHBOURS, wide.width), None].clip(_ALIKE)
    bends = (bends * (alike >= least)).max(axis=0)
    best = np.argsort(-bends)[:most]
    return wide.standardised(best[bends[best] > _BENT]).T


def _squares(lines: Array) -> Array:
    """Bounded and standardised, less what is linear in their own standardised rows."""
    squares = bounded_squares(lines)
    return standardise(squares - np.mean(squares * lines, axis=1, keepdims=True) * lines)


def _leading(wide: Wide, start: Array) -> Array:
    """By subspace iteration, which soon finds those that stand out; as orthonormal rows."""
    vectors = start
    for _ in range(_PASSES):
        scores = np.asarray(wide.values @ (wide.products(vectors) / wide.scales).T)
        basis, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
        vectors = basis.T[sizes > 1e-9 * sizes[0]]
    return vectors
