"""The `Predictor` of a fit: which effects it has, and how its index depends on its coefficients."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from pywrtest._linalg import chunk_slices, factorize, factorize_scaled, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.predictor._design import Design, DesignSetting, SearchedVariables
from pywrtest.inputs.predictor._nonlinear import CurveSetting, Tangent
from pywrtest.inputs.predictor._smooths import SmoothSetting
from pywrtest.inputs.predictor._terms import Terms
from pywrtest.inputs.predictor._variables import Discrete, Move, Numeric, Variable, moves_of
from pywrtest.inputs.search._variables import VariableFinder
from pywrtest.models._columns import Columns
from pywrtest.models._effects import ABSORBED
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.interface._predictor import TOLERANCE, Comparison, Predictor, Setting
from pywrtest.models.interface._score_model import ScoreModel


def read_predictor(
    model: Model, fitted: ScoreModel, tested: ScoreModel, dependence: Dependence, params: Array
) -> Predictor:
    """Return the predictor of the user's `model`, whose estimates are `params`.

    `fitted` has its scores as independent rows. The `tested` model may be filtered or reweighted,
    which changes the estimates, so it stands for the user's fit only if that modelled dependence.
    """
    has_own_estimates = model._metadata.params is not None
    is_modelled = dependence.random or (has_own_estimates and not model._fit.first_stage)
    own = tested if is_modelled else fitted
    if not model._fit.mean.linear:
        return _Nonlinear(model, own, tested.units.ways, params)
    penalised = model._source.penalised
    predictor = (_Additive if penalised and penalised.smooths else _Linear)(
        model, own, tested.units.ways
    )
    if penalised:
        predictor.caveat = "The shifts and the standard errors are those without the penalty"
    if has_own_estimates and len(params) == len(model._fit.names):
        predictor.report(params)
    return predictor


def read_sparse_predictor(model: Model, fitted: ScoreModel, selected: tuple[str, ...]) -> Predictor:
    """Return that of the unpenalised fit which is tested, without effects for its controls."""
    predictor = _Linear(model, fitted, ())
    predictor.hidden = set(model._fit.names) - set(selected)
    predictor.caveat = "These are the estimates without the penalty"
    return predictor


class _Linear:
    """An index that is a linear combination of the model's columns."""

    caveat = ""

    def __init__(self, model: Model, own: ScoreModel, clusters: tuple[Groups, ...]) -> None:
        fit, source = model._fit, model._source
        self.model, self.fit, self.clusters = own, fit, clusters
        self.reported: Array | None = None
        self.hidden: set[str] = set()
        is_binomial = fit.outcome is not None and fit.outcome.family.name == "binomial"
        # Sampling weights and numbers of trials count people. Other weights only give precision.
        counts = is_binomial or source.weights.kind == "sampling"
        weights = (fit.outcome or fit).weights if counts else np.ones(own.n)
        self.shares = weights / weights.sum()
        self.terms = self._read_terms(model)
        self._searched = SearchedVariables(self.terms)
        self.left_out = self.terms.left_out
        self._in_offsets = _names_in_offsets(source.formula or "")
        self._prepare()

    def _read_design(self) -> Columns:
        """Read the design, with a constant, which takes up whatever the index is centred by."""
        design = getattr(self.fit.mean, "design", self.fit.covariates)
        if len(design.names) == len(self.fit.names):
            design = replace(design, names=self.fit.names)
        has_constant = design.values[0, ~design.is_varying()].any()
        return design if has_constant else design.with_intercept()

    def _read_terms(self, model: Model) -> Terms:
        design = self._read_design()
        return Terms(design, _finder(model, design), model._source.language)

    def _prepare(self) -> None:
        self._design = Design(self.terms)
        self._matrix = self.terms.design.values

    def _setting(self, move: Move) -> Setting:
        return DesignSetting(self._design, self._searched, move)

    def report(self, params: Array) -> None:
        """Take the estimates of the user's library, which may lack the constant."""
        self.reported = np.append(np.zeros(self._matrix.shape[1] - len(params)), params)

    # ---- The comparisons ----

    def comparisons(self, added: set[str]) -> Iterator[Comparison]:
        for name, variable in self.terms.variables.items():
            if name in self.hidden or name in self.left_out:
                continue
            if reason := self._reason_for_none(variable, added):
                self.left_out[name] = reason
                continue
            settings: dict[int, Setting] = {}  # The reference level serves every contrast.
            for label, low, high in moves_of(variable):
                if isinstance(variable, Discrete) and self._is_lone(variable, low, high):
                    unit = "cluster" if self.clusters else "row"
                    self.left_out[label] = f"one {unit} alone cannot give a standard error"
                    continue
                width = high.values - low.values if isinstance(variable, Numeric) else None
                below = settings.setdefault(low.level, self._setting(low))
                yield Comparison(name, label, below, self._setting(high), width)

    def _reason_for_none(self, variable: Variable, added: set[str]) -> str:
        values = variable.values if isinstance(variable, Numeric) else variable.codes
        if values.min() == values.max():
            return "it does not vary"
        if variable.name in self._in_offsets:
            return "it is in the offset too"
        for groups in self.model.effects.groups if self.model.effects else ():
            if Discrete("", None, groups.codes, ("",) * groups.count).determines(values):
                return "the fixed effects absorb it"
        if isinstance(variable, Discrete) and (shared := sorted(variable.made_from & added)):
            return f"it cannot change while {shared[0]} is held fixed"
        return ""

    def _is_lone(self, variable: Discrete, *moves: Move) -> bool:
        """Say whether a level lies in a single unit, whose error the model then fits exactly."""
        for move in moves:
            rows = np.flatnonzero(variable.codes == move.level)
            if len(rows) == 1 or any(np.ptp(way.codes[rows]) == 0 for way in self.clusters):
                return True
        return False

    # ---- The coefficients ----

    @cached_property
    def _factors(self) -> Any:
        return factorize_scaled(self._matrix, np.ones(self.model.n))

    def responses_to(self, changes: Array) -> Array:
        q, width = self._factors.q, self._matrix.shape[1]
        coordinates = sum(q[rows].T @ changes[rows] for rows in chunk_slices(len(q), width))
        responses = np.zeros((width, changes.shape[1]))
        responses[self._factors.kept] = solve_triangular(self._factors.r, coordinates)
        return responses

    def coefficients(self, index: Array) -> Array:
        factors, coefficients = self._factors, np.zeros(self._matrix.shape[1])
        coefficients[factors.kept] = solve_triangular(factors.r, index @ factors.q)
        return coefficients

    def index(self, coefficients: Array) -> Array:
        return self._matrix @ coefficients

    @cached_property
    def _spreads(self) -> Array:
        """The range of each column in some rows, or in all if those are alike. It is never 0."""
        spreads = np.ptp(self._matrix[:: max(self.model.n // 1000, 1)], axis=0)
        for j in np.flatnonzero(spreads == 0):
            spreads[j] = np.ptp(self._matrix[:, j]) or 1.0
        return np.asarray(spreads)

    def size(self, gradient: Array) -> float:
        return float(np.abs(gradient / self._spreads).sum())

    @cached_property
    def _undetermined(self) -> Array:
        """Changes of the coefficients that leave the fit as it is, as rows."""
        model, matrix = self.model, self._matrix
        factors, width = self._factors, matrix.shape[1]
        if model.effects:
            shifted = ((matrix - matrix[0]) / self._spreads).T * model.sensitivity
            within = model.transform(shifted)
            within[squared_norms(within) <= ABSORBED**2 * squared_norms(shifted)] = 0
            matrix = within.T * self._spreads
            factors = factorize(matrix, ABSORBED)
        aliased: Indices = np.setdiff1d(np.arange(width), factors.kept)
        changes = (aliased[:, None] == np.arange(width)).astype(float)
        if len(aliased) and len(factors.kept):
            coordinates = matrix[:, aliased].T @ factors.q
            changes[:, factors.kept] = -solve_triangular(factors.r, coordinates.T).T
        return changes / np.abs(changes * self._spreads).max(axis=1, keepdims=True)

    def is_identified(self, gradient: Array) -> bool:
        return bool(
            np.all(np.abs(self._undetermined @ gradient) <= TOLERANCE * self.size(gradient))
        )


class _Additive(_Linear):
    """An index with smooths. Its variables are read from their arguments, and not their bases."""

    def _read_terms(self, model: Model) -> Terms:
        assert model._source.penalised is not None
        self._penalised = model._source.penalised
        self._columns = self._read_design()
        plain = self._penalised.without_bases(self._columns)
        return Terms(plain, _finder(model, plain), model._source.language)

    def _prepare(self) -> None:
        super()._prepare()
        self._matrix = self._columns.values

    def _reason_for_none(self, variable: Variable, added: set[str]) -> str:
        """The average slope around a cycle is about zero, and so is its standard error."""
        cyclic = {label for smooth in self._penalised.smooths for label in smooth.cyclic}
        is_cyclic = not cyclic.isdisjoint(self.terms.columns_with(variable.name).names)
        if is_cyclic and isinstance(variable, Numeric):
            return "the slopes of a cyclic smooth cancel, so read the plot"
        return super()._reason_for_none(variable, added)

    def _setting(self, move: Move) -> Setting:
        plain = DesignSetting(self._design, self._searched, move)
        return SmoothSetting(self._columns, self._penalised, plain)


class _Nonlinear(_Linear):
    """A nonlinear mean, plus a combination of its derivatives in the parameters.

    The coefficients are those of the derivatives, so they are zero in the user's own fit. A full
    refit beside further terms would often fail, as those can take the place of a parameter.
    """

    def __init__(
        self, model: Model, own: ScoreModel, clusters: tuple[Groups, ...], params: Array
    ) -> None:
        self._params = params
        super().__init__(model, own, clusters)

    def _read_terms(self, model: Model) -> Terms:
        columns = self.fit.covariates
        numbers = columns.select(np.flatnonzero(np.array(columns.factors) == ""))
        frame = pd.DataFrame(numbers.values, columns=list(numbers.names), copy=False)
        data = _finder(model, columns)
        for name in (set(columns.factors) - {""}) & set(data.positions):  # They name the levels.
            if (factor := data.column(name)) is not None:
                frame[name] = factor.array
        finder = VariableFinder(frame, None, set())
        return Terms(columns, finder, model._source.language, joins_powers=False)

    def _prepare(self) -> None:
        mean: Any = self.fit.mean
        identified = np.flatnonzero([name not in self.fit.aliased for name in self.fit.names])
        self._tangent = Tangent.at(mean.curve, self._params, identified)
        self._fitted, self._matrix = self._tangent.own[:, 0], self._tangent.own[:, 1:]

    def _setting(self, move: Move) -> Setting:
        columns = self.terms.columns_with(move.variable.name)
        return CurveSetting(self._tangent, self._searched, move, columns)

    def coefficients(self, index: Array) -> Array:
        return super().coefficients(index - self._fitted)

    def index(self, coefficients: Array) -> Array:
        return self._fitted + super().index(coefficients)


def _finder(model: Model, columns: Columns) -> VariableFinder:
    """Look variables up in the model's data or, if it has none, among its plain columns."""
    source = model._source
    if source.data is None:
        plain = {
            name: columns.values[:, j]
            for j, name in enumerate(columns.names)
            if name.replace(".", "_").isidentifier() and not columns.factors[j]
        }
        return VariableFinder(pd.DataFrame(plain, copy=False), None, set())
    finder = VariableFinder(source.data, source.used, set())
    if source.formula is None:  # A design matrix may have a column np.log(x) beside the column x.
        own = set(columns.names) & set(finder.positions)
        for name in own:
            if _is_call(name) and (names_in_code(name) - {name}) & own:
                del finder.positions[name]
    if (
        source.language == "R"
    ):  # Columns of a model frame that are named after terms are no variables.
        terms = " ".join(columns.terms)
        for name in [name for name in finder.positions if "(" in name and f"`{name}`" not in terms]:
            del finder.positions[name]
    return finder


def _is_call(name: str) -> bool:
    """Tell code such as np.log(x) from a label such as "height (cm)"."""
    return re.match(r"[\w.]+\(", name) is not None


def _names_in_offsets(formula: str) -> set[str]:
    terms = split_outside_brackets(formula, "~+|")
    return {name for term in terms if term.startswith("offset(") for name in names_in_code(term)}
