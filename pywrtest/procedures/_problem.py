"""What every test does first, and last: check the input once, and describe the result."""

from dataclasses import dataclass, replace
from typing import Any

from pywrtest._checks import choice, warn
from pywrtest._parallel import Workers
from pywrtest.calibration._bootstrap import Draws, bootstrap_pvalue
from pywrtest.models._adapters import as_model, check_data_is_read, columns_for
from pywrtest.models._columns import Columns
from pywrtest.models._model import Threading, check_shape
from pywrtest.models._null import NullModel, fit_null
from pywrtest.models._testable import check_not_saturated, check_testable
from pywrtest.models._variance import variance_function
from pywrtest.weights._target import Target


@dataclass(frozen=True, eq=False)
class Problem:
    """A null model, the function of it to test, and where to look for a departure."""

    null: NullModel
    target: Target
    covariates: Columns
    own_covariates: bool

    @classmethod
    def pose(
        cls,
        model: Any,
        data: Any,
        target: Any,
        variance: Any,
        variance_start: Any,
        covariates: Any,
        *,
        needs_covariates: bool = True,
    ) -> "Problem":
        choice("target", target, ("mean", "variance"))
        fit = as_model(model, data)
        if needs_covariates:
            check_data_is_read(fit, covariates, variance)
        check_testable(fit)
        own = covariates is None
        columns = fit._covariates if own else columns_for(covariates, fit, "covariates").varying()
        check_shape(*columns.values.shape)
        if needs_covariates and not columns.names:
            raise ValueError(
                "There is nothing to test: no covariate varies. Name the variables to look at "
                "in `covariates`."
            )
        null = fit_null(fit, variance_function(variance, variance_start, fit))
        tested = Target.of(target, null)
        if needs_covariates:
            check_not_saturated(columns.values, tested.nuisance, tested.multiplier, target)
        return cls(null, tested, columns, own)

    def workers(self, n_jobs: Any, progress: Any) -> Workers:
        """Workers for refits, which stay on one thread where the model's functions must."""
        workers, threading = Workers.from_options(n_jobs, progress), self.null.threading
        if threading is Threading.FREE or (threading is Threading.ON_REQUEST and n_jobs):
            return workers
        if n_jobs and workers.threads > 1:
            warn("`n_jobs` has no effect here: R functions can only run on one thread.")
        return replace(workers, threads=1)

    def describe(self, *, independent_errors: bool) -> dict[str, Any]:
        """The fields of a result that do not depend on the statistic."""
        null, model = self.null, self.null.model
        variance = getattr(null.variance, "description", "constant")
        if null.variance is None and model._weights.min() != model._weights.max():
            variance = "inversely proportional to the weights"
        if self.target.name == "variance":
            null_hypothesis = f"the variance is {variance} (supposing that the mean is right)"
            alternative = "the variance depends on the covariates in some other way"
        else:
            supposing = f"supposing that the variance is {variance}"
            caveat = supposing if independent_errors else "whatever the variance"
            null_hypothesis = f"the mean has the form of the model ({caveat})"
            alternative = "the mean depends on the covariates in some other way"
        return {
            "target": self.target.name,
            "model": model._description,
            "null_hypothesis": null_hypothesis,
            "alternative": alternative,
            "nobs": model.nobs,
            "n_dropped": model.n_dropped,
            "params": null.params,
            "param_names": model.names,
            "theta": null.theta,
            "theta_names": getattr(null.variance, "names", ("Intercept",)),
            "aliased": model.aliased,
        }


def calibrated(statistic: float, draws: Draws) -> dict[str, Any]:
    """The fields of a result that come from the bootstrap."""
    return {
        "statistic": float(statistic),
        "pvalue": float(bootstrap_pvalue(statistic, draws.values[:, 0])),
        "null_distribution": draws.values[:, 0],
        "n_boot": len(draws.values) + draws.n_failed,
        "n_failed": draws.n_failed,
    }
