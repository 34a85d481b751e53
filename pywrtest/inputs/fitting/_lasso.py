"""`lasso_model`, and the model of any sparse fit: the user's estimates, and our own selection."""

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
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.tables._columns import (
    as_vector,
    check_aligned,
    check_finite,
    count_rows,
    unchecked_columns,
)
from pywrtest.inputs.tables._frames import in_pandas
from pywrtest.inputs.tables._responses import binomial_response, check_events, check_range
from pywrtest.models._columns import Columns
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._fit import fit_lasso
from pywrtest.models.lasso._selection import Selection, select
from pywrtest.models.lasso._wide import Wide

MAX_WIDE_COLUMNS = 200_000
FAMILIES = ("gaussian", "binomial", "poisson")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LassoModel(Model):
    """A sparse fit, as `lasso_model` returns it: a `Model` that only `spec_test` takes.

    Attributes
    ----------
    params : ndarray
        The intercept, and a coefficient for every column in its own units; most are zero.
    selected : tuple of str
        The columns whose coefficients are not.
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

    It needs scikit-learn. `spec_test` then asks whether *some* sparse linear model in these columns
    is right. It selects columns afresh, so its result does not depend on the penalty.

    Parameters
    ----------
    X : array_like, DataFrame or sparse matrix, shape (n, p)
        At most 200,000 columns. Text and categorical columns of a data frame become dummies.
    y : array_like, shape (n,)
        The response. A binomial one is 0 or 1, logical, or a factor of two levels.
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
        With its canonical link, and an intercept that is not penalised.
    penalty : float, optional
        On the coefficients of the standardised columns, as glmnet's lambda. By default it is just
        above what noise alone would overcome, which selects fewer columns than cross-validation.

    Returns
    -------
    LassoModel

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
    return sparse_model(
        X, y, family, None if penalty is None else positive_number("penalty", penalty)
    )


def sparse_model(
    X: Any,
    y: Any,
    family: Any,
    penalty: float | None,
    params: Array | None = None,
    language: str = "Python",
) -> LassoModel:
    """With `params` the fit is the user's own, and is only checked against the data."""
    kind = Family.named(choice("family", family, FAMILIES))
    wide = as_wide(X)
    check_aligned(
        [("X", wide.values if isinstance(X, Columns) or sparse.issparse(X) else X), ("y", y)]
    )
    response = _response(y, kind)
    if params is not None:
        _check_own_fit(wide, response, kind, params)
    with np.errstate(all="ignore"):
        selection = select(wide, response, kind)
    penalty = max(selection.penalty, 1e-6 * response.std()) if penalty is None else penalty
    params = fit_lasso(wide, response, kind, penalty) if params is None else params
    fitted, source = kind.mean(wide.index(params)), Source(len(response), language=language)
    labels = tuple(f"control {k + 1}" for k in range(len(selection.controls)))
    design = wide.select(selection.columns).beside(
        Columns(selection.controls.T, labels, ("",) * len(labels))
    )
    refit = fit_columns(
        design.with_intercept(),
        response,
        source=source,
        description="",
        family=kind,
    )
    words = f"a sparse linear model in {wide.width:,} column{'s' * (wide.width != 1)}"
    return LassoModel(
        params,
        fitted,
        response - fitted,
        ("(Intercept)" if language == "R" else "Intercept", *wide.names),
        (),
        refit._fit,
        source,
        words + f" ({kind.description})" * bool(kind.power),
        None,
        penalty=penalty,
        _wide=wide,
        _selection=selection,
    )


def as_wide(X: Any) -> Wide:
    X = in_pandas(X)
    count_rows(X, "X")  # which refuses what is no table
    shape = np.shape(X.values if isinstance(X, Columns) else X)
    if len(shape) == 2:
        _check_width(shape[1])
    if isinstance(X, pd.DataFrame) and shape[1] and all(_is_sparse(kind) for kind in X.dtypes):
        X = Columns(X.sparse.to_coo(), tuple(map(str, X.columns)), ())
    elif isinstance(X, pd.DataFrame) and all(
        isinstance(k, np.dtype) and k.kind in "biuf" for k in X.dtypes
    ):
        X = Columns(X.to_numpy(float), tuple(map(str, X.columns)), ())  # far faster than one by one
    elif sparse.issparse(X) and len(shape) == 2:
        X = Columns(X, tuple(f"x{j + 1}" for j in range(shape[1])), ())
    elif not isinstance(X, Columns):
        X = unchecked_columns(X, "X", None, _check_width)
    X = replace(X, factors=X.factors or ("",) * len(X.names))
    values = _checked_sparse(X) if sparse.issparse(X.values) else X.values
    if values is X.values:
        check_finite(X, "X")
    if values.shape[0] < MIN_ROWS:
        raise ValueError(f"Too few rows: {values.shape[0]}, where a sparse model needs {MIN_ROWS}.")
    if values.size and not 1e-140 < abs(values).max() < 1e140 and abs(values).max():
        raise ValueError("`X` is too large or too small to square; change its units.")
    wide = Wide.of(values, X.names)
    if not np.isfinite(wide.scales).any():
        raise ValueError("No column of `X` varies, so there is nothing to fit.")
    return wide


def _is_sparse(kind: Any) -> bool:
    return isinstance(kind, pd.SparseDtype) and kind.fill_value == 0


def _checked_sparse(X: Columns) -> Any:
    if X.values.dtype.kind not in "biuf":
        raise TypeError(f"`X` must hold real numbers; its type is {X.values.dtype}.")
    values = sparse.csc_array(X.values, dtype=float, copy=True)
    values.sum_duplicates()
    for entry in np.flatnonzero(~np.isfinite(values.data))[:1]:
        j = int(np.searchsorted(values.indptr, entry, side="right")) - 1
        check_finite(Columns(values[:, [j]].toarray(), (X.names[j],), ("",)), "X")
    return values


def _check_width(width: int) -> None:
    if width > MAX_WIDE_COLUMNS:
        raise ValueError(
            f"`X` makes {width:,} columns, and a sparse model's limit is {MAX_WIDE_COLUMNS:,}. "
            "Drop columns by a rule that does not look at the response, such as their variance."
        )


def _response(y: Any, family: Family) -> Array:
    response, trials = (
        binomial_response(y, "y") if family.name == "binomial" else (as_vector(y, "y"), None)
    )
    check_range(response, family)
    if trials is not None or (family.name == "binomial" and not family.at_an_end(response).all()):
        raise ValueError("A sparse binomial model takes one trial a row; give zeros and ones.")
    if not 1e-140 < np.ptp(response) < 1e140:
        raise ValueError("The response is constant, or too large or small to square; check `y`.")
    check_events(response, family)
    return response


def _check_own_fit(wide: Wide, response: Array, family: Family, params: Array) -> None:
    """On its own data a penalised fit beats the mean, and a linear one's residuals sum to zero."""
    if len(params) != wide.width + 1:
        raise ValueError(
            f"The fit has {len(params) - 1:,} coefficients, and `data` has {wide.width:,} columns. "
            "Give the X that it was fitted to."
        )
    with np.errstate(all="ignore"):
        fitted, spread = family.mean(wide.index(params)), response.var()
        excess = np.mean(
            family.loss(response, fitted) - family.loss(response, response.mean() + 0 * fitted)
        )
    if family.is_least_squares:
        same = bool(excess <= 1e-6 * spread and np.mean(response - fitted) ** 2 <= 1e-6 * spread)
    else:  # some solvers penalise the intercept, so a fit with no slopes may lose to the mean
        same = bool(excess <= 0.02 or not params[1:].any())
    if not same:
        raise ValueError(
            "The fit does not match `data`. Give the X and y that it was fitted to, in the same "
            "order; a fit with weights cannot be tested."
        )
