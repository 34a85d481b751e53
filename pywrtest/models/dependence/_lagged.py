"""Lags of the response among the covariates, which a draw must make again from its own errors.

The estimate of such a coefficient is biased, and its error enters the score of every weight that
changes slowly. With the lags held fixed the draws lack that, and true models are rejected.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pywrtest._linalg import diagonal, factorize, gram_schmidt, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.models._effects import ABSORBED
from pywrtest.models._fit import Fit
from pywrtest.models._linear import LinearMean
from pywrtest.models.dependence._series import Timeline
from pywrtest.models.dependence._whitening import LinearisedNull
from pywrtest.models.least_squares._null import Fits

_MAX_LAG = 53
_MAX_SUM = 0.98  # of the coefficients; nearer a unit root a draw could wander off


class Lag(NamedTuple):
    """Column `column` of the design is a multiple of the response in the rows `earlier`."""

    column: int
    earlier: Indices  # -1 where there is no such row
    multiple: float


@dataclass(frozen=True, eq=False)
class DynamicNull(LinearisedNull):
    """`lagged` holds the lags as the marks see them, in rows; `exogenous` spans the rest."""

    lags: tuple[Lag, ...] = ()
    lagged: Any = None
    loadings: Any = None  # of the index on them
    exogenous: Any = None
    recursion: Any = None  # the factors of the matrix that takes responses to errors

    def refit(self, errors: Array) -> Fits:
        change = np.vstack(
            [self.recursion.solve((errors - self.residuals).T), np.zeros(len(errors))]
        )
        drawn = [
            column + change[lag.earlier].T
            for lag, column in zip(self.lags, self.lagged, strict=True)
        ]
        lagged = np.stack(drawn, axis=1)
        basis = gram_schmidt(
            self.effects.remove(lagged) if self.effects else lagged, self.exogenous
        )
        rest = project_out(self.effects.remove(errors) if self.effects else errors, self.exogenous)
        rest -= ((basis @ rest[..., None]).swapaxes(1, 2) @ basis)[:, 0]
        moved = self.loadings @ (lagged - self.lagged)
        return Fits(self, errors, rest, super().refit(errors).means + moved)


def lags_of_response(fit: Fit, timeline: Timeline) -> tuple[Lag, ...]:
    """Found by their values, so that it does not matter how they were made or named."""
    if not isinstance(fit.mean, LinearMean):
        return ()
    design, rows, found = fit.mean.design.values, timeline.order[:500], []
    for lag in range(1, min(_MAX_LAG, fit.nobs // 3) + 1):
        earlier = timeline.earlier(lag, rows)
        own, past = design[rows[earlier >= 0]], fit.response[earlier[earlier >= 0]]
        if len(past) < 10:
            continue
        alike = standardise(own.T) @ standardise(past) / len(past)
        for j in np.intersect1d(np.flatnonzero(np.abs(alike) > 1 - 1e-10), fit.mean.factors.kept):
            found.append(
                Lag(int(j), timeline.earlier(lag), own[:, j].std() / past.std() * np.sign(alike[j]))
            )
    return tuple({lag.column: lag for lag in reversed(found)}.values())


def dynamic(null: LinearisedNull, lags: tuple[Lag, ...]) -> DynamicNull:
    """The filter of the errors and the recursion of the response commute, so the second can be
    run on the innovations."""
    mean: Any = null.fit.mean
    plain, places = null.unwhitened, [lag.column for lag in lags]
    unit = np.sqrt(np.mean(project_out(null.transform(plain.residuals), null.basis) ** 2))
    raw = mean.design.values.T / (plain.sd * unit)
    columns = null.transform(raw)
    varying = squared_norms(columns) > ABSORBED**2 * squared_norms(raw)
    others = columns[np.setdiff1d(mean.factors.kept, [*places, *np.flatnonzero(~varying)])]
    coefficients = np.array([null.params[lag.column] * lag.multiple for lag in lags])
    coefficients *= _MAX_SUM / max(abs(coefficients.sum()), _MAX_SUM)
    matrix = diagonal(np.ones(null.n))
    for lag, coefficient in zip(lags, coefficients, strict=True):
        rows = np.flatnonzero(lag.earlier >= 0)
        entries = (np.full(len(rows), coefficient), (rows, lag.earlier[rows]))
        matrix = matrix - sparse.csr_array(entries, matrix.shape)
    matrix = sparse.csc_matrix(matrix)
    # SciPy 1.11 factorises only with 32-bit indices.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return DynamicNull(
        **{item.name: getattr(null, item.name) for item in fields(LinearisedNull)},
        lags=lags,
        lagged=columns[places] / np.array([[lag.multiple] for lag in lags]),
        loadings=coefficients * unit * plain.sd.mean(),
        exogenous=factorize(others.T, 1e-8).q,
        recursion=splu(matrix),
    )
