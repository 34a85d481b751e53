"""The public functions that fit a linear index to arrays."""

from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._columns import (
    as_columns,
    as_vector,
    check_aligned,
    check_shape,
    count_rows,
)
from pywrtest.inputs.tables._frames import in_pandas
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
        Inverse variances, up to a constant. A row of weight zero is left out.
    offset : array_like, shape (n,), optional
        A known part of the mean.
    absorb : array_like or DataFrame, shape (n,) or (n, k), optional
        Labels whose fixed effects are absorbed, with the intercept; any number of levels will do.
        A row whose label is missing, or that is alone in its level, is left out.

    Returns
    -------
    Model
        The fit, with `params`, `fitted` and `residuals`. Every test takes it.

    Examples
    --------
    >>> import pywrtest as wr
    >>> wr.linear_model([0, 1, 2, 3], [1, 3, 5, 8]).params.round(2)
    array([0.8, 2.3])
    """
    check_aligned([("X", X), ("y", y), ("weights", weights), ("offset", offset)])
    return _fit_arrays(X, y, as_vector(y, "y"), intercept, absorb, weights=weights, offset=offset)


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
    X, intercept, absorb
        As in `linear_model`.
    y : array_like, shape (n,) or (n, 2)
        The response. A binomial one is 0 or 1, logical, a factor whose second level is the
        success, a proportion with its trials as `weights`, or columns of successes and failures.
    family : str
        "gaussian", "binomial", "poisson", "negative_binomial", "gamma" or "inverse_gaussian". With
        "quasibinomial" and "quasipoisson", a test of the variance allows any dispersion.
    link : str, optional
        "identity", "log", "logit", "probit", "cloglog", "loglog", "cauchit", "sqrt", "inverse" or
        "inverse_squared". By default the canonical one, and "log" for the negative binomial.
    weights : array_like, shape (n,), optional
        Prior weights, which divide the variance. A row of weight zero is left out.
    offset, exposure : array_like, shape (n,), optional
        A known part of the linear index; and, with the log link, a known factor of the mean.
    frequencies : array_like, shape (n,), optional
        How many times each row occurs.

    Returns
    -------
    Model
        The fit, with `fitted` and `residuals` on the scale of the response, for `spec_test`.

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
    response, trials = (
        binomial_response(y, "y") if chosen.name == "binomial" else (as_vector(y, "y"), None)
    )
    if trials is not None:
        weights = trials * (1 if weights is None else as_vector(weights, "weights"))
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
        intercept,
        absorb,
        weights=weights,
        offset=offset,
        family=chosen,
        frequencies=frequencies,
    )


def _fit_arrays(
    X: Any, y: Any, response: Array, intercept: Any, absorb: Any, **options: Any
) -> Model:
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"`intercept` must be True or False; got {intercept!r}.")
    labels = [] if absorb is None else absorbed_labels(absorb, X, y)
    columns = as_columns(X, "X")
    check_shape(*columns.values.shape)
    if labels and not intercept:
        raise ValueError(
            "Fixed effects hold an intercept, so `intercept=False` cannot be honoured."
        )
    if intercept and not labels:
        design = columns.with_intercept()
    else:
        if not labels:
            _refuse_coded_factors(columns)
        design = Columns(columns.values.copy(), columns.names, columns.factors)
    width = len(columns.names)
    description = f"a linear model in {width} column{'s' * (width != 1)}"
    return fit_columns(
        design,
        response,
        source=source_of(len(response), X, y),
        description=description + ("" if intercept else ", with no intercept"),
        inputs=slice(int(intercept and not labels), None),
        absorb=labels,
        **options,
    )


def absorbed_labels(absorb: Any, X: Any, y: Any) -> list[Labels]:
    if (
        isinstance(absorb, list | tuple)
        and all(np.ndim(item) == 1 for item in absorb)
        and len(absorb) < count_rows(X, "X")
    ):
        return [labels for column in absorb for labels in absorbed_labels(column, X, y)]
    labels = as_labels(absorb, "absorb")
    indexed = isinstance(absorb, pd.Series | pd.DataFrame) or not labels
    check_aligned(
        [("X", X), ("y", y), ("absorb", absorb if indexed else labels[0].values.to_numpy())]
    )
    return labels


def _refuse_coded_factors(columns: Columns) -> None:
    for factor in filter(None, columns.factors):
        raise ValueError(
            f"With `intercept=False` the coding of the factor {factor!r} is ambiguous. Make its "
            'dummies yourself, or use a formula such as "y ~ g - 1".'
        )


def source_of(n: int, *arguments: Any) -> Source:
    """The source of a model given as X and y, with the first index among them."""
    labelled = [value for value in arguments if isinstance(value, pd.DataFrame | pd.Series)]
    table = in_pandas(arguments[0])
    frame = table.copy() if isinstance(table, pd.DataFrame) else None
    name = getattr(arguments[-1], "name", None)
    index = labelled[0].index if labelled else None
    return Source(n, None, frame, index, None if name in (None, "") else str(name))
