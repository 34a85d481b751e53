"""scikit-learn's sparse fits, alone or after scalers in a pipeline. They keep no data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.fitting._lasso import sparse_model
from pywrtest.inputs.tables._frames import in_pandas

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


def sklearn_model(fit: Any, data: Any) -> Model:
    fit = getattr(fit, "best_estimator_", fit)
    *scalers, last = [
        step for _, step in getattr(fit, "steps", [("", fit)]) if step not in (None, "passthrough")
    ]
    _check_estimator(last, scalers)
    X, y = _data(data, getattr([*scalers, last][0], "feature_names_in_", None))
    params = np.append(last.intercept_, _dense(last.coef_))
    for scaler in reversed(scalers):
        params = _before(scaler, params)
    if type(last).__name__ in _LINEAR:
        return sparse_model(X, y, "gaussian", np.nan, params)
    y = y if isinstance(y, pd.Series) else np.asarray(y)
    if not np.isin(y, last.classes_).all():
        raise ValueError("`y` holds values that are not among the fit's classes. Give its own y.")
    return sparse_model(X, y == last.classes_[1], "binomial", np.nan, params)


def _check_estimator(last: Any, scalers: list[Any]) -> None:
    name = type(last).__name__
    if name not in _LINEAR + _LOGISTIC:
        raise TypeError(
            f"Cannot test scikit-learn's {name}. Pass a Lasso, an ElasticNet or an L1 logistic "
            "regression; or fit the model by `linear_model` or its like."
        )
    for step in scalers:
        if type(step).__name__ not in _SCALERS or getattr(step, "clip", False):
            raise ValueError(
                f"Cannot see through the pipeline's {type(step).__name__}, which is no plain "
                "scaler. Pass its last step, with the transformed X in `data`."
            )
    if not hasattr(last, "coef_"):
        raise ValueError(f"This {name} has not been fitted. Call its `fit` first.")
    if not last.fit_intercept:
        raise ValueError(
            "A sparse model is tested with an intercept; fit it with `fit_intercept=True`."
        )
    if not _has_l1(last):
        raise ValueError(
            f"This {name} has no L1 penalty, so it is not sparse. Use `lasso_model`, or with few "
            "columns `linear_model` or `generalized_linear_model`."
        )
    if np.size(last.intercept_) > 1 or len(getattr(last, "classes_", "ab")) > 2:
        raise ValueError(
            "Cannot test several responses or classes at once; fit one against the rest."
        )
    if getattr(last, "class_weight", None) is not None:
        raise ValueError(
            "A fit with `class_weight` does not model the probability; fit it without."
        )


def _has_l1(last: Any) -> bool:
    """Later versions of scikit-learn say it by `l1_ratio` alone."""
    penalty = getattr(last, "penalty", "deprecated")
    if penalty not in ("deprecated", "elasticnet"):
        return bool(penalty == "l1")
    ratio = getattr(last, "l1_ratio_", getattr(last, "l1_ratio", 1))
    return bool(np.ravel(ratio)[0])


def _data(data: Any, names: Any) -> tuple[Any, Any]:
    """X and y, with the columns in the fit's order where both have names."""
    data = in_pandas(data)
    if isinstance(data, Mapping) and {str(key).lower() for key in data} == {"x", "y"}:
        data = [data[key] for key in sorted(data, key=str.lower)]
    if (
        isinstance(data, pd.DataFrame)
        and names is not None
        and len(rest := data.columns.difference(names)) == 1
    ):
        data = (data.drop(columns=rest), data[rest[0]])
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError("A scikit-learn fit does not keep its data. Give them as `data=(X, y)`.")
    X = in_pandas(data[0])
    if isinstance(X, pd.DataFrame) and names is not None:
        if missing := [name for name in names if name not in X.columns]:
            raise ValueError(
                f"`data` lacks the fit's column {missing[0]!r}. Give the X that it was fitted to."
            )
        X = X[list(names)]
    return X, data[1]


def _dense(coefficients: Any) -> Array:
    return np.ravel(
        coefficients.toarray() if hasattr(coefficients, "toarray") else coefficients
    ).astype(float)


def _before(scaler: Any, params: Array) -> Array:
    """The same index, in the columns that the scaler receives."""
    scale = getattr(scaler, "scale_", None)
    if type(scaler).__name__ == "MinMaxScaler":
        return np.append(params[0] + params[1:] @ scaler.min_, params[1:] * scaler.scale_)
    slopes = params[1:] / (1 if scale is None else scale)
    centre = (
        scaler.mean_ if getattr(scaler, "with_mean", False) else getattr(scaler, "center_", None)
    )
    return np.append(params[0] - (0 if centre is None else slopes @ centre), slopes)
