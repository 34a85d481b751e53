"""Reading scikit-learn's linear fits, on their own or after scalers in a pipeline."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pywrtest._checks import warn
from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source, with_metadata
from pywrtest.inputs._penalised import Penalised
from pywrtest.inputs.adapters._ridge import check_ridge, check_ridge_shape
from pywrtest.inputs.adapters._same_fit import Conversion, PenaltyGradient
from pywrtest.inputs.fitting._arrays import source_of_arrays
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._formula import formula_model
from pywrtest.inputs.fitting._lasso import sparse_model
from pywrtest.inputs.fitting._likelihood_formula import kind_of, likelihood_formula_model
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._places import design_of
from pywrtest.inputs.formula._terms import FormulaTerms
from pywrtest.inputs.tables._categories import name_of
from pywrtest.inputs.tables._columns import as_columns, as_vector, check_aligned, check_columns
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.models._columns import Columns
from pywrtest.models.categories._multinomial import Multinomial
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family

_SPARSE = (
    "Lasso",
    "LassoCV",
    "ElasticNet",
    "ElasticNetCV",
    "LassoLars",
    "LassoLarsCV",
    "LassoLarsIC",
)
_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")
_POWERS = {"PoissonRegressor": 1, "GammaRegressor": 2, "TweedieRegressor": None}
_RIDGES = ("Ridge", "RidgeCV")
CLASSES = ("LinearRegression", *_RIDGES, *_POWERS, *_SPARSE, *_LOGISTIC)
_SCALERS = ("StandardScaler", "MinMaxScaler", "MaxAbsScaler", "RobustScaler")
_TOLERANCE = 1e-2  # The solvers stop early.
_SPARSE_TOLERANCE = 2e-3
_MULTINOMIAL_TOLERANCE = 0.5  # in standard errors
# Users ask for no penalty by a huge C. A fit with at most this penalty is checked as unpenalised.
_NEGLIGIBLE_PENALTY = 1e-3
_REMEDY = (
    "Check that `data` is the X and y that it was fitted to, and give any `sample_weight` as "
    "`weights`. Or fit it again, with a smaller `tol` and a larger `max_iter`."
)


def convert_sklearn(
    fit: Any, data: Any, weights: Any = None, weight_type: str | None = None
) -> Conversion:
    """Convert a fit. It keeps neither its X and y nor its weights, so the user must supply them."""
    steps = steps_of(fit)
    terms = terms_of(steps)
    *scalers, estimator = steps[1:] if terms else steps
    _check_estimator(estimator, scalers)
    table, X, y = read_data(data, getattr(steps[0], "feature_names_in_", None))
    if len(getattr(estimator, "classes_", ())) > 2:
        return _convert_multinomial(fit, estimator, terms, (table, X, y), weights, weight_type)
    if type(estimator).__name__ in _LOGISTIC:
        y = _successes(y, estimator.classes_)
    if terms:
        frame = terms.table(table).assign(**{terms.response: np.ravel(y).astype(float)})
        if not _is_ridge(estimator):
            family = _read_family(estimator)
            model = formula_model(terms.formula, frame, family, weights, weight_type)
            return _conversion(fit, estimator, X, model)
        plain = formula_model(terms.formula, frame, None, None, None)
        given = Weights(frame[weights] if isinstance(weights, str) else weights)
        given = given._replace(weight_type=weight_type)
        parts = (design_of(plain), plain.response, plain._source, terms.formula, given)
        return _convert_ridge(fit, estimator, scalers, X, *parts)
    slopes = _as_dense_vector(estimator.coef_)
    centres, scales = _scaling(scalers, len(slopes))
    if not estimator.fit_intercept and (centres.any() or _l1_ratio(estimator)):
        raise ValueError(
            "A sparse model, or one of centred columns, is tested with an intercept; fit it with "
            "`fit_intercept=True`."
        )
    if not _l1_ratio(estimator):
        return _convert_dense(fit, estimator, scalers, (table, X, y), weights, weight_type)
    if weights is not None:
        raise ValueError("A sparse model with weights cannot be tested. Fit it without.")
    params = np.append(estimator.intercept_ - centres @ (slopes / scales), slopes / scales)
    is_linear = type(estimator).__name__ in _SPARSE
    model = sparse_model(X, y, "gaussian" if is_linear else "binomial", np.nan, params=params)
    penalty = None if is_linear else _penalty_gradient(estimator, centres, scales)
    return Conversion(model, model.fitted, _SPARSE_TOLERANCE, penalty=penalty)


def steps_of(fit: Any) -> list[Any]:
    """Return the steps of a pipeline, or the one estimator."""
    fit = getattr(fit, "best_estimator_", fit)
    named_steps = getattr(fit, "steps", [("", fit)])
    return [step for _, step in named_steps if step not in (None, "passthrough")]


def terms_of(steps: list[Any]) -> FormulaTerms | None:
    """Return what makes the terms, if the pipeline is one from `suggest_model`."""
    function = getattr(steps[0], "func", None)
    return function if isinstance(function, FormulaTerms) else None


def _convert_dense(
    fit: Any,
    estimator: Any,
    scalers: list[Any],
    data: tuple[Any, Any, Any],
    weights: Any,
    weight_type: str | None,
) -> Conversion:
    """Fit the same linear or generalized linear model. Scaling its columns does not change it."""
    table, X, y = data
    design, weights = _design_and_weights(estimator, data, weights)
    response = as_vector(y, "y")
    source = source_of_arrays(len(response), table, y)
    description = f"a scikit-learn {type(estimator).__name__} fit"
    given, family = Weights(weights, weight_type=weight_type), _read_family(estimator)
    if _is_ridge(estimator):
        parts = (design, response, source, description, given)
        return _convert_ridge(fit, estimator, scalers, X, *parts)
    model = fit_columns(
        design, response, source=source, description=description, weights=given, family=family
    )
    return _conversion(fit, estimator, X, model)


def _convert_multinomial(
    fit: Any,
    estimator: Any,
    terms: FormulaTerms | None,
    data: tuple[Any, Any, Any],
    weights: Any,
    weight_type: str | None,
) -> Conversion:
    """Fit the same multinomial model. `terms` are those of a pipeline from `suggest_model`."""
    table, X, y = data
    classes = estimator.classes_
    y = _labels(y, classes)
    codes = np.searchsorted(classes, np.ravel(y))
    if terms:
        frame = terms.table(table).assign(**{terms.response: np.ravel(y)})
        kind, given = (
            kind_of(terms.formula, "multinomial"),
            Weights(weights, weight_type=weight_type),
        )
        assert kind is not None
        model = likelihood_formula_model(kind, terms.formula, frame, "multinomial", None, given)
    else:
        design, weights = _design_and_weights(estimator, (table, X, y), weights)
        likelihood = Multinomial(codes, tuple(map(name_of, classes.tolist())))
        model = fit_likelihood(
            likelihood.take(np.arange(len(codes))),
            design,
            source=source_of_arrays(len(codes), table, y),
            description=f"a scikit-learn {type(estimator).__name__} fit",
            weights=Weights(weights, weight_type=weight_type),
        )
    fitted = _predictions(fit.predict_proba, X)[np.arange(len(codes)), codes]
    return Conversion(model, fitted, _MULTINOMIAL_TOLERANCE, remedy=_REMEDY)


def _design_and_weights(
    estimator: Any, data: tuple[Any, Any, Any], weights: Any
) -> tuple[Columns, Any]:
    """Check the user's X, y and weights against the fit and against each other."""
    table, X, y = data
    if np.ndim(X) != 2 or np.shape(X)[1] != estimator.n_features_in_:
        raise ValueError(
            f"The fit has {estimator.n_features_in_:,} coefficients, and the X in `data` has the "
            f"shape {np.shape(X)}. Give the X that it was fitted to."
        )
    check_columns(np.shape(X)[1])
    dense = X.toarray() if sparse.issparse(X) else X
    if isinstance(weights, str):
        if not isinstance(table, pd.DataFrame) or weights not in table:
            raise ValueError(f"`weights` names {weights!r}, which is not a column of `data`.")
        weights = table[weights]
    check_aligned([("X", dense), ("y", y), ("weights", weights)])
    columns = as_columns(dense, "X")
    if estimator.fit_intercept:
        return columns.with_intercept(), weights
    return replace(columns, values=columns.values.copy()), weights


def _convert_ridge(
    fit: Any,
    estimator: Any,
    scalers: list[Any],
    X: Any,
    design: Columns,
    response: Array,
    source: Source,
    description: str,
    weights: Weights,
) -> Conversion:
    """Fit the same columns without the penalty. The fit's own estimates are the ones reported."""
    check_ridge_shape(*design.values.shape)
    family, fitted = _read_family(estimator), _means(fit, estimator, X)
    source = replace(source, penalised=Penalised(fitted))
    model = fit_columns(
        design, response, source=source, description=description, weights=weights, family=family
    )
    slopes = _as_dense_vector(estimator.coef_)
    centres, scales = _scaling(scalers, len(slopes))
    params = np.append(estimator.intercept_ - centres @ (slopes / scales), slopes / scales)
    given = (
        np.ones(len(response)) if weights.values is None else as_vector(weights.values, "weights")
    )
    if penalty := _penalty_gradient(estimator, centres, scales):
        if type(estimator).__name__ in _POWERS:  # Their loss is a mean, and not a sum.
            penalty = penalty._replace(slopes=penalty.slopes * given.sum())
        columns = design.values[:, int(estimator.fit_intercept) :]
        check_ridge(columns, response, fitted, given, family, penalty, _REMEDY)
    model = with_metadata(model, Dependence(), len(response), params[-len(design.names) :])
    return Conversion(model, fitted, _TOLERANCE, remedy=_REMEDY)


def _conversion(fit: Any, estimator: Any, X: Any, model: Model) -> Conversion:
    tolerance = _TOLERANCE / 10 if type(estimator).__name__ == "LinearRegression" else _TOLERANCE
    return Conversion(model, _means(fit, estimator, X), tolerance, remedy=_REMEDY)


def _means(fit: Any, estimator: Any, X: Any) -> Array:
    if type(estimator).__name__ in _LOGISTIC:
        return _predictions(fit.predict_proba, X)[:, 1]
    return _predictions(fit.predict, X).ravel().astype(float)


def _is_ridge(estimator: Any) -> bool:
    """Say whether the estimator has a ridge penalty that matters, and no other."""
    name = type(estimator).__name__
    least = _NEGLIGIBLE_PENALTY if name in _LOGISTIC else 0
    return name in _RIDGES or (not _l1_ratio(estimator) and _strength(estimator) > least)


def _predictions(predict: Any, X: Any) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns if only one of the fit and X has column names.
        return np.asarray(predict(X))


def _read_family(estimator: Any) -> Family | None:
    name = type(estimator).__name__
    if name in _LOGISTIC:
        return Family.named("binomial")
    if name == "PoissonRegressor":
        return Family.named("poisson")
    if name not in _POWERS:
        return None
    power, link = _POWERS[name] or estimator.power, getattr(estimator, "link", "log")
    if link == "auto":
        link = "log" if power > 0 else "identity"
    return Family.with_power(power, link)


def _successes(y: Any, classes: Any) -> Any:
    """Return whether each label is the second of the fit's two classes."""
    return _labels(y, classes) == classes[1]


def _labels(y: Any, classes: Any) -> Any:
    """Return `y` as one column, and check that it holds only the fit's classes."""
    y = as_pandas(y)
    if isinstance(y, pd.DataFrame):
        y = y.squeeze(axis=1)
    if not isinstance(y, pd.Series):
        y = np.asarray(y)
    if not np.isin(y, classes).all():
        raise ValueError("`y` holds values that are not among the fit's classes. Give its own y.")
    return y


def _check_estimator(estimator: Any, scalers: list[Any]) -> None:
    """Check that the estimator is a supported fit, and that only scalers precede it."""
    name = type(estimator).__name__
    if name not in CLASSES:
        raise TypeError(
            f"Cannot test scikit-learn's {name}. Pass a LinearRegression, Ridge, Lasso, "
            "ElasticNet, LogisticRegression, PoissonRegressor, GammaRegressor or TweedieRegressor."
        )
    for step in scalers:
        if type(step).__name__ not in _SCALERS or getattr(step, "clip", False):
            raise ValueError(
                f"The pipeline's {type(step).__name__} is not supported, because it is not a plain "
                "scaler. Pass the pipeline's last step, with the transformed X in `data`."
            )
    if not hasattr(estimator, "coef_"):
        raise ValueError(f"This {name} has not been fitted. Call its `fit` first.")
    if name in _SPARSE and not _l1_ratio(estimator):
        raise ValueError(
            f"This {name} has a ridge penalty and no L1 penalty, so it is not a sparse fit. Fit it "
            "with an `l1_ratio` above 0, or use Ridge."
        )
    if name in _RIDGES and getattr(estimator, "positive", False):
        raise ValueError("A Ridge with `positive=True` is constrained; fit it without.")
    if np.ndim(estimator.coef_) > 1 and estimator.coef_.shape[0] > 1:
        if name not in _LOGISTIC:
            raise ValueError("Cannot test several responses at once; fit each on its own.")
        is_one_against_rest = getattr(estimator, "multi_class", "") == "ovr"
        is_penalised = _l1_ratio(estimator) or _is_ridge(estimator)
        if is_penalised or is_one_against_rest or estimator.solver == "liblinear":
            raise ValueError(
                "A fit to several classes must be a multinomial one without a penalty. Fit it with "
                "`C=np.inf` and the default solver, or fit one class against the rest."
            )
    if getattr(estimator, "class_weight", None) is not None:
        raise ValueError(
            "A fit with `class_weight` does not model the probability; fit it without."
        )


def _strength(estimator: Any) -> float:
    """Return the factor of the estimator's penalty, which is zero if it has none."""
    if type(estimator).__name__ not in _LOGISTIC:
        return float(np.ravel(getattr(estimator, "alpha_", getattr(estimator, "alpha", 0)))[0])
    if getattr(estimator, "penalty", "") in (None, "none"):
        return 0.0
    # Later versions of scikit-learn deprecate C, and state its inverse as `alpha`.
    if _is_cross_validated(estimator):
        alpha = estimator.alpha_ if hasattr(estimator, "alpha_") else 1 / estimator.C_
        return float(np.ravel(alpha)[0])
    inverse = getattr(estimator, "C", "deprecated")
    return float(estimator.alpha if isinstance(inverse, str) else 1 / inverse)


def _is_cross_validated(estimator: Any) -> bool:
    return type(estimator).__name__.endswith("CV")


def _l1_ratio(estimator: Any) -> float:
    """Return the share of the L1 norm in the estimator's penalty, or zero if it has no penalty.

    Later versions of scikit-learn deprecate `penalty`, and state this by `l1_ratio` alone.
    """
    name = type(estimator).__name__
    if name not in _SPARSE and (name not in _LOGISTIC or not _strength(estimator)):
        return 0.0
    penalty = getattr(estimator, "penalty", "deprecated")
    if penalty not in ("deprecated", "elasticnet"):
        return float(penalty == "l1")
    offered = np.ravel(getattr(estimator, "l1_ratios", []))
    if len(offered) == 1 and offered.dtype.kind in "iuf":  # `l1_ratio_` is 0 without a refit.
        return float(offered[0])
    return float(
        np.ravel(getattr(estimator, "l1_ratio_", getattr(estimator, "l1_ratio", 1)))[0] or 0
    )


def _penalty_gradient(estimator: Any, centres: Array, scales: Array) -> PenaltyGradient | None:
    """Return the derivatives of a fit's penalty, in the units of the unscaled columns.

    Return None if the estimates are not its optimum, and warn that weights would then go unnoticed.
    """
    is_average = not getattr(estimator, "refit", True)
    is_counted = not _is_cross_validated(estimator) and estimator.n_iter_ is not None
    has_stopped = is_counted and np.max(estimator.n_iter_) >= (estimator.max_iter or np.inf)
    if is_average or has_stopped:
        reason = "averages those of its folds" if is_average else "stopped before it converged"
        warn(
            f"This fit {reason}, so it can be checked only roughly against `data`. The test takes "
            "it to have no `sample_weight`."
        )
        return None
    strength, ratio = _strength(estimator), _l1_ratio(estimator)

    def derivative(b: Array) -> Array:
        return np.where(b == 0, np.nan, strength * (ratio * np.sign(b) + (1 - ratio) * b))

    intercept = np.full(1, np.nan)  # The other solver stops without a look at the intercept.
    # One solver penalises the intercept, as the slope of a constant column.
    if getattr(estimator, "solver", "") == "liblinear":
        constant = 1 if estimator.intercept_scaling == "deprecated" else estimator.intercept_scaling
        intercept = derivative(np.ravel(estimator.intercept_) / constant) / constant
    slopes = derivative(_as_dense_vector(estimator.coef_)) * scales
    return PenaltyGradient(np.append(intercept, slopes), np.append(0, centres))


def read_data(data: Any, names: Any) -> tuple[Any, Any, Any]:
    """Return the user's table, the columns of it that the fit uses, in the fit's order, and y."""
    data = as_pandas(data)
    if isinstance(data, Mapping) and {str(key).lower() for key in data} == {"x", "y"}:
        data = [data[key] for key in sorted(data, key=str.lower)]
    if isinstance(data, pd.DataFrame) and names is not None:
        others = data.columns.difference(names)
        if len(others) == 1:  # The one column that the fit does not use is the response.
            data = (data.drop(columns=others), data[others[0]])
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise ValueError("A scikit-learn fit does not keep its data. Give them as `data=(X, y)`.")
    table = X = as_pandas(data[0])
    if isinstance(X, pd.DataFrame) and names is not None:
        if missing := [name for name in names if name not in X.columns]:
            raise ValueError(
                f"`data` lacks the fit's column {missing[0]!r}. Give the X that it was fitted to."
            )
        X = X[list(names)]
    if isinstance(X, pd.DataFrame) and any(dtype.kind == "O" for dtype in X.dtypes):
        try:
            X = X.astype(float)  # scikit-learn takes categories for numbers, and makes no dummies.
        except (TypeError, ValueError):
            raise ValueError(
                "The X in `data` holds text. Give the numbers that the model was fitted to."
            ) from None
    return table, X, data[1]


def _as_dense_vector(coefficients: Any) -> Array:
    """Return the coefficients as a vector. After `sparsify` they are a sparse matrix."""
    if hasattr(coefficients, "toarray"):
        coefficients = coefficients.toarray()
    return np.ravel(coefficients).astype(float)


def _scaling(scalers: list[Any], width: int) -> tuple[Array, Array]:
    """Return the centres and the scales by which the scalers together transform the columns."""
    centres, scales = np.zeros(width), np.ones(width)
    for scaler in scalers:
        centre, scale = getattr(scaler, "center_", None), getattr(scaler, "scale_", None)
        if type(scaler).__name__ == "MinMaxScaler":
            centre, scale = -scaler.min_ / scaler.scale_, 1 / scaler.scale_
        elif getattr(scaler, "with_mean", False):
            centre = scaler.mean_
        if centre is not None:
            centres = centres + scales * centre
        if scale is not None:
            scales = scales * scale
    return centres, scales
