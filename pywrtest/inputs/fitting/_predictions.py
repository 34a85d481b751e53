"""`prediction_model`, which takes any model's predictions, and the recalibration of new ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.checks._leaks import leak_error, leaks_response, names_in_code
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import FormulaSide
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._columns import check_aligned, check_shape
from pywrtest.inputs.tables._features import Coding, check_width, feature_table
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.inputs.tables._predictions import (
    as_events,
    check_not_certain,
    prediction_family,
    read_predicted,
    read_response,
    read_vector,
)
from pywrtest.models._columns import Columns

_WHAT = {"binomial": "probabilities", "poisson": "counts"}


@dataclass(frozen=True, eq=False, repr=False)
class PredictionModel(Model):
    """Predictions of a response, or their recalibration.

    `prediction_model` returns the predictions as they are, and `suggest_model` gives their
    recalibration as its `fit`. In both, `fitted` holds the predictions, and `params` are the
    coefficients of a regression on them. Before any recalibration those are zero and one.
    """

    def predict(self, X: Any, predicted: Any) -> Array:
        """Recalibrate the same model's predictions of further rows.

        Parameters
        ----------
        X : array_like, DataFrame or None
            The covariates of those rows. Only the ones in the recalibration are needed.
        predicted : array_like
            Their predictions, in any form that `prediction_model` takes.

        Returns
        -------
        ndarray
            The recalibrated predictions. One is NaN if the prediction is missing.
        """
        table = recalibration_table(self, X, predicted)
        source = self._source
        coding: Any = source.predictions
        if self._fit.is_given:
            return np.array(table[coding.predicted])
        # The old rows go first, so that each factor has the levels that it had in the fit.
        old = rows_used(self)
        stacked = pd.concat([old[table.columns], table], ignore_index=True)
        for name in old[table.columns].select_dtypes("category"):
            stacked[name] = stacked[name].astype(object).astype(old[name].dtype)
        present = np.flatnonzero(table.notna().all(axis=1))
        terms = split_outside_brackets(str(source.formula), "~")[1]
        rows = np.append(np.arange(len(old)), len(old) + present)
        side = FormulaSide.parse(terms, FormulaScope(stacked))
        design = side.columns(rows, booleans_as_factors=True)
        if design.names != self.names:  # A number that it takes as a factor has a new value.
            unknown = ", ".join(name for name in design.names if name not in self.names)
            raise ValueError(f"`X` has a value that the recalibration has not seen ({unknown}).")
        index = np.full(len(table), np.nan)
        index[present] = design.values[len(old) :] @ self.params
        return np.asarray(coding.family.link.mean(index) if coding.family else index)

    def __repr__(self) -> str:
        if not self._fit.is_given:
            return super().__repr__()
        return f"{self._description[0].upper()}{self._description[1:]}, {self.nobs:,} rows"


def rows_used(model: Model) -> pd.DataFrame:
    """Return the table of some predictions, in the rows of the model."""
    table: Any = model._source.data
    return table if model._source.used is None else table.iloc[model._source.used]


def recalibration_table(model: Model, X: Any, predicted: Any) -> pd.DataFrame:
    """Return the variables of the model's formula in new rows, beside their predictions."""
    source = model._source
    coding: Any = source.predictions
    old = rows_used(model)
    check_aligned([("X", _with_rows(X)), ("predicted", predicted)])
    means = read_predicted(predicted, coding.family, coding.classes, source.language)
    given = feature_table(X, len(means))
    needed = names_in_code(str(source.formula)) - {coding.response} | {coding.predicted}
    table = coding.table(given, means)
    names = [name for name in old.columns if name in needed]
    for name in names:
        if name not in table.columns:  # It was named in `covariates`, or it is absent.
            if name not in given.columns:
                raise ValueError(f"The recalibration needs the column {name!r} in `X`.")
            table[name] = given[name]
        if name not in (coding.predicted, coding.index) and table[name].isna().any():
            raise ValueError(
                f"Column {name!r} of `X` has missing values, and the recalibration was fitted to "
                "rows that had none. Fill them in, or leave those rows out."
            )
        if is_factor(old[name]) and (unknown := set(table[name]) - set(old[name])):
            raise ValueError(
                f"Column {name!r} of `X` has the level {min(map(str, unknown))!r}, which the "
                "recalibration has not seen. Pool it with another level."
            )
    return table[names]


def prediction_model(
    X: Any,
    y: Any,
    predicted: Any,
    *,
    family: str | None = None,
    weights: Any = None,
    exposure: Any = None,
) -> PredictionModel:
    """Take any model's predictions of rows that it was not fitted to, for `spec_test` to check.

    The test asks whether the predictions are calibrated: overall, at each value of the prediction,
    and within the covariates. Nothing is fitted, so a wrong level or slope is a finding too.

    Parameters
    ----------
    X : array_like, DataFrame or None
        The covariates within which to check the predictions. They need not be those that the model
        used. Text and categorical columns are factors. A missing value is a group of its own.
    y : array_like, shape (n,) or (n, 2)
        The observed response. A binomial one is 0 or 1, boolean, labels of two classes of which the
        second is the event, a proportion, or two columns of successes and failures. A row is left
        out if its response, prediction, weight or exposure is missing.
    predicted : array_like, shape (n,) or (n, 2)
        The predicted mean of the response, on its own scale: a probability, and not log odds or a
        class. It may be both columns of `predict_proba`. With `exposure` it is a rate.
    family : {"gaussian", "binomial", "poisson"}, optional
        The scale of a recalibration: that of the response, of the log odds or of the logarithm.
        Counts may have any variance. By default it is "binomial" for two classes, "poisson" if
        there is an `exposure`, and otherwise "gaussian".
    weights : array_like, shape (n,), optional
        Inverse variances, or the trials behind proportions. A row of weight zero is left out. For
        sampling or frequency weights, give the test `weight_type`.
    exposure : array_like, shape (n,), optional
        The time at risk of each count. Its expected value is `predicted` times this.

    Returns
    -------
    PredictionModel
        Pass it to `spec_test`, or to `suggest_model` for a recalibration.

    See Also
    --------
    spec_test : Say where the predictions fail, and by how much.
    suggest_model : Fit a recalibration, whose `predict` corrects further predictions.

    Examples
    --------
    >>> import numpy as np, pywrtest as wr
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=1000)
    >>> y = rng.random(1000) < 1 / (1 + np.exp(-x))
    >>> too_sure = wr.prediction_model(None, y, 1 / (1 + np.exp(-2 * x)))
    >>> wr.spec_test(too_sure, rng=1).components.component[0]
    'a wrong slope'
    """
    return predictions_in("Python", X, y, predicted, family, weights, exposure)


def predictions_in(
    language: str, X: Any, y: Any, predicted: Any, family: Any, weights: Any, exposure: Any
) -> PredictionModel:
    """Do what `prediction_model` does, for suggestions that are written in `language`."""
    if hasattr(predicted, "predict") or callable(predicted):
        raise TypeError("`predicted` must be the model's predictions of `X`, and not the model.")
    if y is None or predicted is None:
        raise TypeError("`y` and `predicted` must both have a value for each row.")
    named = {"y": y, "predicted": predicted, "weights": weights, "exposure": exposure}
    given = [("X", _with_rows(X)), *named.items()]
    check_aligned(given)
    response = read_response(y)
    chosen = prediction_family(family, response, predicted, exposure is not None)
    if chosen and chosen.name == "binomial":
        response = as_events(response)
    means = read_predicted(predicted, chosen, response.classes, language)
    observed, trials = response.values, response.trials
    if exposure is not None:  # A rate has the variance of its count over the exposure.
        trials = read_vector(exposure, "exposure")
        if (trials < 0).any() or (observed[trials == 0] > 0).any():
            raise ValueError("`exposure` must be above zero, or zero with a count of zero.")
        observed = observed / np.where(trials == 0, 1, trials)
    weights = None if weights is None else read_vector(weights, "weights")
    parts = [part for part in (observed, means, weights, trials) if part is not None]
    rows = np.flatnonzero(~np.isnan(parts).any(axis=0))
    check_shape(len(rows), 0)
    check_not_certain(means[rows], chosen)

    features = feature_table(X, len(means))
    coding = Coding.learn(features, means, chosen, response.classes)
    table = coding.table(features, means)
    table[coding.response] = observed
    index = Columns(table[coding.index].to_numpy()[rows, None], (coding.index,), ("",)).varying()
    indexes = [value.index for _, value in given if isinstance(value, pd.Series | pd.DataFrame)]
    name = getattr(y, "name", None)
    source = Source(
        total=len(table),
        data=table.set_axis(indexes[0]) if indexes else table,
        index=indexes[0] if indexes else None,
        response_name=coding.response,
        formula=f"{coding.response} ~ {coding.index if index.names else 1}",
        language=language,
        library="predictions" if language == "Python" else "glm",
        is_transformed=True,  # A recalibration keeps the scale of the response.
        predictions=coding,
    )
    subject = "y" if name is None else str(name)
    if response.classes:
        subject += f" = {response.classes[1]}"
    what = "rates" if exposure is not None else _WHAT[chosen.name] if chosen else "values"
    weights, trials = (None if part is None else part[rows] for part in (weights, trials))
    model = fit_columns(
        index.with_intercept(),
        observed[rows],
        source=source.keep(rows) if len(rows) < len(table) else source,
        description=f"predicted {what} of {subject}",
        weights=Weights(weights, trials),
        family=chosen,
        given=means[rows],
    )
    columns = feature_columns(model)
    if (leaks := leaks_response(columns, model)).any():
        raise leak_error("X", columns.names[leaks.argmax()])
    if exposure is not None and name in coding.features:
        raise leak_error("X", str(name))
    return as_predictions(model)


def _with_rows(X: Any) -> Any:
    return pd.DataFrame(X) if isinstance(X, dict) else X


def feature_columns(model: Model) -> Columns:
    """Return the covariates of some predictions. Every level has a dummy, and so keeps its name."""
    coding: Any = model._source.predictions
    table = rows_used(model)
    values: list[Array] = []
    names: list[str] = []
    factors: list[str] = []
    for name in coding.searched:
        column = table[name]
        levels = column.cat.categories if column.dtype == "category" else None
        check_width(len(names) + (1 if levels is None else len(levels)))
        if levels is None:
            values.append(column.to_numpy())
            names.append(name)
        else:
            values += list(column.cat.codes.to_numpy() == np.arange(len(levels))[:, None])
            names += [f"{name}[{level}]" for level in levels]
        factors += ["" if levels is None else name] * (len(names) - len(factors))
    matrix = np.array(values, dtype=float).reshape(len(names), len(table)).T
    return Columns(matrix, tuple(names), tuple(factors)).varying()


def as_predictions(model: Model) -> PredictionModel:
    """Give a model of predictions its class, which a refit does not keep."""
    return PredictionModel(**vars(model))
