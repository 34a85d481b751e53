"""Checking the weights of a fit, and deciding what they mean before any row is repeated."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pywrtest._checks import choice
from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Source, WeightReading
from pywrtest.inputs.fitting._tables_of_counts import is_table_of_outcomes, is_table_of_values
from pywrtest.inputs.tables._columns import as_vector
from pywrtest.models.families._family import Family

WEIGHT_TYPES = ("precision", "sampling", "frequency")
MAX_REPEATED_ROWS = 5_000_000
MAX_REPEATED_VALUES = 25_000_000  # in the design matrix
TOO_MANY_ROWS_REMEDY = (
    'If they come from a survey, give `weight_type="sampling"`. Otherwise give successes and '
    "failures, or totals with an exposure."
)


class Weights(NamedTuple):
    """The weights of a fit as they were given. Each array has a value for each row, or is None.

    Attributes
    ----------
    values
        The weights that `weight_type` describes.
    trials
        The numbers of trials, if the response is successes and failures.
    frequencies
        Counts of rows. If there are no `values`, then `weight_type` describes these.
    weight_type
        What the user or the fit says that they are.
    is_robust
        Whether the fit has a robust covariance, and so does not rely on them for its variance.
    """

    values: Any = None
    trials: Any = None
    frequencies: Any = None
    weight_type: str | None = None
    is_robust: bool = False


class WeightedRows(NamedTuple):
    """The rows to fit, of which some may be repeated; their weights; and how those were read."""

    rows: Indices
    weights: Array
    reading: WeightReading


def read_weight_type(value: Any) -> str | None:
    return None if value is None else choice("weight_type", value, WEIGHT_TYPES)


def no_weights_error() -> ValueError:
    return ValueError(
        "`weight_type` says what the weights mean, and this model has none. Give `weights` beside "
        "a formula, fit the model with weights, or leave `weight_type` out."
    )


def positive_weights(weights: Any, n: int) -> tuple[Array, Indices | None]:
    """Return the positive weights and their rows. The rows are None if no weight is zero."""
    if weights is None:
        return np.ones(n), None
    values = as_vector(weights, "weights")
    if (values < 0).any() or not values.any():
        raise ValueError("`weights` must be positive, or zero to leave a row out.")
    rows = None if values.all() else np.flatnonzero(values)
    return values[values > 0], rows


def read_weights(
    given: Weights,
    response: Array,
    family: Family | None,
    source: Source,
    patterns: Callable[[], Indices],
    width: int,
) -> WeightedRows:
    """Leave out the rows of weight zero, and repeat those whose weights are counts.

    `patterns` numbers the distinct rows of covariates, and `width` is the number of columns.
    """
    n = len(response)
    values, trials, frequencies = (
        None if part is None else as_vector(part, name)
        for part, name in zip(given, ("weights", "weights", "frequencies"), strict=False)
    )
    stated = given.weight_type
    if values is None and frequencies is not None:
        values, frequencies, stated = frequencies, None, stated or "frequency"
    if values is None and stated:
        raise no_weights_error()
    if values is None and trials is None:
        return WeightedRows(np.arange(n), np.ones(n), WeightReading())
    layout = source.spread(np.arange(n))
    parts = tuple(None if part is None else part[layout] for part in (values, trials, frequencies))
    values, trials, frequencies = (
        np.ones(n) if part is None else part for part in (values, trials, frequencies)
    )
    positive_weights(values, n)
    rows = np.flatnonzero((values > 0) & (trials > 0) & (frequencies != 0))
    values, trials, counts, response = values[rows], trials[rows], frequencies[rows], response[rows]

    is_binomial = family is not None and family.name == "binomial"
    is_binary = is_binomial and bool(np.all((response == 0) | (response == 1)))
    if stated or np.all(values == 1):
        reading = WeightReading(stated or "precision")
    elif family is not None and is_binary:
        says_sampling = given.is_robust or family.free
        reading = _read_binary(values, response, patterns()[rows], says_sampling)
    elif is_binomial and _are_whole(values * trials) and _are_whole(values * trials * response):
        reading = WeightReading("precision")  # They are the trials behind the proportions.
    elif _are_whole(values) and is_table_of_values(patterns()[rows], response):
        reading = _TABLE
    else:
        reading = WeightReading(is_robust=given.is_robust)  # The residuals will decide.

    if reading.kind == "frequency":
        counts, values = counts * values, np.ones(len(rows))
    if is_binary and reading.kind != "sampling" and _are_whole(trials):
        counts, trials = counts * trials, np.ones(len(rows))  # Each trial can be drawn singly.
    if np.all(counts == 1):
        return WeightedRows(rows, values * trials, replace(reading, given=parts))
    repeats = repeats_of(counts, width)
    return WeightedRows(
        rows.repeat(repeats), (values * trials).repeat(repeats), replace(reading, given=parts)
    )


TABLE_NOTE = (
    "The weights are taken as counts of identical rows, because the data look like a table of "
    'counts. Give `weight_type="frequency"` to confirm that, or "sampling" for survey weights.'
)
_TABLE = WeightReading("frequency", TABLE_NOTE)


def _read_binary(
    weights: Array, response: Array, patterns: Indices, says_sampling: bool
) -> WeightReading:
    """The mean of a 0/1 response fixes its variance, so its weights are not inverse variances."""
    is_whole = _are_whole(weights)
    is_table = is_whole and is_table_of_outcomes(patterns, response, weights)
    if not says_sampling and is_table:
        return _TABLE
    if says_sampling and not is_table:
        return WeightReading("sampling")
    if says_sampling:
        reason = (
            "the fit has a free dispersion or a robust covariance. But the data look like a table "
            "of counts, in which the test then has little power"
        )
    elif is_whole:
        reason = "the rows look like individuals, and not like a table of counts"
    else:
        reason = "the response is 0 or 1, and they are not whole numbers"
    remedy = ', or "frequency" if each counts identical rows' if is_whole else ""
    return WeightReading(
        "sampling",
        f"The weights are taken as sampling weights, because {reason}. Give "
        f'`weight_type="sampling"` to confirm that{remedy}.',
    )


def _are_whole(values: Array) -> bool:
    return bool(np.all(np.abs(values - values.round()) <= 1e-9 * values))


def repeats_of(counts: Array, width: int) -> Indices:
    """Check frequency weights, for a model with `width` columns, and return them as integers."""
    if (counts < 0).any() or not _are_whole(counts):
        raise ValueError(
            "Frequency weights count rows, so they must be whole numbers. Give others as "
            '`weights`, with `weight_type="sampling"` if they come from a survey.'
        )
    limit = min(MAX_REPEATED_ROWS, MAX_REPEATED_VALUES // max(width, 1))
    if counts.sum() > limit:
        raise ValueError(
            f"As counts, the weights stand for {counts.sum():,.0f} repeated rows, and the limit "
            f"for this model is {limit:,}. {TOO_MANY_ROWS_REMEDY}"
        )
    return counts.round().astype(np.intp)
