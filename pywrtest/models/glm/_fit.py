"""Generalized linear models, by iteratively reweighted least squares.

At convergence the model is a weighted least-squares fit of its working response. That is the fit
which the test is given: its residuals are Pearson's, and its weights live on the link's scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from pywrtest._linalg import blocks, diagonal, factorize, project_out, solve_each
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array, Mask
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models._groups import Groups
from pywrtest.models._linear import fit_linear, weighted_factors
from pywrtest.models.families._family import Family

_MAX_ITERATIONS, _PATIENCE = 500, 100
_MAX_ROUNDS = 50  # between the mean and the negative binomial's alpha
_LEAST_ALPHA, _MOST_ALPHA = 1e-7, 1e4


class Separated(Exception):
    """The likelihood has no maximum: the means of `rows` head for the end of their range."""

    def __init__(self, rows: Mask, direction: Array) -> None:
        self.rows, self.direction = rows, direction


@single_blas_thread()
def fit_generalized(
    design: Columns,
    response: Array,
    weights: Array,
    offset: Array | float,
    absorbed: Sequence[Groups],
    family: Family,
) -> Fit:
    """`weights` divide the variance; a binomial's are its numbers of trials."""
    regress = _regression(design.values, absorbed)
    with np.errstate(all="ignore"):
        index = _maximise(regress, family, response, weights, offset, None)
        for _ in range(_MAX_ROUNDS * family.estimates_alpha):
            before, family = (
                family.alpha,
                replace(family, alpha=_alpha(response, family.mean(index), weights)),
            )
            index = _maximise(regress, family, response, weights, offset, index)
            if abs(family.alpha - before) <= 1e-9 * family.alpha + 1e-11:
                break
        working, precision = _working(family, response, weights, index)
    fit = fit_linear(design, working, precision, offset, absorbed)
    return replace(fit, outcome=Outcome(family, response, family.mean(index), weights))


Regression = Callable[[Array, Array], Array]


def _regression(design: Array, absorbed: Sequence[Groups]) -> Regression:
    """Fitted values from a response and its weights."""

    def with_effects(response: Array, weights: Array) -> Array:
        root = np.sqrt(weights)
        effects = Effects(absorbed, diagonal(root))
        basis = weighted_factors(design, root, effects).q
        return response - project_out(effects.remove(root * response), basis) / root

    def plain(response: Array, weights: Array) -> Array:
        gram = np.zeros((basis.shape[1],) * 2)
        for rows in blocks(len(basis), basis.shape[1], 2**16):
            gram += (basis[rows].T * weights[rows]) @ basis[rows]
        return basis @ solve_each(gram[None], ((weights * response) @ basis)[None])[0]

    if absorbed:
        return with_effects
    basis = factorize(design).q
    return plain


def _working(family: Family, response: Array, weights: Array, index: Array) -> tuple[Array, Array]:
    mean, slope = family.mean(index), family.link.slope(index)
    slope = np.copysign(np.maximum(np.abs(slope), 1e-15 * np.abs(slope).max()), slope)
    return index + (response - mean) / slope, weights * slope**2 / family.variance(mean)


def _maximise(
    regress: Regression,
    family: Family,
    response: Array,
    weights: Array,
    offset: Array | float,
    index: Array | None,
) -> Array:
    """Fisher scoring, with each step halved until it stays in range and does not lose ground."""

    def loss(index: Array) -> tuple[float, float]:
        terms = weights * family.loss(response, family.mean(index))
        return float(terms.sum()), float(1e-13 * np.abs(terms).sum())

    index = _start(regress, family, response, weights, offset) if index is None else index
    current, rounding = loss(index)
    for turn in range(_MAX_ITERATIONS):
        working, precision = _working(family, response, weights, index)
        step = regress(working - index, precision)
        noise = np.sqrt(precision @ (working - index) ** 2 / precision.sum())
        tolerance = 1e-9 if turn < _PATIENCE else 1e-6  # scoring converges slowly on some links
        size = np.abs(index).max()
        if np.abs(step).max() <= tolerance * min(noise, size) + 1e-13 * size:
            return index + step
        _check_separation(family, response, index, step, turn > _PATIENCE)
        for _ in range(30):
            if (trial := loss(index + step))[0] <= current + rounding:
                break
            step = step / 2
        else:
            break
        index, (current, rounding) = index + step, trial
    raise _not_converged(family)


def _start(
    regress: Regression, family: Family, response: Array, weights: Array, offset: Array | float
) -> Array:
    """One step from means near the responses; failing that, from means nearer their average."""
    centre = np.average(response, weights=weights)
    for share in (0.5, 0.1, 0):
        guess = family.link.index(share * response + (1 - share) * centre)
        working, precision = _working(
            family, response if share else response * 0 + centre, weights, guess
        )
        if np.isfinite(working).all() and np.isfinite(precision).all():
            index = offset + regress(working - offset, precision)
            if np.isfinite(family.mean(index)).all():
                return index
    raise _not_converged(family)


def _check_separation(
    family: Family, response: Array, index: Array, step: Array, late: bool
) -> None:
    """Rows are separated if their index keeps moving outwards while the others have settled; or,
    `late` in a fit, if their mean is already their response."""
    if (
        not (ends := family.at_an_end(response)).any()
        or np.isfinite(family.link.index(np.zeros(1))).all()
    ):
        return
    moving = np.abs(step) > 1e-6 * np.abs(step).max() + 1e-9
    outwards = ends & ((step > 0) == (response > 0))
    gaps = np.abs(response - family.mean(index))[moving]
    if moving.any() and outwards[moving].all() and np.abs(step).max() > 1e-2 and gaps.min() < 1e-4:
        raise Separated(moving, step)
    if late and (reached := ends & (np.abs(response - family.mean(index)) < 1e-12)).any():
        raise Separated(reached, step)


def _not_converged(family: Family) -> ValueError:
    return ValueError(
        f"The fit ({family.description}) did not converge. Its best means may lie at the edge of "
        "the family's range, or some rows may be separated. Use a link that keeps the mean in "
        "range, such as logit or log, or fewer terms."
    )


def _alpha(response: Array, mean: Array, weights: Array) -> float:
    """The negative binomial's alpha = 1 / theta, by maximum likelihood."""
    values, places = np.unique(response, return_inverse=True)
    counts = np.bincount(places, weights)

    def score(log_alpha: float) -> float:
        theta = np.exp(-log_alpha)
        gammas = counts @ (special.digamma(values + theta) - special.digamma(theta))
        return float(
            gammas - weights @ (np.log1p(mean / theta) + (response - mean) / (theta + mean))
        )

    # Below `low` the score drowns in rounding, and the variance is Poisson's in all but name.
    low, high = np.log(1e-4 / max(mean.mean(), 1)), np.log(_MOST_ALPHA)
    if score(low) >= 0:
        return _LEAST_ALPHA / max(mean.mean(), 1)
    return float(
        np.exp(high if score(high) <= 0 else optimize.brentq(score, low, high, xtol=1e-12))
    )
