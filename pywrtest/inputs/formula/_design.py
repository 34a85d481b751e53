"""The terms on one side of a formula, and their matrix."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula, model_matrix
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import FactorValues

from pywrtest._types import Array, Indices
from pywrtest.inputs.formula._scope import Scope
from pywrtest.inputs.formula._syntax import Quoted
from pywrtest.inputs.formula._variables import TRUTHS, Evaluated, evaluate
from pywrtest.inputs.tables._columns import check_columns, check_levels
from pywrtest.inputs.tables._frames import warn_of_stray_text
from pywrtest.models._columns import Columns


@dataclass(frozen=True, eq=False)
class Side:
    """Each term is a product of variables, given by their places, and perhaps of a number."""

    variables: list[Evaluated]
    terms: list[tuple[int | str, ...]]
    offsets: list[Evaluated]

    @classmethod
    def of(cls, text: str, scope: Scope, *, intercept: bool = True) -> "Side":
        quoted = Quoted()
        places: dict[str, int] = {}
        terms, offsets = [], []
        for term in _parsed(
            text, quoted.protect(text if intercept else f"0 + {text}", scope.places)
        ):
            codes = [
                factor.expr for factor in term.factors if factor.eval_method.value != "literal"
            ]
            if any(code.startswith("offset(") for code in codes):
                if len(term.factors) > 1:
                    raise ValueError(
                        "offset() must be a term of its own, joined to the others by +."
                    )
                offsets += codes
                continue
            terms.append(
                tuple(
                    places.setdefault(f.expr, len(places)) if f.expr in codes else f.expr
                    for f in term.factors
                )
            )
        variables, known = (
            [evaluate(code, quoted, scope) for code in part] for part in (places, offsets)
        )
        for variable in variables:
            if isinstance(variable.values, pd.Series) and variable.metadata is None:
                warn_of_stray_text(variable.label, variable.values.set_axis(scope.frame.index))
        return cls(variables, terms, known)

    @property
    def everything(self) -> list[Evaluated]:
        return self.variables + self.offsets

    def reads(self, *, lagged: bool = True) -> set[str]:
        return {name for v in self.everything if lagged or not v.lagged for name in v.reads}

    def offset(self, rows: Indices) -> Array | None:
        return (
            np.sum([numbers_of(v, rows)[:, 0] for v in self.offsets], axis=0)
            if self.offsets
            else None
        )

    def columns(self, rows: Indices, *, of_model: bool = False) -> Columns:
        """formulaic sees only stand-in names, so no column of the data can overwrite another.

        In a model, truths are coded as a factor is, which is what R and statsmodels do.
        """
        context = {f"v{k}_": _coded(variable, rows) for k, variable in enumerate(self.variables)}
        self._check_width(list(context.values()))
        truths = [
            f"v{k}_" for k, v in enumerate(self.variables) if of_model and v.metadata is TRUTHS
        ]
        context |= {
            name: pd.Series(pd.Categorical(context[name] > 0, [False, True])) for name in truths
        }
        products = [
            ":".join(f"v{k}_" if isinstance(k, int) else k for k in term) for term in self.terms
        ]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)  # a value outside the levels
                frame = pd.DataFrame(index=pd.RangeIndex(len(rows)))
                matrix = model_matrix(
                    " + ".join(["0", *products]),
                    frame,
                    context=context,
                    na_action="ignore",
                    output="numpy",
                )
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            raise ValueError(f"Cannot evaluate the formula: {self._named(str(error))}") from None
        spec = matrix.model_spec
        plain = [
            re.sub(r"(v\d+_)\[T\.True\]", lambda m: m[1] if m[1] in truths else m[0], name)
            for name in spec.column_names
        ]
        names = _distinct([self._named(name) for name in plain], plain)
        labels = zip(factor_labels(spec, spec.column_names), plain, strict=True)
        factors = tuple(self._named(label) if "[" in name else "" for label, name in labels)
        return Columns(
            np.asarray(matrix, dtype=float).reshape(len(rows), len(names)), names, factors
        )

    def _named(self, text: str) -> str:
        """A stand-in comes first, or after a colon; elsewhere it could be the name of a level."""
        return re.sub(r"(?:^|(?<=[:` ]))v(\d+)_", lambda m: self.variables[int(m[1])].label, text)

    def _check_width(self, values: list[Any]) -> None:
        """At least as many columns as this are sure to come."""
        sizes = []
        for variable, own in zip(self.variables, values, strict=True):
            size = own.nunique() if variable.is_factor else len(variable.values)
            sizes.append((size, size - variable.is_factor))
            if variable.is_factor:
                check_levels(variable.label, size)
        counts = [
            [
                math.prod(sizes[k][reduced] for k in term if isinstance(k, int))
                for term in self.terms
            ]
            for reduced in (0, 1)
        ]
        check_columns(max([*counts[0], sum(counts[1])]))


def _parsed(text: str, protected: str) -> SimpleFormula:
    try:
        parsed = Formula(protected)
    except (FormulaicError, SyntaxError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]  # formulaic colours it
        hint = " A name with spaces goes between backticks." * ("Missing operator" in cause)
        raise ValueError(f"Cannot evaluate the formula's terms {text!r}: {cause}{hint}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"Cannot evaluate the formula's terms {text!r}: they have several parts.")
    return parsed


def numbers_of(variable: Evaluated, rows: Indices) -> Array:
    if isinstance(variable.values, pd.Series):
        raise ValueError(f"{variable.label} must be numeric, not a factor or text.")
    return np.column_stack([column[rows] for column in variable.values.values()])


def _coded(variable: Evaluated, rows: Indices) -> Any:
    values, metadata = variable.values, variable.metadata
    if isinstance(values, pd.Series):
        labels = values.iloc[rows].reset_index(drop=True).cat.remove_unused_categories()
        return labels if metadata is None else FactorValues(labels, metadata=metadata)
    if list(values) == [None]:
        return values[None][rows]
    columns = {key: column[rows] for key, column in values.items()}
    return (
        FactorValues(columns, metadata=metadata)
        if metadata
        else FactorValues(columns, kind="numerical")
    )


def _distinct(names: list[str], stand_ins: Sequence[str]) -> tuple[str, ...]:
    """A column of the data that is named like one of the model's own goes between backticks."""
    clashing = {name for name in names if names.count(name) > 1} | {"Intercept", "(Intercept)"}
    pairs = zip(names, stand_ins, strict=True)
    return tuple(
        f"`{name}`" if name in clashing and re.fullmatch(r"v\d+_", own) else name
        for name, own in pairs
    )


def factor_labels(spec: Any, names: Sequence[str]) -> tuple[str, ...]:
    """For each of a formulaic or patsy design's columns `names`, its term if that holds only
    factors. They are found by name, as a fit may have dropped some."""
    labels: dict[str, str] = {}
    listed = list(getattr(spec, "column_names", ()))
    for term, columns in getattr(spec, "term_slices", {}).items():
        if hasattr(spec, "factor_infos"):
            name, kinds = term.name(), [spec.factor_infos[factor].type for factor in term.factors]
        else:
            states = [spec.encoder_state.get(factor.expr) for factor in term.factors]
            name, kinds = str(term), [state[0].value if state else "" for state in states]
        if set(kinds) == {"categorical"}:
            labels |= dict.fromkeys(listed[columns], name)
    return tuple(labels.get(name, "") for name in names)
