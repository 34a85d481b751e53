"""Dates and durations as covariates, which are searched as numbers of days."""

import pandas as pd

_DATES = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")


def is_date(column: pd.Series) -> bool:
    """Return whether a column holds dates, periods or durations, in any of their types."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "mM"
    return pd.api.types.infer_dtype(column, skipna=True) in _DATES + _DURATIONS


def calendar_dates(table: pd.DataFrame) -> tuple[str, ...]:
    """Name the columns that hold dates or periods, and not durations."""
    return tuple(str(name) for name, one in table.items() if is_date(one) and not _is_duration(one))


def _is_duration(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or pd.api.types.infer_dtype(column, skipna=True) in _DURATIONS


def as_days(column: pd.Series) -> pd.Series:
    """Convert durations to days, and dates to the days since 1 January 1970, as R counts them."""
    if _is_duration(column):
        return pd.to_timedelta(column) / pd.Timedelta(days=1)
    if pd.api.types.infer_dtype(column, skipna=True) == "period":
        column = column.infer_objects().dt.to_timestamp()
    since = pd.to_datetime(column, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    return since / pd.Timedelta(days=1)


def days_code(code: str, column: pd.Series) -> str:
    """Return the Python code of `as_days`, for a formula in which the column is called `code`."""
    if isinstance(column.dtype, pd.PeriodDtype):
        code += ".dt.to_timestamp()"
    unit = "timedelta64[s]" if _is_duration(column) else "datetime64[s]"
    return f"I(np.asarray({code}, '{unit}').astype(float) / 86400)"


def with_dates_as_days(table: pd.DataFrame | pd.Series) -> pd.DataFrame | pd.Series:
    """Return a table or a column with its dates and durations as numbers of days."""
    if isinstance(table, pd.Series):
        return as_days(table) if is_date(table) else table
    table = table.copy(deep=False)
    for j, (_, column) in enumerate(table.items()):
        if is_date(column):
            table.isetitem(j, as_days(column))
    return table
