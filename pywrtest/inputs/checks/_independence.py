"""What the guard is shown of the user's data, and what it says when the rows seem dependent."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.tables._frames import plain_labels
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._detection import clustering_factor, serial_correlation
from pywrtest.models.dependence._structure import MIN_CLUSTERS
from pywrtest.models.least_squares._null import NullModel

_GUARDED_ROWS, _GUARDED_FACTORS = 50_000, 30


# A study makes its own data, and wants no warning on one sample in a hundred.
guarding = ContextVar("guarding", default=True)


@contextmanager
def unguarded() -> Iterator[None]:
    token = guarding.set(False)
    try:
        yield
    finally:
        guarding.reset(token)


def check_independence(
    model: Model, null: NullModel, covariates: Columns, *, redirect: bool
) -> tuple[str, ...]:
    """A warning if the rows are clearly not independent. Only `spec_test` can allow for that."""
    if not guarding.get() or model._source.distinct < model.nobs:  # or rows are repeated
        return ()
    where, consequence = (
        " to `spec_test`" * redirect,
        "so the p-value, which takes the rows as independent, may be far too small",
    )
    if covariates is not (own := model._fit.covariates):  # a bend in either could mislead
        values = np.hstack([own.values[:_GUARDED_ROWS], covariates.values[:_GUARDED_ROWS]])
        covariates = Columns(values, own.names + covariates.names, own.factors + covariates.factors)
    residuals, values = null.residuals[:_GUARDED_ROWS], covariates.values[:_GUARDED_ROWS]
    factors = [
        item
        for item in _factors_at_hand(model, covariates)
        if item[0].name not in covariates.factors
    ]
    correlation = serial_correlation(null, covariates)
    if name := clustering_factor(residuals, factors, values):
        series = " If the rows are a series, give `time`." * bool(correlation)
        return (
            f"The residuals are alike within {name}, {consequence}. If it groups the rows, give "
            f"`cluster`{where}, naming {name}; if it is a covariate that the model lacks, add it."
            + series,
        )
    if correlation:
        return (
            f"Neighbouring residuals are correlated ({correlation:.2f}), {consequence}. Give "
            f"`time`{where} if the rows are a series, or `cluster` if they come in groups.",
        )
    return ()


def _factors_at_hand(model: Model, covariates: Columns) -> list[tuple[Groups, Array | None]]:
    """Columns that could label clusters. A number that the model uses is not one."""
    frame, used = model._source.data, model._source.used
    if frame is None:
        return []
    rows = (np.arange(model.nobs) if used is None else used)[:_GUARDED_ROWS]
    in_model = " ".join([*covariates.names, *model.names, model._source.response_name or ""])
    levels = [name for name in frame.index.names if name is not None]
    found: list[tuple[Groups, Array | None]] = []
    for name, column in [
        *((name, frame.index.get_level_values(name).to_series()) for name in levels),
        *frame.items(),
    ]:
        numeric = column.dtype.kind in "iuf"
        if len(found) == _GUARDED_FACTORS or (
            numeric and re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", in_model)
        ):
            continue
        column = column.iloc[rows]
        numbers = column.to_numpy(dtype=float, na_value=np.nan) if numeric else None
        if numbers is not None and not (np.isfinite(numbers).all() and np.all(numbers % 1 == 0)):
            continue
        with suppress(TypeError):  # labels that cannot be hashed
            codes, distinct = pd.factorize(plain_labels(column), sort=numeric)
            # A number that fills many rows with one value is a measurement, not a label.
            heaped = numeric and np.bincount(codes + 1).max() > 0.25 * len(rows)
            if MIN_CLUSTERS <= len(distinct) <= 0.7 * len(rows) and not heaped:
                alone = len(distinct) + np.arange(len(rows))
                found.append((Groups.of(str(name), np.where(codes < 0, alone, codes)), numbers))
    return found
