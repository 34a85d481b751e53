"""Fit a generalized linear model by maximum likelihood.

At convergence the model is a weighted least-squares fit of its working response, and that is the
`Fit` that is returned. Its standardised residuals are the Pearson residuals.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array
from pywrtest.models._anchor import AnchoredLikelihood, anchored_response
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models._groups import Groups
from pywrtest.models._likelihood import (
    QuasiLikelihood,
    Separated,
    regression_on,
    working_residuals,
)
from pywrtest.models._linear import fit_linear
from pywrtest.models._newton import NotConverged, minimise
from pywrtest.models.families._family import Family

_MAX_ROUNDS = 50  # of estimating the mean and the negative binomial's alpha in turn
_MIN_ALPHA, _MAX_ALPHA = 1e-7, 1e4


@single_blas_thread()
def fit_generalized(
    design: Columns,
    response: Array,
    weights: Array,
    offset: Array | float,
    absorbed: Sequence[Groups],
    family: Family,
    anchor: Array | None = None,
) -> Fit:
    """Fit the model. `weights` divide the variance; a binomial's are its numbers of trials.

    With the means `anchor`, the working fit is one Newton step from a fit that is pulled to those.
    """
    regress = regression_on(design.values, absorbed)
    likelihood = QuasiLikelihood(family, response, regress, weights)
    if anchor is not None:
        target = anchored_response(family, response, anchor, len(design.names))
        likelihood = AnchoredLikelihood(family, target, regress, weights)
    with np.errstate(all="ignore"):
        try:
            index = minimise(likelihood, _starting_index(likelihood, weights, offset))
            if family.estimates_alpha:
                family, index = _fit_with_alpha(likelihood, weights, index)
        except Separated:
            raise
        except NotConverged:
            raise NotConverged(
                f"The fit ({family.description}) did not converge. Its best means may lie at the "
                "edge of the family's range, or some rows may be separated. Use a link that keeps "
                "the mean in range, such as logit or log, or fewer terms."
            ) from None
        residuals, information = working_residuals(family, response, weights, index)
    fit = fit_linear(design, index + residuals, information, offset, absorbed)
    return replace(fit, outcome=Outcome(family, response, family.mean(index), weights, anchor))


def _starting_index(likelihood: QuasiLikelihood, weights: Array, offset: Array | float) -> Array:
    """Take one step from means near the responses, or failing that from nearer their average."""
    family, response = likelihood.family, likelihood.response
    average = np.average(response, weights=weights)
    for share in (0.5, 0.1, 0):
        means = share * response + (1 - share) * average
        guess = family.link.index(means)
        residuals, information = working_residuals(
            family, response if share else means, weights, guess
        )
        if np.isfinite(guess + residuals).all() and np.isfinite(information).all():
            index = offset + likelihood.regress(guess + residuals - offset, information)
            if np.isfinite(family.mean(index)).all():
                return index
    raise NotConverged


def _fit_with_alpha(
    likelihood: QuasiLikelihood, weights: Array, index: Array
) -> tuple[Family, Array]:
    """Estimate the negative binomial's alpha and the linear predictor in turn."""
    family = likelihood.family
    for _ in range(_MAX_ROUNDS):
        previous = family.alpha
        alpha = _estimate_alpha(likelihood.response, family.mean(index), weights)
        family = replace(family, alpha=alpha)
        index = minimise(replace(likelihood, family=family), index)
        if abs(alpha - previous) <= 1e-9 * alpha + 1e-11:
            break
    return family, index


def _estimate_alpha(response: Array, mean: Array, weights: Array) -> float:
    """Return the maximum-likelihood estimate of alpha = 1 / theta, for given means."""
    values, positions = np.unique(response, return_inverse=True)
    counts = np.bincount(positions, weights)

    def score(log_alpha: float) -> float:
        theta = np.exp(-log_alpha)
        gammas = counts @ (special.digamma(values + theta) - special.digamma(theta))
        return float(
            gammas - weights @ (np.log1p(mean / theta) + (response - mean) / (theta + mean))
        )

    # Below `low` the score is lost in rounding error, and the variance is in effect Poisson's.
    low = np.log(1e-4 / max(mean.mean(), 1))
    high = np.log(_MAX_ALPHA)
    if score(low) >= 0:
        return _MIN_ALPHA / max(mean.mean(), 1)
    if score(high) <= 0:
        return _MAX_ALPHA
    return float(np.exp(optimize.brentq(score, low, high, xtol=1e-12)))
