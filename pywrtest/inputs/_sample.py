"""The rows of the user's data behind a problem: their labels, and the problem without some."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs._validation import build_problem
from pywrtest.inputs.checks._independence import independence_unchecked
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.fitting._columns import refit_rows
from pywrtest.inputs.fitting._lasso import LassoModel, sparse_model
from pywrtest.models._columns import Columns
from pywrtest.models._functions import InRows
from pywrtest.models.interface._problem import Problem


@dataclass(frozen=True, eq=False)
class ModelSample:
    """The model that `build_problem` returned, and the arguments that it was given.

    A *position* is the place of a row in the user's data. A row with a frequency weight has one
    position, and several rows in the model.
    """

    model: Model
    request: Request
    max_rows_for_iid: float = np.inf

    def positions(self, rows: list[int]) -> tuple[int, ...]:
        """Return the distinct positions of some rows of the model."""
        used = self.model._source.used
        return tuple(dict.fromkeys(rows if used is None else used[rows].tolist()))

    def labels(self, positions: tuple[int, ...]) -> tuple[Any, ...] | None:
        """Return the row names or the index labels at `positions`, or None if there are none."""
        source = self.model._source
        if source.row_names is not None:
            return tuple(source.row_names(np.array(positions)))
        return None if source.index is None else tuple(source.index[list(positions)].tolist())

    def problem_without(self, positions: tuple[int, ...]) -> Problem:
        """Fit the model to the other rows, and read the options again in those.

        The new model remembers which rows it has lost. So options that are vectors still match it,
        and a series has a gap.
        """
        model, request = self.model, self.request
        used = np.arange(model.nobs) if model._source.used is None else model._source.used
        rows = np.flatnonzero(~np.isin(used, positions))
        if isinstance(model, LassoModel):
            smaller: Model = _select_again(model, rows)
        else:
            smaller = refit_rows(model, rows)
        if callable(request.variance):
            request = replace(request, variance=_variance_in_rows(request.variance, model, rows))
        with independence_unchecked():
            return build_problem(smaller, request, self.max_rows_for_iid)[0]


def _select_again(model: LassoModel, rows: Indices) -> LassoModel:
    """Select the columns of a sparse model in some of its rows.

    The test does not read the penalised estimates, so a constant stands in for them.
    """
    outcome, response = model._fit.outcome, model.response[rows]
    X = Columns(model.covariates[rows], model.names[1:], ())
    params = np.zeros(len(model.params))
    if outcome is None:
        params[0] = response.mean()
    family = outcome.family.name if outcome else "gaussian"
    return sparse_model(X, response, family, np.nan, params=params, language=model._source.language)


def _variance_in_rows(
    variance: Callable[..., Any], model: Model, rows: Indices
) -> Callable[..., Any]:
    """Return a user's variance function for some of the model's rows.

    It still computes every row, because it may refer to data of its own, as one from R does.
    """
    in_rows = InRows(variance, model.nobs, rows)
    takes_mean = "fitted" in inspect.signature(variance).parameters

    def function(_: Any, theta: Array, fitted: Array) -> Any:
        if not takes_mean:
            return in_rows(model._inputs, theta)
        every_mean = np.full(model.nobs, fitted.mean())
        every_mean[rows] = fitted
        return in_rows(model._inputs, theta, fitted=every_mean)

    function.main_thread_only = in_rows.main_thread_only  # type: ignore[attr-defined]
    return function
