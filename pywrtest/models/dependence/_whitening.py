"""Errors with a modelled covariance, which a linear transformation makes uncorrelated."""

from typing import Any

import numpy as np

from pywrtest._linalg import diagonal, factorize, project_out
from pywrtest._parallel import Threading
from pywrtest.models._effects import ABSORBED, Effects
from pywrtest.models._groups import Groups
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.interface._wrapper import Wrapper


class Whitened(Wrapper):
    """Any model, moved by one Newton step to its generalised least-squares fit.

    Parameters
    ----------
    step : matrix
        It makes the scores of `inner` uncorrelated.
    absorb : Groups, optional
        A further fixed effect. It can be added only to a model that was not whitened before.
    """

    def __init__(self, inner: ScoreModel, step: Any, absorb: Groups | None = None) -> None:
        super().__init__(inner)
        self.threading = Threading.FREE  # Its refits are linear, and call no function of the user.
        self.whitening = (*inner.whitening, step)
        groups = list(inner.effects.groups) if inner.effects else []
        if absorb:
            groups.append(absorb)
        columns = (step @ np.column_stack([inner.basis, inner.scores])).T
        if groups:
            scaling = inner.effects.scaling if inner.effects else diagonal(1 / inner.sd)
            self.effects = Effects(groups, step @ scaling)
            columns = self.effects.outside(columns)
        design, scores = columns[:-1].T, columns[-1]
        factors = factorize(design, ABSORBED)
        self.basis, triangle = factors.q, factors.r
        if inner.regressors is not None:  # The whitened fits serve as their instruments.
            regressors = step @ inner.regressors[:, factors.kept]
            regressors = self.effects.remove(regressors.T).T if self.effects else regressors
            triangle = self.basis.T @ regressors
            self.regressors = regressors @ np.linalg.inv(triangle)
        slopes = inner.slopes[:, factors.kept] @ np.linalg.inv(triangle)
        self.index = inner.index + slopes @ (scores @ self.basis)
        moved = self.basis if self.regressors is None else self.regressors
        scores = project_out(scores, moved, self.basis)
        # The scores are standardised again, so the slopes must be in the same new unit.
        self.unit = unit = float(np.sqrt(np.mean(scores**2)))
        self.scores = scores / unit
        self.slopes = slopes * unit
