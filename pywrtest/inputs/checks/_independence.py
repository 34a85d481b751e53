"""Warn when rows that are taken as independent are plainly not."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.tables._frames import decode_arrow_dictionary
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._detection import (
    clustering_factor,
    resistant_residuals,
    serial_correlation,
)
from pywrtest.models.dependence._structure import MIN_CLUSTERS
from pywrtest.models.least_squares._fitted import FittedScores

_MAX_ROWS, _MAX_FACTORS = 50_000, 30  # that are looked at
_CONSEQUENCE = "so the p-value, which takes the rows as independent, may be far too small"

# A study makes its own data, and does not want a warning on one sample in a hundred.
checks_independence = ContextVar("checks_independence", default=True)


@contextmanager
def independence_unchecked() -> Iterator[None]:
    """Switch the check off within a `with` block."""
    token = checks_independence.set(False)
    try:
        yield
    finally:
        checks_independence.reset(token)


def check_independence(
    model: Model, mean: FittedScores, covariates: Columns, request: Request
) -> tuple[str, ...]:
    """Return a warning if the rows are clearly dependent.

    Only `spec_test` of the mean can allow for that, and the remedy says so for any other test.
    """
    has_repeated_rows = model._source.distinct < model.nobs
    if has_repeated_rows or not checks_independence.get():
        return ()
    own = model._fit.covariates
    if covariates is not own:  # A curve in either could pass for dependence.
        values = np.hstack([own.values[:_MAX_ROWS], covariates.values[:_MAX_ROWS]])
        covariates = Columns(values, own.names + covariates.names, own.factors + covariates.factors)
    factors = [
        (groups, numbers)
        for groups, numbers in _possible_clusters(model, covariates)
        if groups.name not in covariates.factors
    ]
    residuals = resistant_residuals(mean)
    correlation = serial_correlation(mean, residuals, covariates)
    name = clustering_factor(mean, residuals[:_MAX_ROWS], factors, covariates.values[:_MAX_ROWS])
    where = "" if request.test == "spec_test" else " to `spec_test`"
    if name:
        message = (
            f"The residuals are alike within {name}, {_CONSEQUENCE}. If it groups the rows, give "
            f"`cluster`{where}, naming {name}; if it is a covariate that the model lacks, add it."
        )
        if correlation:
            message += " If the rows are a series, give `time`."
        return (message,)
    if request.target == "variance":  # It cannot be tested in a series.
        where = " to a `spec_test` of the mean"
    if correlation:
        return (
            f"Neighbouring residuals are correlated ({correlation:.2f}), {_CONSEQUENCE}. Give "
            f"`time`{where} if the rows are a series, or `cluster` if they come in groups.",
        )
    return ()


def _possible_clusters(model: Model, covariates: Columns) -> list[tuple[Groups, Array | None]]:
    """Find the columns of the data that could label clusters, with the values of numeric ones."""
    frame, used = model._source.data, model._source.used
    if frame is None:
        return []
    rows = (np.arange(model.nobs) if used is None else used)[:_MAX_ROWS]
    in_model = " ".join([*covariates.names, *model.names, model._source.response_name or ""])
    index_levels = [
        (name, frame.index.get_level_values(name).to_series())
        for name in frame.index.names
        if name is not None
    ]
    found: list[tuple[Groups, Array | None]] = []
    for name, column in [*index_levels, *frame.items()]:
        if len(found) == _MAX_FACTORS:
            break
        is_numeric = column.dtype.kind in "iuf"
        if is_numeric and re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", in_model):
            continue  # A number that the model uses is not a label.
        column = column.iloc[rows]
        numbers = column.to_numpy(dtype=float, na_value=np.nan) if is_numeric else None
        if numbers is not None and not (np.isfinite(numbers).all() and np.all(numbers % 1 == 0)):
            continue
        with suppress(TypeError):  # Some values cannot be hashed.
            codes, distinct = pd.factorize(decode_arrow_dictionary(column), sort=is_numeric)
            # A number that fills many rows with one value is a measurement, and not a label.
            is_heaped = is_numeric and np.bincount(codes + 1).max() > 0.25 * len(rows)
            if MIN_CLUSTERS <= len(distinct) <= 0.7 * len(rows) and not is_heaped:
                own_groups = len(distinct) + np.arange(len(rows))  # for rows with no label
                groups = Groups.of(str(name), np.where(codes < 0, own_groups, codes))
                found.append((groups, numbers))
    return found
