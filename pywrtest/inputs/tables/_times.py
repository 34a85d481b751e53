"""Conversion of times of any type to numbers, in which equal periods are equal steps."""

from contextlib import suppress

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.inputs.tables._labels import Labels
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import MIN_CLUSTERS, Dependence


def as_times(labels: Labels) -> Array:
    """Convert numbers, dates, periods, durations, text or an ordered factor to numeric times."""
    values = labels.values
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = pd.Series(values.cat.categories)
        if values.cat.ordered and is_factor(categories):
            return values.cat.codes.to_numpy(dtype=float)
        return as_times(Labels(labels.name, categories.iloc[values.cat.codes]))
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.PeriodDtype):
        values = _parse_text(pd.Series(values.to_numpy(dtype=object)).infer_objects(), labels.name)
    if isinstance(values.dtype, pd.PeriodDtype):
        if values.dt.freq.name != "D":
            return values.array.asi8.astype(float)
        values = values.dt.to_timestamp()
    if values.dtype.kind == "M":
        return _calendar_steps(pd.DatetimeIndex(values))
    if values.dtype.kind == "m":
        return values.dt.total_seconds().to_numpy(dtype=float)
    times = values.to_numpy(dtype=float)
    if not np.isfinite(times).all():
        raise ValueError(f"The time {labels.name} has infinite values. Drop or correct those rows.")
    return _unpack_year_months(times)


def _parse_text(values: pd.Series, name: str) -> pd.Series:
    """Parse text as numbers, as quarters or months such as 2024Q1, or as ISO 8601 dates.

    Other formats are refused, because they can be misread: 01/02/2024 could be either of two days.
    """
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    with suppress(ValueError, TypeError):
        return pd.to_numeric(values)
    parts = values.astype(str).str.extract(r"^(\d{4})[ -]?([QqMm])(\d\d?)$")
    if parts.notna().all(axis=None):
        year, unit, period = parts[0], parts[1], parts[2]
        periods_per_year = np.where(unit.str.upper() == "Q", 4, 12)
        return year.astype(int) * periods_per_year + period.astype(int)
    with suppress(ValueError, TypeError):
        return pd.to_datetime(values, format="ISO8601")
    raise ValueError(
        f"The time {name} holds labels such as {values.iloc[0]!r}, whose order is not known. "
        "Convert it to numbers, dates or an ordered factor."
    )


def _calendar_steps(dates: pd.DatetimeIndex) -> Array:
    """Count dates in months, working days, days or seconds: the longest unit that separates them.

    A weekend is not a gap in a series that never has a date at a weekend.
    """
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    months = local.year * 12 + local.month
    n_distinct = dates.nunique()
    if months.nunique() == n_distinct:
        return months.to_numpy(dtype=float)
    if len(np.unique(days)) < n_distinct:
        return (dates - dates.min()).total_seconds().to_numpy(dtype=float)
    if local.day_of_week.max() < 5:  # Monday is 0 and Friday is 4.
        return np.busday_count(days.min(), days).astype(float)
    return days.astype(float)


def _unpack_year_months(times: Array) -> Array:
    """Count in months if all the times have the form YYYYMM, so that 202501 follows 202412."""
    years, months = np.divmod(times, 100)
    if np.all((years >= 1700) & (years <= 2200) & np.isin(months, np.arange(1, 13))):
        return years * 12 + months
    return times


def panel_dependence(entities: Groups, time: Labels) -> Dependence:
    """Return the dependence of a panel, whose entities are its clusters.

    If there are too few entities to serve as clusters, each is treated as a time series.
    """
    if entities.count < MIN_CLUSTERS:
        return Dependence((entities,), times=(time.name, as_times(time)))
    return Dependence((entities,))
