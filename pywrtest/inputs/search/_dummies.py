"""Recognising a factor that the user has coded as dummies.

One at a time, they would hide a slope that differs in the level that has no dummy.
"""

from dataclasses import replace

import numpy as np

from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import VariableInfo

# Rare indicators may never meet by chance. Dummies would meet in this many rows if independent.
_MIN_EXPECTED_OVERLAP = 3
_MAX_NAMES = 3  # in the name of such a factor


def join_dummies(
    columns: Columns, variable_info: dict[str, VariableInfo]
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Make one factor of each run of indicators of which no two are one in the same row."""
    labels = [factor or name for name, factor in zip(columns.names, columns.factors, strict=True)]
    factors, variable_info = list(columns.factors), dict(variable_info)
    for run in _exclusive_runs(columns):
        counts = columns.values[:, run].sum(axis=0)
        expected_overlap = (counts.sum() ** 2 - counts @ counts) / 2 / len(columns.values)
        if expected_overlap < _MIN_EXPECTED_OVERLAP:
            continue
        names = [labels[j] for j in run]
        code = f"({' + '.join(variable_info.pop(name).code for name in names)})"
        shown = names if len(names) <= _MAX_NAMES else [names[0], "...", names[-1]]
        name = f"({' + '.join(shown)})"
        variable_info[name] = VariableInfo(code, code)
        for j in run:
            factors[j] = name
    return replace(columns, factors=tuple(factors)), variable_info


def _exclusive_runs(columns: Columns) -> list[list[int]]:
    """Split the positions of the indicators into runs that never meet, and drop those of one."""
    runs: list[list[int]] = []
    is_taken = np.ones(len(columns.values), dtype=bool)
    # The first few rows rule out most columns.
    for j in np.flatnonzero(np.isin(columns.values[:64], (0, 1)).all(axis=0)).tolist():
        factor, column = columns.factors[j], columns.values[:, j]
        if factor and columns.factors.count(factor) > 1:
            continue
        is_one = column == 1
        if not np.array_equal(column, is_one):
            continue
        if not runs or np.any(is_one & is_taken):
            runs.append([])
            is_taken = np.zeros_like(is_taken)
        runs[-1].append(j)
        is_taken |= is_one
    return [run for run in runs if len(run) > 1]
