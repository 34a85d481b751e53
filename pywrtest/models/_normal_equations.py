"""Small linear systems, solved a batch at a time."""

from contextlib import suppress

import numpy as np

from pywrtest._types import Array


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve ``matrices[b] @ x = vectors[b]``; a singular system gives NaN and spares the rest."""
    with suppress(np.linalg.LinAlgError):
        return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], dtype=float)
    solutions = np.full(vectors.shape, np.nan)
    for b, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        with suppress(np.linalg.LinAlgError):
            solutions[b] = np.linalg.solve(matrix, vector)
    return solutions
