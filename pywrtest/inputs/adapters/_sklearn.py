"""Reading scikit-learn's sparse fits, on their own or after scalers in a pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._lasso import sparse_model
from pywrtest.inputs.tables._frames import as_pandas

_LINEAR = (
    "Lasso",
    "LassoCV",
    "ElasticNet",
    "ElasticNetCV",
    "LassoLars",
    "LassoLarsCV",
    "LassoLarsIC",
)
_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")
_SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")


def convert_sklearn(fit: Any, data: Any) -> Conversion:
    """Convert a sparse fit. It does not keep its X and y, so `data` must supply them."""
    fit = getattr(fit, "best_estimator_", fit)
    named_steps = getattr(fit, "steps", [("", fit)])
    steps = [step for _, step in named_steps if step not in (None, "passthrough")]
    *scalers, estimator = steps
    _check_estimator(estimator, scalers)
    X, y = _read_data(data, getattr(steps[0], "feature_names_in_", None))
    params = np.append(estimator.intercept_, _as_dense_vector(estimator.coef_))
    for scaler in reversed(scalers):
        params = _undo_scaling(scaler, params)
    if type(estimator).__name__ in _LINEAR:
        model = sparse_model(X, y, "gaussian", penalty=np.nan, params=params)
        return Conversion(model, model.fitted, 0)
    if not isinstance(y, pd.Series):
        y = np.asarray(y)
    if not np.isin(y, estimator.classes_).all():
        raise ValueError("`y` holds values that are not among the fit's classes. Give its own y.")
    model = sparse_model(X, y == estimator.classes_[1], "binomial", penalty=np.nan, params=params)
    return Conversion(model, model.fitted, 0)


def _check_estimator(estimator: Any, scalers: list[Any]) -> None:
    """Check that the estimator is a supported sparse fit, and that only scalers precede it."""
    name = type(estimator).__name__
    if name not in _LINEAR + _LOGISTIC:
        raise TypeError(
            f"Cannot test scikit-learn's {name}. Pass a Lasso, an ElasticNet or an L1 logistic "
            "regression; or fit the model by `linear_model` or its like."
        )
    for step in scalers:
        if type(step).__name__ not in _SCALERS or getattr(step, "clip", False):
            raise ValueError(
                f"The pipeline's {type(step).__name__} is not supported, because it is not a plain "
                "scaler. Pass the pipeline's last step, with the transformed X in `data`."
            )
    if not hasattr(estimator, "coef_"):
        raise ValueError(f"This {name} has not been fitted. Call its `fit` first.")
    if not estimator.fit_intercept:
        raise ValueError(
            "A sparse model is tested with an intercept; fit it with `fit_intercept=True`."
        )
    if not _has_l1(estimator):
        raise ValueError(
            f"This {name} has no L1 penalty, so it is not sparse. Use `lasso_model`, or with few "
            "columns `linear_model` or `generalized_linear_model`."
        )
    if np.size(estimator.intercept_) > 1 or len(getattr(estimator, "classes_", ())) > 2:
        raise ValueError(
            "Cannot test several responses or classes at once; fit one against the rest."
        )
    if getattr(estimator, "class_weight", None) is not None:
        raise ValueError(
            "A fit with `class_weight` does not model the probability; fit it without."
        )


def _has_l1(estimator: Any) -> bool:
    """Return whether the estimator has an L1 penalty.

    Later versions of scikit-learn deprecate `penalty`, and state this by `l1_ratio` alone.
    """
    penalty = getattr(estimator, "penalty", "deprecated")
    if penalty not in ("deprecated", "elasticnet"):
        return bool(penalty == "l1")
    ratio = getattr(estimator, "l1_ratio_", getattr(estimator, "l1_ratio", 1))
    return bool(np.ravel(ratio)[0])


def _read_data(data: Any, names: Any) -> tuple[Any, Any]:
    """Return X and y. If X and the fit both have column names, X is put in the fit's order."""
    data = as_pandas(data)
    if isinstance(data, Mapping) and {str(key).lower() for key in data} == {"x", "y"}:
        data = [data[key] for key in sorted(data, key=str.lower)]
    if isinstance(data, pd.DataFrame) and names is not None:
        others = data.columns.difference(names)
        if len(others) == 1:  # The one column that the fit does not use is the response.
            data = (data.drop(columns=others), data[others[0]])
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError("A scikit-learn fit does not keep its data. Give them as `data=(X, y)`.")
    X = as_pandas(data[0])
    if isinstance(X, pd.DataFrame) and names is not None:
        if missing := [name for name in names if name not in X.columns]:
            raise ValueError(
                f"`data` lacks the fit's column {missing[0]!r}. Give the X that it was fitted to."
            )
        X = X[list(names)]
    return X, data[1]


def _as_dense_vector(coefficients: Any) -> Array:
    """Return the coefficients as a vector. After `sparsify` they are a sparse matrix."""
    if hasattr(coefficients, "toarray"):
        coefficients = coefficients.toarray()
    return np.ravel(coefficients).astype(float)


def _undo_scaling(scaler: Any, params: Array) -> Array:
    """Return the intercept and slopes that give the same index from the unscaled columns."""
    intercept, slopes = params[0], params[1:]
    if type(scaler).__name__ == "MinMaxScaler":
        return np.append(intercept + slopes @ scaler.min_, slopes * scaler.scale_)
    scale = getattr(scaler, "scale_", None)
    if scale is not None:
        slopes = slopes / scale
    if getattr(scaler, "with_mean", False):
        centre = scaler.mean_
    else:
        centre = getattr(scaler, "center_", None)
    if centre is not None:
        intercept = intercept - slopes @ centre
    return np.append(intercept, slopes)
