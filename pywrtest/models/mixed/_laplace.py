"""The fit of a generalized mixed model by Laplace's approximation, with its variances given.

At the conditional modes of the random effects, the scores of small groups do not have mean zero.
The approximation adds minus half the log determinant of the effects' information to the likelihood.
Its derivative is the same as that of a shift in each working residual, which undoes that bias.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array
from pywrtest.models._anchor import anchored_response
from pywrtest.models._fit import Fit
from pywrtest.models._groups import GroupedColumns
from pywrtest.models._newton import NotConverged
from pywrtest.models.penalised._columns import PenalisedColumns
from pywrtest.models.penalised._fit import PenalisedFit, PenalisedLikelihood

_MAX_ROUNDS = 200
_TOLERANCE = 0.03  # in standard errors. The test itself takes one more step.


def mixed_likelihood(fit: Fit, terms: Sequence[GroupedColumns]) -> PenalisedLikelihood:
    """Add random effects to a generalized linear `fit`, whose design is made orthonormal."""
    outcome: Any = fit.outcome
    design = np.asarray(factorize(np.asarray(fit.basis) / np.sqrt(fit.weights)[:, None]).q)
    columns = PenalisedColumns.of_groups(terms).scaled(outcome.weights**-0.5)
    response = outcome.response
    if outcome.anchor is not None:  # The scores are those of this response, so the pull is faint.
        response = anchored_response(outcome.family, response, outcome.anchor, 1)
    return PenalisedLikelihood(
        outcome.family,
        response,
        outcome.weights,
        fit.offset,
        design,
        columns,
        tolerance=1e-3,
    )


def with_overdispersion(fit: PenalisedFit) -> PenalisedFit:
    """Fit again with the dispersion of the rows about their groups, if that is above the family's.

    The variance of the random effects has adapted to the data, and that of counts has not. Whitened
    residuals would then vary more within the groups than between them, and that would drown any
    departure in a covariate of the groups ("overdispersion in mixed models" in
    validation/corrections.py).
    """
    own = fit.likelihood
    if own.family.free or own.family.is_on_boundary(own.response).all():
        return fit
    df = len(fit.index) - fit.whitening.leverage.sum()
    dispersion = fit.scores @ fit.working[0] / df
    return replace(own, weights=own.weights / dispersion).fit(fit.point) if dispersion > 1 else fit


def fit_laplace(fit: PenalisedFit) -> PenalisedFit:
    """Go on from a `fit` in rounds, each of which holds the slope of the log determinant fixed."""
    for _ in range(_MAX_ROUNDS):
        if _distance(fit, corrected_residuals(fit)) < _TOLERANCE:
            return fit
        design, shift = _whitened(fit, _shift(fit))
        fit = replace(fit.likelihood, tilt=shift @ design).fit(fit.point)
    raise NotConverged("The mixed model did not converge. Try fewer terms.")


def corrected_residuals(fit: PenalisedFit) -> Array:
    """Return the working residuals of the fixed part, whose scores are those of Laplace."""
    return fit.marginal_residuals - _shift(fit)


def excess_distance(likelihood: PenalisedLikelihood, index: Array) -> float:
    """Say by how many standard errors another library's `index` is further off than it could be.

    Libraries correct the modes in full, in part or not at all, so they may differ by that much.
    """
    known = replace(likelihood, offset=likelihood.offset + index, design=likelihood.design[:, :0])
    modes = known.fit(np.empty(0)).shrunk
    fit = PenalisedFit(likelihood, np.append(index @ likelihood.design, modes))
    allowed = _distance(fit, _shift(fit)) + _distance(fit, _shift(fit, is_observed=False))
    return _distance(fit, corrected_residuals(fit)) - allowed


def _distance(fit: PenalisedFit, residuals: Array) -> float:
    """Return the length, in standard errors, of the step that these residuals call for."""
    design, whitened = _whitened(fit, residuals)
    return float(np.linalg.norm(whitened @ factorize(design).q) / np.sqrt(_dispersion(fit)))


def _whitened(fit: PenalisedFit, residuals: Array) -> tuple[Array, Array]:
    both = np.column_stack([fit.likelihood.design, residuals]) * np.sqrt(fit.information)[:, None]
    both = fit.whitening @ both
    return both[:, :-1], both[:, -1]


def _dispersion(fit: PenalisedFit) -> float:
    if not fit.likelihood.family.free:
        return 1.0
    squares = fit.scores @ fit.working[0] + fit.shrunk @ fit.shrunk
    return float(squares / (len(fit.index) - len(fit.params)))


def _shift(fit: PenalisedFit, is_observed: bool = True) -> Array:
    """Return half the variance of each row's random part, times the slope of its log information.

    The slopes of the observed and of the expected information differ unless the link is canonical.
    """
    family, index = fit.likelihood.family, fit.linear_predictor
    step = 1e-5 * (np.abs(index) + 1e-3 * np.abs(index).mean())
    with np.errstate(all="ignore"):
        slope = family.link.slope
        bend = np.log(slope(index + step) / slope(index - step)) / (2 * step)
        beyond_canonical = bend - family.log_variance_slope(fit.mean) * slope(index)
        slopes = bend + (2 if is_observed else 1) * beyond_canonical
    variances = _dispersion(fit) * fit.whitening.leverage / fit.information
    return variances * np.nan_to_num(slopes, posinf=0, neginf=0) / 2
