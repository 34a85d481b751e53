"""A nonlinear mean at other values of its covariates, which the user's own function computes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs.predictor._design import SearchedVariables
from pywrtest.inputs.predictor._variables import Discrete, Move
from pywrtest.models._functions import InRows
from pywrtest.models.interface._predictor import NoEffect
from pywrtest.models.nonlinear._curve import Curve


class CurveSetting:
    """The user's mean function with one variable moved. It is a `Setting`.

    `steps` are those of differences in `params`, and `columns` the variable's own among the model's
    covariates.
    """

    def __init__(
        self, curve: Curve, params: Array, steps: Array, searched: SearchedVariables, move: Move, columns: Array
    ) -> None:
        self.curve, self.params, self.steps = curve, params, steps
        self.searched, self.move, self.columns = searched, move, columns

    @cached_property
    def _moved(self) -> Curve:
        """The curve after the move. Each row's mean must depend on that row's covariates alone."""
        every_row = np.arange(self.curve.n)
        try:
            moved, half = (self._with_rows_moved(rows) for rows in (every_row, every_row[::2]))
            expected = np.where(every_row % 2, self.curve(self.params), moved(self.params))
            change = np.abs(expected - self.curve(self.params))
            errors = np.abs(half(self.params) - expected)
        except Exception:  # A user's function may raise anything at values that it has not seen.
            raise NoEffect("the mean function cannot be computed at other values") from None
        if errors.max() > 1e-3 * change.max() + 1e-14 * np.abs(expected).max():
            raise NoEffect("the mean function gives each row a value that depends on other rows")
        return moved

    def _with_rows_moved(self, rows: Indices) -> Curve:
        """The function may still be given rows that the fit has since lost; see `Curve.take`."""
        inputs, places, mean = self.curve.inputs, np.arange(self.curve.n), self.curve.mean
        while isinstance(mean, InRows):
            places, mean = mean.rows[places], mean.function
        variable = self.move.variable
        is_frame = isinstance(inputs, pd.DataFrame)
        changed: Any = inputs.copy() if is_frame else np.array(inputs)
        table = changed if is_frame else changed.reshape(len(changed), -1)
        if is_frame:
            positions = np.flatnonzero(inputs.columns.astype(str) == variable.name).tolist()
        else:
            positions = [
                int(np.flatnonzero((table[places] == own[:, None]).all(axis=0))[0])
                for own in self.columns.T
            ]
        for j in positions:
            column = table.iloc[:, j].array.copy() if is_frame else table[:, j]
            if isinstance(variable, Discrete):
                column[places[rows]] = column[places[variable.examples[self.move.level]]]
            else:
                column = np.array(column, dtype=float)
                column[places[rows]] = self.move.values[rows]
            if is_frame:
                table.isetitem(j, column)
            else:
                table[:, j] = column
        return replace(self.curve, inputs=changed)

    def index_change(self, coefficients: Array) -> Array:
        return self._moved(coefficients) - self.curve(coefficients)

    def gradient(self, coefficients: Array, weights: Array) -> Array:
        gradient = np.empty(len(coefficients))
        for j, step in enumerate(np.diag(self.steps)):
            above, below = (self.index_change(coefficients + sign * step) for sign in (1, -1))
            gradient[j] = weights @ (above - below) / (2 * step[j])
        return gradient

    def covariate(self, code: str, values: Array) -> Array | None:
        return self.searched.after(self.move, code, values)
