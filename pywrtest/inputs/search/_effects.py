"""Searching a factor whose effects are absorbed, as it would be searched if it had dummies."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._alignment import frame_of
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.search._variables import VariableFinder, indicator_columns
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._score_model import ScoreModel

# No more levels of any factor interact; see `adaptive/basis/_shapes.py`.
MAX_SEARCHED_LEVELS = 24


class SearchedEffects(NamedTuple):
    """The covariates with the absorbed factors that are searched, and a phrase for each other.

    `unclocked` has the phrases for the treatments whose changes over time are not searched.
    """

    covariates: Columns
    variable_info: dict[str, VariableInfo]
    not_searched: tuple[str, ...]
    unclocked: tuple[str, ...] = ()


def add_absorbed_factors(
    model: Model,
    tested: ScoreModel,
    covariates: Columns,
    variable_info: dict[str, VariableInfo],
    is_wanted: bool,
) -> SearchedEffects:
    """Add each absorbed factor that has few levels to the `covariates`, if that `is_wanted`.

    A factor within the clusters is left out. The slope in one of its levels rests on one cluster,
    so it cannot be told from an error that the cluster's rows share.
    """
    effects, clusters = model._fit.effects, tested.units.clusters
    if effects is None:
        return SearchedEffects(covariates, variable_info, ())
    finder = VariableFinder(*frame_of(model), forbidden=set())
    variable_info, not_searched = dict(variable_info), []
    for groups in effects.groups:
        name = groups.name.replace("`", "")
        if name in covariates.variables or groups.count < 2:
            continue
        is_nested = clusters and any(groups.nested_in(way).all() for way in clusters.ways)
        if is_nested or groups.count > MAX_SEARCHED_LEVELS or not is_wanted:
            not_searched.append(unsearched_slopes(name))
            continue
        covariates = covariates.beside(indicator_columns(name, _levels(groups, tested, finder)))
        code = _write_factor(groups.name, finder, model._source.language)
        variable_info[name] = VariableInfo(code, code)
    return SearchedEffects(covariates, variable_info, tuple(not_searched))


def unsearched_slopes(name: str) -> str:
    """Return the phrase for an absorbed factor that is not searched."""
    return f"slopes that differ between the levels of {name}"


def _levels(groups: Groups, tested: ScoreModel, finder: VariableFinder) -> pd.Series:
    """Return each row's label in the data or, if those lack it, a number that ignores row order."""
    column = finder.column(groups.name) if groups.name in finder.positions else None
    if column is not None and np.array_equal(*(pd.factorize(x)[0] for x in (column, groups.codes))):
        return column
    codes = groups.ranked_by([tested.response, tested.index]).codes
    return pd.Series(np.array([f"level {k + 1}" for k in range(groups.count)])[codes])


def _write_factor(name: str, finder: VariableFinder, language: str) -> str:
    """Return the code of an absorbed factor, which may be an expression, or a:b for pairs."""
    function = "factor" if language == "R" else "C"
    if name.startswith("`absorb`"):  # An array has no name of its own.
        return quote_name(name.replace("`", ""), language)
    codes = []
    for part in [name] if name in finder.positions else split_outside_brackets(name, ":"):
        part = part.replace("`", "") if re.fullmatch("`[^`]*`", part) else part
        if part in finder.positions:
            column, code = finder.column(part), quote_name(part, language)
            codes.append(
                code if column is not None and is_factor(column) else f"{function}({code})"
            )
        else:
            codes.append(part if part.startswith(f"{function}(") else f"{function}({part})")
    return ":".join(codes)
