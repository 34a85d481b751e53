"""Serially correlated errors: an autoregression turns the residuals into innovations.

Signs on innovations are valid where signs on residuals are not. The weights and the Jacobian are
filtered likewise, which also gives the test the power of generalised least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from pywrtest._linalg import blocks, factorize, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._whitening import LinearisedNull, whitened
from pywrtest.models.least_squares._null import NullModel

# The lags that are tried. A seasonal lag comes with the next, as in a multiplicative model.
_PLAIN = [tuple(range(1, order + 1)) for order in (2, 3, 4, 5, 6, 8)]
_SEASONAL = [
    (1, *more) for s in (4, 7, 12, 24, 52) for more in [(s, s + 1), (s, s + 1, 2 * s, 2 * s + 1)]
]
_ROWS_PER_LAG = 10
_MAX_ROOT = 0.995
_MAX_GAP = 2000
_ROUNDS = 4
_MAX_ROWS_TO_CHOOSE, _MAX_ROWS_TO_FIT = 10_000, 50_000
# The share of what the fit took from the errors that is counted back in. With all of it the test
# is conservative, as a chance departure already raises the estimated correlation. A few short
# series with a mean each lose more of their persistence, and get all of it back.
_RESTORED = 0.5
_PENALTY = 4  # for each further lag, in twice the log likelihood


@dataclass(frozen=True, eq=False)
class Timeline:
    """Each row's place on one line of periods, on which the series lie far apart."""

    name: str
    places: Indices

    @classmethod
    def of(cls, name: str, times: Array, series: Groups | None) -> "Timeline":
        """A period is the usual step between times, which are distinct within a series."""
        codes = np.zeros(len(times), dtype=np.intp) if series is None else series.codes
        order = np.lexsort((times, codes))
        gaps, within = np.diff(times[order]), np.diff(codes[order]) == 0
        period = np.quantile(gaps[within], 0.3, method="lower") if within.any() else 1
        steps = np.where(within, np.clip((gaps / period).round(), 1, _MAX_GAP), _MAX_GAP)
        places = np.empty(len(times), dtype=np.intp)
        places[order] = np.cumsum(np.append(0, steps))
        return cls(name, places)

    @cached_property
    def order(self) -> Indices:
        return self.places.argsort()

    def earlier(self, lag: int, rows: Indices | slice = slice(None)) -> Indices:
        """The row that lies `lag` periods before each of `rows`, or -1."""
        wanted = self.places[rows] - lag
        found = self.order[np.searchsorted(self.places, wanted, sorter=self.order)]
        return np.where(self.places[found] == wanted, found, -1)


def filtered(
    null: NullModel, timeline: Timeline, levels: Groups | None
) -> tuple[LinearisedNull, tuple[int, ...]]:
    """The null model of the innovations, and the lags of its autoregression.

    Each of `levels`, a few series, is given a mean of its own.
    """
    columns, earlier = null.basis, cache(timeline.earlier)
    if levels:
        columns = factorize(
            np.hstack([columns, levels.indicators.toarray() / null.sd[:, None]]), 1e-8
        ).q
    paths = project_out(null.residuals, columns)[:, None]
    for turn in range(_ROUNDS):
        if turn in (0, 2):
            lags = choose_lags(paths, earlier, timeline.order[:_MAX_ROWS_TO_CHOOSE])
        coefficients = _regress(
            _moments(paths, lags, earlier, timeline.order[:_MAX_ROWS_TO_FIT])[0]
        )[0]
        step = innovation_filter(timeline, lags, coefficients)
        paths = _error_paths(paths[:, 0], columns, step, 1 if levels else _RESTORED)
    return whitened(null, step, levels), lags


def _error_paths(
    residuals: Array, columns: Array, step: sparse.csr_array, restored: float
) -> Array:
    """The residuals of generalised least squares, then paths for what that fit took from them.

    A fit to persistent covariates takes the slow part of the errors, and leaves residuals that
    look less correlated than they are. Counting these paths in is a step of EM towards REML.
    """
    factors, innovations = factorize(step @ columns), step @ residuals
    taken = columns[:, factors.kept] @ np.linalg.inv(factors.r)
    df = len(residuals) - taken.shape[1]
    sd = np.sqrt(squared_norms(project_out(innovations, factors.q)) / df)
    return np.column_stack(
        [residuals - taken @ (innovations @ factors.q), np.sqrt(restored) * sd * taken]
    )


def choose_lags(paths: Array, earlier: Callable[[int], Indices], rows: Indices) -> tuple[int, ...]:
    """The lags that gain most over the first alone, by an information criterion.

    The first is always kept: to miss a slight correlation costs more than to estimate none.
    """

    def gain(lags: tuple[int, ...]) -> float:
        moments, count = _moments(paths, lags, earlier, rows)
        if count < max(_ROWS_PER_LAG * len(lags), len(rows) / 5):
            return -np.inf
        ratio = _regress(moments[:2, :2])[1] / _regress(moments)[1]
        return float(count * np.log(ratio) - _PENALTY * (len(lags) - 1))

    gains = {lags: gain(lags) for lags in _PLAIN + _SEASONAL if 3 * lags[-1] < len(rows)}
    return max([(1,), *gains], key=lambda lags: gains.get(lags, 0.0))


def _moments(
    paths: Array, lags: tuple[int, ...], earlier: Callable[[int], Indices], rows: Indices
) -> tuple[Array, int]:
    """Products of the paths at lag zero and at `lags`, in the rows that have them all."""
    places = np.array([rows, *(earlier(lag)[rows] for lag in lags)])
    places = places[:, (places >= 0).all(axis=0)]
    lagged = paths[places].reshape(len(places), -1)
    return lagged @ lagged.T, places.shape[1]


def _regress(moments: Array) -> tuple[Array, float]:
    """The coefficients of the first variable on the others, and the sum of squares that is left."""
    past = moments[1:, 1:] + 1e-10 * np.eye(len(moments) - 1)
    coefficients = np.linalg.solve(past, moments[0, 1:])
    return coefficients.astype(float), float(
        max(moments[0, 0] - coefficients @ moments[0, 1:], 1e-12)
    )


def innovation_filter(
    timeline: Timeline, lags: tuple[int, ...], coefficients: Array
) -> sparse.csr_array:
    """The matrix that gives each row's error of prediction from the rows before it, over its sd.

    At the start of a series or after a gap, the prediction is the best from the rows at hand.
    """
    n, depth, order = len(timeline.places), lags[-1], timeline.order
    polynomial = np.zeros(depth + 1)
    polynomial[0], polynomial[list(lags)] = 1, -coefficients
    root = np.abs(np.roots(polynomial)).max()
    polynomial *= (_MAX_ROOT / max(root, _MAX_ROOT)) ** np.arange(depth + 1)
    places = np.concatenate([np.arange(-depth, 0) * _MAX_GAP, timeline.places[order]])
    windows = sliding_window_view(places, depth + 1)[:, ::-1]
    broken = np.flatnonzero(windows[:, 0] - windows[:, -1] > depth)
    used = np.append(0, lags)
    whole = np.setdiff1d(np.arange(n), broken, assume_unique=True)
    pieces = [
        (whole, used, np.tile(polynomial[used], (len(whole), 1))),
        (broken, np.arange(depth + 1), _predictors(windows[broken], polynomial)),
    ]
    values = np.concatenate([entries.ravel() for *_, entries in pieces])
    rows = np.concatenate([at.repeat(len(back)) for at, back, _ in pieces])
    columns = np.concatenate([(at[:, None] - back).ravel() for at, back, _ in pieces])
    kept = np.abs(values) > 1e-12
    return sparse.csr_array((values[kept], (order[rows[kept]], order[columns[kept]])), (n, n))


def _predictors(windows: Indices, polynomial: Array) -> Array:
    """Rows of the filter, for windows of places that run from a row's own backwards."""
    covariances = np.append(_autocovariances(polynomial), 0)
    gaps, pattern = np.unique(np.minimum(-np.diff(windows), _MAX_GAP), axis=0, return_inverse=True)
    distances = np.hstack([np.zeros((len(gaps), 1), dtype=np.intp), gaps.cumsum(axis=1)])
    rows = np.empty(distances.shape)
    for part in blocks(len(distances), len(polynomial) ** 2):
        apart = np.abs(distances[part, :, None] - distances[part, None, :])
        precision = np.linalg.inv(covariances[np.minimum(apart, _MAX_GAP)])[:, 0]
        rows[part] = precision / np.sqrt(precision[:, :1])
    return rows[pattern.ravel()]


def _autocovariances(polynomial: Array) -> Array:
    """Of the autoregression with innovations of variance one, from its spectrum."""
    spectrum = np.abs(np.fft.rfft(polynomial, 2**13)) ** -2.0
    return np.asarray(np.fft.irfft(spectrum)[:_MAX_GAP], dtype=float)
