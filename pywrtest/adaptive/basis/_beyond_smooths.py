"""Test functions that are finer than the basis of a smooth.

A spline of ten columns holds nearly all the usual test functions of its variable. Only faster waves
can show that its basis is too small.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._variables import Number, Rows, Variable

# The waves are at most this many times the columns of the smooth, and this many more than those.
_MAX_RATIO, _MAX_FURTHER = 4, 80
_MAX_COLUMNS = 240  # of all the levels of a factor together
_MAX_DIMENSIONS = 3


class Waves(NamedTuple):
    """Products of cosines of the ranks of some `numbers`, times the variable `by`.

    Each row of `orders` holds a product's frequency in each number, the slowest product first.
    """

    numbers: tuple[Number, ...]
    orders: Array
    by: Variable | None = None

    @classmethod
    def slowest(cls, numbers: Sequence[Number], count: int, by: Variable | None = None) -> "Waves":
        """Return `count` of them. With several numbers, each must vary in at least two."""
        reach = count if len(numbers) == 1 else int(2 * count ** (1 / len(numbers)))
        ranges = [range(min(reach + 1, len(v.distinct))) for v in numbers]
        orders = np.array(list(product(*ranges)))
        orders = orders[np.count_nonzero(orders, axis=1) >= min(len(numbers), 2)]
        speeds = np.linalg.norm(orders, axis=1)
        # Those of equal speed stay together, so that the order of the numbers does not matter.
        is_slow = speeds <= np.sort(speeds)[:count][-1] + 1e-9
        return cls(tuple(numbers), orders[is_slow], by)

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.numbers if self.by is None else (*self.numbers, self.by)

    def features(self, rows: Rows) -> Array:
        waves = (1 / np.linalg.norm(self.orders, axis=1)[:, None]).astype(rows.dtype)
        for v, orders in zip(self.numbers, self.orders.T, strict=True):
            cosines = rows.cosines(v, max(orders.max(), 1))
            waves = waves * np.vstack([np.ones_like(cosines[:1]), cosines])[orders]
        if self.by is None:
            return waves
        levels = rows.linear(self.by)[: max(_MAX_COLUMNS // len(waves), 1)]
        return (waves[:, None] * levels).reshape(-1, waves.shape[1])


def waves_beyond(variables: Sequence[Variable]) -> Iterator[tuple[Waves, int]]:
    """Yield the waves for the largest smooth of each set of variables, with that smooth's size."""
    named = {v.name: v for v in variables}
    sizes: dict[tuple[tuple[str, ...], str], int] = {}
    for v in variables:
        for smooth in v.smooths if isinstance(v, Number) else ():
            keys = [(smooth.variables, smooth.by)]
            if smooth.by:  # The curves of all the levels may lack the same detail.
                keys.append((smooth.variables, ""))
            for key in keys:
                sizes[key] = max(sizes.get(key, 0), smooth.size)
    for (names, by), size in sizes.items():
        numbers = [one for name in names if isinstance(one := named.get(name), Number)]
        if len(numbers) == len(names) <= _MAX_DIMENSIONS and (not by or by in named):
            count = min(_MAX_RATIO * size, size + _MAX_FURTHER)
            yield Waves.slowest(numbers, count, named.get(by)), size
