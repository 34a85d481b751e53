"""The option `weight_type` beside a `Model`, and the meaning of weights that nothing explains."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.inputs._model import Model, with_reading
from pywrtest.inputs.checks._request import Request, needs_inverse_variances
from pywrtest.inputs.fitting._columns import refit_rows
from pywrtest.inputs.fitting._weights import (
    TOO_MANY_ROWS_REMEDY,
    Weights,
    no_weights_error,
    repeats_of,
)
from pywrtest.models._fit import Fit
from pywrtest.models.dependence._structure import Dependence

# What twice the log likelihood must gain before weights lose their usual meaning, which has the
# prior odds of 20 to 1.
_COST_OF_SAMPLING = 2 * np.log(20)


def with_weight_type(model: Model, weight_type: str) -> Model:
    """Return the model with its weights read as `weight_type` says."""
    source, fit = model._source, model._fit
    reading = source.weights
    differences = model._metadata.dependence.differences
    if differences and differences.weights is not None:
        if weight_type != "precision":
            raise ValueError(
                "A fit in first differences takes its weights as inverse variances. Leave "
                "`weight_type` out, or test the fit in levels with a fixed effect for each unit."
            )
        return model
    if reading.kind == weight_type and reading.has_weights:
        return with_reading(model, note="")
    rows = np.arange(model.nobs)
    values, trials, frequencies = reading.given
    if reading.has_weights:  # Start again from the rows as they were given.
        used = rows if source.used is None else source.used
        rows = np.sort(np.unique(used, return_index=True)[1])
        values, trials, frequencies = (
            None if part is None else part[used[rows]] for part in reading.given
        )
    else:  # A nonlinear model, or one that an earlier version stored, has only those of its fit.
        values = (fit.outcome or fit).weights
        if trials is not None or np.all(values == 1):
            raise no_weights_error()
    if fit.mean.linear or fit.maximum:
        return refit_rows(model, rows, Weights(values, trials, frequencies, weight_type))
    if weight_type == "frequency":
        rows = rows.repeat(repeats_of(fit.weights, fit.rank + len(fit.covariates.names)))
        model = refit_rows(replace(model, _fit=replace(fit, weights=np.ones(fit.nobs))), rows)
    return with_reading(model, kind=weight_type)


def settle_weights(model: Model, dependence: Dependence, request: Request) -> Model:
    """Decide between inverse variances and sampling weights, if nothing has said which they are.

    The decision stays with the model, so that every model that is derived from it shares it.
    """
    reading = model._source.weights
    if reading.kind == "sampling" and reading.note and dependence.times:
        # Only the data said so, and a filter needs weights that divide the variance.
        return with_reading(model, kind="precision", note="")
    if reading.kind is not None:
        return model
    models_variance = request.target == "variance" or request.variance is not None
    if models_variance or dependence.random or _are_inverse_variances(model._fit):
        return with_reading(model, kind="precision")
    if restriction := needs_inverse_variances(dependence, request):
        note = (
            f"{restriction} takes the weights as inverse variances, but the residuals do not "
            "shrink with them as they then would, so the p-value may be too small. Use "
            '`spec_test` with `weight_type="sampling"`, or give `weight_type="precision"` to '
            "confirm them."
        )
        return with_reading(model, kind="precision", note=note)
    note = (
        "The weights are taken as sampling weights, because the residuals do not shrink with them "
        'as they would for inverse variances. Give `weight_type="sampling"` to confirm that, or '
        '"precision" or "frequency" if they are meant so.'
    )
    note = "" if reading.is_robust else note
    return with_reading(model, kind="sampling", note=note)


@contextmanager
def explaining_memory_errors(model: Model) -> Iterator[None]:
    """Name the repeated rows, if they are why a test runs out of memory."""
    try:
        yield
    except MemoryError:
        if model._source.distinct == model.nobs:
            raise
        raise ValueError(
            f"As counts, the weights stand for {model.nobs:,} repeated rows, which are too many "
            f"for the memory at hand. {TOO_MANY_ROWS_REMEDY}"
        ) from None


def _are_inverse_variances(fit: Fit) -> bool:
    """Compare the likelihoods of variances that fall with the weights, and with their roots.

    The roots lie halfway to equal variances. Weights such as populations often do too, and they
    already let a few imprecise rows rule the fit.
    """
    weights = (fit.outcome or fit).weights
    if weights.min() == weights.max():
        return True
    leverage = squared_norms(fit.basis) + (fit.effects.leverage if fit.effects else 0)
    rows = leverage < 1 - 1e-9
    scores = (np.sqrt(fit.weights) * fit.residuals)[rows]
    # A mistyped response is wild with or without its weight, and must not decide what they mean.
    scores *= np.maximum(_share_within_limit(scores), _share_within_limit(fit.residuals[rows]))
    squares = (scores / np.abs(scores).max()) ** 2 / (1 - leverage[rows])
    logs = np.log(weights[rows])
    halfway = squares * np.exp((logs.mean() - logs) / 2)
    gain = len(squares) * np.log(squares.mean() / halfway.mean())
    # Heavy tails make the normal likelihood vary more than it should, by this factor.
    tails = max(min(part.var() / part.mean() ** 2 for part in (squares, halfway)) / 2, 1)
    return bool(gain / tails <= _COST_OF_SAMPLING)


def _share_within_limit(values: Array) -> Array:
    """Return the share of each value that lies within three times the 95% point of their sizes."""
    sizes = np.abs(values)
    limit = 3 * np.quantile(sizes, 0.95)
    return np.asarray(limit / np.maximum(sizes, limit)) if limit else np.ones(len(sizes))
