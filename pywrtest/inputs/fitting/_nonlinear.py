"""The public function that fits a user's own mean function, and the preparation of its input."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, read_only
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._leaks import is_monotone_in
from pywrtest.inputs.fitting._arrays import source_of_arrays
from pywrtest.inputs.fitting._columns import fit_function
from pywrtest.inputs.tables._columns import as_columns, as_vector, check_aligned, starting_values
from pywrtest.inputs.tables._frames import as_pandas, is_factor
from pywrtest.models._columns import Columns
from pywrtest.models._functions import call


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
        ``mean(X, beta)`` returns the mean of each row. If `X` is a data frame, the function
        receives a pandas data frame whose numbers are floats. Otherwise it receives a float array
        of the shape of `X`. It is also called once with a matrix that has a vector of parameters in
        each column. If it broadcasts over that matrix, the bootstrap's refits run faster.
    X : array_like or DataFrame, shape (n, p) or (n,)
        The covariates.
    y : array_like, shape (n,)
        The response.
    start : array_like or dict
        The starting values of the parameters. The keys of a dict name the parameters, but `mean`
        still receives `beta` as an array.
    jacobian : callable, optional
        ``jacobian(X, beta)`` returns the derivatives of the mean with respect to `beta`, with shape
        (n, len(beta)). By default they are computed numerically.
    weights : array_like, shape (n,), optional
        Case weights, which are proportional to the inverse variances of the errors. A row of weight
        zero is left out.

    Returns
    -------
    Model
        The fit, with `params`, `fitted` and `residuals`. Every test accepts it.

    See Also
    --------
    spec_test : Test the form of the fitted model.
    linear_model : Fit a mean that is linear in its parameters.
    generalized_linear_model : Fit a mean that is a known function of a linear predictor.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> x, y = [0, 1, 2, 3, 4], [2.1, 3.2, 5.5, 8.9, 14.8]
    >>> wr.nonlinear_model(lambda x, b: b[0] * np.exp(b[1] * x), x, y, start=[1, 1]).params.round(1)
    array([2. , 0.5])
    """
    check_aligned([("X", X), ("y", y), ("weights", weights)])
    columns = as_columns(X, "X")
    response = as_vector(y, "y")
    columns = Columns(read_only(columns.values.copy()), columns.names, columns.factors)
    inputs = _choose_inputs(mean, X, columns, start)
    return fit_function(
        mean,
        inputs,
        response,
        covariates=_drop_response(columns, response, mean=mean, inputs=inputs, start=start),
        start=start,
        jacobian=jacobian,
        weights=weights,
        source=source_of_arrays(len(response), X, y),
    )


def _try_mean(mean: Any, inputs: Any, start: Any) -> Array | None:
    """Return the mean at the parameters `start`, or None if that fails. The fit reports why."""
    try:
        beta = starting_values(start, "start", "")[0]
        return call(mean, "mean", (len(inputs),), inputs, beta)
    except Exception:
        return None


def _choose_inputs(mean: Any, X: Any, columns: Columns, start: Any) -> Any:
    """Return `X` in the form in which the mean function will receive it.

    Narrow types overflow or lose digits, so numbers become floats. Integers are kept only if the
    function fails without them, as it does when it uses them as subscripts.
    """
    array = columns.values[:, 0] if np.ndim(X) == 1 else columns.values
    frame = as_pandas(X)
    if not isinstance(frame, pd.DataFrame):
        return array
    kinds = {name: column.dtype.kind for name, column in frame.items() if not is_factor(column)}
    floats = frame.astype({name: bool if kind == "b" else float for name, kind in kinds.items()})
    integers = floats.astype({name: np.int64 for name, kind in kinds.items() if kind in "iu"})
    # A function that is given another library's data frame may be written for an array.
    candidates = [floats, integers] if frame is X else [floats, array, integers]
    for candidate in candidates:
        if _try_mean(mean, candidate, start) is not None:
            return candidate
    return floats


def _drop_response(
    columns: Columns, response: Array, *, mean: Any, inputs: Any, start: Any
) -> Columns:
    """Return `columns` without the response, because a whole data frame is often given as `X`.

    A column that is monotone in y, and that the mean does not use, is either y itself or the
    variable from which y was computed.
    """
    kept = np.ones(len(columns.names), dtype=bool)
    for j in np.flatnonzero(is_monotone_in(columns, response)):
        rotated = _rotate_column(inputs, columns, int(j))
        # A starting value of zero would hide the column that it multiplies.
        beta = starting_values(start, "start", "")[0] * 1.01 + 0.01
        before = _try_mean(mean, inputs, beta)
        after = _try_mean(mean, rotated, beta)
        if before is not None and after is not None:
            kept[j] = not np.array_equal(before, after, equal_nan=True)
    return columns.select(np.flatnonzero(kept))


def _rotate_column(inputs: Any, columns: Columns, j: int) -> Any:
    """Return a copy of `inputs` in which the variable behind column `j` is rotated by one row."""
    if isinstance(inputs, pd.DataFrame):
        rotated = inputs.copy()
        rows = np.roll(np.arange(len(inputs)), 1)
        name = columns.factors[j] or columns.names[j]
        for position in np.flatnonzero(inputs.columns.astype(str) == name):
            rotated.isetitem(position, inputs.iloc[:, position].array[rows])
    else:
        rotated = np.array(inputs)
        rotated.reshape(len(rotated), -1)[:, j] = np.roll(columns.values[:, j], 1)
    return rotated
