"""Refuse fits that leave nothing to test, and warn of those whose p-values are rough."""

import numpy as np

from pywrtest._checks import NothingToTest, warn
from pywrtest._types import Array
from pywrtest.inputs.tables._responses import count_events, describe_events
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit, Outcome
from pywrtest.models.glm._bias import incidental_bias
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.least_squares._fitted import FittedScores

MIN_ROWS = 10
MIN_RESIDUAL_DF = 5
EVENTS_PER_PARAMETER = 2
# At these values of `incidental_bias`, the size of the test is about 0.07 and 0.15.
_TOLERABLE_BIAS, _INTOLERABLE_BIAS = 0.7, 3.0
_MAX_PATTERNS = 200
# Counts whose total rests on so few rows in effect, with this dispersion, hide a departure.
_FEW_ROWS, _WILD_DISPERSION = 8, 100


def check_testable(fit: Fit, suits_binary: bool = False) -> None:
    """Refuse a fit that leaves nothing to test, and warn of a response that does not suit."""
    n, rank = fit.nobs, fit.n_parameters
    if n <= rank:
        raise ValueError(
            f"The model is saturated: {n} rows are too few for its "
            f"{len(fit.params) + rank - fit.rank} parameters, and it fits them all. "
            "Use more rows or fewer terms; or, if few of the columns matter, `lasso_model`."
        )
    if n < max(MIN_ROWS, rank + MIN_RESIDUAL_DF):
        message = (
            f"Too few rows: {n} for {rank} parameters. A test needs at least {MIN_ROWS} rows, "
            f"and {MIN_RESIDUAL_DF} more rows than parameters."
        )
        if n >= MIN_ROWS:
            message += " If few of the columns matter, use `lasso_model`."
        raise ValueError(message)
    root = np.sqrt(fit.weights)
    noise = np.abs(root * fit.residuals).max()
    size = np.abs(root * fit.response).max()
    if noise <= 1e-12 * size:
        raise NothingToTest(
            "The model is a perfect fit: its residuals are rounding error, so there is nothing "
            "to test. Check that the response is not constant or computed from the covariates."
        )
    if not 1e-140 < noise < 1e140:
        raise ValueError("The response is too large or too small to square; change its units.")
    if (
        fit.outcome is None
        and not (fit.first_stage or suits_binary)
        and _is_nearly_binary(fit.response)
    ):
        warn(
            "The response is binary or nearly so, and these tests do not suit it: they suppose "
            'continuous errors. Use `spec_test` with `family="binomial"`, or on a logistic fit.'
        )


def _is_nearly_binary(response: Array) -> bool:
    """Say whether two values fill nine tenths of the rows."""
    ordered = np.sort(response)
    least = int(0.45 * len(response))
    if not (ordered[least - 1 :] == ordered[: len(ordered) - least + 1]).any():
        return False  # No value fills 45% of the rows, so no two fill 90%.
    counts = np.sort(np.unique(ordered, return_counts=True)[1])
    return bool(counts[-2:].sum() >= 0.9 * len(response))


def check_has_covariates(covariates: Columns, fit: Fit) -> None:
    """Refuse a search that has no variable to look in."""
    if covariates.names:
        return
    remedy = "Name the variables to look at in `covariates`"
    outcome = fit.outcome
    if outcome and not (outcome.family.free or outcome.family.estimates_alpha or outcome.is_binary):
        remedy += ', or test for overdispersion with `target="variance"`'
    raise NothingToTest(f"There is nothing to test: no covariate varies. {remedy}.")


def check_not_saturated(
    covariates: Array, model: ScoreModel, not_searched: tuple[str, ...] = ()
) -> None:
    """Refuse a model that spans every function of the covariates, and say what else it claims."""
    most = model.basis.shape[1] + (min(model.effects.rank, _MAX_PATTERNS) if model.effects else 0)
    # The first few rows usually have more distinct patterns than the model could span.
    for rows in (covariates[: 4 * most + 20], covariates):
        if len(set(rows[:, 0].tolist())) > most:
            return
        patterns, codes = np.unique(rows, axis=0, return_inverse=True)
        if len(patterns) > most:
            return
    indicators = ((codes.ravel() == code).astype(float) for code in range(len(patterns)))
    if all(model.spans(indicator, add_intercept=False) for indicator in indicators):
        if model.regressors is not None:
            raise NothingToTest(
                f"There is nothing to test: the instruments and the exogenous covariates take only "
                f"{len(patterns)} distinct values together, and the fit makes the mean residual "
                "zero at each. Name other exogenous variables in `covariates`."
            )
        raise NothingToTest(
            f"The model of the {model.subject or model.target} is saturated: it has a free value "
            f"for each of the {len(patterns)} distinct rows of covariates, so there is nothing to "
            "test. Name other variables in `covariates`."
            + "".join(f" The search leaves out {phrase}." for phrase in not_searched)
        )


def check_weighted_counts(outcome: Outcome | None) -> tuple[str, ...]:
    """Return a warning for a test of the variance, if counts have weights as if they were rates."""
    if outcome is None or outcome.family.name not in ("poisson", "negative_binomial"):
        return ()
    if outcome.family.free or np.all(outcome.weights == 1) or np.any(outcome.response % 1):
        return ()
    return (
        "The test takes each response as a rate, and its weight as the exposure. But the responses "
        "are whole numbers. If they are counts, a right model can be rejected: put any exposure in "
        "an offset, and repeat each row whose weight is a number of identical rows.",
    )


def check_estimates(model: FittedScores, is_mixed: bool = False) -> tuple[str, ...]:
    """Return warnings for a generalized linear model whose estimates are poor, or refuse it."""
    fit, outcome = model.null.fit, model.null.fit.outcome
    if outcome is None:
        return ()
    notes = []
    events = count_events(outcome.response, outcome.family)
    if events < min(EVENTS_PER_PARAMETER * fit.rank, model.n):
        notes.append(
            f"There are few events for the model: {describe_events(events, outcome.family)}, for "
            f"{fit.rank} parameters. The p-value is only a rough guide; use fewer terms."
        )
    if not is_mixed and _is_ruled_by_few_counts(outcome):
        notes.append(
            "A few huge counts rule this fit, and the others lie far from it, so the test can miss "
            'even a large departure. Use `family="negative_binomial"`, which weighs them less.'
        )
    bias = incidental_bias(model, outcome) if model.effects else 0
    cause = (
        "The levels of the fixed effects have too few rows for this family: their estimates bias "
        "the others, and {}. Give the levels in `cluster`, without their effects."
    )
    if bias > _INTOLERABLE_BIAS:
        raise ValueError(cause.format("a true model would be rejected"))
    if bias > _TOLERABLE_BIAS:
        notes.append(cause.format("the p-value may be too small"))
    return tuple(notes)


def _is_ruled_by_few_counts(outcome: Outcome) -> bool:
    if outcome.family.name != "poisson":
        return False
    counts = outcome.weights * outcome.response / np.mean(outcome.weights)
    dispersion = np.mean(outcome.weights * (outcome.response - outcome.mean) ** 2 / outcome.mean)
    is_concentrated = counts.sum() ** 2 < min(_FEW_ROWS, len(counts) / 10) * (counts @ counts)
    return bool(is_concentrated and dispersion > _WILD_DISPERSION * np.mean(outcome.weights))
