"""A fit with penalised columns, as the default test sees it.

Adding a function w to the linear predictor has the score w's, where s holds the rows' scores at the
fit. That is also the product of w with the working residuals of the design alone, once both are
whitened by the penalised columns. The whitened residuals are uncorrelated, if the penalised
coefficients are as large as their penalty expects. So they get random signs like any other scores,
singly or in clusters.
"""

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array
from pywrtest.models.dependence._whitening import Whitened
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._scores import pooled_share
from pywrtest.models.penalised._columns import Whitening


class PenalisedScores(Whitened):
    """The scores of any likelihood in which each row has its own information.

    Parameters
    ----------
    residuals : ndarray of shape (n,)
        Each row's score over its `information`, plus the penalised part of its linear predictor.
    index : ndarray of shape (n,)
        What the rows are ranked by, for the test functions along the fit.
    design : ndarray of shape (n, p)
        The columns that are not penalised.
    whitening : Whitening
        That of the penalised columns times the roots of the `information`.
    """

    def __init__(
        self,
        residuals: Array,
        information: Array,
        index: Array,
        design: Array,
        whitening: Whitening,
    ) -> None:
        root = np.sqrt(information)
        basis = factorize(design * root[:, None], overwrite=True).q
        super().__init__(ScoreModel(root * residuals, index, 1 / root, basis), whitening)
        self.shrinkage = pooled_share(self.n)
