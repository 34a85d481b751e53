"""The kinds of departure that are tried on the covariates, and the prior that each is given.

A family is a function from the variables to terms, with its line in `FAMILIES`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive._variables import Factor, Number, Rows, Variable

MAX_INTERACTION_COLUMNS = 2100  # all the pairs of 65 numbers
MAX_INTERACTING_LEVELS = 24
MAX_VARIABLES_IN_THIRD_ORDER = 6

_WAVES = 8


class Term(NamedTuple):
    """Weights that describe one departure. Terms with one label make one component.

    Attributes
    ----------
    features
        Gives the weights at some rows, shape (k, rows). After projection off the model they are
        ranked by their size, so the plainest should be the largest.
    sizes
        The numbers of leading weights to test together; None for all of them.
    is_pair
        Whether it is the product of two numbers. All such terms come together, from `pairs`.
    """

    label: str
    variables: tuple[Variable, ...]
    features: Callable[[Rows], Array]
    sizes: tuple[int | None, ...] = (None,)
    is_pair: bool = False


@dataclass(frozen=True)
class Family:
    """Terms of one kind, with their prior in a test of the mean and in one of the variance."""

    kind: str
    terms: Callable[[Sequence[Variable]], Iterator[Term]]
    mean: float
    variance: float


@dataclass(frozen=True)
class Pool:
    """A departure spread over the leading `size` weights of every numeric term of some families."""

    label: str
    families: tuple[Callable[..., Iterator[Term]], ...]
    size: int
    mean: float
    variance: float


def curvature(name: str) -> str:
    """The label that every kind of bend in one covariate shares."""
    return f"curvature in {name}"


def trends(variables: Sequence[Variable]) -> Iterator[Term]:
    """The variable itself, which is left only where the model lacks it."""
    for v in variables:
        lead = "trend in" if _curvable([v]) else "differences between levels of"
        yield Term(f"{lead} {v.name}", (v,), partial(Rows.linear, variable=v))


def powers(variables: Sequence[Variable]) -> Iterator[Term]:
    """The square; the square and the cube."""

    def features(v: Number, rows: Rows) -> Array:
        x = rows.linear(v)
        square = x * x - 1
        return np.concatenate([square, 0.05 * x * (square - 2)])

    for v in _curvable(variables):
        yield Term(curvature(v.name), (v,), partial(features, v), (1, 2))


def waves(variables: Sequence[Variable]) -> Iterator[Term]:
    """Cosines of the rank, for steps, bumps, cycles and the dense end of a skewed covariate."""
    decay = 1 / np.arange(1, _WAVES + 1)[:, None]

    def features(v: Number, rows: Rows) -> Array:
        return rows.cosines(v, _WAVES) * decay.astype(rows.dtype)

    for v in _curvable(variables):
        yield Term(curvature(v.name), (v,), partial(features, v), (3, 7))


def hinges(variables: Sequence[Variable]) -> Iterator[Term]:
    """A change of slope at a quartile or the median, each on its own."""

    def features(v: Number, knot: float, rows: Rows) -> Array:
        return np.abs(rows.linear(v) - knot)

    for v in _curvable(variables):
        for knot in v.knots:
            yield Term(curvature(v.name), (v,), partial(features, v, knot))


def logarithms(variables: Sequence[Variable]) -> Iterator[Term]:
    """Of the distance from the dense end of a skewed number, so whatever its origin and sign."""

    def features(v: Number, rows: Rows) -> Array:
        return np.log(np.abs(rows.linear(v) - v.pole))

    for v in _curvable(variables):
        if v.pole:
            yield Term(curvature(v.name), (v,), partial(features, v))


def pairs(variables: Sequence[Variable]) -> Iterator[Term]:
    """The product of two variables."""

    def features(a: Variable, b: Variable, rows: Rows) -> Array:
        left, right = (rows.linear(v)[:MAX_INTERACTING_LEVELS] for v in (a, b))
        return (left[:, None] * right).reshape(-1, left.shape[1])

    for a, b in combinations([v for v in variables if isinstance(v, Number)], 2):
        yield Term(_interaction(a, b), (a, b), partial(features, a, b), is_pair=True)
    if any(isinstance(v, Factor) for v in variables):
        for u, v in combinations(variables, 2):
            if isinstance(u, Factor) or isinstance(v, Factor):
                yield Term(_interaction(u, v), (u, v), partial(features, u, v))


def curved_pairs(variables: Sequence[Variable]) -> Iterator[Term]:
    """Curvature in one number that changes with another."""

    def features(a: Number, b: Number, rows: Rows) -> Array:
        x, z = rows.linear(a), rows.linear(b)
        xx, zz = (x * x - 1) * (not a.binary), (z * z - 1) * (not b.binary)
        return np.vstack([xx * z, x * zz, xx * zz])

    for a, b in combinations(_few_numbers(variables), 2):
        yield Term(_interaction(a, b), (a, b), partial(features, a, b))


def ridges(variables: Sequence[Variable]) -> Iterator[Term]:
    """A fold along the sum or the difference of two numbers, as their maximum has."""

    def features(a: Number, b: Number, sign: int, rows: Rows) -> Array:
        return np.abs(rows.linear(a) + sign * rows.linear(b)) ** 1.5

    for a, b in combinations(_curvable(_few_numbers(variables)), 2):
        for sign in (-1, 1):
            yield Term(_interaction(a, b), (a, b), partial(features, a, b, sign))


def triples(variables: Sequence[Variable]) -> Iterator[Term]:
    """The product of three numbers."""

    def features(a: Number, b: Number, c: Number, rows: Rows) -> Array:
        return rows.linear(a) * rows.linear(b) * rows.linear(c)

    for three in combinations(_few_numbers(variables), 3):
        yield Term(_interaction(*three), three, partial(features, *three))


FAMILIES = (
    Family("trend", trends, mean=0.33, variance=0.22),
    Family("curvature", powers, mean=0.28, variance=0.12),
    Family("curvature", waves, mean=0.20, variance=0.04),
    Family("curvature", hinges, mean=0.10, variance=0),
    Family("curvature", logarithms, mean=0.20, variance=0),
    Family("interaction", pairs, mean=0.48, variance=0.04),
    Family("interaction", curved_pairs, mean=0.04, variance=0),
    Family("interaction", ridges, mean=0.08, variance=0),
    Family("interaction", triples, mean=0.10, variance=0),
)

POOLS = (
    Pool("trends in many covariates", (trends,), 1, mean=0.05, variance=0.12),
    Pool("curvature in many covariates", (powers,), 2, mean=0.06, variance=0.02),
    Pool("second-order terms in many covariates", (powers, pairs), 1, mean=0.05, variance=0.03),
)


def interacting(
    variables: Sequence[Variable], importance: Callable[[Variable], float]
) -> list[Variable]:
    """All the variables, or the most important if their pairs would be too many."""

    def fitting(candidates: Sequence[Variable]) -> int:
        widths = np.minimum([v.width for v in candidates], MAX_INTERACTING_LEVELS)
        columns = (widths.cumsum() ** 2 - (widths**2).cumsum()) // 2
        return int((columns <= MAX_INTERACTION_COLUMNS).sum())

    if fitting(variables) == len(variables):
        return list(variables)
    ranked = sorted(variables, key=importance, reverse=True)
    chosen = set(ranked[: fitting(ranked)])
    return [v for v in variables if v in chosen]


def _curvable(variables: Sequence[Variable]) -> list[Number]:
    return [v for v in variables if isinstance(v, Number) and not v.binary]


def _few_numbers(variables: Sequence[Variable]) -> list[Number]:
    numbers = [v for v in variables if isinstance(v, Number)]
    return numbers if len(numbers) <= MAX_VARIABLES_IN_THIRD_ORDER else []


def _interaction(a: Variable, b: Variable, c: Variable | None = None) -> str:
    names = f"{a.name} and {b.name}" if c is None else f"{a.name}, {b.name} and {c.name}"
    return f"interaction of {names}"
