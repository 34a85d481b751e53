"""What the default test is given. It holds arrays and labels, and no formula or data frame."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._wide import Wide
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._predictions import Predictions
from pywrtest.models.interface._predictor import Predictor
from pywrtest.models.interface._score_model import ScoreModel


@dataclass(frozen=True, eq=False)
class FitSummary:
    """What a result reports of the fit. `Result` documents the fields of the same names."""

    model: str
    params: Array
    param_names: tuple[str, ...]
    theta: Array = field(default_factory=lambda: np.empty(0))
    theta_names: tuple[str, ...] = ()
    variance_terms: tuple[str, ...] = ()  # those of a log-linear variance, for a suggestion to keep
    aliased: tuple[str, ...] = ()
    n_dropped: int = 0
    dropped_for: str = "a missing value or a zero weight"
    notes: tuple[str, ...] = ()
    searched: tuple[str, ...] = ()
    lists_searched: bool = False  # whether the printed result names the searched variables
    not_searched: tuple[str, ...] = ()  # phrases for the departures that the search leaves out

    def result_fields(self, model: ScoreModel) -> dict[str, Any]:
        """Return the fields of a result that do not depend on the statistic."""
        fields = dict(vars(self))
        del fields["variance_terms"], fields["not_searched"]
        fields["_dropped_for"] = fields.pop("dropped_for")
        fields["_chosen"] = fields.pop("lists_searched")
        fields["null_hypothesis"], fields["alternative"] = model.hypotheses()
        fields["_whole"] = model.whole
        return fields | {"target": model.target, "nobs": model.n}


@dataclass(frozen=True, eq=False)
class Problem:
    """A model to test, and where to look for a departure from it.

    Attributes
    ----------
    covariates
        The variables that are searched in full.
    variable_info
        How each of them is written. One that is not listed is written as its name.
    screened
        Columns that are too many to search in full, with the numbers of those among them that are
        searched for curvature alone.
    predictor
        It builds the user's fit as a function of the variables. Without it there is no impact.
    predictions
        If the model's means are predictions of new rows, what their diagnosis needs.
    needs_single_rows
        Whether the model must make its own draws, however many rows it has.
    knots_ignore_ties
        Whether a spline in a formula has its knots at quantiles of the distinct values, as it does
        in Python. In R they are at quantiles of all the values.
    parts
        If the model has linear predictors with formulas of their own, the problem of each. Their
        models have `equations`, and the first of them is `model`.
    part
        In one of those, its name, such as "zero".
    """

    model: ScoreModel
    covariates: Columns
    summary: FitSummary
    variable_info: Mapping[str, VariableInfo] = field(default_factory=dict)
    screened: tuple[Wide, Indices] | None = None
    needs_single_rows: bool = False
    knots_ignore_ties: bool = True
    predictor: Callable[[], Predictor] | None = None
    predictions: Predictions | None = None
    parts: tuple["Problem", ...] = ()
    part: str = ""

    def of_part(self, name: str) -> "Problem":
        """Return the problem of the part that a `Change` names."""
        return next((part for part in self.parts if part.part == name), self)

    def doubt(self, names: Iterable[str]) -> float:
        """Return the largest `Role.doubt` of some variables. It is zero without instruments."""
        roles = (self.info(name).role for name in names)
        return max((role.doubt for role in roles if role), default=0.0)

    def info(self, name: str) -> VariableInfo:
        """Return how the variable `name` is written."""
        try:
            return self.variable_info[name]
        except KeyError:
            return VariableInfo(name, name)
