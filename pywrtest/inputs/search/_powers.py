"""Recognising a column that the user has computed as the square or the cube of another.

It is then not searched, just as the term I(x**2) is not, so that both spellings get one test.
"""

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import VariableInfo

_SAMPLED_ROWS = 300  # They rule out most pairs of columns.
_TOLERANCE = 1e-6  # Data are often stored in single precision.


def drop_powers(
    columns: Columns, variable_info: dict[str, VariableInfo]
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Leave out each number that is a multiple of the square or the cube of another."""
    values = columns.values
    numbers = np.flatnonzero([not factor for factor in columns.factors])
    powers = bases_of_powers([values[:, j] for j in numbers])
    base_of = {numbers[j]: numbers[base] for j, (base, _) in powers.items()}
    if not base_of:
        return columns, variable_info
    variable_info = dict(variable_info)
    for name in {columns.names[base] for base in base_of.values()} & set(variable_info):
        variable_info[name] = variable_info[name]._replace(has_curve=True)
    return columns.select(np.delete(np.arange(values.shape[1]), list(base_of))), variable_info


def bases_of_powers(numbers: list[Array]) -> dict[int, tuple[int, int]]:
    """Map the position of each square or cube among `numbers` to its base's and the power."""
    if not numbers:
        return {}
    sample = np.array([x[:: max(len(x) // _SAMPLED_ROWS, 1)] for x in numbers])
    found = {}
    for power in (2, 3):
        cosines = np.abs(_direction(sample, power) @ _direction(sample).T)
        for base, j in np.argwhere(cosines > 1 - _TOLERANCE).tolist():
            if base != j and _is_power(numbers[j], numbers[base], power):
                found[j] = (base, power)
    return found


def _is_power(column: Array, base: Array, power: int) -> bool:
    """A copy of a column with few values, such as a dummy, does not count as its power."""

    def is_parallel(exponent: int) -> bool:
        a, b = _direction(column), _direction(base, exponent)
        return bool(squared_norms(a - np.sign(a @ b) * b) < _TOLERANCE**2)

    return is_parallel(power) and not is_parallel(1)


def _direction(values: Array, power: int = 1) -> Array:
    """Return a power of each vector along the last axis, scaled to length one."""
    scaled = (values / (np.abs(values).max(axis=-1, keepdims=True) + 1e-300)) ** power
    return np.asarray(scaled / np.sqrt(squared_norms(scaled) + 1e-300)[..., None])
