"""The check that a ridge fit belongs to the data that are given with it."""

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs.adapters._same_fit import PenaltyGradient
from pywrtest.inputs.checks._testable import MIN_RESIDUAL_DF
from pywrtest.models._likelihood import working_residuals
from pywrtest.models.families._family import Family

_TOLERANCE = 1e-2  # of the norm of the residuals. The solvers stop early.


def check_ridge_shape(n: int, width: int) -> None:
    """Refuse a fit whose columns could give any response, since no form is then wrong."""
    if n < width + MIN_RESIDUAL_DF:
        raise ValueError(
            f"This ridge fit has {width:,} coefficients for {n:,} rows. Some linear model then "
            "fits almost any response, so its form cannot be tested. Use more rows; or, if few of "
            "the columns matter, `lasso_model`."
        )


def check_ridge(
    columns: Array,
    response: Array,
    fitted: Array,
    weights: Array,
    family: Family | None,
    penalty: PenaltyGradient,
    remedy: str,
) -> None:
    """Check that the derivative of the penalty balances each column's product with the scores."""
    family = family or Family.named("gaussian")
    with np.errstate(all="ignore"):
        index = family.link.index(fitted)
        residuals, information = working_residuals(family, response, weights, index)
    is_inside = np.isfinite(index)  # A mean at the end of its range has no information.
    index, residuals, information = np.where(is_inside, [index, residuals, information], 0)
    scores = residuals * information
    imbalance = scores @ columns - scores.sum() * penalty.centres[1:] - penalty.slopes[1:]
    # A column's imbalance is the length of the step that its coefficient alone would take.
    squares = np.einsum("i,ij,ij->j", information, *[columns - penalty.centres[1:]] * 2)
    allowed = _TOLERANCE**2 * (scores @ residuals) + 1e-12 * information @ index**2
    if np.any(imbalance**2 > allowed * squares):
        raise ValueError(
            "This fit is not the ridge fit to `data`, so the test would be of another model. "
            + remedy
        )
