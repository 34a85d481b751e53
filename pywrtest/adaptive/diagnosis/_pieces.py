"""The columns of each shape of term, in the data or at other values of its variable."""

import numpy as np
from scipy.interpolate import BSpline

from pywrtest._types import Array
from pywrtest.models.interface._changes import Piece

_RAMP_SHARE = 0.05  # of the rows on each side of a step, over which its jump is spread


def piece_columns(
    piece: Piece, data: Array, moved: Array | None = None, knots_ignore_ties: bool = True
) -> Array:
    """Return, as rows, the columns of a piece in a number whose values are `data`.

    With `moved` they are computed at those values instead, but with the same knots and units. A
    step or a factor has no slope, so it is then joined up by straight lines.
    """
    x = data if moved is None else moved
    shape, number = piece.shape, piece.numbers[0] if piece.numbers else 0
    if shape in ("plain", "raw", "power"):
        return scaled(x, data)[None] ** (number if shape == "power" else 1)
    if shape == "log":
        return np.log(x + number)[None]
    if shape == "hinge":
        return scaled(np.maximum(x - number, 0), data.max() - np.array([number]))[None]
    if shape == "polynomial":
        return scaled(x, data) ** np.arange(1, number + 1)[:, None]
    if shape == "bent line":
        return np.vstack(
            [scaled(x, data), piece_columns(piece._replace(shape="hinge"), data, moved)]
        )
    if shape == "spline":
        return natural_spline(x, spline_knots(data, int(number), knots_ignore_ties), data)
    if shape == "basis":
        return b_splines(x, int(number), data)
    if shape == "step":
        return (x > number)[None].astype(float) if moved is None else _ramp(x, data, number)[None]
    if shape == "factor":
        levels = np.unique(data)
        return (x == levels[1:, None]).astype(float) if moved is None else _tents(x, levels)[1:]
    raise NotImplementedError(f"There is no shape {shape!r}.")


def scaled(x: Array, data: Array | None = None) -> Array:
    """Return x in its own units, as a formula would, unless powers of the `data` could overflow."""
    largest = float(np.abs(x if data is None else data).max())
    return x if 1e-40 < largest < 1e40 else x / largest


def spline_knots(x: Array, df: int, ignore_ties: bool) -> Array:
    """Return the inner knots that a formula gives to a natural spline with `df` columns."""
    return np.quantile(np.unique(x) if ignore_ties else x, np.arange(1, df) / df)


def natural_spline(x: Array, knots: Array, data: Array | None = None) -> Array:
    """Return a basis of the cubic splines that are linear beyond the data, less the constant."""
    data = x if data is None else data
    low, extent = data.min(), np.ptp(data)
    t = (x - low) / extent
    positions = np.append(0, (knots - low) / extent)[:, None]
    cubes = (np.maximum(t - positions, 0) ** 3 - np.maximum(t - 1, 0) ** 3) / (1 - positions)
    return np.vstack([t, cubes[:-1] - cubes[-1]])


def b_splines(x: Array, df: int, data: Array) -> Array:
    """Return `df` cubic B-splines, less the first. Unlike powers, many of them are well apart."""
    knots = np.quantile(np.unique(data), np.linspace(0, 1, df - 1))
    return np.asarray(BSpline(np.pad(knots, 3, "edge"), np.eye(df + 1)[:, 1:], 3)(x).T)


def _ramp(x: Array, data: Array, knot: float) -> Array:
    """Return a line from 0 to 1 around a step. Its mean slope estimates the density there."""
    below, above = np.sort(data[data <= knot]), np.sort(data[data > knot])
    count = int(_RAMP_SHARE * len(data))
    ends = below[-1 - min(count, len(below) - 1)], above[min(count, len(above) - 1)]
    return np.interp(x, ends, (0, 1))


def _tents(x: Array, levels: Array) -> Array:
    """Return the dummies of the `levels`, joined by lines that go on beyond the first and last."""
    lower = np.searchsorted(levels, x).clip(1, len(levels) - 1) - 1
    share = (x - levels[lower]) / np.diff(levels)[lower]
    tents, rows = np.zeros((len(levels), len(x))), np.arange(len(x))
    tents[lower, rows], tents[lower + 1, rows] = 1 - share, share
    return tents
