"""Which variables each shape is tried in, when their combinations are too many to try them all.

The variables that explain most of the fit are kept, so an idle covariate displaces none that
matters. The result lists what was left out.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.adaptive.basis._shapes import (
    MAX_INTERACTING_LEVELS,
    MAX_NUMBERS_IN_THIRD_ORDER,
    Shape,
    third_order_by_factors,
    third_order_terms,
    varying_effects,
)
from pywrtest.adaptive.basis._variables import Number, Rows, Variable

MAX_INTERACTION_COLUMNS = 2100  # enough for all the pairs of 65 numbers
_MAX_THIRD_ORDER_COLUMNS = 300  # of the terms with a factor


class Narrowing:
    """The `variables` of a search, with their values and the fitted `index` in some `rows`."""

    def __init__(self, variables: list[Variable], rows: Rows, index: Array) -> None:
        self.clocks = [v for v in variables if isinstance(v, Number) and v.finding]
        self.variables = [v for v in variables if v not in self.clocks]
        self.numbers = [v for v in self.variables if isinstance(v, Number)]
        self.rows = rows
        self.index = index

    def variables_for(self, shape: Shape) -> list[Variable]:
        if shape.sets is varying_effects:
            return list(self.clocks)
        if shape.max_numbers:
            return self._most_influential(self.numbers, shape.max_numbers)
        if shape.sets is third_order_by_factors:
            return self._with_factors
        return self._interacting if shape.kind == "interaction" else self.variables

    def not_searched(self, shapes: Sequence[Shape]) -> tuple[str, ...]:
        """Say in words what these shapes leave out."""
        phrases = []
        if (count := len(self._interacting)) < len(self.variables):
            phrases.append(f"interactions, except among the {count} most influential covariates")
        has_third_order = any(shape.max_numbers for shape in shapes)
        if has_third_order and len(self.numbers) > MAX_NUMBERS_IN_THIRD_ORDER:
            phrases.append(
                f"third-order interactions, except among the {MAX_NUMBERS_IN_THIRD_ORDER} most "
                "influential covariates"
            )
        has_factors = len(self.numbers) < len(self.variables)
        if has_third_order and has_factors and len(self._with_factors) < len(self.variables):
            phrases.append("some third-order interactions with a factor")
        for v in self._interacting:
            if v.width > MAX_INTERACTING_LEVELS and count > 1:
                phrases.append(
                    f"interactions of {v.name}, except in its {MAX_INTERACTING_LEVELS} most "
                    "frequent levels"
                )
        return tuple(phrases)

    @cached_property
    def _interacting(self) -> list[Variable]:
        if _count_affordable(self.variables) == len(self.variables):
            return self.variables
        return self._most_influential(self.variables, _count_affordable(self._ranked))

    @cached_property
    def _with_factors(self) -> list[Variable]:
        """Those whose third-order terms with a factor are tried: each in turn, if they fit."""
        if len(self.numbers) == len(self.variables):
            return []
        chosen: list[Variable] = []
        for v in self._ranked[:MAX_NUMBERS_IN_THIRD_ORDER]:
            columns = sum(
                math.prod(min(part.width, MAX_INTERACTING_LEVELS) for part in parts)
                for parts in third_order_terms([*chosen, v])
            )
            if columns <= _MAX_THIRD_ORDER_COLUMNS:
                chosen.append(v)
        return [v for v in self.variables if v in chosen]

    def _most_influential(self, among: Sequence[Variable], count: int) -> list[Variable]:
        """Return at most `count` of some variables, in their original order."""
        if len(among) <= count:
            return list(among)
        eligible = set(among)
        chosen = set([v for v in self._ranked if v in eligible][:count])
        return [v for v in among if v in chosen]

    @cached_property
    def _ranked(self) -> list[Variable]:
        """The variables, in order of the share of the index that each explains alone."""
        centred = self.index - self.index.mean()
        total = float(squared_norms(centred)) + 1e-300

        def share(v: Variable) -> float:
            linear = self.rows.linear(v)
            explained = (linear @ centred) ** 2 / (squared_norms(linear) + 1e-300)
            return round(float(explained.sum()) / total, 9)

        return sorted(self.variables, key=share, reverse=True)


def _count_affordable(variables: Sequence[Variable]) -> int:
    """Count how many of the first variables can have all their pairs tried."""
    widths = np.minimum([v.width for v in variables], MAX_INTERACTING_LEVELS)
    columns = (widths.cumsum() ** 2 - (widths**2).cumsum()) // 2
    return int((columns <= MAX_INTERACTION_COLUMNS).sum())
