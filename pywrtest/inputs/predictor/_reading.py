"""The `Predictor` of a fit: which effects it has, and how its index depends on its coefficients."""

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
from pywrtest.inputs.predictor._nonlinear import CurveSetting
from pywrtest.inputs.predictor._terms import Terms
from pywrtest.inputs.predictor._variables import Discrete, Move, Numeric, Variable, moves_of
from pywrtest.inputs.search._variables import VariableFinder
from pywrtest.models._columns import Columns
from pywrtest.models._effects import ABSORBED
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.interface._predictor import TOLERANCE, Comparison, Predictor, Setting
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.nonlinear._curve import NonlinearMean
from pywrtest.models.nonlinear._fit import fit_nonlinear


def read_predictor(
    model: Model,
    fitted: ScoreModel,
    tested: ScoreModel,
    dependence: Dependence,
    reported_variables: tuple[str, ...] | None = None,
) -> Predictor:
    """Return the predictor of the user's `model`, whose scores as independent rows are `fitted`.

    The `tested` model may be filtered or reweighted, which changes the estimates. It stands for the
    user's fit only if that modelled the dependence too. `reported_variables` limits the effects.
    """
    params = model._metadata.params
    own = tested if dependence.random or params is not None else fitted
    kind = _Nonlinear if isinstance(model._fit.mean, NonlinearMean) else _Linear
    predictor = kind(model, own, tested.units.ways)
    if reported_variables is not None:
        terms = predictor.terms
        predictor.hidden = set(terms.design.names) - set(reported_variables)
    if params is not None and len(params) == len(model._fit.names):
        predictor.report(params)
    return predictor


class _Linear:
    """An index that is a linear combination of the model's columns."""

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
        columns = self._columns()
        self.terms = Terms(columns, _finder(model, columns), source.language)
        self.left_out = self.terms.left_out
        self._in_offsets = _names_in_offsets(source.formula or "")
        self._prepare()

    def _columns(self) -> Columns:
        """Return the design, with a constant, which takes up whatever the index is centred by."""
        design = getattr(self.fit.mean, "design", self.fit.covariates)
        if len(design.names) == len(self.fit.names):
            design = replace(design, names=self.fit.names)
        has_constant = design.values[0, ~design.is_varying()].any()
        return design if has_constant else design.with_intercept()

    def _prepare(self) -> None:
        self._design = Design(self.terms)
        self._searched = SearchedVariables(self.terms.variables, self.terms)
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
        """The range of each column in some rows, or in all if those are alike; one if it is none."""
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
        return bool(np.all(np.abs(self._undetermined @ gradient) <= TOLERANCE * self.size(gradient)))


class _Nonlinear(_Linear):
    """An index that is the user's function of the parameters. Its Jacobian stands for columns."""

    def _columns(self) -> Columns:
        return self.fit.covariates

    def _prepare(self) -> None:
        mean: Any = self.fit.mean
        self._curve = mean.curve
        self._searched = SearchedVariables(self.terms.variables, self.terms)
        self._params = self.fit.params
        self._params = self.coefficients(self.model.index)
        self._matrix = self._curve.jacobian(self._params)
        # A step moves the mean by a small share of its range. Its effect is itself a difference.
        moves = np.sqrt(squared_norms(self._matrix.T) / self.model.n)
        self._steps = 1e-3 * (np.ptp(self.model.index) or 1.0) / np.where(moves > 0, moves, 1)

    def _setting(self, move: Move) -> Setting:
        columns = self.terms.columns_of_variable(move.variable.name)
        return CurveSetting(self._curve, self._params, self._steps, self._searched, move, columns)

    def coefficients(self, index: Array) -> Array:
        params = self._params
        if np.abs(self._curve(params) - index).max() <= 1e-12 * np.abs(index).max():
            return params
        fit = self.fit
        return fit_nonlinear(self._curve, params, fit.names, index, fit.weights, fit.covariates).params

    def index(self, coefficients: Array) -> Array:
        return np.asarray(self._curve(coefficients))

    def is_identified(self, gradient: Array) -> bool:
        return True  # Parameters that give the same mean function give the same effects.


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
    if source.language == "R":  # Columns of a model frame that are named after terms are no variables.
        terms = " ".join(columns.terms)
        for name in [name for name in finder.positions if "(" in name and f"`{name}`" not in terms]:
            del finder.positions[name]
    return finder


def _names_in_offsets(formula: str) -> set[str]:
    terms = split_outside_brackets(formula, "~+|")
    return {name for term in terms if term.startswith("offset(") for name in names_in_code(term)}
