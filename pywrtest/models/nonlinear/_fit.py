"""Nonlinear least squares on the observed data.

The fit is made to full precision, because every bootstrap refit starts from it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pywrtest._linalg import Factors, factorize, squared_norms
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models._functions import call
from pywrtest.models.nonlinear._curve import Curve, NonlinearMean

# Numerical derivatives are good to about 1e-9, so closer columns cannot be told apart.
_ALIASED = 1e-8
_TOLERANCES = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
_REMEDY = "Try other values of `start`, or check that the model suits the data."


@single_blas_thread()
def fit_nonlinear(
    curve: Curve,
    start: Array,
    names: tuple[str, ...],
    response: Array,
    weights: Array,
    covariates: Columns,
) -> Fit:
    """Fit `curve` by weighted least squares from `start`. `names` are the parameters' names."""
    params, factors = _minimise(curve, response, root=np.sqrt(weights), start=start, names=names)
    curve.check_jacobian(params)
    fitted = curve(params)
    mean = NonlinearMean.around(curve, params, factors=factors, response=response, weights=weights)
    aliased = tuple(np.delete(np.array(names, dtype=object), factors.kept))
    return Fit(
        mean=mean,
        params=params,
        fitted=fitted,
        residuals=response - fitted,
        names=names,
        aliased=aliased,
        basis=factors.q,
        weights=weights,
        response=response,
        covariates=covariates.varying(),
    )


def _minimise(
    curve: Curve, response: Array, root: Array, start: Array, names: tuple[str, ...]
) -> tuple[Array, Factors]:
    """Return the least-squares estimate, and the QR factors of the weighted Jacobian there.

    `root` has the square roots of the weights. If Levenberg-Marquardt fails, a trust region is
    tried.
    """
    not_finite = f"The mean or its derivatives are not finite at `start`. {_REMEDY}"
    if not np.isfinite(call(curve.mean, "mean", response.shape, curve.inputs, start.copy())).all():
        raise ValueError(not_finite)
    initial_jacobian = curve.jacobian(start)
    if not np.isfinite(initial_jacobian).all():
        raise ValueError(not_finite)
    rank = len(factorize(initial_jacobian * root[:, None], _ALIASED).kept)
    root = root / (np.abs(response * root).max() or 1.0)
    unit = np.abs(response * root).max() or 1.0

    def residuals(params: Array) -> Array:
        return np.clip(np.nan_to_num((curve(params) - response) * root, nan=1e100), -1e100, 1e100)

    def jacobian(params: Array) -> Array:
        return np.nan_to_num(curve.jacobian(params) * root[:, None], posinf=0, neginf=0)

    scales: list[Any] = ["jac", np.where(start == 0, 1, np.abs(start))]
    for method, scale in zip(("lm", "trf"), scales, strict=True):
        with np.errstate(all="ignore"):
            found = least_squares(
                residuals,
                start,
                jacobian,
                method=method,
                x_scale=scale,
                max_nfev=2000,
                **_TOLERANCES,
            )
            params, factors, unfitted = _polish(residuals, jacobian, found.x)
        inactive = _inactive_parameters(jacobian(params), curve.inputs)
        error = np.linalg.norm(residuals(params))
        stationary = unfitted <= 1e-5 * error + 1e-13 * unit
        if stationary and len(factors.kept) >= rank and not inactive.size:
            return params, factors
        kinked = _minimum_at_kink(residuals, jacobian, params)
        if kinked is not None:
            factors = factorize(jacobian(kinked), _ALIASED)
            if len(factors.kept) >= rank:
                return kinked, factors
    curve.check_jacobian(start)
    cause = ""
    if inactive.size:
        cause = f": {names[inactive[0]]} has no effect on the mean where it stopped"
    raise ValueError(f"The nonlinear fit did not converge{cause}. {_REMEDY}")


def _polish(
    residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array], params: Array
) -> tuple[Array, Factors, float]:
    """Take Gauss-Newton steps while they shrink the residuals' projection on the Jacobian.

    An optimiser that monitors the sum of squares stops at half the digits that this can reach.
    Return the best parameters, the QR factors of their Jacobian, and the norm of that projection.
    """
    best: tuple[Array, Factors, float] | None = None
    for _ in range(20):
        factors = factorize(jacobian(params), _ALIASED)
        coordinates = residuals(params) @ factors.q
        unfitted = float(np.linalg.norm(coordinates))
        if best is not None and not unfitted < 0.9 * best[2]:
            break
        best = (params, factors, unfitted)
        step = np.zeros(len(params))
        step[factors.kept] = np.linalg.solve(factors.r, coordinates)
        new_error = np.linalg.norm(residuals(params - step))
        if new_error > (1 + 1e-9) * np.linalg.norm(residuals(params)):
            break
        params = params - step
    assert best is not None
    return best


def _minimum_at_kink(
    residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array], params: Array
) -> Array | None:
    """Return a nearby minimum at which the mean is not differentiable, or None if there is none.

    The best knot of a broken-stick model is often one of the observed x, and the gradient of the
    loss is then not zero on either side. So the other parameters are fitted with the knot fixed,
    and a move of the knot to each side is tried separately.
    """
    for _ in range(30):
        slopes = jacobian(params)
        centre = residuals(params)
        noise = np.sqrt(np.mean(centre**2))
        sizes = np.linalg.norm(slopes, axis=0)
        if not (sizes > 0).all():
            return None
        shifts = np.diag(1e-4 * noise / sizes)
        above = np.array([residuals(params + shift) for shift in shifts])
        below = np.array([residuals(params - shift) for shift in shifts])
        smooth = np.linalg.norm(above - 2 * centre + below, axis=1) < 1e-3 * 1e-4 * noise
        if smooth.all():
            return None
        step = np.zeros(len(params))
        step[smooth] = np.linalg.lstsq(slopes[:, smooth], centre, rcond=None)[0]
        trials = [params - step, *(params + shifts), *(params - shifts)]
        best = min(trials, key=lambda trial: float(squared_norms(residuals(trial))))
        if squared_norms(residuals(best)) >= squared_norms(centre) - 1e-9 * noise**2:
            return params
        if best is trials[0]:
            params = best
        else:
            params = least_squares(residuals, best, jacobian, x_scale="jac", **_TOLERANCES).x
    return None


def _inactive_parameters(jacobian: Array, inputs: Any) -> Indices:
    """Return the parameters that do not change the mean, unless zero input columns explain that."""
    inactive = np.flatnonzero(~jacobian.any(axis=0))
    zero_columns = (np.asarray(inputs).reshape(len(inputs), -1) == 0).all(axis=0).sum()
    return inactive if inactive.size > zero_columns else inactive[:0]
