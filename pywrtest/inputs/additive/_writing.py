"""A suggested change in the language of smooths, such as s(x), ti(x, z) or a larger basis.

The search compares plain terms and splines. Where the library has a smooth that holds those, the
smooth is written in their place.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs._penalised import Smooth
from pywrtest.inputs.additive._search import describe
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import without_term
from pywrtest.models.interface._changes import Change, Piece
from pywrtest.models.interface._problem import Problem

# mgcv's default sizes, of a smooth of one number and of each margin of a tensor product. A number
# needs as many distinct values.
_DEFAULT_SIZE, _DEFAULT_MARGIN = 10, 5


@dataclass(eq=False)
class SmoothChange:
    """A change, split into the `rest` that is written as in any model, and changes of smooths.

    Attributes
    ----------
    rewritten
        The new code of smooths that the model has.
    added, dropped
        New smooths, and the straight lines whose place they take.
    enlarged
        The smooths whose basis is too small.
    """

    rest: Change
    rewritten: dict[str, str] = field(default_factory=dict)
    added: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    enlarged: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.rewritten or self.added)

    def applied_to(self, formula: str, language: str) -> str:
        """Return the formula with the changes of the smooths."""
        if not self or language == "Python":  # GLMGam takes its smooths beside the formula.
            return formula
        left, right = split_outside_brackets(formula, "~")
        for old, new in self.rewritten.items():
            right = new.join(re.split(rf"(?<![\w.]){re.escape(old)}", right))
        terms = split_outside_brackets(right, "+")
        for line in self.dropped:
            terms = without_term(terms, line, language)
        return f"{left} ~ {' + '.join(terms + self.added)}"

    def in_words(self) -> list[str]:
        """Return a phrase for each change of the smooths."""
        phrases = [f"replace {old} by {new}" for old, new in self.rewritten.items()]
        if self.dropped:
            phrases.append(f"replace {' + '.join(self.dropped)} by {' + '.join(self.added)}")
        elif self.added:
            phrases.append(f"add {' + '.join(self.added)}")
        return phrases


def as_smooths(model: Model, problem: Problem, change: Change) -> SmoothChange:
    """Translate what can be translated of a change. A model without smooths keeps all of it."""
    penalised = model._source.penalised
    if penalised is None or not penalised.dialect or problem.model.target != "mean":
        return SmoothChange(change)
    return _Translator(model, problem, change).translate()


class _Translator:
    def __init__(self, model: Model, problem: Problem, change: Change) -> None:
        penalised: Any = model._source.penalised
        self.dialect, self.data = penalised.dialect, model._source.data
        self.plain_factors = penalised.plain_factors
        self.problem, self.change = problem, change
        infos = problem.variable_info
        self.smooths = [(smooth, describe(smooth, infos)) for smooth in penalised.smooths]
        self.result = SmoothChange(change)

    def translate(self) -> SmoothChange:
        change, result = self.change, self.result
        kept = [k for k, term in enumerate(change.terms) if not self._take(term, k)]
        # A new smooth holds the line of a variable that the model lacked. A cyclic one has none.
        kept = [k for k in kept if not self._is_new_line(change.terms[k])]
        terms, columns = [change.terms[k] for k in kept], [change.columns[k] for k in kept]
        result.rest = replace(change, terms=tuple(terms), columns=tuple(columns))
        result.added = list(dict.fromkeys(result.added))
        result.dropped = list(dict.fromkeys(result.dropped))
        return result

    def _is_new_line(self, term: tuple[Piece, ...]) -> bool:
        if len(term) > 1 or term[0].shape != "plain":
            return False
        name = term[0].variable
        own = (s.code for s, info in self.smooths if name in info.variables and s.holds_margins)
        is_mended = any(code in self.result.rewritten for code in own)
        is_mended |= self._is_cyclic(name) and bool(self.result.added)
        return is_mended or self._curve_code(name) in self.result.added

    def _is_cyclic(self, name: str) -> bool:
        return any(smooth.cyclic for smooth, info in self.smooths if info.variables == (name,))

    def _take(self, term: tuple[Piece, ...], k: int) -> bool:
        """Write a term as a smooth if that can be done, and say whether it was."""
        names, width = [piece.variable for piece in term], len(self.change.columns[k])
        if len(term) == 1:
            return term[0].shape not in ("plain", "factor") and self._curve(names[0], width)
        products = (other for other in self.change.terms if len(other) > 1)
        is_curved = any(piece.shape != "plain" for other in products for piece in other)
        has_smooth = any(self.problem.info(name).smooths for name in names)
        if self.dialect != "mgcv" or not (is_curved or has_smooth):
            return False
        names.sort(key=self.problem.covariates.variables.index)
        numbers = [name for name in names if self._count(name) >= _DEFAULT_MARGIN]
        others = [name for name in names if name not in numbers]
        return bool(numbers) and len(others) <= 1 and self._surface(numbers, others, width)

    def _curve(self, name: str, width: int) -> bool:
        holding = [s for s, info in self.smooths if name in info.variables and s.holds_margins]
        if holding:
            if any(len(term) > 1 for term in self.change.terms):
                return True  # It is the margin of a product, and the model has it.
            return self._enlarge(min(holding, key=lambda s: (len(s.arguments), s.by)), width)
        if not (code := self._curve_code(name)):
            return False
        place = self.problem.info(name).place()
        self.result.added.append(code)
        if place.line and "spline" not in place.barred:
            self.result.dropped.append(place.line)
        return True

    def _curve_code(self, name: str) -> str:
        count, code = self._count(name), self.problem.info(name).code
        if self.dialect == "mgcv" and count >= _DEFAULT_MARGIN:
            return f"s({code})" if count >= _DEFAULT_SIZE else f"s({code}, k = {count})"
        return f"pspline({code})" if self.dialect == "pspline" and count >= _DEFAULT_SIZE else ""

    def _surface(self, numbers: list[str], others: list[str], width: int) -> bool:
        """Write the interaction of some numbers, and of at most one variable with few values."""
        by = others[0] if others else ""
        for smooth, info in self.smooths:
            is_same = set(numbers) == set(info.variables) and info.by == by
            if is_same or (not by and set(numbers) < set(info.variables) and smooth.holds_margins):
                return self._enlarge(smooth, width)
        codes = ", ".join(self.problem.info(name).code for name in numbers)
        if len(numbers) > 1 and any(map(self._is_cyclic, numbers)):
            bases = ", ".join('"cc"' if self._is_cyclic(name) else '"cr"' for name in numbers)
            codes += f", bs = c({bases})"
        if not by:
            self.result.added.append(f"ti({codes})")
            return True
        for smooth, info in self.smooths:
            if set(numbers) == set(info.variables) and not smooth.by:
                self.result.rewritten[smooth.code] = f"{smooth.code[:-1]}, by = {self._factor(by)})"
                return True
        # An ordered factor gives each level after the first a difference from what the model has.
        code = self._curve_code(numbers[0]) if len(numbers) == 1 else f"ti({codes})"
        self.result.added.append(f"{code[:-1]}, by = ordered({self.problem.info(by).raw_code}))")
        return True

    def _enlarge(self, smooth: Smooth, width: int) -> bool:
        if not smooth.larger:
            return False
        needs_more = width > 3 * smooth.size and not smooth.by
        self.result.rewritten[smooth.code] = smooth.larger[-1 if needs_more else 0]
        self.result.enlarged.append(smooth.code)
        return True

    def _count(self, name: str) -> int:
        """Return the number of distinct values of a number, or zero for a factor."""
        columns = self.problem.covariates.of_variable(name)
        return 0 if columns.factors[0] else len(np.unique(columns.values))

    def _factor(self, name: str) -> str:
        """mgcv gives each level its own curve only if `by` is a factor, and is not ordered."""
        code = self.problem.info(name).raw_code
        if name in self.plain_factors or code.startswith("factor("):
            return code
        column = self.data.get(name) if self.data is not None else None
        may_be_ordered = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
        return f"factor({code}, ordered = FALSE)" if may_be_ordered else f"factor({code})"
