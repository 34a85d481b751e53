"""The changes that `suggest_model` has made, of which a later one may replace earlier ones.

Each test suggests a term to add to the model as it stands. Left at that, a variable could collect
a logarithm and two hinges, where one spline would do as well and be easier to read.
"""

from typing import NamedTuple

import numpy as np

from pywrtest.adaptive.diagnosis._suggestion import single_curve
from pywrtest.inputs._model import Model
from pywrtest.inputs._suggestions import apply_change, describe_change
from pywrtest.inputs._validation import build_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models.interface._changes import Change, Piece
from pywrtest.models.interface._problem import Problem


class Step(NamedTuple):
    """A change, the problem in whose variables it is written, and the share that it explains."""

    problem: Problem
    change: Change
    share: float

    @property
    def pieces(self) -> list[Piece]:
        return [piece for term in self.change.terms for piece in term]

    def variable_of(self, piece: Piece) -> str:
        return self.problem.info(piece.variable).made_from or piece.variable

    @property
    def curved(self) -> set[str]:
        """The variables that enter its terms otherwise than as they are."""
        return {
            self.variable_of(piece)
            for piece in self.pieces
            if piece.shape != "plain"
            or self.variable_of(piece) != piece.variable
            or self.problem.info(piece.variable).place().basis is not None
        }

    def is_curve_in(self, name: str) -> bool:
        """Say whether it adds a curve in this variable, and nothing else."""
        return bool(self.pieces) and all(
            piece.shape != "plain" and self.variable_of(piece) == name for piece in self.pieces
        )


class Path(NamedTuple):
    """The model `start`, the `steps` that still stand, and the model that they give."""

    start: Model
    steps: tuple[Step, ...]
    model: Model

    def take(self, step: Step, request: Request, min_share: float) -> tuple["Path", str, float]:
        """Return the path with one more step, that step in words, and the share it explains."""
        if revised := self._with_one_curve(step, request, min_share):
            return revised
        words = describe_change(self.model, step.problem, step.change)
        return self._then(step), words, step.share

    def _then(self, step: Step) -> "Path":
        model = apply_change(self.model, step.problem, step.change)
        return Path(self.start, (*self.steps, step), model)

    def _with_one_curve(
        self, step: Step, request: Request, min_share: float
    ) -> tuple["Path", str, float] | None:
        """Put one curve in place of this step and the earlier ones in its variable, if one will do.

        Earlier curves stay if another term is made from them, or if some rows have been dropped.
        They stay in a penalised model too, which only its library can fit.
        """
        name = min(step.curved, default="")
        earlier = [
            other
            for other in self.steps
            if name in other.curved and other.change.part == step.change.part
        ]
        if not earlier or not all(one.is_curve_in(name) for one in (*earlier, step)):
            return None
        if self.model.nobs != self.start.nobs or self.start._source.penalised:
            return None
        without = Path(self.start, (), self.start)
        for other in self.steps:
            if other not in earlier:
                without = without._then(other)
        problem = build_problem(without.model, request)[0].of_part(step.change.part)
        present = _together([other.change for other in earlier])
        so_far = problem.model.gain(present)
        least_gain = so_far + step.change.gain / 2  # The new curve must still be a step forward.
        curve = single_curve(problem, name, _together([present, step.change]), least_gain)
        if curve is None or not np.isfinite(so_far):
            return None
        if (share := problem.model.share(curve.gain - so_far)) < min_share:
            return None
        dropped = (describe_change(self.model, other.problem, other.change) for other in earlier)
        words = describe_change(self.model, problem, curve) + " in place of "
        words += " + ".join(text.removeprefix("add ") for text in dropped)
        return without._then(Step(problem, curve, share)), words, share


def _together(changes: list[Change]) -> Change:
    return Change(
        terms=tuple(term for change in changes for term in change.terms),
        columns=tuple(columns for change in changes for columns in change.columns),
        complexity=sum(change.complexity for change in changes),
    )
