"""What a test was asked for, and the refusal of whatever it cannot honour."""

from dataclasses import dataclass
from typing import Any

from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.dependence._structure import Dependence


@dataclass(frozen=True, eq=False)
class Request:
    """The options that say what is to be tested, as the user gave them."""

    test: str
    target: Any
    variance: Any
    variance_start: Any
    covariates: Any
    cluster: Any
    time: Any
    iid: bool = False


def check_honoured(fit: Fit, dependence: Dependence, request: Request) -> None:
    """Only `spec_test` of the mean holds for dependent errors, or beside absorbed effects."""
    limited = f"`{request.test}`" if request.test != "spec_test" else ""
    limited = limited or '`target="variance"`' * (request.target == "variance")
    if dependence and (what := limited or '`errors="iid"`' * request.iid):
        option = "cluster" if dependence.clusters else "time"
        named = (
            dependence.times[0]
            if dependence.times and option == "time"
            else dependence.clusters[0].name
        )
        raise ValueError(
            f"{what} needs independent rows, and cannot honour `{option}` ({named})"
            f"{', which the fit gives' * (getattr(request, option) is None)}. Use `spec_test` of "
            "the mean, with its default `errors`."
        )
    modelled = request.variance is not None and not (
        isinstance(request.variance, str) and request.variance == "constant"
    )
    if fit.effects and (what := limited or "`variance`" * modelled):
        raise ValueError(
            f"{what} cannot honour absorbed fixed effects. Use `spec_test` of the mean, which "
            "needs no `variance`, or write the effects as factors among the covariates."
        )
    if fit.outcome:
        _check_generalized(fit.outcome, request, modelled)
    if dependence.random and modelled:
        raise ValueError("A mixed model has its own covariance, so leave `variance` out.")


def _check_generalized(outcome: Outcome, request: Request, modelled: bool) -> None:
    if request.test != "spec_test":
        raise ValueError(
            f"`{request.test}` is for least squares, and cannot test a generalized linear model "
            f"({outcome.family.description}). Use `spec_test`."
        )
    if modelled:
        raise ValueError(
            "A generalized linear model has its family's variance, so leave `variance` out."
        )
    if request.iid and outcome.family.power:
        raise ValueError(
            "This family's errors are not identically distributed, so leave `errors` out."
        )
    single = outcome.family.name == "binomial" and (
        outcome.family.at_an_end(outcome.response).all() or outcome.weights.max() <= 1
    )
    if request.target == "variance" and single:
        raise ValueError(
            "There is nothing to test in the variance of a single binary response: with the mean "
            "p it is p(1 - p), and cannot be anything else. Test the mean; or, for trials that "
            "come in groups, give successes and failures."
        )
