"""Nonlinear least squares on the observed data, to full precision, since every draw starts here."""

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
    """Fit `curve` from `start`, whose parameters have `names`."""
    params, factors = _minimise(curve, response, np.sqrt(weights), start, names)
    curve.check_jacobian(params)
    fitted, mean = curve(params), NonlinearMean.around(curve, params, factors, response, weights)
    aliased = tuple(np.delete(np.array(names, dtype=object), factors.kept))
    return Fit(
        mean,
        params,
        fitted,
        response - fitted,
        names,
        aliased,
        factors.q,
        weights,
        response,
        covariates.varying(),
    )


def _minimise(
    curve: Curve, response: Array, root: Array, start: Array, names: tuple[str, ...]
) -> tuple[Array, Factors]:
    first = call(curve.mean, "mean", response.shape, curve.inputs, start.copy())
    if not np.isfinite(first).all() or not np.isfinite(slope := curve.jacobian(start)).all():
        raise ValueError(f"The mean or its derivatives are not finite at `start`. {_REMEDY}")
    rank = len(factorize(slope * root[:, None], _ALIASED).kept)
    root = root / (np.abs(response * root).max() or 1.0)
    unit = np.abs(response * root).max() or 1.0

    def residuals(params: Array) -> Array:
        return np.clip(np.nan_to_num((curve(params) - response) * root, nan=1e100), -1e100, 1e100)

    def jacobian(params: Array) -> Array:
        return np.nan_to_num(curve.jacobian(params) * root[:, None], posinf=0, neginf=0)

    scales: list[Any] = ["jac", np.where(start == 0, 1, np.abs(start))]
    for method, scale in zip(("lm", "trf"), scales, strict=True):
        with np.errstate(all="ignore"):
            tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
            found = least_squares(residuals, start, jacobian, method=method, x_scale=scale, **tight)
            params, factors, offset = _polish(residuals, jacobian, found.x)
        idle = _idle_parameters(jacobian(params), curve.inputs)
        error = np.linalg.norm(residuals(params))
        if offset <= 1e-5 * error + 1e-13 * unit and len(factors.kept) >= rank and not idle.size:
            return params, factors
        kinked = _at_a_kink(residuals, jacobian, params)
        if (
            kinked is not None
            and len((factors := factorize(jacobian(kinked), _ALIASED)).kept) >= rank
        ):
            return kinked, factors
    curve.check_jacobian(start)
    cause = f": {names[idle[0]]} has no effect on the mean where it stopped" if idle.size else ""
    raise ValueError(f"The nonlinear fit did not converge{cause}. {_REMEDY}")


def _polish(
    residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array], params: Array
) -> tuple[Array, Factors, float]:
    """Gauss-Newton steps while they shrink the part of the residuals in the Jacobian's span.

    An optimiser that watches the sum of squares stops at half the digits that this can reach.
    """
    best: tuple[Array, Factors, float] | None = None
    for _ in range(20):
        factors = factorize(jacobian(params), _ALIASED)
        coordinates = residuals(params) @ factors.q
        offset = float(np.linalg.norm(coordinates))
        if best is not None and not offset < 0.9 * best[2]:
            break
        best, step = (params, factors, offset), np.zeros(len(params))
        step[factors.kept] = np.linalg.solve(factors.r, coordinates)
        if np.linalg.norm(residuals(params - step)) > (1 + 1e-9) * np.linalg.norm(
            residuals(params)
        ):
            break
        params = params - step
    assert best is not None
    return best


def _at_a_kink(
    residuals: Callable[[Array], Array], jacobian: Callable[[Array], Array], params: Array
) -> Array | None:
    """The minimum nearby, if it is one at which the mean has no derivative.

    A broken stick's best knot is often one of the x. The slope is then not zero on either side, so
    the other parameters are fitted with the knot held, and each side is tried by itself.
    """
    for _ in range(30):
        slopes, centre = jacobian(params), residuals(params)
        noise, sizes = np.sqrt(np.mean(centre**2)), np.linalg.norm(slopes, axis=0)
        if not (sizes > 0).all():
            return None
        shifts = np.diag(1e-4 * noise / sizes)
        above, below = (
            np.array([residuals(params + s * shift) for shift in shifts]) for s in (1, -1)
        )
        smooth = np.linalg.norm(above - 2 * centre + below, axis=1) < 1e-3 * 1e-4 * noise
        if smooth.all():
            return None
        step = np.zeros(len(params))
        step[smooth] = np.linalg.lstsq(slopes[:, smooth], centre, rcond=None)[0]
        trials = [params - step, *(params + shifts), *(params - shifts)]
        best = min(trials, key=lambda trial: float(squared_norms(residuals(trial))))
        if squared_norms(residuals(best)) >= squared_norms(centre) - 1e-9 * noise**2:
            return params
        params = (
            best
            if best is trials[0]
            else least_squares(
                residuals, best, jacobian, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15
            ).x
        )
    return None


def _idle_parameters(jacobian: Array, inputs: Any) -> Indices:
    """Parameters without effect, unless columns of zeros among the inputs explain them."""
    idle = np.flatnonzero(~jacobian.any(axis=0))
    zero_columns = (np.asarray(inputs).reshape(len(inputs), -1) == 0).all(axis=0).sum()
    return idle if idle.size > zero_columns else idle[:0]
