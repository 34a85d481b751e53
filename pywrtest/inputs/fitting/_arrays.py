"""The public functions that fit linear and generalized linear models to arrays."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._columns import (
    as_columns,
    as_vector,
    check_aligned,
    check_shape,
    count_rows,
)
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.inputs.tables._labels import Labels, as_labels
from pywrtest.inputs.tables._responses import binomial_response, read_family
from pywrtest.models._columns import Columns


def linear_model(
    X: Any,
    y: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    absorb: Any = None,
) -> Model:
    """Fit a linear model by least squares.

    Parameters
    ----------
    X : array_like or DataFrame, shape (n, p) or (n,)
        The covariates. Text and categorical columns of a data frame become dummies.
    y : array_like, shape (n,)
        The response.
    intercept : bool, default True
        Whether to put a column of ones in front of `X`.
    weights : array_like, shape (n,), optional
        Case weights, which are proportional to the inverse variances of the errors. A row of weight
        zero is left out. For sampling or frequency weights, give the test `weight_type`.
    offset : array_like, shape (n,), optional
        A known part of the mean, whose coefficient is fixed at one.
    absorb : array_like or DataFrame, shape (n,) or (n, k), optional
        The labels of fixed effects, in one column for each factor. The effects and the intercept
        are absorbed, so a factor may have any number of levels. A row is left out if its label is
        missing, or if it is alone in its level.

    Returns
    -------
    Model
        The fit, with `params`, `fitted` and `residuals`. Every test accepts it.

    See Also
    --------
    spec_test : Test the form of the fitted model.
    generalized_linear_model : Fit a model of a binary, count or positive response.
    nonlinear_model : Fit a mean function that is nonlinear in its parameters.
    lasso_model : Fit a sparse model with many columns.

    Examples
    --------
    >>> import pywrtest as wr
    >>> wr.linear_model([0, 1, 2, 3], [1, 3, 5, 8]).params.round(2)
    array([0.8, 2.3])
    """
    check_aligned([("X", X), ("y", y), ("weights", weights), ("offset", offset)])
    response = as_vector(y, "y")
    return _fit_arrays(
        X, y, response, intercept=intercept, absorb=absorb, weights=Weights(weights), offset=offset
    )


def generalized_linear_model(
    X: Any,
    y: Any,
    *,
    family: str,
    link: str | None = None,
    intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    frequencies: Any = None,
    absorb: Any = None,
) -> Model:
    """Fit a generalized linear model by maximum likelihood.

    Parameters
    ----------
    X : array_like or DataFrame, shape (n, p) or (n,)
        The covariates. Text and categorical columns of a data frame become dummies.
    y : array_like, shape (n,) or (n, 2)
        The response. A binomial response is 0 or 1, boolean, a factor whose second level is the
        success, a proportion whose numbers of trials are in `weights`, or two columns of successes
        and failures.
    family : str
        The distribution of the response: "gaussian", "binomial", "poisson", "negative_binomial",
        "gamma", "inverse_gaussian", "quasibinomial" or "quasipoisson". With the last two, a test of
        the variance allows any dispersion.
    link : str, optional
        The link function: "identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit",
        "sqrt", "inverse" or "inverse_squared". The default is the family's canonical link, except
        that it is "log" for the negative binomial.
    intercept : bool, default True
        Whether to put a column of ones in front of `X`.
    weights : array_like, shape (n,), optional
        Prior weights: the variance of each row is divided by its weight. A row of weight zero is
        left out. For sampling weights, give the test `weight_type`. If whole numbers make the data
        look like a table of counts, they are taken as `frequencies`.
    offset : array_like, shape (n,), optional
        A known part of the linear predictor, whose coefficient is fixed at one.
    exposure : array_like, shape (n,), optional
        A known positive number that multiplies the mean, such as the time at risk. It needs the log
        link, and its logarithm is added to `offset`.
    frequencies : array_like, shape (n,), optional
        The number of times that each row occurs. These must be whole numbers.
    absorb : array_like or DataFrame, shape (n,) or (n, k), optional
        The labels of fixed effects, in one column for each factor. The effects and the intercept
        are absorbed, so a factor may have any number of levels. A row is left out if its label is
        missing, if it is alone in its level, or if its level's effect would be infinite, as it is
        when all the level's counts are zero.

    Returns
    -------
    Model
        The fit, with `params`, and with `fitted` and `residuals` on the scale of the response.
        Pass it to `spec_test`.

    See Also
    --------
    spec_test : Test the form of the fitted model.
    linear_model : Fit a linear model by least squares.
    lasso_model : Fit a sparse Gaussian, binomial or Poisson model with many columns.

    Examples
    --------
    >>> import pywrtest as wr
    >>> x, y = [0, 1, 2, 3, 4], [1, 2, 4, 8, 16]
    >>> wr.generalized_linear_model(x, y, family="poisson").params[1:].round(3)
    array([0.693])
    """
    chosen = read_family(family, link)
    if chosen is None:
        raise ValueError('`family` must be given, such as "binomial" or "poisson".')
    given = {"weights": weights, "offset": offset, "exposure": exposure, "frequencies": frequencies}
    check_aligned([("X", X), ("y", y), *given.items()])
    if chosen.name == "binomial":
        response, trials = binomial_response(y, "y")
    else:
        response, trials = as_vector(y, "y"), None
    if exposure is not None:
        exposure = as_vector(exposure, "exposure")
        if chosen.link.name != "log" or (exposure <= 0).any():
            raise ValueError(
                "`exposure` needs the log link, and must be above zero. "
                "Use `offset` for another link."
            )
        offset = np.log(exposure) + (0 if offset is None else as_vector(offset, "offset"))
    return _fit_arrays(
        X,
        y,
        response,
        intercept=intercept,
        absorb=absorb,
        weights=Weights(weights, trials, frequencies),
        offset=offset,
        family=chosen,
    )


def _fit_arrays(
    X: Any, y: Any, response: Array, *, intercept: Any, absorb: Any, **options: Any
) -> Model:
    """Build the design from `X`, and fit it. The user's `y` supplies only its name and index."""
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"`intercept` must be True or False; got {intercept!r}.")
    labels = [] if absorb is None else _read_absorb(absorb, X, y)
    columns = as_columns(X, "X")
    check_shape(*columns.values.shape)
    width = len(columns.names)
    noun = "column" if width == 1 else "columns"
    description = f"a linear model in {width} {noun}"
    if not intercept:
        if labels:
            raise ValueError(
                "Fixed effects span the intercept, so `intercept=False` is not supported with them."
            )
        _check_no_factors(columns)
        description += ", with no intercept"
    if intercept and not labels:
        design = columns.with_intercept()
        columns_of_x = slice(1, None)
    else:
        design = Columns(columns.values.copy(), columns.names, columns.factors)
        columns_of_x = slice(0, None)
    return fit_columns(
        design,
        response,
        source=source_of_arrays(len(response), X, y),
        description=description,
        inputs=columns_of_x,
        absorb=labels,
        **options,
    )


def _read_absorb(absorb: Any, X: Any, y: Any) -> list[Labels]:
    """Read the `absorb` option, which is a vector, a table or a list of vectors."""
    if (
        isinstance(absorb, list | tuple)
        and all(np.ndim(item) == 1 for item in absorb)
        and len(absorb) < count_rows(X, "X")
    ):
        return [labels for column in absorb for labels in _read_absorb(column, X, y)]
    labels = as_labels(absorb, "absorb")
    if labels and not isinstance(absorb, pd.Series | pd.DataFrame):
        absorb = labels[0].values.to_numpy()  # It has no index, so only its length is checked.
    check_aligned([("X", X), ("y", y), ("absorb", absorb)])
    return labels


def _check_no_factors(columns: Columns) -> None:
    """Check that a model without an intercept has no factors."""
    factor = next(filter(None, columns.factors), None)
    if factor:
        raise ValueError(
            f"With `intercept=False` the coding of the factor {factor!r} is ambiguous. Make its "
            'dummies yourself, or use a formula such as "y ~ g - 1".'
        )


def index_of_arrays(X: Any, y: Any) -> pd.Index | None:
    """Return the index of `X` or, if `X` has none, that of `y`."""
    indexes = [value.index for value in (X, y) if isinstance(value, pd.DataFrame | pd.Series)]
    return indexes[0] if indexes else None


def source_of_arrays(n: int, X: Any, y: Any) -> Source:
    """Return the source of a model that is given as `X` and `y`."""
    table = as_pandas(X)
    name = getattr(y, "name", None)
    return Source(
        total=n,
        data=table.copy() if isinstance(table, pd.DataFrame) else None,
        index=index_of_arrays(X, y),
        response_name=None if name in (None, "") else str(name),
    )
