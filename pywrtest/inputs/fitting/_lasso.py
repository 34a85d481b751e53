"""Sparse models, from `lasso_model` or from another library.

Each holds the user's estimates, and the columns that we select for the test.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._checks import choice, positive_number
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, read_only
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.checks._testable import MIN_ROWS
from pywrtest.inputs.fitting._arrays import index_of_arrays
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._columns import (
    as_vector,
    check_aligned,
    check_finite,
    count_rows,
    unchecked_columns,
)
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.inputs.tables._responses import binomial_response, check_events, check_range
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit
from pywrtest.models._wide import Wide
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._fit import fit_lasso
from pywrtest.models.lasso._selection import Selection, select

MAX_WIDE_COLUMNS = 200_000
FAMILIES = ("gaussian", "binomial", "poisson")
# Numbers outside this range could underflow or overflow when they are squared and summed.
_MIN_MAGNITUDE = 1e-140
_MAX_MAGNITUDE = 1e140


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LassoModel(Model):
    """A fitted sparse model, as `lasso_model` returns it.

    It has the attributes of a `Model`. Of the tests, only `spec_test` accepts it.

    Attributes
    ----------
    params : ndarray, shape (p + 1,)
        The intercept, and a coefficient for every column in its own units. Most are zero.
    selected : tuple of str
        The names of the columns whose coefficients are not zero.
    penalty : float
        The penalty that was given or chosen.
    """

    penalty: float
    _wide: Wide
    _selection: Selection

    @property
    def selected(self) -> tuple[str, ...]:
        return tuple(self.names[j + 1] for j in np.flatnonzero(self.params[1:]))

    @property
    def covariates(self) -> Any:
        values = self._wide.values
        return values.copy() if sparse.issparse(values) else read_only(values + self._wide.origins)

    @property
    def rank(self) -> int:
        return 1 + len(self.selected)

    def __repr__(self) -> str:
        shown = [0, *(1 + np.flatnonzero(self.params[1:]))]
        width = max(len(self.names[j]) for j in shown)
        lines = [f"  {self.names[j]:<{width}} {self.params[j]: .6g}" for j in shown]
        title = f"Lasso fit of {self._description}, {self.nobs:,} rows, penalty {self.penalty:.4g}"
        return "\n".join([title, *lines])


@single_blas_thread()
def lasso_model(
    X: Any, y: Any, *, family: str = "gaussian", penalty: float | None = None
) -> LassoModel:
    """Fit a sparse linear model by the lasso; there may be more columns than rows.

    This function needs scikit-learn. Given the fit, `spec_test` asks whether *some* sparse linear
    model in these columns is right. The test selects its own columns, so its result does not depend
    on the penalty.

    Parameters
    ----------
    X : array_like, DataFrame or sparse matrix, shape (n, p)
        The covariates, in at most 200,000 columns. Text and categorical columns of a data frame
        become dummies.
    y : array_like, shape (n,)
        The response. A binomial response is 0 or 1, boolean, or a factor with two levels.
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
        The distribution of the response. The model has the family's canonical link, and an
        intercept that is not penalised.
    penalty : float, optional
        The L1 penalty on the coefficients of the standardised columns, on the scale of glmnet's
        lambda. The default is just large enough to keep out columns that are only noise, and
        selects fewer columns than cross-validation does.

    Returns
    -------
    LassoModel
        The fit, with `params`, `selected`, `penalty`, `fitted` and `residuals`.

    See Also
    --------
    spec_test : Test the form of the fitted model.
    linear_model : Fit a linear model without a penalty.
    generalized_linear_model : Fit a generalized linear model without a penalty.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(150, 1000))
    >>> fit = wr.lasso_model(X, X[:, 0] - X[:, 1] + X[:, 99] ** 2 + rng.normal(size=150))
    >>> fit.selected
    ('x1', 'x2')
    >>> wr.spec_test(fit, rng=1).components.component[0]
    'curvature in x100'
    """
    if penalty is not None:
        penalty = positive_number("penalty", penalty)
    return sparse_model(X, y, family, penalty)


def sparse_model(
    X: Any,
    y: Any,
    family_name: Any,
    penalty: float | None,
    *,
    params: Array | None = None,
    language: str = "Python",
) -> LassoModel:
    """Build a sparse model.

    If `params` are given, they are the estimates of the user's own fit. Otherwise the lasso is
    fitted here.
    """
    family = Family.named(choice("family", family_name, FAMILIES))
    wide = as_wide(X)
    table = wide.values if isinstance(X, Columns) or sparse.issparse(X) else X
    check_aligned([("X", table), ("y", y)])
    response = _read_response(y, family)
    if params is not None and len(params) != wide.width + 1:
        raise ValueError(
            f"The fit has {len(params) - 1:,} coefficients, and `data` has {wide.width:,} columns. "
            "Give the X that it was fitted to."
        )
    with np.errstate(all="ignore"):
        selection = select(wide, response, family)
    if penalty is None:
        penalty = max(selection.penalty, 1e-6 * response.std())
    if params is None:
        params = fit_lasso(wide, response, family, penalty)
    with np.errstate(all="ignore"):
        fitted = family.mean(wide.index(params))

    source = Source(len(response), index=index_of_arrays(X, y), language=language)
    unpenalised = unpenalised_fit(wide, selection, response, family)

    noun = "column" if wide.width == 1 else "columns"
    description = f"a sparse linear model in {wide.width:,} {noun}"
    if family.power:
        description += f" ({family.description})"
    return LassoModel(
        params=params,
        fitted=fitted,
        residuals=response - fitted,
        names=("(Intercept)" if language == "R" else "Intercept", *wide.names),
        aliased=(),
        penalty=penalty,
        _fit=unpenalised,
        _source=source,
        _description=description,
        _inputs=None,
        _wide=wide,
        _selection=selection,
    )


def unpenalised_fit(wide: Wide, selection: Selection, response: Array, family: Family) -> Fit:
    """Fit the selected columns and the controls. This is the fit that is tested."""
    control_names = tuple(f"control {k + 1}" for k in range(len(selection.controls)))
    controls = Columns(selection.controls.T, control_names, ("",) * len(control_names))
    design = wide.select(selection.columns).beside(controls).with_intercept()
    source = Source(len(response))
    return fit_columns(design, response, source=source, description="", family=family)._fit


def as_wide(X: Any) -> Wide:
    """Check the covariates of a sparse model, and convert them. A sparse matrix stays sparse."""
    X = as_pandas(X)
    count_rows(X, "X")  # This raises an error if X is not an array or a table.
    shape = np.shape(X.values if isinstance(X, Columns) else X)
    if len(shape) == 2:
        _check_width(shape[1])
    if isinstance(X, pd.DataFrame) and shape[1] and all(map(_is_sparse_dtype, X.dtypes)):
        X = Columns(X.sparse.to_coo(), tuple(map(str, X.columns)), ())
    elif isinstance(X, pd.DataFrame) and all(map(_is_numpy_number, X.dtypes)):
        # This is far faster than converting the columns one by one.
        X = Columns(X.to_numpy(float), tuple(map(str, X.columns)), ())
    elif sparse.issparse(X) and len(shape) == 2:
        X = Columns(X, tuple(f"x{j + 1}" for j in range(shape[1])), ())
    elif not isinstance(X, Columns):
        X = unchecked_columns(X, "X", None, check_width=_check_width)
    X = replace(X, factors=X.factors or ("",) * len(X.names))
    if sparse.issparse(X.values):
        values = _as_finite_csc(X)
    else:
        check_finite(X, "X")
        values = X.values
    if values.shape[0] < MIN_ROWS:
        raise ValueError(
            f"Too few rows: there are {values.shape[0]}, and a sparse model needs at least "
            f"{MIN_ROWS}."
        )
    largest = abs(values).max() if values.size else 0
    if largest and not _MIN_MAGNITUDE < largest < _MAX_MAGNITUDE:
        raise ValueError("`X` is too large or too small to square; change its units.")
    wide = Wide.of(values, X.names)
    if not np.isfinite(wide.scales).any():
        raise ValueError("No column of `X` varies, so there is nothing to fit.")
    return wide


def _is_sparse_dtype(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _as_finite_csc(X: Columns) -> Any:
    """Copy a sparse matrix to the CSC format, and check that its entries are real and finite."""
    if X.values.dtype.kind not in "biuf":
        raise TypeError(f"`X` must hold real numbers; its type is {X.values.dtype}.")
    values = sparse.csc_array(X.values, dtype=float, copy=True)
    values.sum_duplicates()
    bad_entries = np.flatnonzero(~np.isfinite(values.data))
    if len(bad_entries):
        # Raise the usual error, for the column of the first such entry.
        j = int(np.searchsorted(values.indptr, bad_entries[0], side="right")) - 1
        check_finite(Columns(values[:, [j]].toarray(), (X.names[j],), ("",)), "X")
    return values


def _check_width(width: int) -> None:
    """Check that the number of columns is within the limit for a sparse model."""
    if width > MAX_WIDE_COLUMNS:
        raise ValueError(
            f"`X` makes {width:,} columns, and a sparse model's limit is {MAX_WIDE_COLUMNS:,}. "
            "Drop columns by a rule that does not look at the response, such as their variance."
        )


def _read_response(y: Any, family: Family) -> Array:
    """Convert and check the response of a sparse model."""
    if family.name == "binomial":
        response, trials = binomial_response(y, "y")
    else:
        response, trials = as_vector(y, "y"), None
    check_range(response, family)
    if trials is not None or (
        family.name == "binomial" and not family.is_on_boundary(response).all()
    ):
        raise ValueError("A sparse binomial model takes one trial a row; give zeros and ones.")
    if not _MIN_MAGNITUDE < np.ptp(response) < _MAX_MAGNITUDE:
        raise ValueError("The response is constant, or too large or small to square; check `y`.")
    check_events(response, family)
    return response
