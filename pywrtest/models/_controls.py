"""Controls, which keep the linear effects that were not selected from passing for curvature.

Those add up along the leading principal components, which does no harm while squares are unrelated
to them. But where the rows fall into groups, as tissues do in gene expression, every square is
partly linear in them, and they must join the null model. The response plays no part.
"""

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._wide import Wide

_RELATED = 2  # the mean squared score of the squares on a component; chance gives 1
_CLIP = 2.6
_SPARE, _PASSES = 5, 3


def confounders(wide: Wide, most: int) -> Array:
    """Those of the `most` leading principal components that the squares follow, in rows."""
    lines = wide.standardised(wide.sample()).T
    if most < 1:
        return lines[:0]
    squares = np.minimum(lines**2, _CLIP**2)
    squares = standardise(squares - np.mean(squares * lines, axis=1, keepdims=True) * lines)
    factors = _components(wide, lines[: most + _SPARE])[:most]
    if not len(factors) or not squares.any():
        return factors[:0]
    related = squared_norms(factors @ squares.T) / np.sum(factors**2 @ squares.T**2, axis=1)
    return factors[related > _RELATED] * np.sqrt(lines.shape[1])


def _components(wide: Wide, start: Array) -> Array:
    """By subspace iteration, which soon finds those that stand out; as orthonormal rows."""
    vectors = start
    for _ in range(_PASSES):
        scores = np.asarray(wide.values @ (wide.products(vectors) / wide.scales).T)
        basis, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
        vectors = basis.T[sizes > 1e-9 * sizes[0]]
    return vectors
