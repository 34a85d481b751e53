"""Fitting a formula to a data frame, and evaluating the one-sided formulas of options."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pywrtest._checks import warn
from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import FormulaSide
from pywrtest.inputs.formula._instruments import (
    Stages,
    name_of_fit,
    split_instruments,
    warn_of_two_parts,
)
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import (
    expand_dot,
    response_operator_message,
    split_effects,
    split_outside_brackets,
    warn_of_ignored_powers,
)
from pywrtest.inputs.formula._variables import EvaluatedVariable
from pywrtest.inputs.tables._columns import (
    check_aligned,
    check_finite,
    check_shape,
    rows_by_label,
    unchecked_columns,
)
from pywrtest.inputs.tables._frames import as_frame
from pywrtest.inputs.tables._responses import binomial_response
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import Instruments
from pywrtest.models.families._family import Family


def formula_model(
    formula: str,
    data: Any,
    family: Family | None = None,
    weights: Any = None,
    weight_type: str | None = None,
) -> Model:
    """Fit ``response ~ terms | fixed effects``, leaving out the rows with a missing value.

    The terms may include ``[endogenous ~ instruments]``.
    """
    if data is None:
        raise ValueError("A formula needs `data`, the data frame that holds its variables.")
    stages = split_instruments(formula)
    frame = _with_first_stage_fits(as_frame(data), stages, weights, weight_type)
    scope = FormulaScope(frame)
    response_text, terms_text, effects = split_formula(stages.plain)
    warn_of_two_parts(terms_text, effects)
    absorb = labels_of_terms(effects, frame, "the fixed effects") if effects else []
    left = parse_response(response_text, scope, family)
    warn_of_ignored_powers(terms_text)
    # A dot stands for the columns that are not the response, fixed effects or the weights.
    excluded = left.names_used() | {name for labels in absorb for name in labels.name.split(":")}
    if isinstance(weights, str):
        weights = weights if weights in frame else weights.strip().removeprefix("~").strip()
        excluded.add(weights)
    excluded |= names_in_code(f"{stages.endogenous} + {stages.excluded}")
    right = RightSide.parse(expand_dot(terms_text, other_columns(frame, excluded)), stages, scope)
    rows = usable_rows(left.variables_and_offsets + right.variables, len(frame))
    if weights is not None:
        weights = weights_in_frame(weights, frame)
        rows = rows[~np.isnan(weights[rows])]
        weights = weights[rows]
    check_shape(len(rows), 0)
    response, trials = response_values(left, rows, formula, family)
    design, instruments = right.columns(rows)
    source = Source(
        total=len(frame),
        used=rows,
        data=frame,
        index=frame.index,
        response_name=response_text,
        formula=formula,
    )
    return fit_columns(
        design,
        response,
        source=source,
        description=formula,
        weights=Weights(weights, trials, weight_type=weight_type),
        offset=right.terms.offset(rows),
        absorb=[labels.take(rows) for labels in absorb],
        family=family,
        instruments=instruments,
    )


class RightSide(NamedTuple):
    """The `terms` of a model and, if some are endogenous, all its `instruments`."""

    terms: FormulaSide
    instruments: FormulaSide | None = None

    @classmethod
    def parse(cls, exogenous: str, stages: Stages, scope: FormulaScope) -> "RightSide":
        if not stages.endogenous:
            return cls(FormulaSide.parse(exogenous, scope))
        warn_of_ignored_powers(f"{stages.endogenous} + {stages.excluded}")
        sides = (stages.endogenous, stages.excluded)
        return cls(*(FormulaSide.parse(f"{exogenous} + ({side})", scope) for side in sides))

    @property
    def variables(self) -> list[EvaluatedVariable]:
        own = self.terms.variables_and_offsets
        known = {variable.label for variable in own}
        others = self.instruments.variables if self.instruments else []
        return own + [variable for variable in others if variable.label not in known]

    def columns(self, rows: Indices) -> tuple[Columns, Instruments | None]:
        """Return the design in `rows`, and its instruments."""
        design, *others = [side.columns(rows, booleans_as_factors=True) for side in self if side]
        for columns in (design, *others):
            check_finite_terms(columns, "data")
        instruments = Instruments.of(design, others[0]) if others else None
        if others and instruments is None:
            raise ValueError(
                "Every endogenous term of this formula is also an instrument or an exogenous "
                "covariate. Write it only on the left of the inner tilde."
            )
        return design, instruments


def _with_first_stage_fits(
    frame: pd.DataFrame, stages: Stages, weights: Any, weight_type: str | None
) -> pd.DataFrame:
    """Add a column d_hat if an instrument uses it, as in a suggestion, and the data lack it."""
    wanted = names_in_code(stages.excluded) - set(frame.columns)
    terms = split_outside_brackets(stages.endogenous, "+*:")
    fits = {name_of_fit(term): term for term in terms if name_of_fit(term) in wanted}
    if not fits:
        return frame
    response, exogenous, effects = split_formula(stages.plain)
    others = split_outside_brackets(stages.excluded, "+")
    others = [term for term in others if names_in_code(term).isdisjoint(fits)]
    in_first_stage = names_in_code(f"{response} + {stages.endogenous} + {effects}")
    exogenous = expand_dot(exogenous, other_columns(frame, in_first_stage | {str(weights)}))
    columns = {}
    for name, term in fits.items():
        formula = f"{term} ~ {' + '.join([exogenous, *others])} | {effects or 0}"
        first = formula_model(formula, frame, None, weights, weight_type)
        mean: Any = first._fit.mean
        index = mean.design.values @ first.params
        columns[name] = np.full(len(frame), np.nan)
        columns[name][first._source.used] = index + np.mean(first.fitted - index)
    return frame.assign(**columns)


def split_formula(formula: str) -> tuple[str, str, str]:
    """Return the response, the terms, and any fixed effects."""
    if split_instruments(formula).endogenous:
        raise ValueError(f"Only a least-squares model can have instruments; got {formula!r}.")
    mean, effects = split_effects(formula)
    sides = split_outside_brackets(mean, "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f'The formula must have the form "y ~ x1 + x2"; got {formula!r}.')
    return sides[0], sides[1], effects


def weights_in_frame(weights: Any, frame: pd.DataFrame) -> Array:
    """Read `weights`, which is a name or has a value for each row. Missing values become NaN."""
    if isinstance(weights, str):
        if weights not in frame:
            raise ValueError(
                f"`weights` names {weights!r}, which is not a column of `data`. Give the name of "
                "a column, or a value for each row."
            )
        weights = frame[weights]
    if isinstance(weights, pd.Series | pd.DataFrame):
        rows = rows_by_label(weights.index, frame.index)
        weights = weights if rows is None else weights.iloc[rows]
    check_aligned([("data", frame), ("weights", weights)])
    columns = unchecked_columns(weights, "weights", None)
    if len(columns.names) != 1 or any(columns.factors):
        raise TypeError("`weights` must be one numeric column, not a factor, text or several.")
    return columns.values[:, 0]


def other_columns(frame: pd.DataFrame, excluded: set[str]) -> list[str]:
    """Return the distinct names of the columns of `frame` that are not in `excluded`."""
    return [name for name in dict.fromkeys(map(str, frame.columns)) if name not in excluded]


def parse_response(text: str, scope: FormulaScope, family: Family | None) -> FormulaSide:
    """Parse the left side of a formula. A binomial one may be ``cbind(successes, failures)``."""
    cbind = re.fullmatch(r"cbind\((.*)\)", text)
    if cbind and family and family.name == "binomial":
        text = " + ".join(f"I({part})" for part in split_outside_brackets(cbind[1], ","))
    if message := response_operator_message(text):
        raise ValueError(message)
    return FormulaSide.parse(text, scope, intercept=False)


def response_values(
    left: FormulaSide, rows: Indices, formula: str, family: Family | None
) -> tuple[Array, Array | None]:
    """Return the response in `rows`, and the numbers of binomial trials if it gives them."""
    is_binomial = family is not None and family.name == "binomial"
    factors = [
        variable.values.iloc[rows]
        for variable in left.variables
        if isinstance(variable.values, pd.Series)
    ]
    if is_binomial and len(factors) == len(left.variables) == 1:
        return binomial_response(factors[0], "data")
    if not factors and (is_binomial or len(left.terms) == 1):
        columns = left.columns(rows)
        check_finite_terms(columns, "data")
        if is_binomial:
            return binomial_response(columns, "data")
        if len(columns.names) == 1:
            return columns.values[:, 0], None
    raise ValueError(
        f"The response in {formula!r} must be one numeric column, not a factor, text or several "
        'columns. For two outcomes, give `family="binomial"`; for a sum, write I(y + z).'
    )


def usable_rows(variables: list[EvaluatedVariable], n: int) -> Indices:
    """Return the rows in which every variable has a value.

    Rows with missing data are dropped silently, but a variable that is undefined causes a warning.
    """
    missing_data = np.zeros(n, dtype=bool)
    undefined = np.zeros(n, dtype=bool)
    for variable in variables:
        missing_data |= variable.missing & ~variable.undefined
        undefined |= variable.undefined
    for variable in variables:
        if count := int(np.sum(variable.undefined & ~missing_data)):
            warn(
                f"{_describe_undefined(variable, count)}, and those rows are left out. "
                "Correct them, or use another term."
            )
    return np.flatnonzero(~(missing_data | undefined))


def _describe_undefined(variable: EvaluatedVariable, count: int) -> str:
    """Return the part of a message which says that a variable is undefined in `count` rows."""
    names = ", ".join(sorted(variable.names_used))
    return (
        f"{variable.label} is undefined for the values of {names} in {count:,} rows, as the "
        "logarithm of a negative number is"
    )


def check_finite_terms(columns: Columns, argument: str) -> None:
    """Check that the columns of a formula are finite."""
    n_infinite = np.isinf(columns.values).sum(axis=0)
    if n_infinite.any():
        j = np.flatnonzero(n_infinite)[0]
        raise ValueError(
            f"The term {columns.names[j]!r} is infinite in {n_infinite[j]:,} rows, as the "
            "logarithm of zero is. Drop or correct those rows, or use another term."
        )
    check_finite(columns, argument)


def formula_columns(
    terms: str, frame: pd.DataFrame, rows: Indices | None, argument: str
) -> tuple[Columns, FormulaSide]:
    """Evaluate the terms of a one-sided formula, which must have no missing values in `rows`."""
    warn_of_ignored_powers(terms)
    side = FormulaSide.parse(terms, FormulaScope(frame, counts_days=True))
    if rows is None:
        rows = np.arange(len(frame))
    if side.offsets:
        raise ValueError(f"`{argument}` cannot have an offset.")
    for variable in side.variables:
        if count := int(variable.undefined[rows].sum()):
            raise ValueError(
                f"In `{argument}`, {_describe_undefined(variable, count)}. Use another term."
            )
        if count := int(variable.missing[rows].sum()):
            names = ", ".join(map(repr, sorted(variable.names_used) or [variable.label]))
            raise ValueError(
                f"`{argument}` has missing values in {names}, in {count} of the rows that the "
                "model uses. Drop those rows before you fit the model."
            )
    columns = side.columns(rows)
    check_finite_terms(columns, argument)
    return columns, side
