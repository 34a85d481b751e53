"""Fit the lasso on standardised columns, as glmnet defines it.

Only a working set of the columns is ever held as a dense matrix. The others are checked by their
gradients, and join that set when they break the conditions for a minimum.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models._newton import NotConverged, Objective, minimise
from pywrtest.models._wide import Wide
from pywrtest.models.families._family import Family

_TOLERANCE, _MAX_PASSES = 1e-10, 20_000  # for scikit-learn's coordinate descent
_PATH_RATIO = 0.6  # of each penalty to the one before, on the path down to the last


def fit_lasso(wide: Wide, response: Array, family: Family, penalty: float) -> Array:
    """Return the intercept and the coefficients, in the units of the columns.

    They minimise half the mean deviance plus `penalty` times the sum of the absolute standardised
    coefficients. The family has its canonical link.
    """
    n = len(response)
    slopes = np.zeros(wide.width)
    intercept = family.link.index(response.mean(keepdims=True))[0]
    gradient = np.abs(wide.products(response)) / n
    current = float(gradient.max())
    while current > penalty:
        current = max(_PATH_RATIO * current, penalty)
        working = slopes != 0
        for attempt in range(wide.width + 1):
            violating = np.flatnonzero(~working & (gradient > current * (1 + 1e-9)))
            if attempt and not violating.size:
                break
            working[violating[np.argsort(-gradient[violating])[: 20 + working.sum()]]] = True
            lasso = _Lasso(wide.standardised(np.flatnonzero(working)), response, family, current)
            try:
                estimates = minimise(lasso, np.append(intercept, slopes[working]))
            except NotConverged:
                raise NotConverged(
                    "The lasso did not converge: `penalty` is so small that it fits nearly every "
                    "row exactly. Raise it, or leave it out."
                ) from None
            intercept, slopes[working] = estimates[0], estimates[1:]
            gradient = np.abs(wide.products(response - family.mean(lasso.index(estimates)))) / n
    params = np.append(0, slopes / wide.scales)
    params[0] = intercept - np.mean(wide.index(params))
    return params


@dataclass(frozen=True, eq=False)
class _Lasso(Objective):
    """The penalised loss. Its points are an intercept and the coefficients of `columns`.

    The derivatives are those of the unpenalised loss, with respect to the linear predictor. Each
    Newton step is then a weighted least-squares lasso, which scikit-learn solves.
    """

    columns: Array
    response: Array
    family: Family
    penalty: float

    def index(self, point: Array) -> Array:
        return point[0] + self.columns @ point[1:]

    def loss(self, point: Array) -> Array:
        terms = self.family.loss(self.response, self.family.mean(self.index(point)))
        return np.append(terms / len(terms), self.penalty * np.abs(point[1:]))

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        mean = self.family.mean(self.index(point))
        return mean - self.response, np.maximum(self.family.variance(mean), 1e-9)

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        working = self.index(point) - gradient / hessian
        root = np.sqrt(hessian)
        centres = hessian @ self.columns / hessian.sum()
        centre = hessian @ working / hessian.sum()
        slopes = _least_squares_lasso(
            (self.columns - centres) * root[:, None],
            (working - centre) * root,
            self.penalty,
            start=point[1:],
        )
        return np.append(centre - centres @ slopes, slopes) - point

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        if self.family.is_least_squares:
            return True
        return bool(np.abs(self.index(step) * np.sqrt(hessian)).max() < 1e-5)


def _least_squares_lasso(columns: Array, response: Array, penalty: float, start: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Objective did not converge")
        _, path, gaps = _import_scikit_learn().enet_path(
            np.asfortranarray(columns),
            response,
            l1_ratio=1.0,
            alphas=[penalty],
            precompute=False,
            coef_init=start.copy(),
            check_input=False,
            tol=_TOLERANCE,
            max_iter=_MAX_PASSES,
        )
    if gaps[0] > 1e-4 * np.mean(response**2):
        raise NotConverged
    return np.asarray(path[:, 0])


def _import_scikit_learn() -> Any:
    try:
        from sklearn import linear_model
    except ImportError as error:
        raise ImportError(
            "`lasso_model` needs scikit-learn. Run `pip install scikit-learn`; from R, "
            "`install_pywrtest(source, lasso = TRUE)`."
        ) from error
    return linear_model
