"""The seam: what `inputs` makes of a call, once, and all that a test is given.

It holds float64 arrays and labels. No formula, data frame or other library's fit gets past it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.models._changes import VariableInfo
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Structure
from pywrtest.models.lasso._wide import Wide
from pywrtest.models.least_squares._null import NullModel
from pywrtest.models.least_squares._target import Target

_EXACT = "a missing value, a zero weight or an exact fit"


class Sparse(NamedTuple):
    """All the columns of a sparse model, those that are searched in full, and its parameters."""

    wide: Wide
    selected: Indices
    names: tuple[str, ...]
    omitted: float  # as in `Selection`


@dataclass(frozen=True, eq=False)
class Problem:
    """A null model, the function of it to test, and where to look for a departure."""

    null: NullModel
    target: Target
    covariates: Columns
    own_covariates: bool
    description: str
    n_dropped: int
    params: Array
    structure: Structure
    notes: tuple[str, ...]
    variable_info: Mapping[str, VariableInfo]  # of the covariates, for `spec_test`
    plain_response: bool  # whether it is a variable as it stands, which could be transformed
    sparse: Sparse | None = None

    def describe(self, *, independent_errors: bool) -> dict[str, Any]:
        """The fields of a result that do not depend on the statistic."""
        null, fit = self.null, self.null.fit
        variance = getattr(null.variance, "description", "constant")
        if null.variance is None and fit.weights.min() != fit.weights.max():
            variance = "inversely proportional to the weights"
        if (outcome := fit.outcome) and outcome.family.power:
            variance = f"{'proportional to ' * outcome.family.free}that of the family"
        if self.target.name == "variance":
            null_hypothesis = f"the variance is {variance} (supposing that the mean is right)"
            alternative = "the variance depends on the covariates in some other way"
            if null.is_skewed and outcome and not outcome.family.free:
                alternative = "it is larger or smaller, in all the rows or in some"
        else:
            supposing = f"supposing that the variance is {variance}"
            caveat = supposing if independent_errors else "whatever the variance"
            if self.structure.clusters:
                caveat += " and the dependence within clusters"
            elif self.structure.order is not None:
                caveat += ", with serially correlated errors"
            null_hypothesis = f"the mean has the form of the model ({caveat})"
            if self.sparse:
                null_hypothesis = (
                    f"some sparse linear model in these columns is right ({caveat}); the fit's own "
                    "penalty and choice of columns are not on trial"
                )
            alternative = "the mean depends on the covariates in some other way"
        return {
            "target": self.target.name,
            "model": self.description,
            "null_hypothesis": null_hypothesis,
            "alternative": alternative,
            "nobs": fit.nobs,
            "n_dropped": self.n_dropped,
            "params": self.params,
            "param_names": self.sparse.names if self.sparse else fit.names,
            "theta": np.append(
                null.theta,
                [np.log(outcome.family.alpha)] if outcome and outcome.family.alpha > 0 else [],
            ),
            "theta_names": ("log dispersion", "log alpha")
            if outcome and outcome.family.alpha > 0
            else getattr(null.variance, "names", ("Intercept",)),
            "aliased": fit.aliased,
            "notes": self.notes,
            "searched": self.covariates.variables,
            "_chosen": not self.own_covariates,
            **({"_dropped_for": _EXACT} if fit.effects or outcome else {}),
        }


class WeightChoice(NamedTuple):
    """At most one of these chooses the weight of the paper's tests; functions are in rows."""

    dimension: int | None = None
    basis: Array | None = None
    fixed: Array | None = None
