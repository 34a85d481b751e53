"""The check that our model is the one that another library fitted.

An adapter returns a `Conversion`, and not a `Model`. Only `checked_model` gives up the model in
it, so no adapter can leave the check out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import factorize, project_out
from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._testable import check_testable
from pywrtest.inputs.fitting._differences import excess_residuals
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.formula._places import design_of
from pywrtest.models.families._family import Family
from pywrtest.models.instruments._fit import regressors_of
from pywrtest.models.mixed._laplace import excess_distance, mixed_likelihood
from pywrtest.models.penalised._columns import PenalisedColumns, Whitening

LIKELIHOOD_TOLERANCE = 0.1  # in standard errors, for a model with a `Likelihood`
_MIXED_TOLERANCE = 0.5  # likewise, for all the coefficients of a generalized mixed model together


class PenaltyGradient(NamedTuple):
    """The derivatives of a penalty, for the intercept and then for each column.

    At the optimum, each of the `slopes` is the product of the residuals with its column less its
    entry in `centres`. The slope is NaN where that need not hold, as at a corner of the penalty.
    """

    slopes: Array
    centres: Array


@dataclass(frozen=True, eq=False)
class Conversion:
    """Our version of another library's fit, with that library's own results to check it by.

    Attributes
    ----------
    model
        Our fit, with its metadata. If that has random effects, the library's estimates are taken
        to be the generalised least-squares ones.
    fitted
        The library's fitted means, without random effects, in the rows that its fit used. For a
        model with a `Likelihood` they are the linear predictors, and `tolerance` is in standard
        errors. For first differences, they are each row's response less the residual of the
        difference that ends in it.
    tolerance
        How far the two fits may differ, relative to the weighted norm of the residuals.
    variance
        The library's variance function at `fitted`, if it lets the user choose one.
    cross_products
        For estimates with a working correlation R, a function from a matrix M to M' inv(R) M.
    other_estimator
        Whether the library's estimates solve equations that it does not disclose. All that can
        then be checked is that `fitted` is a mean which our model could have.
    penalty
        For a sparse fit, the derivatives of its penalty, if they are known.
    remedy
        What to tell the user if the fits differ.
    """

    model: Model
    fitted: Array
    tolerance: float
    variance: Array | None = None
    cross_products: Callable[[Array], Array] | None = None
    other_estimator: bool = False
    penalty: PenaltyGradient | None = None
    remedy: str = "Fit the model again, with no penalty or constraint."


def checked_model(conversion: Conversion) -> Model:
    """Return the model of a conversion, or refuse it if it is not the library's own."""
    model = conversion.model
    if conversion.fitted is None:
        raise TypeError("This fit has no fitted values to check our refit by. Fit it again.")
    fitted = np.asarray(conversion.fitted, dtype=float).ravel()
    if isinstance(model, LassoModel):
        _check_sparse(model, fitted, conversion.penalty, conversion.tolerance)
        return model
    rows = model._source.positions_among(len(fitted))
    if rows is None:
        rows = np.arange(len(fitted))
    theirs = fitted[rows]
    if maximum := model._fit.maximum:
        if model._source.penalised:  # It need only be an index that our model could have.
            span = factorize(maximum.design.with_intercept().values).q
            theirs = model.fitted + project_out(theirs - maximum.offset, span)
        if not maximum.distance(theirs) <= conversion.tolerance:
            raise _other_model(f"the {maximum.likelihood.estimator}", conversion)
        return model
    if conversion.variance is not None:
        _check_variance(model, theirs, conversion.variance[rows])
    root_weights = _root_weights(model)
    with np.errstate(all="ignore"):
        if model._source.penalised:  # Its estimates must give its means, with our columns.
            estimator, design = "a penalised", design_of(model).values
            assert model._metadata.params is not None
            means = _family(model).mean(design @ model._metadata.params + model._fit.offset)
            distance = _norm(root_weights * (theirs - means))
        elif conversion.other_estimator:
            estimator = "a"
            distance = _norm(root_weights * (theirs - _nearest_mean(model, theirs)))
        elif model._fit.outcome and model._metadata.dependence.random:
            estimator = "the maximum-likelihood"
            distance = _norm(root_weights * (theirs - _nearest_mean(model, theirs)))
            if not _mixed_distance(model, theirs) <= _MIXED_TOLERANCE:
                distance = np.inf
        elif model._metadata.dependence.differences:
            estimator = "the first-difference"
            distance = _norm(excess_residuals(model, model.response - theirs))
        elif conversion.cross_products or model._metadata.dependence.random:
            estimator = f"the {'GEE' if model._fit.outcome else 'generalised least-squares'}"
            distance = _remaining_step(conversion, theirs, rows)
        else:
            estimator = f"the {'maximum-likelihood' if model._fit.outcome else 'least-squares'}"
            estimator = "the two-stage least-squares" if model._fit.first_stage else estimator
            distance = _norm(root_weights * (theirs - model.fitted))
    allowed = conversion.tolerance * _norm(root_weights * model.residuals)
    if not distance <= allowed + 1e-10 * _norm(root_weights * model.fitted):
        if _norm(model.residuals) <= 1e-12 * _norm(model.fitted):
            check_testable(model._fit)  # No fit can match a perfect one, which is the true cause.
        raise _other_model(estimator, conversion)
    return model


def _other_model(estimator: str, conversion: Conversion) -> ValueError:
    return ValueError(
        f"This fit is not {estimator} fit of its formula to its data, so the test would be of "
        "another model. It may be regularised or constrained, or have stopped before it "
        "converged, or have lost a badly scaled column; or the fit, its data or a function "
        f"that it calls may have changed since. {conversion.remedy}"
    )


def _norm(values: Array) -> float:
    return float(np.hypot.reduce(values))  # Squaring could overflow.


def _family(model: Model) -> Family:
    outcome = model._fit.outcome
    return outcome.family if outcome else Family.named("gaussian")


def _root_weights(model: Model) -> Array:
    """Return the factors that give the residuals equal variances."""
    variance = _family(model).variance(model.fitted)
    weights = (model._fit.outcome or model._fit).weights
    return np.sqrt(weights / variance.clip(1e-8 * variance.max()))


def _check_variance(model: Model, fitted: Array, variance: Array) -> None:
    """Compare the variance functions themselves, because the estimates hardly depend on them."""
    family = _family(model)
    ours = family.variance(fitted)
    ordinary = ours > 1e-8 * ours.max()  # Libraries keep a variance from zero in different ways.
    ratios = variance[ordinary] / ours[ordinary]
    if ratios.size and not np.ptp(ratios) <= 1e-6 * ratios.max():
        raise ValueError(
            f"The variance function of this fit is not that of its family ({family.description}), "
            "so the test would be of another model. Fit it with a family whose own variance "
            "function is the one that you want."
        )


def _nearest_mean(model: Model, mean: Array) -> Array:
    """Return the fit of our model to `mean`. It is `mean` itself if the model can have it."""
    fit = model._fit
    if not fit.mean.linear:
        return fit.mean.refit(mean[None], fit.weights, fit.params, 1e-8).fitted[0]
    link, root = _family(model).link, np.sqrt(fit.weights)
    index = link.index(mean)
    rest = root * (index - fit.offset)
    if fit.effects:
        rest = fit.effects.remove(rest)
    columns = regressors_of(fit) if fit.first_stage else fit.basis
    return link.mean(index - project_out(rest, columns, fit.basis) / root)


def _remaining_step(conversion: Conversion, theirs: Array, rows: Indices) -> float:
    """Return the length of a scoring step from the library's estimates, under its correlation.

    The design, the offset, the family and the weights are ours, so the step is zero only if the
    library's estimates solve our model's estimating equations.
    """
    model = conversion.model
    fit, family = model._fit, _family(model)
    root = np.sqrt((fit.outcome or fit).weights / family.variance(theirs).clip(1e-300))
    slopes = root * family.link.slope(family.link.index(theirs)) / np.sqrt(fit.weights)
    columns = np.column_stack([slopes[:, None] * fit.basis, root * (model.response - theirs)])
    columns[~np.isfinite(columns)] = 0  # A mean at the end of its range carries no information.
    if conversion.cross_products:
        # The library has each repeated row once, and has the rows that we left out.
        in_its_rows = np.zeros((len(conversion.fitted), columns.shape[1]))
        np.add.at(in_its_rows, rows, columns / np.sqrt(np.bincount(rows)[rows, None]))
        products = conversion.cross_products(in_its_rows)
    else:
        terms = model._metadata.dependence.random_terms
        whitened = Whitening(PenalisedColumns.of_groups(terms)) @ columns
        products = whitened.T @ whitened
    if not np.isfinite(products).all():
        return np.inf
    step = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
    outside = root * (theirs - _nearest_mean(model, theirs))
    return _norm(columns[:, :-1] @ step) + _norm(np.nan_to_num(outside))


def _mixed_distance(model: Model, theirs: Array) -> float:
    """Compare a generalized mixed model's fixed part with ours, in standard errors."""
    likelihood = mixed_likelihood(model._fit, model._metadata.dependence.random_terms)
    return excess_distance(likelihood, likelihood.family.link.index(theirs) - likelihood.offset)


def _check_sparse(
    model: LassoModel, fitted: Array, penalty: PenaltyGradient | None, tolerance: float
) -> None:
    """Check that a penalised fit could have come from these data, without weights.

    On its own data it has no larger loss than the mean of the response has, and the residuals of a
    linear fit sum to zero. If its penalty is known, it must also balance the residuals.
    """
    family, response = _family(model), model.response
    with np.errstate(all="ignore"):
        constant = np.full(len(response), response.mean())
        excess_loss = np.mean(family.loss(response, fitted) - family.loss(response, constant))
    if family.is_least_squares:
        rounding = 1e-6 * response.var()
        matches = bool(excess_loss <= rounding and np.mean(response - fitted) ** 2 <= rounding)
    else:
        # Some solvers penalise the intercept, so a fit with no slopes may be worse than the mean.
        matches = bool(excess_loss <= 0.02 or not model.params[1:].any())
    if matches and penalty is not None:
        active = np.flatnonzero(np.isfinite(penalty.slopes[1:]))
        columns = model._wide.select(active).with_intercept().values
        columns -= penalty.centres[[0, *(active + 1)]]
        imbalance = (response - fitted) @ columns - penalty.slopes[[0, *(active + 1)]]
        # A column's imbalance is the length of the step that its coefficient alone would take.
        scales = np.sqrt(family.variance(fitted) @ columns**2 * len(response))
        matches = not np.any(np.abs(imbalance) > tolerance * scales)
    if not matches:
        raise ValueError(
            "The fit does not match `data`. Give the X and y that it was fitted to, in the same "
            "order. A sparse fit with weights cannot be tested, nor one that is far from "
            "converged; `lasso_model` needs no fit."
        )
