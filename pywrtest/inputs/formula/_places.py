"""How each searched variable stands in the model's formula, which limits the terms to suggest.

A formula does not just add columns. A spline holds the straight line, so it must replace the term
that has it. And x:g has a column for every level of g, unless x itself is a term.
"""

import math
import re
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._linalg import factorize, project_out, spans, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import compact, is_code, quote_name, write_piece
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import Piece, Place, VariableInfo

_BASIS = re.compile(r"(?s)(?:\w+::)?(?:poly|pol|lsp|bs|ns|cr|cs|rcs)\((.*)\)")
_SCALING = re.compile(r"(?s)(?:base::)?scale\((.*)\)")
_CURVES = frozenset({"power", "log", "hinge", "step", "spline", "factor"})
# The powers of a number are nearly collinear if its mean is this many standard deviations from
# zero. Some libraries also lose a column that is far larger or smaller than the others.
_MAX_MEAN = 20
_USUAL_DEVIATIONS = (1e-2, 1e3)
# A spline may replace a curve if it gains this share of what the two would gain together.
_MIN_SHARE_OF_GAIN = 0.8
# A library places knots among all rows, so few of those may lie beyond the rows of the fit.
_MAX_SHARE_BEYOND = 0.05
_RMS = ("ols", "Glm", "lrm", "orm", "Rq", "cph", "psm")
# These place the knots afresh among the rows that they predict.
_FORGET_KNOTS = ("linearmodels", "plm", "svyglm", "predictions", *_RMS)
# An autoregression cannot give up a lag for the term that holds it, and dynlm takes only series.
_CANNOT_TAKE = dict.fromkeys(("autoregression", "dynlm", "dynrq"), ("spline", "factor"))
_TEMPLATES = {
    **dict.fromkeys(
        _RMS,
        (
            ("polynomial", "pol({x}, {0})"),
            ("bent line", "lsp({x}, {0})"),
            ("factor", "catg({raw})"),
        ),
    ),
    # tslm() looks for the argument of a bare log() outside its data.
    "tslm": (("log", "I(log({x_plus_constant}))"),),
}
# These use formulaic, whose splines cannot take Q("my x").
_NEED_BACKTICKS = ("pyfixest", "linearmodels", "sklearn")
_MAX_LEVELS = 100


def with_places(
    variable_info: Mapping[str, VariableInfo], searched: Columns, model: Model
) -> dict[str, VariableInfo]:
    """Give each variable its `Place`, which is worked out only if a term is made from it."""
    if not model._fit.mean.linear:
        return dict(variable_info)
    layout = _Layout(model, searched, variable_info)
    return {
        name: layout.recoded(name, info)._replace(place=partial(layout.place, name))
        for name, info in variable_info.items()
    }


def components_of(label: str, language: str) -> tuple[str, ...]:
    """Return the expressions that a term multiplies, without Python's suffixes such as [T.b]."""
    parts = split_outside_brackets(label.replace("::", "\0"), ":")
    parts = [part.replace("\0", "::") for part in parts]
    suffix = r"(?s)\[(?:(?!\)\[).)*\]$"
    return tuple(part if language == "R" else re.sub(suffix, "", part) for part in parts)


def design_of(model: Model) -> Columns:
    """Return the design matrix of a linear or generalized linear model."""
    mean: Any = model._fit.mean
    return Columns(mean.design.values, model._fit.names, mean.design.factors, mean.design.terms)


class _Layout:
    """The terms of a model's formula, as the labels of its columns show them."""

    def __init__(self, model: Model, searched: Columns, info: Mapping[str, VariableInfo]) -> None:
        self.model = model
        self.source = model._source
        self.design = design_of(model)
        self.searched = searched
        self.info = info
        self.positions = {name: j for j, name in enumerate(self.design.names)}
        self.places: dict[str, Place] = {}

    @cached_property
    def terms(self) -> dict[tuple[str, ...], list[int]]:
        """The components of each term, and the positions of its columns."""
        terms: dict[tuple[str, ...], list[int]] = {}
        for j, label in enumerate(self.design.terms or self.design.names):
            is_name = self.source.formula is None or self._is_column(label)
            terms.setdefault(
                (label,) if is_name else components_of(label, self.source.language), []
            ).append(j)
        return terms

    @cached_property
    def main_terms(self) -> dict[str, list[int]]:
        return {term[0]: columns for term, columns in self.terms.items() if len(term) == 1}

    @cached_property
    def has_constant(self) -> bool:
        fit = self.model._fit
        if fit.is_given:  # Every recalibration has one.
            return True
        if fit.maximum:
            has_ones = not np.all(self.design.is_varying())
            return fit.maximum.likelihood.absorbs_intercept or has_ones or any(self.design.factors)
        return bool(fit.effects or spans(fit.basis, np.sqrt(fit.weights)))

    @property
    def _refuses_intercept(self) -> bool:
        """linearmodels does in first differences, so a new factor would have a dummy too many."""
        differences = self.model._metadata.dependence.differences
        return self.source.library == "linearmodels" and differences is not None

    def _is_column(self, name: str) -> bool:
        return self.source.data is not None and name in self.source.data.columns

    def recoded(self, name: str, info: VariableInfo) -> VariableInfo:
        """Write a column that the formula makes as code, since no variable has its name."""
        term = self._matrix_behind(name)
        if not term:
            is_quoted = info.code != name and info.code == quote_name(name, self.source.language)
            is_variable = name not in self.positions or (self._is_column(name) and "(" not in name)
            if is_quoted and not is_variable and is_code(name, self.source.formula):
                return info._replace(code=name, raw_code=name)
            return info
        j = self.positions[name] - self.main_terms[term][0]
        lags = re.fullmatch(r"(?s)((?:plm::)?(?:lag|lead|diff))\((.*)\)", term)
        suffix = name.removeprefix(term)
        if self.source.language != "R":
            code = f"np.asarray({term})[:, {j}]"
        elif lags and suffix.isdigit():
            code = f"{lags[1]}({split_outside_brackets(lags[2], ',')[0]}, {suffix})"
        else:
            code = f"{term}[, {j + 1}]"
        return info._replace(code=code, raw_code=code)

    def _matrix_behind(self, name: str) -> str:
        """Return the numeric term of several columns, if `name` is one of them."""
        j = self.positions.get(name)
        if j is None or self.design.factors[j] or not self.source.formula:
            return ""
        label = self.design.terms[j] if self.design.terms else name
        if label == name and not name.endswith("]"):
            return ""
        term = components_of(label, self.source.language)
        return term[0] if len(term) == 1 and len(self.terms.get(term, ())) > 1 else ""

    def place(self, name: str) -> Place:
        if name not in self.places:
            self.places[name] = self._find_place(name)
        return self.places[name]

    def _find_place(self, name: str) -> Place:
        info = self.recoded(name, self.info[name])
        if self._cannot_be_written(name, info.code):
            return Place(barred=_CURVES | {"plain", "raw"})
        own_term = self._main_term(info.code)
        is_coded = self._is_coded(name, info.code)
        barred = set(_CANNOT_TAKE.get(self.source.library, ()))
        if self._refuses_intercept:
            barred |= {"factor", "plain"} if is_coded and not own_term else {"factor"}
        place = Place(
            barred=frozenset(barred),
            is_coded=is_coded,
            templates=_TEMPLATES.get(self.source.library, ()),
            has_one_term=self.source.library in _RMS,
            is_term=bool(own_term) or name.startswith("("),  # The sum of some dummies.
            needs_intercept=not self._refuses_intercept and self._needs_intercept(),
        )
        if name not in self.searched.names or name in self.searched.factors:
            return place
        x = self.searched.values[:, self.searched.names.index(name)]
        return self._place_of_number(place, name, info, x, own_term)

    def _place_of_number(
        self, place: Place, name: str, info: VariableInfo, x: Array, own_term: str
    ) -> Place:
        line = own_term or self._main_term(name) or self._basis_of(info.code)
        curves = self._functions_of(x)
        barred = set(place.barred)
        if any(map(self._is_in_coded_product, [line, *curves])):
            barred |= {"spline", "factor"}
        if place.has_one_term:
            is_multiplied = any(line in term for term in self.terms if len(term) > 1)
            barred |= (_CURVES if is_multiplied else {"log", "step"}) | {"raw"}
        nested = ""
        quoted = re.fullmatch(r"Q\('([^`'\\]*)'\)", info.code)
        if quoted and self.source.library in _NEED_BACKTICKS:
            nested = f"`{quoted[1]}`"
        if self.source.language == "R" and (scaled := _SCALING.fullmatch(info.code)):
            # R keeps the centre and the scale for new rows only if scale() is the outermost call.
            # Powers and splines of its argument span the same columns, beside the line.
            nested = f"({split_outside_brackets(scaled[1], ',')[0]})"
            barred |= {"log", "hinge", "step"} if own_term and self.has_constant else _CURVES
            if not self._places_knots(name):
                barred.add("spline")
        elif self.has_constant:
            place = place._replace(**_origin_and_unit(x))
            if place.origin:  # Far from zero, a logarithm is nearly collinear with the line.
                barred.add("log")
        columns = self.design.values[:, self.main_terms.get(line, [])].T
        place = place._replace(
            barred=frozenset(barred),
            nested=nested,
            knots_among=None if self._places_knots(name) else x,
            line=line,
            basis=None if own_term or not line else columns,
            curves=tuple(curves),
            curves_width=self._rank_of(curves),
            can_replace=partial(self._can_replace, self.main_terms.get(line, [])),
        )
        square = write_piece(Piece("power", name, (2,)), info, self.source.language, place)
        return place._replace(has_square=bool(self._main_term(square)))

    def _cannot_be_written(self, name: str, code: str) -> bool:
        """A column of a product or of a spline is searched if the variables behind it are gone."""
        if not self.source.formula or name not in (*self.design.names, *self.design.factors):
            return False
        label = name
        if self.design.terms and name in self.positions:
            label = self.design.terms[self.positions[name]]
        is_product = len(components_of(label, self.source.language)) > 1 and not self._is_column(
            label
        )
        return is_product or bool(_BASIS.fullmatch(self._matrix_behind(name)))

    def _main_term(self, *spellings: str) -> str:
        wanted = set(map(compact, spellings))
        return next((term for term in self.main_terms if compact(term) in wanted), "")

    def _is_coded(self, name: str, code: str) -> bool:
        """Say whether a formula makes dummies of a variable, as it does of true and false."""
        if name.startswith("("):
            return False
        is_truth = self._is_column(name) and self._column(name).dtype.kind == "b"
        is_comparison = code.startswith("I(") and len(split_outside_brackets(code[2:-1], "<>=")) > 1
        return name in self.searched.factors or is_truth or is_comparison

    def _column(self, name: str) -> pd.Series:
        data: Any = self.source.data
        return data.loc[:, data.columns == name].iloc[:, 0]

    def _needs_intercept(self) -> bool:
        """Without an intercept, the first factor of a formula has a dummy for every level."""
        formula = self.source.formula
        if not formula or not self.has_constant or any(self.design.factors):
            return not self.has_constant
        terms = split_outside_brackets(split_outside_brackets(formula, "|")[0], "~+")
        if self.source.library == "linearmodels" and "|" not in formula and "1" not in terms:
            return True
        return any(
            parts[0] == "0" or "1" in parts[1:]
            for parts in (split_outside_brackets(term, "-") for term in terms)
        )

    def _basis_of(self, code: str) -> str:
        """Return the term that is a polynomial, a spline or a standardised copy of a variable."""
        for term in self.main_terms:
            call = _BASIS.fullmatch(term) or re.fullmatch(
                r"(?:scale|center|standardize)\((.*)\)", term
            )
            argument = compact(split_outside_brackets(call[1], ",")[0]) if call else ""
            if call and compact(code) in (argument, f"I({argument})"):
                return term
        return ""

    def _functions_of(self, x: Array) -> list[str]:
        """Return the terms that a factor of x would hold, because they are functions of x alone."""
        levels, first, codes = np.unique(x, return_index=True, return_inverse=True)
        if len(levels) > _MAX_LEVELS:
            return []

        def is_function(values: Array) -> bool:
            extent = np.ptp(values, axis=0)
            return bool(
                extent.all() and np.all(abs(values - values[first][codes]) <= 1e-9 * extent)
            )

        values = self.design.values
        return [term for term, own in self.main_terms.items() if is_function(values[:, own])]

    def _rank_of(self, terms: list[str]) -> int:
        """Return the rank of some terms beside a constant, which a spline's columns may hold."""
        own = [j for term in terms for j in self.main_terms[term]]
        return (
            int(np.linalg.matrix_rank(standardise(self.design.values[:, own].T), 1e-7))
            if own
            else 0
        )

    def _is_in_coded_product(self, component: str) -> bool:
        """Say whether a term multiplies factors, which would get more dummies if it were gone."""
        return any(
            component in term and all(self._is_factor(c) for c in term if c != component)
            for term in self.terms
            if len(term) > 1
        )

    def _is_factor(self, component: str) -> bool:
        own = self.main_terms.get(component)
        if own and self.design.factors[own[0]]:
            return True
        is_converted = re.match(r"(C|factor|as\.factor|ordered)\(", component)
        return bool(is_converted) or self._is_coded(component.strip("`"), component)

    def _places_knots(self, name: str) -> bool:
        """Say whether the library may be left to place the knots of a spline."""
        if self.source.library in _FORGET_KNOTS or name in self.source.narrowed:
            return False
        if self.source.library == "pyfixest" and self.model.n_dropped:
            return False  # It cannot place them if a value is missing, as one may have been.
        if not self._is_column(name) or self._column(name).dtype.kind not in "fiu":
            return self.source.library != "statsmodels" or not self.model.n_dropped
        values = self._column(name).to_numpy(dtype=float, na_value=np.nan)
        used = values if self.source.used is None else values[self.source.used]
        if self.source.library == "statsmodels" and np.isnan(values).any():
            return False  # It cannot place them if a value is missing.
        return bool(np.mean((values < used.min()) | (values > used.max())) <= _MAX_SHARE_BEYOND)

    def _can_replace(self, old: list[int], spline: Array) -> bool:
        """Say whether a spline, given as rows, does nearly as well without the `old` columns."""
        if len(old) < 2:
            return True
        fit = self.model._fit
        if fit.maximum:  # Its residuals are not on the scale of its index, so it keeps the curve.
            return False
        root_weights, curve = np.sqrt(fit.weights), self.design.values[:, old].T
        partial_residuals = root_weights * (fit.residuals + fit.params[old] @ curve)

        def error(*columns: Array) -> float:
            basis = factorize((np.vstack([np.ones(fit.nobs), *columns]) * root_weights).T).q
            return float(squared_norms(project_out(partial_residuals, basis)))

        before = error(curve)
        return before - error(spline) >= _MIN_SHARE_OF_GAIN * (before - error(curve, spline))


def _origin_and_unit(x: Array) -> dict[str, Any]:
    """Return round numbers with which the powers of x can be fitted to full precision."""
    largest = np.abs(x).max()
    deviation = float((x / largest).std() * largest)
    digits = math.floor(math.log10(deviation))
    is_far = abs(x.mean()) > _MAX_MEAN * deviation
    is_usual = _USUAL_DEVIATIONS[0] <= deviation <= _USUAL_DEVIATIONS[1]
    return {
        "origin": round(float(x.mean()), -digits) if is_far else 0.0,
        "unit": 1.0 if is_usual else 10.0**digits,
    }
