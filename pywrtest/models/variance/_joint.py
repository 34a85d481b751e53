"""The mean and the variance function fitted together, for a batch of responses."""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import solve_each, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.models._fit import Fit
from pywrtest.models.variance._functions import UserVariance, VarianceFunction

_MAX_ROUNDS = 200
_MAX_STEP = 3.0  # in any row's log variance
_MAX_RANGE = 40.0  # of the log variance: beyond it, some row's variance is collapsing to zero


class JointFits(NamedTuple):
    """One fit in each row. `log_variance` is that of a row of weight one."""

    params: Array
    theta: Array
    fitted: Array
    log_variance: Array
    converged: Mask


def fit_jointly(
    fit: Fit,
    variance: VarianceFunction,
    responses: Array,
    start: tuple[Array, Array, Array],
    tolerance: float,
) -> JointFits:
    """Alternate weighted least squares with a quasi-likelihood step for theta.

    `start` holds the parameters, theta and the fitted mean. A fit has converged when a round
    moves its log variances by less than `tolerance`, as a root mean square.
    """
    params, theta, fitted = (np.tile(value, (len(responses), 1)) for value in start)
    converged, active = np.zeros(len(responses), dtype=bool), np.arange(len(responses))
    with np.errstate(all="ignore"):
        log_variance = np.tile(variance.log_variance(theta[:1], fitted[:1]), (len(responses), 1))
        for _ in range(_MAX_ROUNDS):
            weights = fit.weights * np.exp(-log_variance[active])
            means = fit.mean.refit(responses[active], weights, params[active], tolerance)
            active = active[means.converged]
            if not active.size:
                break
            params[active], fitted[active] = (part[means.converged] for part in means[:2])
            squares = fit.weights * (responses[active] - fitted[active]) ** 2
            theta[active], updated, planned = _step(
                variance, theta[active], fitted[active], squares
            )
            moved = np.sqrt(squared_norms(updated - log_variance[active]) / fit.nobs)
            log_variance[active] = updated
            sound = (np.ptp(updated, axis=1) < _MAX_RANGE) & np.isfinite(planned)
            converged[active] = sound & (np.maximum(moved, planned) < tolerance)
            active = active[sound & ~converged[active]]
            if not active.size:
                break
    return JointFits(params, theta, fitted, log_variance, converged)


def _step(
    variance: VarianceFunction, theta: Array, fitted: Array, squares: Array
) -> tuple[Array, Array, Array]:
    """A Newton step on sum(log sigma^2 + e^2 / sigma^2), halved until it does not raise the sum.

    Returns theta, the log variances, and the size of the full step.
    """
    current, bends = variance.log_variance(theta, fitted), None
    if isinstance(variance, UserVariance):
        gradient, bends = variance.derivatives(theta, fitted, current)
    else:
        gradient = variance.gradient(theta, fitted)
    ratios = squares * np.exp(-current)
    hessian = (gradient * ratios[:, None, :]) @ gradient.swapaxes(1, 2)
    if bends is not None:
        # Near an edge the gradient fades, and only the function's own bend limits the step.
        pulls = (bends @ (1 - ratios)[..., None])[..., 0]
        np.einsum("bii->bi", hessian)[:] += np.maximum(pulls, 0)
    scale = np.sqrt(np.einsum("bii->bi", hessian))
    scale[scale == 0] = 1
    # The ridge lets a fit leave a start at which some parameter has no effect.
    hessian = hessian / scale[:, None, :] / scale[..., None] + 1e-10 * np.eye(theta.shape[1])
    step = solve_each(hessian, (gradient @ (ratios - 1)[..., None])[..., 0] / scale) / scale
    change = (step[:, None, :] @ gradient)[:, 0]
    planned = np.sqrt(squared_norms(change) / change.shape[1])
    step *= np.minimum(1, _MAX_STEP / np.abs(change).max(axis=1))[:, None]
    loss = (current + ratios).sum(axis=1) + 1e-12 * (np.abs(current) + ratios).sum(axis=1)
    waiting = np.flatnonzero(np.isfinite(planned))
    for _ in range(20):
        trial = theta[waiting] + step[waiting]
        values = variance.log_variance(trial, fitted[waiting])
        better = (values + squares[waiting] * np.exp(-values)).sum(axis=1) <= loss[waiting]
        theta[waiting[better]], current[waiting[better]] = trial[better], values[better]
        waiting, step = waiting[~better], step / 2
        if not waiting.size:
            break
    else:
        planned[waiting] = np.nan
    return theta, current, planned
