"""Writing the time that a treatment has been on as a term of a formula, in Python or in R."""

import json
import re
from collections.abc import Callable, Container
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Mask
from pywrtest.inputs._model import Source
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.tables._periods import Ordering

_SINCE_ADOPTION = {
    "Python": "I(({t} + 1 - {t}.where({on} == 1).groupby({unit}).transform('min'))"
    ".clip(0).fillna(0))",
    # fixest would take an unquoted min for a variable.
    # pmin() turns NA into Inf, so that one missing value does not spread to its whole unit.
    "R": "pmax({t} + 1 - ave(pmin(ifelse({on} == 1, {t}, NA), Inf, na.rm = TRUE), {unit}, "
    'FUN = "min"), 0)',
}
_PERIOD_NUMBER = {"Python": "{}.rank(method='dense')", "R": "as.integer(factor({}))"}
_AS_FACTOR = re.compile(r"(?:C|factor|as\.factor)\(\s*`?([^`(),]*)`?\s*(?:,.*)?\)")


class ClockWriter:
    """It writes the clocks of a panel. Its `units` and its `time` may have several variables."""

    def __init__(self, source: Source, units: tuple[str, ...], time: tuple[Ordering, ...]) -> None:
        self.source = source
        self.language = source.language
        self.units = units
        self.time = time
        self._column = ""  # the code of any column of the data, through which to reach their index

    def indicator(
        self,
        components: list[str],
        is_on: Mask,
        column_of: Callable[[str], pd.Series | None],
        variables: Container[str],
    ) -> str:
        """Return code whose value is 1 or true where the product of the `components` is on."""
        codes = []
        for component in components:
            coded = _AS_FACTOR.fullmatch(component)
            name = coded[1] if coded and component not in variables else component
            column = column_of(name) if name in variables else None
            is_code = column is None and "(" in name
            code = name if is_code else quote_name(name, self.language)
            self._column = code
            if column is not None:
                level = column[is_on].iloc[0]
                if column.dtype.kind not in "biuf" or not column.isin((0, 1)).all() or not level:
                    code = f"({code} == {self._literal(level)})"
            codes.append(code)
        return codes[0] if len(codes) == 1 else f"({' * '.join(codes)})"

    def calendar(self, indicator: str, start: float) -> str:
        """Return the number of periods since the period `start`, in the treated rows."""
        period, origin = self._period()
        origin += start
        sign = "-" if origin >= 0 else "+"
        return f"I({indicator} * ({period} {sign} {abs(origin):.15g}))"

    def since_adoption(self, indicator: str) -> str:
        unit = ", ".join(map(self._variable, self.units))
        if len(self.units) > 1 and self.language == "Python":
            unit = f"[{unit}]"
        return _SINCE_ADOPTION[self.language].format(t=self._period()[0], on=indicator, unit=unit)

    def _period(self) -> tuple[str, float]:
        """Return code that counts the periods, and by how much it exceeds `period_numbers`."""
        code, origin = self._count(self.time[0])
        for part in self.time[1:]:
            size, (inner, inner_origin) = part.numbers.max(), self._count(part)
            code, origin = f"({size:.15g} * {code} + {inner})", size * (origin + 1) + inner_origin
        return code, origin

    def _count(self, part: Ordering) -> tuple[str, float]:
        code, values = self._variable(part.labels.name), part.labels.values
        if part.listed and self.language == "R":
            return f"match({code}, c({', '.join(map(self._literal, part.listed))}))", 0
        if part.listed:
            places = {label: k + 1 for k, label in enumerate(part.listed)}
            return f"{code}.astype('str').map({places!r})", 0
        if values.dtype.kind in "if":
            origins = values.to_numpy(dtype=float) - part.numbers
            if not np.ptp(origins):  # Consecutive numbers, such as years, are written as they are.
                return code, float(origins[0])
        return _PERIOD_NUMBER[self.language].format(code), 0

    def _variable(self, name: str) -> str:
        """A formula from linearmodels, which has no bar, cannot name a level of the index."""
        data, formula = self.source.data, self.source.formula or ""
        if data is not None and name in data.index.names and "|" not in formula:
            return f"{self._column}.index.to_frame().iloc[:, {data.index.names.index(name)}]"
        return quote_name(name, self.language)

    def _literal(self, level: Any) -> str:
        if isinstance(level, bool | np.bool_):
            return str(int(level))
        if isinstance(level, int | float | np.number):
            return f"{level:.15g}"
        text = str(level)
        return json.dumps(text, ensure_ascii=False) if self.language == "R" else repr(text)
