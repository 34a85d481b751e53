"""The terms on one side of a formula, and their design matrix."""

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
from pywrtest.inputs.formula._limits import bounded_parser, check_terms
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import NameAliases
from pywrtest.inputs.formula._variables import BOOLEAN_METADATA, EvaluatedVariable, evaluate
from pywrtest.inputs.tables._columns import check_columns, check_levels
from pywrtest.inputs.tables._frames import warn_of_stray_text
from pywrtest.models._columns import Columns


@dataclass(frozen=True, eq=False)
class FormulaSide:
    """The left or the right side of a formula, with its variables evaluated on every row.

    Attributes
    ----------
    variables
        The distinct variables of the terms, such as x, log(x) and C(g).
    terms
        Each term as a product. An integer is a position in `variables`, and a string is a literal
        number, such as the "1" of the intercept.
    offsets
        The offset() terms.
    """

    variables: list[EvaluatedVariable]
    terms: list[tuple[int | str, ...]]
    offsets: list[EvaluatedVariable]

    @classmethod
    def parse(cls, text: str, scope: FormulaScope, *, intercept: bool = True) -> "FormulaSide":
        """Parse one side of a formula, and evaluate its variables in `scope`."""
        aliases = NameAliases()
        aliased_text = aliases.substitute(text if intercept else f"0 + {text}", scope.positions)
        positions: dict[str, int] = {}
        terms = []
        offset_expressions = []
        for term in _parse_terms(text, aliased_text):
            expressions = [
                factor.expr for factor in term.factors if factor.eval_method.value != "literal"
            ]
            if any(expression.startswith("offset(") for expression in expressions):
                if len(term.factors) > 1:
                    raise ValueError(
                        "offset() must be a term of its own, joined to the others by +."
                    )
                offset_expressions += expressions
                continue
            for expression in expressions:
                positions.setdefault(expression, len(positions))
            terms.append(
                tuple(positions[f.expr] if f.expr in expressions else f.expr for f in term.factors)
            )
        variables = [evaluate(expression, aliases, scope) for expression in positions]
        offsets = [evaluate(expression, aliases, scope) for expression in offset_expressions]
        for variable in variables:
            if isinstance(variable.values, pd.Series) and variable.metadata is None:
                warn_of_stray_text(variable.label, variable.values.set_axis(scope.frame.index))
        return cls(variables, terms, offsets)

    @property
    def variables_and_offsets(self) -> list[EvaluatedVariable]:
        return self.variables + self.offsets

    def names_used(self, *, include_lagged: bool = True) -> set[str]:
        """Return the names of the data that this side uses."""
        names: set[str] = set()
        for variable in self.variables_and_offsets:
            if include_lagged or not variable.lagged:
                names |= variable.names_used
        return names

    def offset(self, rows: Indices) -> Array | None:
        """Return the sum of the offsets in `rows`, or None if there are none."""
        if not self.offsets:
            return None
        return np.sum([_numeric_values(offset, rows)[:, 0] for offset in self.offsets], axis=0)

    def columns(self, rows: Indices, *, booleans_as_factors: bool = False) -> Columns:
        """Return the design matrix for `rows`.

        formulaic sees only the placeholders v0_, v1_ and so on, so that no column of the data can
        overwrite another. A model's design uses `booleans_as_factors`, as R and statsmodels do.
        """
        context = {
            f"v{k}_": _values_for_formulaic(variable, rows)
            for k, variable in enumerate(self.variables)
        }
        self._check_width(list(context.values()))
        booleans = []
        if booleans_as_factors:
            booleans = [
                f"v{k}_" for k, v in enumerate(self.variables) if v.metadata is BOOLEAN_METADATA
            ]
        for name in booleans:
            context[name] = pd.Series(pd.Categorical(context[name] > 0, [False, True]))
        products = [
            ":".join(f"v{k}_" if isinstance(k, int) else k for k in term) for term in self.terms
        ]
        try:
            with warnings.catch_warnings():
                # formulaic only warns of a value that is not among a factor's stated levels.
                warnings.simplefilter("error", DataMismatchWarning)
                frame = pd.DataFrame(index=pd.RangeIndex(len(rows)))
                matrix = model_matrix(
                    " + ".join(["0", *products]),
                    frame,
                    context=context,
                    na_action="ignore",
                    output="numpy",
                )
        except (FormulaicError, DataMismatchWarning, ValueError) as error:
            cause = self._restore_labels(str(error))
            raise ValueError(f"Cannot evaluate the formula: {cause}") from None
        spec = matrix.model_spec
        # The dummy of a boolean is named after the variable, without the suffix [T.True].
        placeholders = [
            re.sub(r"(v\d+_)\[T\.True\]", lambda m: m[1] if m[1] in booleans else m[0], name)
            for name in spec.column_names
        ]
        names = _quote_clashing_names(list(map(self._restore_labels, placeholders)), placeholders)
        factors = tuple(
            self._restore_labels(label) if "[" in name else ""
            for label, name in zip(
                factor_labels(spec, spec.column_names), placeholders, strict=True
            )
        )
        values = np.asarray(matrix, dtype=float).reshape(len(rows), len(names))
        return Columns(values, names, factors)

    def _restore_labels(self, text: str) -> str:
        """Replace each placeholder in `text` by the label of its variable.

        A placeholder comes first, or after a colon, a backtick or a space. Anywhere else the same
        characters could be the name of a level.
        """
        return re.sub(r"(?:^|(?<=[:` ]))v(\d+)_", lambda m: self.variables[int(m[1])].label, text)

    def _check_width(self, values: list[Any]) -> None:
        """Check a lower bound on the number of columns, before the matrix is built."""
        full_widths = []  # With a column for each level of a factor.
        reduced_widths = []  # Without a column for its first level.
        for variable, column in zip(self.variables, values, strict=True):
            if variable.is_factor:
                n_levels = column.nunique()
                check_levels(variable.label, n_levels)
                full_widths.append(n_levels)
                reduced_widths.append(n_levels - 1)
            else:
                full_widths.append(len(variable.values))
                reduced_widths.append(len(variable.values))

        def term_widths(widths: list[int]) -> list[int]:
            return [math.prod(widths[k] for k in term if isinstance(k, int)) for term in self.terms]

        check_columns(max([*term_widths(full_widths), sum(term_widths(reduced_widths))]))


def _parse_terms(text: str, aliased_text: str) -> SimpleFormula:
    """Parse `aliased_text` with formulaic. Error messages quote the user's own `text`."""
    summands = re.split(r"[+(){}]", aliased_text)
    check_terms(len({text.strip() for text in summands if text.strip().isidentifier()}))
    try:
        parsed = Formula(aliased_text, _parser=bounded_parser())
    except (FormulaicError, SyntaxError) as error:
        # formulaic's message contains the terminal's codes for colours.
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        if "Missing operator" in cause:
            cause += " A name with spaces goes between backticks."
        raise ValueError(f"Cannot evaluate the formula's terms {text!r}: {cause}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(f"Cannot evaluate the formula's terms {text!r}: they have several parts.")
    check_terms(len(parsed))
    return parsed


def _numeric_values(variable: EvaluatedVariable, rows: Indices) -> Array:
    """Return `rows` of a variable, which must be numeric, as a matrix."""
    if isinstance(variable.values, pd.Series):
        raise ValueError(f"{variable.label} must be numeric, not a factor or text.")
    return np.column_stack([column[rows] for column in variable.values.values()])


def _values_for_formulaic(variable: EvaluatedVariable, rows: Indices) -> Any:
    """Return `rows` of a variable in the form from which formulaic builds its columns."""
    values, metadata = variable.values, variable.metadata
    if isinstance(values, pd.Series):
        labels = values.iloc[rows].reset_index(drop=True).cat.remove_unused_categories()
        return labels if metadata is None else FactorValues(labels, metadata=metadata)
    if list(values) == [None]:
        return values[None][rows]
    columns = {key: column[rows] for key, column in values.items()}
    if metadata:
        return FactorValues(columns, metadata=metadata)
    return FactorValues(columns, kind="numerical")


def _quote_clashing_names(names: list[str], placeholders: Sequence[str]) -> tuple[str, ...]:
    """Put backticks around a variable that has the same name as a column that the formula makes."""
    clashing = {name for name in names if names.count(name) > 1} | {"Intercept", "(Intercept)"}
    return tuple(
        f"`{name}`" if name in clashing and re.fullmatch(r"v\d+_", placeholder) else name
        for name, placeholder in zip(names, placeholders, strict=True)
    )


def factor_labels(spec: Any, names: Sequence[str]) -> tuple[str, ...]:
    """Return the term of each column in `names` if it consists only of factors, and "" otherwise.

    `spec` describes a design from formulaic or patsy. The columns are looked up by name, because a
    fit may have dropped some of them.
    """
    labels: dict[str, str] = {}
    column_names = list(getattr(spec, "column_names", ()))
    for term, columns in getattr(spec, "term_slices", {}).items():
        if hasattr(spec, "factor_infos"):  # patsy
            label = term.name()
            kinds = [spec.factor_infos[factor].type for factor in term.factors]
        else:
            label = str(term)
            states = [spec.encoder_state.get(factor.expr) for factor in term.factors]
            kinds = [state[0].value if state else "" for state in states]
        if set(kinds) == {"categorical"}:
            labels |= dict.fromkeys(column_names[columns], label)
    return tuple(labels.get(name, "") for name in names)
