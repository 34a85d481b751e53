"""Times of any type, as numbers in which equal periods are equal steps."""

from contextlib import suppress

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.inputs.tables._labels import Labels
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import MIN_CLUSTERS, Dependence


def as_times(labels: Labels) -> Array:
    values = labels.values
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = pd.Series(values.cat.categories)
        if values.cat.ordered and is_factor(categories):
            return values.cat.codes.to_numpy(dtype=float)
        return as_times(Labels(labels.name, categories.iloc[values.cat.codes]))
    if values.dtype.kind == "O" and not isinstance(values.dtype, pd.PeriodDtype):
        values = _parsed(pd.Series(values.to_numpy(dtype=object)).infer_objects(), labels.name)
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
        raise ValueError(f"The time {labels.name} has infinite values. Drop or mend those rows.")
    return _unpacked(times)


def _parsed(values: pd.Series, name: str) -> pd.Series:
    """Text is read only where it cannot be misread: 01/02/2024 could be either of two days."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.PeriodDtype):
        return values
    with suppress(ValueError, TypeError):
        return pd.to_numeric(values)
    parts = values.astype(str).str.extract(r"^(\d{4})[ -]?([QqMm])(\d\d?)$")
    if parts.notna().all(axis=None):
        return parts[0].astype(int) * np.where(parts[1].str.upper() == "Q", 4, 12) + parts[
            2
        ].astype(int)
    with suppress(ValueError, TypeError):
        return pd.to_datetime(values, format="ISO8601")
    raise ValueError(
        f"The time {name} holds labels such as {values.iloc[0]!r}, whose order is not known. "
        "Convert it to numbers, dates or an ordered factor."
    )


def _calendar_steps(dates: pd.DatetimeIndex) -> Array:
    """Months, working days or seconds: a weekend is no gap in a series that never has one."""
    local = dates.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")
    months, count = local.year * 12 + local.month, dates.nunique()
    if months.nunique() == count:
        return months.to_numpy(dtype=float)
    if len(np.unique(days)) < count:
        return (dates - dates.min()).total_seconds().to_numpy(dtype=float)
    if local.dayofweek.max() < 5:
        return np.busday_count(days.min(), days).astype(float)
    return days.astype(float)


def _unpacked(times: Array) -> Array:
    """A number such as 202412 is followed by 202501, with no gap between."""
    years, months = np.divmod(times, 100)
    if np.all((years >= 1700) & (years <= 2200) & np.isin(months, np.arange(1, 13))):
        return years * 12 + months
    return times


def panel_dependence(entities: Groups, time: Labels) -> Dependence:
    """A panel's entities are its clusters. If they are too few for that, each is a series."""
    few = entities.count < MIN_CLUSTERS
    return Dependence((entities,), (time.name, as_times(time)) if few else None)
