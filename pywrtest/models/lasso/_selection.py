"""The columns on which a sparse model is tested, chosen afresh whatever the user's penalty was.

Cross-validation lets in noise, which costs the test both size and power, and a lasso's shrinkage
leaves signal in the residuals. So columns enter an unpenalised fit one by one, and each must gain
more than the best of so many useless ones would.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pywrtest._linalg import blocks, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models.families._family import Family
from pywrtest.models.lasso._controls import components, neighbours
from pywrtest.models.lasso._wide import Wide

_PATIENCE = 5
_EVENTS_PER_COLUMN, _ROWS_PER_CONTROL = 5, 9
_MAX_COLUMNS = 400
_DENSE = 0.75  # columns times the log of their number, for each row
_LEFT_OVER = 4.0  # standard deviations


class Selection(NamedTuple):
    """`penalty` is the lasso's plug-in one; `dense` says whether the signal seems not sparse."""

    columns: Indices
    controls: Array  # in rows; they join the columns in the null model
    penalty: float
    dense: bool
    omitted: float  # the share of the residual variance that a draw gives to omitted effects
    # A column that matters and cannot be fitted, and the share of the residuals that it explains.
    separating: tuple[str, float] | None


@dataclass(frozen=True)
class _Step:
    columns: list[int]
    index: Array
    residuals: Array  # Pearson's
    root: Array  # of the working weights
    basis: Array
    loss: float

    @property
    def df(self) -> int:
        return len(self.index) - len(self.columns) - 1


def threshold(n: int, width: int) -> float:
    """The largest of `width` normal scores passes this with the probability 0.1 / log n."""
    return float(-ndtri(0.05 / np.log(n) / width))


def select(wide: Wide, response: Array, family: Family) -> Selection:
    n = len(response)
    # A logistic fit with few events for each column comes near to separating them.
    room = (
        min(response.sum(), n - response.sum()) / _EVENTS_PER_COLUMN
        if family.name == "binomial"
        else (n - 8) / 3
    )
    limit, most = threshold(n, wide.width), min(_MAX_COLUMNS, int(room))
    best, separating = _forward(wide, response, family, limit, most)
    full = len(best.columns) == most < wide.width
    best = _pruned(wide, best, response, family, limit**2 / 2)
    noise = np.sqrt(squared_norms(best.residuals * best.root) / best.df)
    left_over = _left_over(wide, best)
    crowded = len(best.columns) * np.log(wide.width) > _DENSE * n
    dense = (full or crowded or left_over > _LEFT_OVER) and not _is_exact(best, response)
    best = _with_a_bend(wide, best, response, family)
    spare = min(n // _ROWS_PER_CONTROL, most - len(best.columns)) * (wide.width > most)
    factors = list(components(wide, spare))
    controls = factors.copy() or list(neighbours(wide, best.columns, spare))
    while controls and not _fitted(wide, best.columns, response, family, best.index, controls):
        controls.pop()
    return Selection(
        np.sort(best.columns).astype(np.intp),
        np.reshape(controls, (-1, n)),
        1.1 * limit * noise / np.sqrt(n),
        bool(dense),
        _omitted(left_over, n, family) * bool(factors),
        separating,
    )


def _forward(
    wide: Wide, response: Array, family: Family, limit: float, most: int
) -> tuple[_Step, tuple[str, float] | None]:
    """Add up to `most` columns while they gain `limit` squared each, looking a few steps ahead."""
    n = len(response)
    start = np.full(n, family.link.index(response.mean(keepdims=True))[0])
    best = step = _fitted(wide, [], response, family, start)
    assert best is not None and step is not None  # a mean within the range is always a fit
    barred, balance, idle = ~np.isfinite(wide.scales), 0.0, 0
    held, counted, separating = np.zeros(wide.width), 0, None
    while idle < _PATIENCE and len(step.columns) < most and not _is_exact(step, response):
        if not family.is_least_squares:  # new weights change what the fit holds of each column
            held, counted = np.zeros(wide.width), 0
        products = wide.products(np.vstack([step.residuals, step.basis.T[counted:]]) * step.root)
        held, counted = held + squared_norms(products[1:].T), step.basis.shape[1]
        sizes = n if family.is_least_squares else wide.squares(step.root**2)
        # What each column would take from the sum of squares; nothing if the fit all but holds it.
        scores = (
            ~barred * products[0] ** 2 / np.where(held < (1 - 1e-7) * sizes, sizes - held, np.inf)
        )
        if scores[column := int(scores.argmax())] <= 0:
            break
        barred[column], idle = True, idle + 1
        if new := _fitted(wide, [*step.columns, column], response, family, step.index):
            balance, step = balance + _gain(step, new, family) - limit**2, new
            if balance > 0:
                best, balance, idle = step, 0.0, 0
        elif step is best and scores[column] > limit**2 and separating is None:
            separating = (wide.names[column], float(scores[column] / squared_norms(step.residuals)))
    return best, separating


def _fitted(
    wide: Wide,
    columns: list[int],
    response: Array,
    family: Family,
    index: Array,
    controls: Iterable[Array] = (),
) -> _Step | None:
    """By Newton's method from `index`; None if the estimates run away, as when rows separate."""
    design = np.column_stack([np.ones(len(index)), wide.standardised(columns), *controls])
    for _ in range(60):
        mean = family.mean(index)
        root = np.sqrt(family.variance(mean))
        residuals, basis = (response - mean) / root, np.linalg.qr(design * root[:, None])[0]
        rest = project_out(index * root + residuals, basis)
        move = (residuals - rest) / root
        if family.is_least_squares:
            return _Step(columns, index + move, rest, root, basis, float(rest @ rest) / 2)
        if not np.isfinite(move).all():
            break
        if np.abs(move).max() < 1e-3:
            return _Step(
                columns, index, rest, root, basis, float(family.loss(response, mean).sum())
            )
        index = index + move / max(np.abs(move * root).max() / root.max() / 3, 1)
    return None


def _gain(smaller: _Step, larger: _Step, family: Family) -> float:
    """Like a chi-squared on one degree of freedom, if the column is useless."""
    if family.is_least_squares:
        return float(larger.df * np.log(smaller.loss / (larger.loss + 1e-300)))
    dispersion = 1 if family.name == "binomial" else squared_norms(larger.residuals) / larger.df
    # The deviance overstates a gain near separation, and the score one that rests on a few rows.
    change = project_out((larger.index - smaller.index) * smaller.root, smaller.basis)
    score = (smaller.residuals @ change) ** 2 / (change @ change + 1e-300)
    return float(min(2 * (smaller.loss - larger.loss), float(score)) / (dispersion + 1e-300))


def _pruned(wide: Wide, step: _Step, response: Array, family: Family, least: float) -> _Step:
    """Without the columns that only stood in for later ones."""
    while step.columns:
        design = np.column_stack([np.ones(len(response)), wide.standardised(step.columns)])
        inverse = np.linalg.pinv(design * step.root[:, None])[1:]
        weakest = np.argmin((inverse @ (step.index * step.root)) ** 2 / squared_norms(inverse))
        fewer = step.columns[:weakest] + step.columns[weakest + 1 :]
        smaller = _fitted(wide, fewer, response, family, step.index)
        if smaller is None or _gain(smaller, step, family) > least:
            break
        step = smaller
    return step


def _with_a_bend(wide: Wide, step: _Step, response: Array, family: Family) -> _Step:
    """If its columns offer the test no product and no bend, the first that can bend joins them."""
    if len(step.columns) > 1:
        return step
    for part in [step.columns, *(list(range(wide.width)[at]) for at in blocks(wide.width, 1, 100))]:
        values = wide.standardised(part)
        inner = ((values > values.min(axis=0)) & (values < values.max(axis=0))).mean(axis=0)
        for k in np.flatnonzero(inner > 0.02):
            if new := _fitted(wide, list({*step.columns, part[k]}), response, family, step.index):
                return new
    return step


def _omitted(left_over: float, n: int, family: Family) -> float:
    """Controls do not catch all that is left out. The constants are from simulation."""
    share = float(np.clip(0.13 + 0.05 * left_over, 0.08, 0.4)) * min(300 / n, 1)
    return share / 3 if family.name == "binomial" else share


def _is_exact(step: _Step, response: Array) -> bool:
    return bool(np.abs(step.residuals * step.root).max() <= 1e-10 * np.abs(response).max())


def _left_over(wide: Wide, step: _Step) -> float:
    """How far the sum of all squared scores stands above those of residuals with random signs."""
    signs = np.random.default_rng(0).choice([-1, 1], (40, len(step.index)))
    draws = project_out(np.vstack([step.residuals, signs * step.residuals]), step.basis)
    totals = squared_norms(wide.products(draws * step.root)) / (squared_norms(draws) + 1e-300)
    roots = np.cbrt(totals)  # which are nearly normal, even if one common factor rules them
    return float((roots[0] - roots[1:].mean()) / (roots[1:].std() + 1e-9 * roots[0] + 1e-300))
