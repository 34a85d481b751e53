"""`nonlinear_model`: a user's own mean function, and the columns that it is given."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, read_only
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._leaks import mirrors
from pywrtest.inputs.fitting._arrays import source_of
from pywrtest.inputs.fitting._columns import fit_function
from pywrtest.inputs.tables._columns import as_columns, as_vector, check_aligned, starting_values
from pywrtest.inputs.tables._frames import in_pandas, is_factor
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
        ``mean(X, beta)`` returns the mean of each row. If `X` is a data frame it receives a pandas
        one, with its numbers as floats, and otherwise a float array of the shape of `X`. It is
        tried once with a matrix of parameters, one vector in each column; if it broadcasts, refits
        use that and run faster.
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
    inputs = _inputs(mean, X, columns, start)
    return fit_function(
        mean,
        inputs,
        response,
        covariates=_without_response(columns, response, mean, inputs, start),
        start=start,
        jacobian=jacobian,
        weights=weights,
        source=source_of(len(response), X, y),
    )


def _tried(mean: Any, inputs: Any, start: Any) -> Array | None:
    """The mean at the start; None if it fails, which the fit will then report."""
    try:
        return call(mean, "mean", (len(inputs),), inputs, starting_values(start, "start", "")[0])
    except Exception:
        return None


def _inputs(mean: Any, X: Any, columns: Columns, start: Any) -> Any:
    """What the mean receives. Narrow types overflow or lose digits, so numbers become floats,
    unless the function needs its integers, as an index does."""
    array, frame = columns.values[:, 0] if np.ndim(X) == 1 else columns.values, in_pandas(X)
    if not isinstance(frame, pd.DataFrame):
        return array
    kinds = {name: column.dtype.kind for name, column in frame.items() if not is_factor(column)}
    floats = frame.astype({name: bool if kind == "b" else float for name, kind in kinds.items()})
    integers = floats.astype({name: np.int64 for name, kind in kinds.items() if kind in "iu"})
    candidates = [floats, integers] if frame is X else [floats, array, integers]
    return next((c for c in candidates if _tried(mean, c, start) is not None), floats)


def _without_response(
    columns: Columns, response: Array, mean: Any, inputs: Any, start: Any
) -> Columns:
    """A whole data frame is often given as X. A column that mirrors y, and that the mean does not
    read, is y itself or what it was made from."""
    kept = np.ones(len(columns.names), dtype=bool)
    for j in np.flatnonzero(mirrors(columns, response)):
        if isinstance(inputs, pd.DataFrame):
            changed = inputs.copy()
            for place in np.flatnonzero(
                inputs.columns.astype(str) == (columns.factors[j] or columns.names[j])
            ):
                changed.isetitem(
                    place, inputs.iloc[:, place].array[np.roll(np.arange(len(inputs)), 1)]
                )
        else:
            changed = np.array(inputs)
            changed.reshape(len(changed), -1)[:, j] = np.roll(columns.values[:, j], 1)
        elsewhere = (
            starting_values(start, "start", "")[0] * 1.01 + 0.01
        )  # a zero would hide a column
        before, after = (_tried(mean, table, elsewhere) for table in (inputs, changed))
        kept[j] = (
            before is None or after is None or not np.array_equal(before, after, equal_nan=True)
        )
    return columns.select(np.flatnonzero(kept))
