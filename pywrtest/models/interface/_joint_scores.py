"""The base of a model whose linear predictors share one formula, and are tested jointly."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import factorize, project_out
from pywrtest._types import Array
from pywrtest.models.interface._likelihood_scores import LikelihoodScores
from pywrtest.models.interface._remainder import Remainder


class JointScores(LikelihoodScores):
    """Its `equations` have `predictors`, or one predictor and a `modifier`.

    The arrays of a `ScoreModel` only serve to choose the test functions and to draw pictures. If
    `sd` and `index` treat all the predictors alike, the result does not depend on their order.
    """

    @cached_property
    def remainder(self) -> Remainder:
        """Each row has the score one, and a function is replaced by its product with the scores of
        each predictor. The regression on those products gives the outer-product score test."""
        # In that regression the only row of a rare category would have a leverage of one.
        ones, none = np.ones(self.n), np.empty((0, self.n))
        return Remainder(ones, none, self.leverage, self._in_every_predictor)

    def modified(self, functions: Array, pattern: int) -> Array:
        return project_out(functions * self.equations.scores(pattern), self._contributions)

    def _in_every_predictor(self, functions: Array) -> Array:
        return np.vstack([self.modified(functions, k) for k in range(self.equations.n_predictors)])

    @cached_property
    def _contributions(self) -> Array:
        """Orthonormal columns that span the rows' derivatives in all the parameters."""
        return factorize(self.equations.influence()).q
