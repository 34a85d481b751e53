"""What a model with instruments cannot be tested with, and the warning of a weak first stage."""

import numpy as np

from pywrtest._linalg import spans
from pywrtest.inputs.checks._request import Request, check_is_default_test
from pywrtest.models._fit import Fit
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.instruments._strength import first_stage_statistics

WEAK = 10  # the usual rule of thumb for a first-stage F statistic


def check_instruments(fit: Fit, request: Request) -> None:
    """Refuse, by name, the tests and the options that suppose exogenous covariates."""
    if fit.first_stage is None:
        return
    check_is_default_test(request, "a model with instruments")
    if not (fit.effects or spans(fit.basis, np.sqrt(fit.weights))):
        raise ValueError(
            "A model with instruments cannot be tested without an intercept. Add one, both to its "
            "terms and to its instruments."
        )


def check_first_stage(fit: Fit, dependence: Dependence) -> tuple[str, ...]:
    """Return a warning if the instruments hardly predict some endogenous column."""
    if fit.first_stage is None:
        return ()
    statistics = first_stage_statistics(fit, () if dependence.times else dependence.clusters)
    weak = [f"{value:.1f} for {name}" for name, value in statistics.items() if value < WEAK]
    if not weak:
        return ()
    given = ", given the other endogenous terms" if len(statistics) > 1 else ""
    return (
        f"The instruments are weak: the first-stage F statistic is {', '.join(weak)}{given}, and "
        f"should be at least {WEAK}. The estimates may be biased, the test can miss a large "
        "departure, and with many instruments its p-value may be too small.",
    )
