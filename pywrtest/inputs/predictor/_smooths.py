"""The bases of an additive model at other values of its variables."""

from functools import cached_property

import numpy as np

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, Indices
from pywrtest.inputs._penalised import Penalised, Smooth
from pywrtest.inputs.predictor._curves import interpolate
from pywrtest.inputs.predictor._design import DesignSetting
from pywrtest.inputs.predictor._terms import UNREADABLE
from pywrtest.inputs.predictor._variables import Discrete
from pywrtest.models._columns import Columns
from pywrtest.models.interface._predictor import NoEffect


class SmoothSetting:
    """The `design` of an additive model with one variable moved. It is a `Setting`.

    `plain` is that setting for the parametric columns, followed by the arguments of the smooths.
    """

    def __init__(self, design: Columns, penalised: Penalised, plain: DesignSetting) -> None:
        self.design, self.penalised, self.plain = design, penalised, plain
        self._parametric = penalised.parametric(design)
        self._columns = plain.design.terms.design

    @cached_property
    def _changes(self) -> list[tuple[Indices, Array]]:
        """The columns of each smooth that moves, and by how much they do."""
        changes = []
        for smooth in self.penalised.smooths:
            moved = {
                label: values
                for label in smooth.uses or (*smooth.arguments, smooth.by)
                if (values := self._moved(label)) is not None
            }
            if moved:
                own = np.flatnonzero(np.array(self.design.terms) == smooth.code)
                before = self.design.values[:, own]
                changes.append((own, self._evaluate(smooth, moved, before) - before))
        return changes

    def _moved(self, label: str) -> Array | None:
        """Return the columns of an argument after the move, or None if they stay as they are."""
        columns, width = self._columns, len(self._columns.names)
        own = np.flatnonzero(
            [label in pair for pair in zip(columns.names, columns.factors, strict=True)]
        )
        changes = [self.plain.index_change(np.eye(1, width, j)[0]) for j in own] if label else []
        return columns.values[:, own] + np.transpose(changes) if np.any(changes) else None

    def _evaluate(self, smooth: Smooth, moved: dict[str, Array], before: Array) -> Array:
        failure = NoEffect(UNREADABLE.format(smooth.code))
        if smooth.evaluate is None:
            if len(smooth.arguments) != 1 or smooth.by:
                raise failure
            (label, values), *_ = moved.items()
            x = self._columns.of_variable(label).values[:, 0]
            curves = [interpolate(x, column, "bs") for column in before.T]
            return np.column_stack([curve(values[:, 0]) for curve in curves if curve])
        move, rows = self.plain.move, self.penalised.rows
        rows = np.arange(len(before)) if rows is None else rows
        levels = {}
        if isinstance(move.variable, Discrete):
            example = int(rows[move.variable.examples[move.level]])
            levels = {label: example for label in moved if label in self._columns.factors}
        after = np.empty_like(before)
        for part in chunk_slices(len(rows), before.shape[1], 2**21):
            numbers = {label: x[part, 0] for label, x in moved.items() if label not in levels}
            try:
                after[part] = smooth.evaluate(rows[part], numbers, levels)
            except ValueError:
                raise failure from None
        return after

    def index_change(self, coefficients: Array) -> Array:
        padding = (0, len(self._columns.names) - len(self._parametric))
        change = self.plain.index_change(np.pad(coefficients[self._parametric], padding))
        return change + sum(changes @ coefficients[own] for own, changes in self._changes)

    def gradient(self, weights: Array) -> Array:
        gradient = np.zeros(len(self.design.names))
        gradient[self._parametric] = self.plain.gradient(weights)[: len(self._parametric)]
        for own, changes in self._changes:
            gradient[own] = weights @ changes
        return gradient

    def covariate(self, code: str, values: Array) -> Array | None:
        return self.plain.covariate(code, values)
