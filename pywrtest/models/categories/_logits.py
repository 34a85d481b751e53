"""The equations of a multinomial model.

Each category has a pattern of scores, y - p, even the reference. So the sums that are tested do not
depend on which category that is.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices
from pywrtest.models.categories._equations import CategoryEquations
from pywrtest.models.interface._equations import Predictors


def log_chances(logits: Array) -> Array:
    """Return the log probabilities, from logits that have a row for each category."""
    shifted = logits - logits.max(axis=0)
    return shifted - np.log(np.exp(shifted).sum(axis=0))


class MultinomialEquations(CategoryEquations):
    """The parameters are the coefficients of `columns` in each category but the first.

    `logs` holds the log probabilities.
    """

    def __init__(self, logs: Array, columns: Array, codes: Indices, weights: Array) -> None:
        super().__init__(np.exp(logs), codes, weights)
        self.logs = logs
        self.columns = columns

    @cached_property
    def predictors(self) -> Predictors:  # type: ignore[override]
        """Along the fit, a category ranks the rows by its log odds against all the others."""
        others = [np.delete(self.chances, k, axis=0).sum(axis=0) for k in range(len(self.logs))]
        return Predictors(self.logs - np.log(np.array(others) + 1e-300), len(self.logs) - 1)

    @cached_property
    def drawing_order(self) -> Indices:  # type: ignore[override]
        """The most frequent first, and of equals the first in the data. Labels play no part."""
        _, first_rows, counts = np.unique(self.codes, return_index=True, return_counts=True)
        return np.lexsort((first_rows, -counts))

    @property
    def small_sample_factor(self) -> float:
        """The fitted probabilities are more extreme than the true ones, so that draws vary too
        little. Without this, 10 covariates in 150 rows are rejected about one time in eleven."""
        return float((1 - self.columns.shape[1] / len(self.codes)) ** -0.25)

    def table(self, pattern: int) -> Array:
        return (np.arange(len(self.logs)) == pattern)[:, None] - self.chances[pattern]

    def scores(self, pattern: int) -> Array:
        return self.weights * ((self.codes == pattern) - self.chances[pattern])

    def gradients(self, codes: Indices | int, factors: Array | float = 1.0) -> Array:
        is_own = np.arange(len(self.logs))[:, None] == codes
        return self._by_parameter((is_own - self.chances) * factors)

    def derivatives_of_mean(self, values: Array) -> Array:
        mean = np.einsum("kn,kn->n", values, self.chances)
        return self._by_parameter(self.chances * (values - mean))

    def _by_parameter(self, by_logit: Array, rows: slice = slice(None)) -> Array:
        products = by_logit[1:, rows].T[:, :, None] * self.columns[rows, None, :]
        return products.reshape(len(products), -1)

    @cached_property
    def hessian(self) -> Array:
        """This form needs one product of the rows, where the general one needs one for each
        category."""
        columns, weighted = self.columns, self.chances * np.sqrt(self.weights)
        hessian = block_diag(*((columns.T * p) @ columns for p in self.chances[1:] * self.weights))
        for rows in chunk_slices(len(columns), len(hessian), 2**18):
            between = self._by_parameter(weighted, rows)
            hessian -= between.T @ between
        return np.asarray(hessian)
