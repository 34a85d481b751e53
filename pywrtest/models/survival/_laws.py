"""The distributions of a censored regression. Each law has a log-concave density."""

from typing import NamedTuple

from pywrtest.models.families._laws import EXTREME_VALUE, LOGISTIC, NORMAL, Law


class Distribution(NamedTuple):
    """A law of the response or, if it `is_logged`, of its logarithm; perhaps with a fixed scale."""

    title: str
    law: Law
    is_logged: bool
    scale: float | None = None


DISTRIBUTIONS = {
    "weibull": Distribution("Weibull", EXTREME_VALUE, True),
    "lognormal": Distribution("lognormal", NORMAL, True),
    "loglogistic": Distribution("log-logistic", LOGISTIC, True),
    "exponential": Distribution("exponential", EXTREME_VALUE, True, 1.0),
    "gaussian": Distribution("censored normal", NORMAL, False),
    "logistic": Distribution("censored logistic", LOGISTIC, False),
    "extreme": Distribution("censored extreme-value", EXTREME_VALUE, False),
}
