"""Nonlinear least squares: the fit to the observed data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from pywrtest._linalg import Factors, factorize
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns, as_columns, as_vector, check_aligned, read_only
from pywrtest.models._functions import call, starting_values
from pywrtest.models._model import Model, Source, check_shape, positive_weights, source_of
from pywrtest.models._nonlinear_mean import Curve, NonlinearMean

# Numerical derivatives are good to about 1e-9, so closer columns cannot be told apart.
_ALIASED = 1e-8
_REMEDY = "Try other values of `start`, or check that the model suits the data."


def nonlinear_model(
    mean: Callable[[Any, Array], Any],
    X: Any,
    y: Any,
    *,
    start: Any,
    jacobian: Callable[[Any, Array], Any] | None = None,
    weights: Any = None,
) -> Model:
    """Fit a nonlinear model by least squares.

    Parameters
    ----------
    mean : callable
        ``mean(X, beta)`` returns the mean of each row. It receives a data frame if `X` is one,
        and otherwise a float array of the shape of `X`. It is tried once with a matrix of
        parameters, one vector in each column; if it broadcasts, refits use that and run faster.
    X : array_like or DataFrame, shape (n, p) or (n,)
        The covariates.
    y : array_like, shape (n,)
        The response.
    start : array_like or dict
        Starting values. The keys of a dict name the parameters; `beta` is an array all the same.
    jacobian : callable, optional
        ``jacobian(X, beta)`` returns the derivatives of the mean, shape (n, len(beta)). By
        default they are taken numerically.
    weights : array_like, shape (n,), optional
        Inverse variances, up to a constant. A row of weight zero is left out.

    Returns
    -------
    Model
        The fit, with `params`, `fitted` and `residuals`. Every test takes it.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x, y = [0, 1, 2, 3, 4], [2.1, 3.2, 5.5, 8.9, 14.8]
    >>> wr.nonlinear_model(lambda x, b: b[0] * np.exp(b[1] * x), x, y, start=[1, 1]).params.round(1)
    array([2. , 0.5])
    """
    check_aligned([("X", X), ("y", y), ("weights", weights)])
    columns, response = as_columns(X, "X"), as_vector(y, "y")
    columns = Columns(read_only(columns.values.copy()), columns.names, columns.factors)
    inputs = columns.values[:, 0] if np.ndim(X) == 1 else columns.values
    return fit_nonlinear(
        mean,
        X.copy() if isinstance(X, pd.DataFrame) else inputs,
        response,
        covariates=columns,
        start=start,
        jacobian=jacobian,
        weights=weights,
        source=source_of(len(response), X, y),
    )


@single_blas_thread()
def fit_nonlinear(
    mean: Callable[[Any, Array], Any],
    inputs: Any,
    response: Array,
    *,
    covariates: Columns,
    start: Any,
    source: Source,
    jacobian: Callable[[Any, Array], Any] | None = None,
    weights: Any = None,
    description: str | None = None,
) -> Model:
    """Fit ``mean(inputs, beta)`` to checked data that the model may keep."""
    if not callable(mean) or not (jacobian is None or callable(jacobian)):
        raise TypeError("`mean` and `jacobian` must be functions of (X, beta).")
    initial, names = starting_values(start, "start", "beta")
    w, rows = positive_weights(weights, len(response))
    if rows is not None:
        inputs = inputs.iloc[rows] if isinstance(inputs, pd.DataFrame) else read_only(inputs[rows])
        covariates, response, source = covariates.take(rows), response[rows], source.keep(rows)
    check_shape(len(response), len(initial))
    if len(response) < len(initial):
        raise ValueError(
            f"Too few rows: {len(response)} for {len(initial)} parameters. Use a smaller model."
        )
    curve = Curve(mean, jacobian, inputs, len(response))
    params, factors = _minimise(curve, response, np.sqrt(w), initial, names)
    curve.check_jacobian(params)
    fitted = curve(params)
    return Model(
        params=params,
        fitted=fitted,
        residuals=response - fitted,
        names=names,
        aliased=tuple(np.delete(np.array(names, dtype=object), factors.kept)),
        _description=description or f"a nonlinear model with {len(names)} parameters",
        _mean=NonlinearMean.around(curve, params, factors, response, w),
        _basis=factors.q,
        _weights=w,
        _response=response,
        _covariates=covariates.varying(),
        _inputs=inputs,
        _source=source,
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


def _idle_parameters(jacobian: Array, inputs: Any) -> Indices:
    """Parameters without effect, unless columns of zeros among the inputs explain them."""
    idle = np.flatnonzero(~jacobian.any(axis=0))
    zero_columns = (np.asarray(inputs).reshape(len(jacobian), -1) == 0).all(axis=0).sum()
    return idle if idle.size > zero_columns else idle[:0]
