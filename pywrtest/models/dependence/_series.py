"""Serially correlated errors, which an autoregression turns into innovations.

Random signs are valid on innovations, though not on residuals. The test functions and the design
are filtered too, which also gives the test the power of generalised least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from pywrtest._linalg import chunk_slices, factorize, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._slow_curves import Contest, slow_curve
from pywrtest.models.interface._score_model import ScoreModel

# These are the sets of lags that are tried. A seasonal lag comes with the next one, as in a
# multiplicative model.
_PLAIN = [tuple(range(1, order + 1)) for order in (2, 3, 4, 5, 6, 8)]
_SEASONAL = [
    (1, *more) for s in (4, 7, 12, 24, 52) for more in [(s, s + 1), (s, s + 1, 2 * s, 2 * s + 1)]
]
_ROWS_PER_LAG = 10
_MAX_ROOT = 0.995  # A filter nearer to a unit root is shrunk to this.
_MAX_GAP = 2000  # Rows that are this many periods apart are taken as uncorrelated.
_ROUNDS = 4
_MAX_ROWS_TO_CHOOSE, _MAX_ROWS_TO_FIT = 10_000, 50_000
_PENALTY = 4  # for each further lag, in twice the log likelihood
# Further lags can predict any smooth curve almost exactly. So in a contest with a curve, they are
# credited with at most halving the variance that the first lag leaves.
_MAX_GAIN_PER_ROW = np.log(2)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The period of each row. Several series are put one after another, with long gaps between."""

    name: str
    periods: Indices

    @classmethod
    def of(cls, name: str, times: Array, series: Groups | None) -> "Timeline":
        """Count periods in the usual step between times, which are distinct within a series."""
        codes = np.zeros(len(times), dtype=np.intp) if series is None else series.codes
        order = np.lexsort((times, codes))
        gaps = np.diff(times[order])
        within = np.diff(codes[order]) == 0
        period = np.quantile(gaps[within], 0.3, method="lower") if within.any() else 1
        steps = np.where(within, np.clip((gaps / period).round(), 1, _MAX_GAP), _MAX_GAP)
        periods = np.empty(len(times), dtype=np.intp)
        periods[order] = np.cumsum(np.append(0, steps))
        return cls(name, periods)

    @cached_property
    def order(self) -> Indices:
        return self.periods.argsort()

    def earlier(self, lag: int, rows: Indices | slice = slice(None)) -> Indices:
        """Return the row that lies `lag` periods before each of `rows`, or -1 if none does."""
        wanted = self.periods[rows] - lag
        found = self.order[np.searchsorted(self.periods, wanted, sorter=self.order)]
        return np.where(self.periods[found] == wanted, found, -1)


def fit_autoregression(
    model: ScoreModel, timeline: Timeline, means: Groups | None, covariates: Array
) -> tuple[sparse.csr_array, tuple[int, ...]]:
    """Return the filter that turns the model's scores into innovations, and its lags.

    The autoregression and the model are fitted in turn. Each of the groups `means`, which are a
    few series, is given a mean of its own. A clear curve in the `covariates` is set aside first.
    """
    columns = model.basis
    if means:
        indicators = means.indicators.toarray() / model.sd[:, None]
        columns = factorize(np.hstack([columns, indicators]), 1e-8).q
    earlier = cache(timeline.earlier)
    first_rows = timeline.order[:_MAX_ROWS_TO_CHOOSE]

    def fit(scores: Array) -> tuple[sparse.csr_array, tuple[int, ...], Array]:
        paths = scores[:, None]
        for iteration in range(_ROUNDS):
            if iteration % 2 == 0:
                lags = choose_lags(paths, earlier, first_rows)
            moments, _ = _moments(paths, lags, earlier, timeline.order[:_MAX_ROWS_TO_FIT])
            step = innovation_filter(timeline, lags, _regress(moments)[0])
            paths = _error_paths(paths[:, 0], columns, step)
        return step, lags, paths[:, 0]

    def loss(scores: Array) -> float:
        return _prediction_loss(scores[:, None], earlier, first_rows)

    def residualize(functions: Array) -> Array:
        return project_out(model.residualize(functions), columns)

    scores = project_out(model.scores, columns)
    step, lags, residuals = fit(scores)
    variables = np.vstack([covariates.T, model.index])
    contest = Contest(scores, loss, min(loss(scores), loss(residuals)), residualize)
    curve = slow_curve(contest, variables, timeline.order)
    if squared_norms(curve) > 1e-6 * squared_norms(scores):
        step, lags, _ = fit(scores - curve)
    return step, lags


def _error_paths(residuals: Array, columns: Array, step: sparse.csr_array) -> Array:
    """Return the residuals of generalised least squares, and paths for what that fit took away.

    A fit to persistent covariates takes the slow part of the errors, and leaves residuals that
    look less correlated than they are. Counting these paths in is a step of EM towards REML.
    Without it, true models of trending series or of a few series are rejected too often
    ("REML" in validation/corrections.py).
    """
    factors, innovations = factorize(step @ columns), step @ residuals
    taken = columns[:, factors.kept] @ np.linalg.inv(factors.r)
    df = len(residuals) - taken.shape[1]
    sd = np.sqrt(squared_norms(project_out(innovations, factors.q)) / df)
    return np.column_stack([residuals - taken @ (innovations @ factors.q), sd * taken])


def choose_lags(paths: Array, earlier: Callable[[int], Indices], rows: Indices) -> tuple[int, ...]:
    """Return the set of lags that gains most over the first lag alone.

    The first is always kept, since missing a slight correlation costs more than estimating one
    that is not there.
    """
    gains = _gains_of_lags(paths, earlier, rows)
    return max(gains, key=gains.__getitem__)


def _prediction_loss(paths: Array, earlier: Callable[[int], Indices], rows: Indices) -> float:
    """Return minus twice the log likelihood of the best autoregression, with its penalty."""
    moments, count = _moments(paths, (1,), earlier, rows)
    gain = max(_gains_of_lags(paths, earlier, rows).values())
    return float(count * np.log(_regress(moments)[1]) - min(gain, _MAX_GAIN_PER_ROW * count))


def _gains_of_lags(
    paths: Array, earlier: Callable[[int], Indices], rows: Indices
) -> dict[tuple[int, ...], float]:
    def gain(lags: tuple[int, ...]) -> float:
        moments, count = _moments(paths, lags, earlier, rows)
        if count < max(_ROWS_PER_LAG * len(lags), len(rows) / 5):
            return -np.inf
        ratio = _regress(moments[:2, :2])[1] / _regress(moments)[1]
        return float(count * np.log(ratio) - _PENALTY * (len(lags) - 1))

    gains = {lags: gain(lags) for lags in _PLAIN + _SEASONAL if 3 * lags[-1] < len(rows)}
    return {(1,): 0.0} | gains


def _moments(
    paths: Array, lags: tuple[int, ...], earlier: Callable[[int], Indices], rows: Indices
) -> tuple[Array, int]:
    """Return the cross-products of the paths at lag zero and at `lags`, and the number of rows
    that have them all."""
    lagged_rows = np.array([rows, *(earlier(lag)[rows] for lag in lags)])
    lagged_rows = lagged_rows[:, (lagged_rows >= 0).all(axis=0)]
    lagged = paths[lagged_rows].reshape(len(lagged_rows), -1)
    return lagged @ lagged.T, lagged_rows.shape[1]


def _regress(moments: Array) -> tuple[Array, float]:
    """Regress the first variable on the others. Return the coefficients and the residual sum of
    squares."""
    past = moments[1:, 1:] + 1e-10 * np.eye(len(moments) - 1)
    coefficients = np.linalg.solve(past, moments[0, 1:])
    residual = max(moments[0, 0] - coefficients @ moments[0, 1:], 1e-12)
    return coefficients.astype(float), float(residual)


def innovation_filter(
    timeline: Timeline, lags: tuple[int, ...], coefficients: Array
) -> sparse.csr_array:
    """Return the matrix that gives each row's standardised error of prediction from earlier rows.

    At the start of a series or after a gap, it is the best prediction from the rows that exist.
    """
    n, depth, order = len(timeline.periods), lags[-1], timeline.order
    polynomial = np.zeros(depth + 1)
    polynomial[0], polynomial[list(lags)] = 1, -coefficients
    root = np.abs(np.roots(polynomial)).max()
    polynomial *= (_MAX_ROOT / max(root, _MAX_ROOT)) ** np.arange(depth + 1)
    periods = np.concatenate([np.arange(-depth, 0) * _MAX_GAP, timeline.periods[order]])
    windows = sliding_window_view(periods, depth + 1)[:, ::-1]
    incomplete = np.flatnonzero(windows[:, 0] - windows[:, -1] > depth)
    used = np.append(0, lags)
    complete = np.setdiff1d(np.arange(n), incomplete, assume_unique=True)
    pieces = [
        (complete, used, np.tile(polynomial[used], (len(complete), 1))),
        (incomplete, np.arange(depth + 1), _predictors(windows[incomplete], polynomial)),
    ]
    values = np.concatenate([entries.ravel() for *_, entries in pieces])
    rows = np.concatenate([at.repeat(len(back)) for at, back, _ in pieces])
    columns = np.concatenate([(at[:, None] - back).ravel() for at, back, _ in pieces])
    kept = np.abs(values) > 1e-12
    return sparse.csr_array((values[kept], (order[rows[kept]], order[columns[kept]])), (n, n))


def _predictors(windows: Indices, polynomial: Array) -> Array:
    """Return rows of the filter for windows of periods, each running backwards from its row."""
    covariances = np.append(_autocovariances(polynomial), 0)
    gaps, pattern = np.unique(np.minimum(-np.diff(windows), _MAX_GAP), axis=0, return_inverse=True)
    distances = np.hstack([np.zeros((len(gaps), 1), dtype=np.intp), gaps.cumsum(axis=1)])
    rows = np.empty(distances.shape)
    for part in chunk_slices(len(distances), len(polynomial) ** 2):
        apart = np.abs(distances[part, :, None] - distances[part, None, :])
        precision = np.linalg.inv(covariances[np.minimum(apart, _MAX_GAP)])[:, 0]
        rows[part] = precision / np.sqrt(precision[:, :1])
    return rows[pattern.ravel()]


def _autocovariances(polynomial: Array) -> Array:
    """Compute them from the spectrum, for innovations of variance one."""
    spectrum = np.abs(np.fft.rfft(polynomial, 2**13)) ** -2.0
    return np.asarray(np.fft.irfft(spectrum)[:_MAX_GAP], dtype=float)
