"""The user's model refitted with the additions, and its added columns at other values."""

from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pywrtest._linalg import gram_schmidt, project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array, Mask
from pywrtest.adaptive.basis._variables import Factor
from pywrtest.adaptive.diagnosis._pieces import piece_columns
from pywrtest.adaptive.diagnosis._writable import multiply
from pywrtest.adaptive.impact._additions import Additions
from pywrtest.models.interface._changes import Piece
from pywrtest.models.interface._predictor import TOLERANCE, Predictor, Setting
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._score_model import ScoreModel


class AddedColumns:
    """The columns that `additions` bring to a `model`. Those that are not redundant are `kept`."""

    def __init__(
        self, problem: Problem, predictor: Predictor, additions: Additions, model: ScoreModel
    ) -> None:
        self.problem, self.predictor, self.additions = problem, predictor, additions
        self.model = model
        self._terms = list(dict.fromkeys(t for _, change in additions.terms for t in change.terms))
        blocks = [self._term_at(term, [None] * len(term)) for term in self._terms]
        if additions.along_fit:
            blocks.append(self._powers(0.0))
        adds_intercept = additions.other.intercept and model.constant is not None
        if adds_intercept:
            blocks.append(np.ones((1, model.n)))
        self._blocks = blocks
        self._starts = np.cumsum([0, *map(len, blocks)])
        columns = np.vstack([np.empty((0, model.n)), *blocks])
        self._units = np.ptp(columns, axis=1) if len(columns) else np.empty(0)
        self._units[self._units == 0] = 1
        # Centring spares digits, but is itself a change of a model that has no intercept.
        if model.constant is None or adds_intercept:
            varying = slice(len(columns) - adds_intercept)
            columns[varying] -= columns[varying].mean(axis=1, keepdims=True)
        columns /= self._units[:, None]
        self._columns = columns
        self.instruments = columns if model.regressors is None else self._instruments()
        self.kept = self._independent(self.instruments)
        self.independent = columns[self.kept]

    @property
    def variables(self) -> set[str]:
        """The searched variables from which the added terms are made."""
        return {piece.variable for term in self._terms for piece in term}

    @property
    def curved(self) -> tuple[str, ...]:
        """Those of them in which a term is not a straight line."""
        pieces = (piece for term in self._terms for piece in term if piece.shape != "plain")
        return tuple(dict.fromkeys(piece.variable for piece in pieces))

    def _instruments(self) -> Array:
        """Return the same columns with the first-stage fit of each endogenous variable."""
        covariates = self.problem.covariates

        def searched(piece: Piece) -> Array | None:
            role = self.problem.info(piece.variable).role
            return covariates.of_variable(piece.variable).values[:, 0] if role else None

        blocks = [self._term_at(term, list(map(searched, term))) for term in self._terms]
        if self.additions.along_fit:
            blocks.append(self._powers(self.problem.model.index - self.model.index))
        return standardise(np.vstack(blocks))

    def _independent(self, columns: Array) -> Mask:
        model = self.model
        if not len(columns):
            return np.zeros(0, dtype=bool)
        shifts = model.score_shift(columns)
        # Of a column that the fixed effects absorb, only rounding error is left.
        shifts[np.abs(shifts).max(axis=1) < 1e-8] = 0
        return np.asarray(gram_schmidt(shifts, model.basis).any(axis=1))

    def _argument(self, piece: Piece) -> tuple[str, Any]:
        """Return the code and the values of the variable of which a piece is a function."""
        info, covariates = self.problem.info(piece.variable), self.problem.covariates
        if info.role and info.role.observed is not None:
            return info.code, info.role.observed
        if piece.shape == "raw":
            return info.raw_code, info.raw
        if variable := self.additions.variables.get(piece.variable):
            return info.code, variable.column
        return info.code, covariates.values[:, covariates.names.index(piece.variable)]

    def _term_at(self, term: tuple[Piece, ...], moved: list[Array | None]) -> Array:
        """Return a term's columns, given the new values of each piece's variable, if it has any."""
        factors = []
        for piece, values in zip(term, moved, strict=True):
            variable, data = self.additions.variables.get(piece.variable), self._argument(piece)[1]
            if isinstance(variable, Factor):
                codes: Any = data if values is None else values
                factors.append(replace(variable, column=codes).dummies())
            else:
                factors.append(piece_columns(piece, data, values, self.problem.knots_ignore_ties))
        return reduce(multiply, factors)

    def _powers(self, change: Array | float) -> Array:
        index = self.model.index
        standardised = (index - index.mean() + change) / (index.std() or 1.0)
        return np.array([standardised**2, standardised**2 * standardised])

    def column_changes(self, setting: Setting, index_change: Array) -> list[tuple[slice, Array]]:
        """Return the added columns that a setting moves, and by how much.

        `index_change` is that of the user's own fit, of which some columns may be powers.
        """
        moved: list[Array | None] = []
        for term in self._terms:
            values = [setting.covariate(*self._argument(piece)) for piece in term]
            moved.append(None if all(x is None for x in values) else self._term_at(term, values))
        if self.additions.along_fit:
            moved.append(self._powers(index_change))
        changes = []
        for k, columns in enumerate(moved):
            if columns is not None:
                own = slice(self._starts[k], self._starts[k + 1])
                changes.append((own, (columns - self._blocks[k]) / self._units[own, None]))
        return changes

    def is_identified(self, own: Array, added: Array) -> bool:
        """Say whether an effect with these gradients is the same whichever columns are dropped.

        It is not if, say, an added interaction has an empty cell.
        """
        if self.kept.all():
            return True
        of_own, of_added = self._redundancies
        gaps = added[~self.kept] - of_own @ own - of_added @ added[self.kept]
        size = self.predictor.size(own) + np.abs(added).sum()
        return bool(np.all(np.abs(gaps) <= TOLERANCE * size))

    @cached_property
    def _redundancies(self) -> tuple[Array, Array]:
        """Each dropped column as a combination of the model's own columns and the added ones."""
        model = self.model
        shifts = model.expected_scores(self._columns)
        new = project_out(shifts, model.basis)
        of_added = np.linalg.lstsq(new[self.kept].T, new[~self.kept].T, rcond=None)[0].T
        rest = shifts[~self.kept] - of_added @ shifts[self.kept]
        return self.predictor.responses_to(model.slopes @ (rest @ model.basis).T).T, of_added


class Mended(AddedColumns):
    """The refit. It raises a `ValueError` if the model cannot be fitted with the additions.

    Attributes
    ----------
    estimates
        The fit, whose `added` has a coefficient for each column that is not redundant.
    coefficients
        Those of the model's own terms.
    """

    def __init__(self, problem: Problem, predictor: Predictor, additions: Additions) -> None:
        super().__init__(problem, predictor, additions, predictor.model)
        other = replace(additions.other, columns=(self.instruments[self.kept],))
        self.estimates = self.model.mended(self.independent, other, predictor.shares)
        self.coefficients = predictor.coefficients(self.estimates.index)
        self._added = np.zeros(len(self.kept))
        self._added[self.kept] = self.estimates.added

    def index_change(self, setting: Setting, changes: list[tuple[slice, Array]]) -> Array:
        """Return how far a setting moves the mended index, given its `column_changes`."""
        own = setting.index_change(self.coefficients)
        return own + sum(self._added[place] @ change for place, change in changes)

    def gradient(self, changes: list[tuple[slice, Array]], weights: Array) -> Array:
        """Return the weighted sum of the change in each added column."""
        gradient = np.zeros(len(self._added))
        for place, change in changes:
            gradient[place] = change @ weights
        return gradient
