"""A quick screen for the rows that are wild enough to decide the verdict.

Heavy tails put outliers in every sample, and the test allows for them. So a row is a suspect only
if it also outweighs the other rows. The limits below decide which rows get a second test, and have
no effect on any p-value. validation/influence.py measures what they find and what they cost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pywrtest._types import Array, Indices, Mask
from pywrtest.models.interface._problem import Problem
from pywrtest.models.interface._remainder import Remainder
from pywrtest.models.interface._score_model import ScoreModel

MAX_ROWS = 10
_MAX_SHARE_OF_ROWS = 0.2
_OUTLIER_LEVEL = 0.01  # of the Bonferroni test of the largest studentised residual
# Some rows dominate the scores or a covariate if their squares add up to this multiple of the sum
# of the others. They then double the standard deviation.
_DOMINANT = 3.0
_NOTABLE = 0.4  # Each of those rows must have this multiple on its own.
# An outlier can make a rejection by tilting the fit, if it has this share of a covariate's spread.
_TILTING = 0.1
_SAMPLED_ROWS = 1000  # They give the middle of each covariate, and a first guess at its spread.
_FITTED_EXACTLY = 1e-9  # A row's leverage is then within this of one.


def suspects(problem: Problem, pvalue: float, level: float) -> list[int]:
    """Return the rows that might decide the verdict, the wildest first. Usually there are none."""
    model = problem.model
    limit = min(MAX_ROWS, int(_MAX_SHARE_OF_ROWS * model.n), model.mean_model.residual_df // 3)
    if not limit:
        return []
    covariates = _Spread(problem.covariates.values)
    if pvalue <= level:
        rule = _Rule(model, _DOMINANT, covariates)
    else:
        # An outlier hides a departure by inflating the variance. The nearer a pass is to the level,
        # the smaller an outlier can explain it.
        rule = _Rule(model, max(_DOMINANT * pvalue, _NOTABLE), None)
    far = covariates.dominant_rows(limit, in_groups=pvalue <= level)
    return list(dict.fromkeys(far + _wild_scores(rule, limit)))[:limit]


class _Spread:
    """How far the rows lie from the middle of each covariate."""

    def __init__(self, values: Array) -> None:
        self.values = values
        sample = _sampled(values)
        self.middle = np.sort(sample, axis=0)[len(sample) // 2]
        self.sorted_squares = np.sort((sample - self.middle) ** 2, axis=0)

    def shares(self, rows: Indices) -> Array:
        """Return the largest share that each of `rows` has of a covariate's sum of squares."""
        totals = len(self.values) * self.sorted_squares.mean(axis=0)
        squares = (self.values[rows] - self.middle) ** 2
        return np.max(squares / np.where(totals > 0, totals, np.inf), axis=1, initial=0)

    def dominant_rows(self, limit: int, in_groups: bool) -> list[int]:
        """Find the rows that dominate a covariate, singly or, if allowed, `in_groups`.

        The fit passes near them whatever their response, so their scores may be small.
        """
        values, middle = self.values, self.middle
        usual = (len(values) - limit) * self.sorted_squares[:-limit].mean(axis=0)
        farthest = np.maximum(values.max(axis=0) - middle, middle - values.min(axis=0)) ** 2
        needed = (_NOTABLE if in_groups else _DOMINANT) * usual
        found: list[tuple[float, int]] = []
        # A column with no usual spread only marks a few rows, as the dummy of a rare level does.
        for j in np.flatnonzero((usual > 0) & (farthest > needed)):
            squares = (values[:, j] - middle[j]) ** 2
            rows = _largest(squares, limit)
            largest = squares[rows]
            squares[rows] = 0
            smaller = squares.sum() + np.append(np.cumsum(largest[:0:-1])[::-1], 0)
            count = _count_to_last(largest > _DOMINANT * smaller)
            if in_groups and not count:  # A group must stand apart, as the end of a tail does not.
                is_apart = largest > 2 * np.append(largest[1:], squares.max())
                count = _count_to_last(is_apart & _dominate(largest, largest.cumsum(), smaller))
            found += zip(largest[:count] / smaller[count - 1], rows[:count].tolist(), strict=True)
        return [row for _, row in sorted(found, reverse=True)]


@dataclass(frozen=True, eq=False)
class _Rule:
    """A row is wild if its score is an outlier, and it outweighs the others.

    It does so if its squared score is `multiple` times the sum of theirs, if it is one of a group
    that dominates them, or if it lies far out in the `covariates`, where those are given.
    """

    tested: ScoreModel
    multiple: float
    covariates: _Spread | None

    @cached_property
    def model(self) -> ScoreModel:
        return self.tested.mean_model

    def is_wild(
        self, rows: Indices, squares: Array, scores: Array, others: Mask, df: int, group: float = 0
    ) -> Mask:
        """Compare the `squares` of some rows with the `scores` of the `others`.

        `group` is the sum of the squares of the rows before them that were not wild on their own.
        """
        model, rest = self.model, scores * others
        critical = special.stdtrit(df, _OUTLIER_LEVEL / (2 * model.n))
        is_outlying = squares > critical**2 * (rest @ rest) / df
        if not is_outlying.any():
            return is_outlying
        # What counts is a row's part in the sum for a bounded test function. An unlikely binary
        # event has a huge score, but no larger a part than any other event has.
        rest *= model.sensitivity
        weights, total = model.sensitivity[rows] ** 2, rest @ rest
        outweighs = weights * squares > self.multiple * total
        outweighs |= _dominate(weights * squares, weights * (squares + group), total)
        if self.tested is not model:  # The scores of a variance magnify a large residual.
            magnified = self.tested.scores**2
            outweighs |= magnified[rows] > self.multiple * (magnified @ others)
        if self.covariates:
            outweighs |= self.covariates.shares(rows) > _TILTING
        return is_outlying & outweighs


def _wild_scores(rule: _Rule, limit: int) -> list[int]:
    """Delete the row of the largest studentised residual, again and again.

    Wild rows mask each other, so each is compared only with the rows that are left after it. All
    are suspects up to the last one that is wild.
    """
    model = rule.model
    remainder, df = model.remainder, model.residual_df
    squares = _deletion_squares(remainder)
    # Nearly every sample stops here: no row is wild, even with all the largest scores set aside.
    largest = _largest(squares, limit)
    others = np.ones(model.n, dtype=bool)
    others[largest] = False
    may_be_wild = rule.is_wild(largest, squares[largest], remainder.scores, others, df - 1).any()
    # A group that has tilted the fit may not look outlying until all of it is deleted.
    may_be_masked = rule.covariates and squares[largest].sum() > squares @ others
    if not (may_be_wild or may_be_masked):
        return []
    others[largest] = True
    rows, is_wild = np.empty(limit, dtype=np.intp), np.empty(limit, dtype=bool)
    group = 0.0
    for k in range(limit):
        rows[k] = np.argmax(squares * others)
        row = rows[k : k + 1]
        others[row] = False
        remainder = _without_row(remainder, rows[k])
        is_wild[k] = rule.is_wild(row, squares[row], remainder.scores, others, df - k - 1, group)[0]
        group = 0.0 if is_wild[k] else group + squares[rows[k]]
        squares = _deletion_squares(remainder)
    return rows[: _count_to_last(is_wild)].tolist()


def _dominate(own: Array, together: Array, others: Array | float) -> Mask:
    """Say whether a group dominates, from the square of its tamest row and the sums of squares."""
    return (own > _NOTABLE * others) & (together > _DOMINANT * others)


def _deletion_squares(remainder: Remainder) -> Array:
    """Return how far the sum of the squared scores would fall if each row were deleted."""
    rest = 1 - remainder.leverage
    rest[rest < _FITTED_EXACTLY] = np.inf
    return remainder.scores**2 / rest


def _without_row(remainder: Remainder, row: int) -> Remainder:
    """Give a row a parameter of its own, which deletes it whatever the effects or the filter."""
    indicator = np.zeros((1, len(remainder.scores)))
    indicator[0, row] = 1
    direction = remainder.orthogonalise(remainder.residualize(indicator))
    return remainder.after(direction / (np.linalg.norm(direction) + 1e-300))


def _sampled(values: Array) -> Array:
    return values[:: max(1, len(values) // _SAMPLED_ROWS)]


def _largest(values: Array, count: int) -> Indices:
    """Return the positions of the `count` largest values, from the largest down."""
    # The largest in a sample are a floor for those of all the rows, which saves ranking them all.
    rows = np.flatnonzero(values >= np.partition(_sampled(values), -count)[-count])
    return rows[np.argsort(-values[rows], kind="stable")[:count]]


def _count_to_last(flags: Mask) -> int:
    """Count the entries up to the last that is true."""
    return int(np.flatnonzero(flags)[-1]) + 1 if flags.any() else 0
