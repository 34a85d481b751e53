"""Which of several changes to prefer, when the data can hardly tell them apart.

This is the one-standard-error rule of cross-validation: of the changes that do nearly as well as
the best, take the one that is easiest to interpret.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models.interface._changes import CLEAR_GAIN, Change, Piece
from pywrtest.models.interface._score_model import ScoreModel

MAX_ALTERNATIVES = 3
# With many rows any two changes can be told apart. They still count as equal if the difference is
# under both of these shares: one of the better one's gain, and one of the residual variance.
_SHARE_OF_GAIN, _SHARE_OF_VARIANCE = 0.1, 0.005
# With few rows hardly any can. A change must still bring this share of the best one's gain.
_LEAST_SHARE = 1 / 3
# Textbook forms come first, and a cube counts as a hinge does. A step is last, as few effects jump.
_OBSCURITY = {"hinge": 1, "bent line": 1, "spline": 2, "basis": 2, "step": 3}


def prefer(model: ScoreModel, changes: list[Change]) -> Change | None:
    """Return the plainest of the best `changes`, with its near-equals as its `alternatives`.

    Each change must have its `gain`. Return None if none of them gains anything.
    """
    helpful = [change for change in changes if change.gain > 1e-6]
    if not helpful:
        return None
    best = max(helpful, key=lambda change: change.merit)
    near_equals = [change for change in helpful if is_near_equal(model, change, best)]
    near_equals.sort(key=lambda change: (_obscurity(change), change.width, -change.merit))
    # Of one form, such as a spline, only the smallest is listed.
    by_form: dict[Hashable, Change] = {}
    for change in near_equals:
        form = tuple(tuple(piece[:2] for piece in term) for term in change.terms)
        by_form.setdefault(form, change)
    first, *others = by_form.values()
    is_clear = any(
        change.merit >= CLEAR_GAIN * standard_error(model, change) for change in (first, best)
    )
    return replace(first, is_clear=is_clear, alternatives=tuple(others[: MAX_ALTERNATIVES - 1]))


def is_near_equal(model: ScoreModel, change: Change, best: Change) -> bool:
    """Say whether `change` falls short of `best` by a trifle, or by no more than chance allows."""
    if best.gain - change.gain <= min(_SHARE_OF_GAIN * best.gain, _SHARE_OF_VARIANCE * model.n):
        return True
    if change.gain < _LEAST_SHARE * best.gain:
        return False
    return best.merit - change.merit <= change.allowance * standard_error(model, best, change)


def standard_error(model: ScoreModel, one: Change, other: Change | None = None) -> float:
    """Return the standard error of the gain of `one` change, less that of any `other`.

    As in Vuong's test, it comes from each row's part in that difference. It allows for
    unequal variances, and for the model's clusters.
    """
    parts = model.gain_by_row(one) - (model.gain_by_row(other) if other else 0)
    summer = Summer(np.ones((1, model.n)), model.units.clusters)
    return float(np.sqrt(max(summer.variances((parts - parts.mean())[None]).item(), 0)))


def _obscurity(change: Change) -> int:
    def of_piece(piece: Piece) -> int:
        is_cube = piece.shape in ("power", "polynomial") and piece.numbers[0] > 2
        return 1 if is_cube else _OBSCURITY.get(piece.shape, 0)

    return max(of_piece(piece) for term in change.terms for piece in term)
