"""The variables whose effects are reported, and the values at which each is compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs.predictor._curves import has_two_values
from pywrtest.inputs.tables._frames import is_factor


@dataclass(eq=False)
class Numeric:
    """A number, whose effect is a derivative."""

    name: str
    values: Array

    def steps(self) -> Array:
        """Return how far each row is moved to either side, for a central difference.

        The step is smaller near the least value, where a logarithm bends fastest.
        """
        x = self.values
        distance = x - x.min()
        spread = distance.mean()
        gap = distance.min(where=distance > 0, initial=spread)
        return 1e-6 * (distance + gap).clip(1e-6 * spread, spread) + 1e-10 * np.abs(x)


@dataclass(eq=False)
class Discrete:
    """A factor or a 0/1 variable, whose effects are contrasts with its `reference` level.

    Attributes
    ----------
    values
        What the variable is in the code of a term.
    codes, levels
        The number of each row's level, and the names of the levels.
    labels
        The names of the contrasts, if they are not made from those of the levels.
    made_from
        If it is a term such as cut(x), the variables in it that the model has in no other form.
    """

    name: str
    values: Any
    codes: Indices
    levels: tuple[str, ...]
    reference: int = 0
    labels: tuple[str, ...] = ()
    made_from: frozenset[str] = frozenset()

    @cached_property
    def examples(self) -> Indices:
        """A row in each level."""
        rows = np.empty(len(self.levels), dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def label(self, level: int) -> str:
        if self.labels:
            return self.labels[level]
        return f"{self.name}: {self.levels[level]} vs {self.levels[self.reference]}"

    def determines(self, values: Array | Indices) -> bool:
        """Say whether `values` are constant within each level."""
        own = values[self.examples]
        tolerance = 1e-9 * np.ptp(own)
        return all(
            np.abs(own[self.codes[rows]] - values[rows]).max() <= tolerance
            for rows in (slice(64), slice(None))
        )


Variable = Numeric | Discrete


def as_variable(name: str, column: pd.Series | Array, as_factor: bool = False) -> Variable:
    """Make a variable of a column. A number is discrete if it is all zeros and ones."""
    has_labels = isinstance(column, pd.Series) and is_factor(column)
    values = np.asarray(column, dtype=object if has_labels else float)
    if has_labels or as_factor:
        codes, levels = pd.factorize(column, sort=True)
        names = tuple(
            f"{level:.12g}" if isinstance(level, float) else str(level) for level in levels
        )
        return Discrete(name, values, codes, names)
    if has_two_values(values) and (values.min(), values.max()) == (0, 1):
        return Discrete(name, values, values.astype(np.intp), ("0", "1"), labels=("", name))
    return Numeric(name, values)


class Move(NamedTuple):
    """New `values` of one variable. A discrete one has the same `level` in every row."""

    variable: Variable
    values: Any
    level: int = -1

    @classmethod
    def to_level(cls, variable: Discrete, level: int) -> "Move":
        example = variable.values[variable.examples[level], None]
        return cls(variable, np.broadcast_to(example, variable.codes.shape), level)

    def readers(
        self, variables: dict[str, Variable]
    ) -> tuple[Callable[[str], Any], Callable[[str], Any]]:
        """Return the arguments of a `Curve`. Comparisons do not see the move of a number."""

        def unmoved(name: str) -> Any:
            return variables[name].values

        def moved(name: str) -> Any:
            return self.values if name == self.variable.name else unmoved(name)

        return moved, unmoved if isinstance(self.variable, Numeric) else moved


def moves_of(variable: Variable) -> Iterator[tuple[str, Move, Move]]:
    """Yield the label of each effect of a variable, with the two values that it compares."""
    if isinstance(variable, Numeric):
        steps = variable.steps()
        low, high = (Move(variable, variable.values + sign * steps) for sign in (-1, 1))
        yield variable.name, low, high
        return
    low = Move.to_level(variable, variable.reference)
    for level in range(len(variable.levels)):
        if level != variable.reference:
            yield variable.label(level), low, Move.to_level(variable, level)
