"""The joint fit of the mean and the variance function to a batch of responses."""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import solve_each, squared_norms
from pywrtest._types import Array, Mask
from pywrtest.models._fit import Fit
from pywrtest.models.variance._functions import UserVariance, VarianceFunction

_MAX_ROUNDS = 200
_MAX_HALVINGS = 20
_MAX_STEP = 3.0  # the most that one step may change the log variance of any row
_MAX_RANGE = 40.0  # if the log variances spread more widely, some variance is collapsing to zero


class JointFits(NamedTuple):
    """A batch of joint fits, one in each row. `log_variance` is for a case weight of one."""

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

    `start` gives the parameters, theta and the fitted mean. A fit has converged when a round
    moves its log variances by less than `tolerance`, as a root mean square.
    """
    params, theta, fitted = (np.tile(value, (len(responses), 1)) for value in start)
    converged = np.zeros(len(responses), dtype=bool)
    active = np.arange(len(responses))
    with np.errstate(all="ignore"):
        log_variance = np.tile(variance.log_variance(theta[:1], fitted[:1]), (len(responses), 1))
        for _ in range(_MAX_ROUNDS):
            weights = fit.weights * np.exp(-log_variance[active])
            means = fit.mean.refit(responses[active], weights, params[active], tolerance)
            active = active[means.converged]
            if not active.size:
                break
            params[active] = means.params[means.converged]
            fitted[active] = means.fitted[means.converged]
            squares = fit.weights * (responses[active] - fitted[active]) ** 2
            theta[active], updated, step_size = _newton_step(
                variance, theta[active], fitted[active], squares
            )
            moved = np.sqrt(squared_norms(updated - log_variance[active]) / fit.nobs)
            log_variance[active] = updated
            usable = (np.ptp(updated, axis=1) < _MAX_RANGE) & np.isfinite(step_size)
            converged[active] = usable & (np.maximum(moved, step_size) < tolerance)
            active = active[usable & ~converged[active]]
            if not active.size:
                break
    return JointFits(
        params=params, theta=theta, fitted=fitted, log_variance=log_variance, converged=converged
    )


def _newton_step(
    variance: VarianceFunction, theta: Array, fitted: Array, squares: Array
) -> tuple[Array, Array, Array]:
    """Take a Newton step for theta on sum(log sigma^2 + e^2 / sigma^2).

    The step is halved until it does not raise the sum. Return the new theta, the new log variances,
    and the root mean square change that the full step would make in them, which is NaN if it
    failed.
    """
    current = variance.log_variance(theta, fitted)
    curvatures = None
    if isinstance(variance, UserVariance):
        gradient, curvatures = variance.derivatives(theta, fitted, current)
    else:
        gradient = variance.gradient(theta, fitted)
    ratios = squares * np.exp(-current)
    hessian = (gradient * ratios[:, None, :]) @ gradient.swapaxes(1, 2)
    if curvatures is not None:
        # Near the boundary the gradient vanishes, so only the function's curvature limits the step.
        second_order = (curvatures @ (1 - ratios)[..., None])[..., 0]
        np.einsum("bii->bi", hessian)[:] += np.maximum(second_order, 0)
    scale = np.sqrt(np.einsum("bii->bi", hessian))
    scale[scale == 0] = 1
    # The ridge lets a fit leave a start at which some parameter has no effect.
    hessian = hessian / scale[:, None, :] / scale[..., None] + 1e-10 * np.eye(theta.shape[1])
    step = solve_each(hessian, (gradient @ (ratios - 1)[..., None])[..., 0] / scale) / scale
    change = (step[:, None, :] @ gradient)[:, 0]
    step_size = np.sqrt(squared_norms(change) / change.shape[1])
    step *= np.minimum(1, _MAX_STEP / np.abs(change).max(axis=1))[:, None]
    loss = (current + ratios).sum(axis=1) + 1e-12 * (np.abs(current) + ratios).sum(axis=1)
    waiting = np.flatnonzero(np.isfinite(step_size))
    for _ in range(_MAX_HALVINGS):
        trial = theta[waiting] + step[waiting]
        values = variance.log_variance(trial, fitted[waiting])
        better = (values + squares[waiting] * np.exp(-values)).sum(axis=1) <= loss[waiting]
        theta[waiting[better]] = trial[better]
        current[waiting[better]] = values[better]
        waiting = waiting[~better]
        step = step / 2
        if not waiting.size:
            break
    else:
        step_size[waiting] = np.nan
    return theta, current, step_size
