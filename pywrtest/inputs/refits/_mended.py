"""What a library needs to know of a mended model: its formula, its link and its data."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.adapters._remembered import remember
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._scope import caller_namespace
from pywrtest.inputs.formula._terms import FormulaTerms

_INVERSES: dict[str, Callable[[Any], Any]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda values: 10**values,
    "sqrt": np.square,
    # These leave their own result as it is, so it can stand in for the variable.
    **dict.fromkeys(("scale", "center", "standardize"), np.asarray),
}
_DUMMY = re.compile(r"(?:C\((\w+)\)|(\w+))\[(?:T\.)?([^]:]*)\]")


class CannotRefit(ValueError):
    """The library cannot fit the mended model. The message is a clause that says why."""


@dataclass(frozen=True, eq=False)
class Mended:
    """A model that the search has changed.

    Attributes
    ----------
    model, first
        Our own fits of it, and of the model that the user gave.
    link
        The name of its link if the search changed that, and otherwise "".
    data
        The variables that are known, in all the rows that the user gave. Only those in `rows` are
        sure to be the user's own values.
    rows
        The positions in `data` of the rows that the user's fit used.
    given
        The arguments `data` and `weights`, as the user gave them.
    """

    model: Model
    first: Model
    link: str
    data: pd.DataFrame
    rows: Indices
    given: dict[str, Any]

    @property
    def formula(self) -> str:
        return str(self.model._source.formula)

    @property
    def added_strata(self) -> list[str]:
        """The variables by which the search has stratified a Cox model."""
        first, last = (model._fit.maximum for model in (self.first, self.model))
        if first is None or last is None:
            return []
        return [groups.name for groups in last.likelihood.strata[len(first.likelihood.strata) :]]

    @property
    def namespace(self) -> dict[str, Any]:
        """The user's own functions and constants that the formula names, and NumPy."""
        names = set(re.findall(r"[^\W\d]\w*", self.formula)) - {"C", "I", "Q", "cr"}
        known = caller_namespace()
        return {name: known[name] for name in names & set(known)} | {"np": np}

    def table(self, stored: pd.DataFrame) -> pd.DataFrame:
        """Return the variables in the fit's rows.

        Many fits keep no data, but only the `stored` columns of their response and their design.
        A variable that `data` lacks is recovered from those, if that is possible.
        """
        table = self.data.iloc[self.rows].set_axis(stored.index)
        wanted = (names_in_code(self.formula) | set(self.added_strata)) - set(table.columns)
        recovered = {name: x for name, x in _variables_behind(stored).items() if name in wanted}
        return pd.concat([table, pd.DataFrame(recovered, index=stored.index)], axis=1)

    def columns(self, table: pd.DataFrame, *, intercept: bool) -> pd.DataFrame:
        """Return the columns of the formula, for a class that takes none."""
        terms = FormulaTerms(self.formula, table, (), "")
        columns = terms(table)
        if intercept and terms.has_intercept:
            columns.insert(0, "const", 1.0)
        return columns

    def with_variables(self, fit: Any, table: pd.DataFrame, formula: str | None = None) -> Any:
        """Let a fit that keeps only its columns remember the variables that the search had."""
        searched = getattr(self.model._source.data, "columns", ())
        return remember(
            fit,
            formula=formula or self.formula,
            variables=table.loc[:, table.columns.isin(searched)],
        )

    def spread(self, values: Any) -> Any:
        """Give `values`, which are in the fit's rows, a row for each row of `data`."""
        positions = np.zeros(len(self.data), dtype=np.intp)
        positions[self.rows] = np.arange(len(self.rows))
        return np.asarray(values)[positions]

    def start(self, design: Array) -> Array:
        """Return our estimates for the library's `design`, which has the fit's rows."""
        fit, used = self.model._fit, self.model._source.used
        places = slice(None) if used is None else self.spread(np.arange(len(self.rows)))[used]
        scales = np.abs(design).max(axis=0).clip(np.finfo(float).tiny)
        index = fit.fitted - fit.offset
        return np.linalg.lstsq(design[places] / scales, index, rcond=None)[0] / scales


def nominal_terms_of(model: Model) -> tuple[str, ...]:
    """Return the terms of an ordinal model whose effects differ between the thresholds."""
    return model._fit.maximum.likelihood.nominal_terms if model._fit.maximum else ()


def first_stage_fits(model: Model) -> dict[str, Array]:
    """Return the columns that the search has made for its instruments, in the first fit's rows."""
    source = model._source
    rows = slice(None) if source.originally_used is None else source.originally_used
    if source.data is None:
        return {}
    return {name: source.data[name].to_numpy()[rows] for name in source.first_stage_fits}


def _variables_behind(stored: pd.DataFrame) -> dict[str, Any]:
    """Return the columns by name, with the variables behind their logarithms, roots and dummies."""
    variables: dict[str, Any] = {}
    dummies: dict[str, dict[str, Array]] = {}
    for label, column in stored.items():
        name, values = str(label), column.to_numpy()
        variables[name] = values
        if quoted := re.fullmatch(r"""Q\((['"])(.*)\1\)""", name):
            variables.setdefault(quoted[2], values)
        call = re.fullmatch(r"(?:np\.)?(\w+)\((\w+)\)", name)
        if call and call[1] in _INVERSES:
            variables.setdefault(call[2], _INVERSES[call[1]](values))
        elif dummy := _DUMMY.fullmatch(name):
            dummies.setdefault(dummy[1] or dummy[2], {})[dummy[3]] = values
    for name, columns in dummies.items():
        indicators = np.column_stack(list(columns.values()))
        codes = (indicators @ np.arange(1, len(columns) + 1)).astype(int)
        # The design does not name the level that has no dummy.
        factor = pd.Categorical.from_codes(codes, pd.Index(["(reference)", *columns]))
        variables.setdefault(name, factor.remove_unused_categories())
    return variables
