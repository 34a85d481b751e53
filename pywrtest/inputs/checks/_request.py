"""The options of a test, and the check that the test supports them for the given model."""

from dataclasses import dataclass
from typing import Any

from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.glm._draws import has_law


@dataclass(frozen=True, eq=False)
class Request:
    """The options that say what is to be tested, as the user gave them.

    `test` is the name of the public function, and `iid` is whether it was given ``errors="iid"``.
    The other fields are its arguments of the same names.
    """

    test: str
    target: Any
    variance: Any
    variance_start: Any
    covariates: Any
    cluster: Any
    time: Any
    iid: bool = False


def check_is_default_test(request: Request, subject: str) -> None:
    """Refuse, by name, all but `spec_test` of the mean. `subject` says what is being tested."""
    if request.test != "spec_test":
        raise ValueError(f"`{request.test}` does not support {subject}. Use `spec_test`.")
    is_given = {
        '`target="variance"`': request.target == "variance",
        "`variance`": request.variance is not None or request.variance_start is not None,
        '`errors="iid"`': request.iid,
    }
    for option, given in is_given.items():
        if given:
            raise ValueError(f"{option} does not support {subject}. Leave it out.")


def check_supported(fit: Fit, dependence: Dependence, request: Request) -> None:
    """Check that the requested test supports this fit and this dependence.

    Only `spec_test` is valid with dependent errors, and only of the mean with a series or with
    absorbed fixed effects.
    """
    # The part of the request that makes it something other than `spec_test` of the mean.
    restriction = ""
    if request.test != "spec_test":
        restriction = f"`{request.test}`"
    elif request.target == "variance":
        restriction = '`target="variance"`'
    if request.test == "spec_test" and restriction and not request.iid:
        _check_variance_with(dependence, request)
    elif dependence and (restriction or request.iid):
        name = '`errors="iid"`' if request.test == "spec_test" else restriction
        raise _dependence_error(name, dependence, request)
    models_variance = request.variance is not None and not (
        isinstance(request.variance, str) and request.variance == "constant"
    )
    if fit.effects and (restriction or models_variance):
        raise ValueError(
            f"{restriction or '`variance`'} does not support absorbed fixed effects. Use "
            "`spec_test` of the mean, which needs no `variance`, or write the effects as factors "
            "among the covariates."
        )
    if fit.outcome:
        _check_generalized(fit.outcome, request, models_variance)
    if dependence.random and models_variance:
        raise ValueError("A mixed model has its own covariance, so leave `variance` out.")


def _check_variance_with(dependence: Dependence, request: Request) -> None:
    """Check that a test of the variance can allow for this dependence."""
    if dependence.differences:
        raise ValueError(
            '`target="variance"` does not support a fit in first differences. Use `spec_test` of '
            "the mean, or test a fit to the differences as they stand, with `cluster`."
        )
    if dependence.times:
        origin = ", which the fit gives" if request.time is None else ""
        raise ValueError(
            f'`target="variance"` does not support `time` ({dependence.times[0]}){origin}. Use '
            "`spec_test` of the mean; or, for many series, a fit without random effects that has "
            "them in `cluster`, with `time=False`."
        )
    if dependence.random and request.cluster is not None:
        raise ValueError(
            'In a mixed model, `target="variance"` supposes that the random effects explain all '
            "the dependence, so it does not support `cluster`. Leave that out."
        )


def needs_inverse_variances(dependence: Dependence, request: Request) -> str:
    """Name the part of a request that cannot honour sampling weights, if there is one."""
    restrictions = {
        f"`{request.test}`": request.test != "spec_test",
        '`target="variance"`': request.target == "variance",
        "`variance`": request.variance is not None,
        '`errors="iid"`': request.iid,
        "A mixed model": dependence.random is not None,
        "A test with `time`": dependence.times is not None,
    }
    return next((name for name, applies in restrictions.items() if applies), "")


def mixed_frequencies_error() -> ValueError:
    return ValueError(
        "A mixed model takes its weights as inverse variances. Repeat the rows, and fit again."
    )


def check_weight_type(weight_type: str | None, dependence: Dependence, request: Request) -> None:
    """Check that the requested test can honour weights of this type."""
    if weight_type == "frequency" and dependence.random:
        raise mixed_frequencies_error()
    restriction = needs_inverse_variances(dependence, request)
    if weight_type != "sampling" or not restriction:
        return
    remedy = "Use `spec_test` of the mean, without `variance` or `errors`."
    if dependence.random:
        remedy = "Use `spec_test` on a least-squares fit, with the groups in `cluster`."
    elif dependence.times:
        remedy = (
            "Use `spec_test` with `time=False`, and with the series, or long stretches of one, in "
            "`cluster`."
        )
    raise ValueError(
        f"{restriction} needs weights that are inverse variances, and these are sampling weights "
        f"(see `weight_type`). {remedy}"
    )


def _dependence_error(restriction: str, dependence: Dependence, request: Request) -> ValueError:
    """Return the error for a test or an option, `restriction`, that needs independent rows."""
    if not (dependence.times or dependence.clusters):
        return ValueError(
            f"{restriction} needs independent rows, and does not support random effects. Use "
            "`spec_test` of the mean, with its default `errors`."
        )
    if dependence.times and not dependence.clusters:
        option, variable = "time", dependence.times[0]
    else:
        option, variable = "cluster", dependence.clusters[0].name
    origin = ", which the fit gives" if getattr(request, option) is None else ""
    return ValueError(
        f"{restriction} needs independent rows, and does not support `{option}` ({variable})"
        f"{origin}. Use `spec_test` of the mean, with its default `errors`."
    )


def _check_generalized(outcome: Outcome, request: Request, models_variance: bool) -> None:
    """Check that the requested test supports a generalized linear model."""
    if request.test != "spec_test":
        raise ValueError(
            f"`{request.test}` is for least squares, and cannot test a generalized linear model "
            f"({outcome.family.description}). Use `spec_test`."
        )
    if models_variance:
        raise ValueError(
            "A generalized linear model has its family's variance, so leave `variance` out."
        )
    is_gaussian = outcome.family.name == "gaussian"
    if request.iid and not is_gaussian:
        raise ValueError(
            "This family's errors are not identically distributed, so leave `errors` out."
        )
    if request.target == "variance" and not (is_gaussian or has_law(outcome.family)):
        raise ValueError(
            "A test of the variance draws responses from the family, and it has no way to draw "
            f"from this one ({outcome.family.description}). Test the mean, which does not rely "
            "on the variance function."
        )
    has_single_trials = outcome.family.name == "binomial" and (
        outcome.family.is_on_boundary(outcome.response).all() or outcome.weights.max() <= 1
    )
    if request.target == "variance" and has_single_trials:
        raise ValueError(
            "There is nothing to test in the variance of a single binary response: with the mean "
            "p it is p(1 - p), and cannot be anything else. Test the mean; or, for trials that "
            "come in groups, give successes and failures."
        )
