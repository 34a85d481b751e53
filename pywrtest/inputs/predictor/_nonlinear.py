"""A nonlinear mean at other values of its covariates, which the user's own function computes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array, Indices
from pywrtest.inputs.predictor._design import SearchedVariables
from pywrtest.inputs.predictor._variables import Discrete, Move
from pywrtest.models._columns import Columns
from pywrtest.models._functions import InRows
from pywrtest.models.interface._predictor import NoEffect
from pywrtest.models.nonlinear._curve import Curve


@dataclass(frozen=True, eq=False)
class Tangent:
    """A mean function near the estimates `params`. Each row of `steps` moves one parameter."""

    curve: Curve
    params: Array
    steps: Array

    @classmethod
    def at(cls, curve: Curve, params: Array, identified: Indices) -> "Tangent":
        """Each step moves the mean by a ten-thousandth of its range, at most.

        A smaller one would be lost in rounding error, since an effect is itself a difference.
        """
        slopes = np.abs(curve.jacobian(params)[:, identified]).max(axis=0)
        sizes = 1e-4 * (np.ptp(curve(params)) or 1.0) / slopes
        return cls(curve, params, np.eye(len(params))[identified] * sizes[:, None])

    def columns(self, curve: Curve) -> Array:
        """Return the mean that `curve` gives, and beside it its difference for each step."""
        differences = (curve(self.params + step) - curve(self.params - step) for step in self.steps)
        return np.column_stack([curve(self.params), *differences])

    @cached_property
    def own(self) -> Array:
        return self.columns(self.curve)


class CurveSetting:
    """The user's mean function with one variable moved. It is a `Setting`.

    `columns` are the variable's own among the model's covariates.
    """

    def __init__(
        self, tangent: Tangent, searched: SearchedVariables, move: Move, columns: Columns
    ) -> None:
        self.tangent, self.curve = tangent, tangent.curve
        self.searched, self.move, self.columns = searched, move, columns

    @cached_property
    def _changes(self) -> Array:
        """The changes of the tangent's columns. A row's mean must depend on that row alone."""
        tangent, every_row = self.tangent, np.arange(self.curve.n)
        try:
            changes = tangent.columns(self._with_rows_moved(every_row)) - tangent.own
            half = self._with_rows_moved(every_row[::2])(tangent.params) - tangent.own[:, 0]
        except Exception:  # A user's function may raise anything at values that it has not seen.
            raise NoEffect("the mean function cannot be computed at other values") from None
        errors = np.abs(half - np.where(every_row % 2, 0, changes[:, 0]))
        if errors.max() > 1e-3 * np.abs(changes[:, 0]).max() + 1e-14 * np.abs(tangent.own).max():
            raise NoEffect("the mean of a row depends on its value in other rows")
        if not changes[:, 0].any():
            raise NoEffect("the mean function does not use it")
        return changes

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
            positions = np.flatnonzero(
                inputs.columns.astype(str).isin(self.columns.variables)
            ).tolist()
        else:
            positions = [
                int(np.flatnonzero((table[places] == own[:, None]).all(axis=0))[0])
                for own in self.columns.values.T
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
        return self._changes @ np.append(1, coefficients)

    def gradient(self, weights: Array) -> Array:
        return weights @ self._changes[:, 1:]

    def covariate(self, code: str, values: Array) -> Array | None:
        return self.searched.after(self.move, code, values)
