"""The lasso on standardised columns, as glmnet defines it; scikit-learn takes each step.

Only a working set of the columns is ever dense. The others are checked by their gradients.
"""

import warnings
from typing import Any

import numpy as np

from pywrtest._types import Array
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._wide import Wide

_TOLERANCE, _MAX_PASSES, _MAX_STEPS = 1e-10, 20_000, 100
_STRIDE = 0.6  # the ratio of each penalty on the way down to the last


def fit_lasso(wide: Wide, response: Array, family: Family, penalty: float) -> Array:
    """The intercept and coefficients, in the columns' own units, that minimise half the mean
    deviance plus `penalty` times the absolute sum of the standardised coefficients."""
    n, slopes = len(response), np.zeros(wide.width)
    index = np.full(n, family.link.index(response.mean(keepdims=True))[0])
    gradient = np.abs(wide.products(response)) / n
    current, working = float(gradient.max()), np.zeros(wide.width, dtype=bool)
    while current > penalty:
        current, working = max(_STRIDE * current, penalty), slopes != 0
        for turn in range(wide.width + 1):
            due = np.flatnonzero(~working & (gradient > current * (1 + 1e-9)))
            if turn and not due.size:
                break
            working[due[np.argsort(-gradient[due])[: 20 + working.sum()]]] = True
            columns = wide.standardised(np.flatnonzero(working))
            slopes[working], index = _solve(
                columns, response, family, current, slopes[working], index
            )
            gradient = np.abs(wide.products(response - family.mean(index))) / n
    params = np.append(0, slopes / wide.scales)
    params[0] = np.mean(index - wide.index(params))
    return params


def _solve(
    columns: Array, response: Array, family: Family, penalty: float, slopes: Array, index: Array
) -> tuple[Array, Array]:
    """Weighted least-squares lassos in turn, each halved until it gains."""

    def loss(slopes: Array, index: Array) -> float:
        with np.errstate(all="ignore"):
            return float(
                family.loss(response, family.mean(index)).mean() + penalty * np.abs(slopes).sum()
            )

    for _ in range(_MAX_STEPS):
        mean = family.mean(index)
        weights = np.maximum(family.variance(mean), 1e-9)
        working, root = index + (response - mean) / weights, np.sqrt(weights)
        centres, centre = weights @ columns / weights.sum(), weights @ working / weights.sum()
        new = _least_squares(
            (columns - centres) * root[:, None], (working - centre) * root, penalty, slopes
        )
        step, move, before = (
            new - slopes,
            centre + (columns - centres) @ new - index,
            loss(slopes, index),
        )
        if family.is_least_squares or np.abs(move * root).max() < 1e-5:
            return new, index + move
        while not loss(slopes + step, index + move) <= before + 1e-12 * abs(before):
            step, move = step / 2, move / 2
        slopes, index = slopes + step, index + move
    raise _too_small()


def _least_squares(columns: Array, response: Array, penalty: float, start: Array) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Objective did not converge")
        _, path, gaps = _scikit_learn().enet_path(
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
        raise _too_small()
    return np.asarray(path[:, 0])


def _too_small() -> ValueError:
    return ValueError(
        "The lasso did not converge: `penalty` is so small that it all but fits every row. Raise "
        "it, or leave it out."
    )


def _scikit_learn() -> Any:
    try:
        from sklearn import linear_model
    except ImportError as error:
        raise ImportError(
            "`lasso_model` needs scikit-learn. Run `pip install scikit-learn`; from R, "
            "`install_pywrtest(source, lasso = TRUE)`."
        ) from error
    return linear_model
