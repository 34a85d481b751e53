"""Linear least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import Factors, factorize, project_out
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array
from pywrtest.models._columns import Columns, as_columns, as_vector, check_aligned, read_only
from pywrtest.models._model import (
    MeanFits,
    Model,
    Source,
    Threading,
    check_shape,
    positive_weights,
    source_of,
)
from pywrtest.models._normal_equations import solve_each


def linear_model(
    X: Any, y: Any, *, intercept: bool = True, weights: Any = None, offset: Any = None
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
    if not isinstance(intercept, bool | np.bool_):
        raise ValueError(f"`intercept` must be True or False; got {intercept!r}.")
    check_aligned([("X", X), ("y", y), ("weights", weights), ("offset", offset)])
    columns, response = as_columns(X, "X"), as_vector(y, "y")
    check_shape(*columns.values.shape)
    if intercept:
        design = columns.with_intercept()
    else:
        _refuse_coded_factors(columns)
        design = Columns(columns.values.copy(), columns.names, columns.factors)
    width = len(columns.names)
    description = f"a linear model in {width} column{'s' * (width != 1)}"
    return fit_linear(
        design,
        response,
        weights=weights,
        offset=offset,
        source=source_of(len(response), X, y),
        description=description + ("" if intercept else ", with no intercept"),
        inputs=slice(int(intercept), None),
    )


def _refuse_coded_factors(columns: Columns) -> None:
    for factor in filter(None, columns.factors):
        raise ValueError(
            f"With `intercept=False` the coding of the factor {factor!r} is ambiguous. Make its "
            'dummies yourself, or use a formula such as "y ~ g - 1".'
        )


@single_blas_thread()  # idle BLAS threads spin on, and would take cores from the test that follows
def fit_linear(
    design: Columns,
    response: Array,
    *,
    source: Source,
    description: str,
    weights: Any = None,
    offset: Any = None,
    inputs: slice | None = None,
) -> Model:
    """Fit a checked design matrix that the model may keep.

    A user's variance function sees the columns `inputs`, by default the non-constant ones.
    """
    w, rows = positive_weights(weights, len(response))
    known: Array | float = 0.0 if offset is None else as_vector(offset, "offset", rows)
    if rows is not None:
        design, response, source = design.take(rows), response[rows], source.keep(rows)
    check_shape(*design.values.shape)
    root = np.sqrt(w)
    if weights is None:
        factors = factorize(design.values)
    else:
        factors = factorize(design.values * root[:, None], overwrite=True)
    mean = LinearMean(design.values, factors, w, known)
    scaled = (response - known) * root
    params = mean.params_of(scaled @ factors.q)
    params += mean.params_of((scaled - root * (design.values @ params)) @ factors.q)  # refinement
    residuals = project_out(project_out(scaled, factors.q), factors.q) / root
    return Model(
        params=params,
        fitted=response - residuals,
        residuals=residuals,
        names=design.names,
        aliased=tuple(np.delete(np.array(design.names, dtype=object), factors.kept)),
        _description=description,
        _mean=mean,
        _basis=factors.q,
        _weights=w,
        _response=response,
        _covariates=design.select(factors.kept).varying(),
        _inputs=read_only(design.varying().values if inputs is None else design.values[:, inputs]),
        _source=source,
        _offset=known,
    )


@dataclass(frozen=True, eq=False)
class LinearMean:
    """The mean ``offset + design @ params``; `factors` are those of the weighted design."""

    design: Array
    factors: Factors
    weights: Array
    offset: Array | float
    linear = True
    threading = Threading.FREE

    def params_of(self, coordinates: Array) -> Array:
        """Parameters from coordinates in the orthonormal basis, along the last axis."""
        params = np.zeros((*coordinates.shape[:-1], self.design.shape[1]))
        if coordinates.size:
            solved = solve_triangular(self.factors.r, coordinates.T, check_finite=False)
            params[..., self.factors.kept] = solved.T
        return params

    def jacobian(self, params: Array) -> Array:
        # The basis spans the same space as the design, and is well conditioned.
        return self.factors.q / np.sqrt(self.weights)[:, None]

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        q, root = self.factors.q, np.sqrt(self.weights)
        relative = np.broadcast_to(weights / self.weights, responses.shape)
        gram = (np.ascontiguousarray(q.T) * relative[:, None, :]) @ q
        coordinates = solve_each(gram, ((responses - self.offset) * root * relative) @ q)
        fitted = self.offset + (coordinates @ q.T) / root
        solved = np.asarray(np.isfinite(coordinates).all(axis=1))
        return MeanFits(self.params_of(coordinates), fitted, solved)
