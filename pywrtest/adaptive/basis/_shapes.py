"""The shapes of departure that are tried on the covariates, and the prior of each.

A shape is a function that takes the variables and yields a `FunctionSet` for each variable or
combination of them. It has a line in `SHAPES`. The priors are relative weights, which
`Evidence.of` scales to sum to one. They affect the power, and not the size.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._beyond_smooths import Waves, waves_beyond
from pywrtest.adaptive.basis._variables import Factor, Number, Rows, Variable, harmonics

# These limit the time and the memory that a test takes; see `_narrowing.py`.
MAX_INTERACTING_LEVELS = 24
MAX_NUMBERS_IN_THIRD_ORDER = 12
_MAX_NUMBERS_IN_SURFACES = 6  # Squares and products show most of what these shapes would.

_COSINES = 8
_WAVES_IN_SURFACE = 17


class FunctionSet(NamedTuple):
    """Test functions that describe one departure. Sets with the same label form one component.

    Attributes
    ----------
    features
        It returns functions that span the set, at some rows, as an array of shape (k, rows). They
        are made orthogonal to the model and replaced by their principal components, largest first.
        So the simplest feature should be scaled to be the largest.
    counts
        The numbers of leading functions to test jointly. None stands for all of them.
    is_pair
        Whether it is the product of two numbers. `pairs` yields all of those one after another.
    """

    label: str
    variables: tuple[Variable, ...]
    features: Callable[[Rows], Array]
    counts: tuple[int | None, ...] = (None,)
    is_pair: bool = False


SetMaker = Callable[[Sequence[Variable]], Iterator[FunctionSet]]


class Shape(NamedTuple):
    """Sets of one kind, with their total prior for each target that tries them.

    A shape with `max_numbers` is given only numbers, and at most so many of the most influential.
    """

    kind: str
    sets: SetMaker
    priors: Mapping[str, float]
    max_numbers: int | None = None


class DiffuseShape(NamedTuple):
    """A departure that is spread over many numbers.

    It is tested in the `leading` functions of every set that its `shapes` make from numbers.
    """

    label: str
    shapes: tuple[SetMaker, ...]
    leading: int
    priors: Mapping[str, float]


def curvature_label(name: str) -> str:
    """Return the label that every kind of curve in one covariate shares."""
    return f"curvature in {name}"


def trends(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield each clipped variable.

    If the model has it, only the effect of the clipping is left, which is reported as curvature.
    """
    for v in variables:
        opening = "trend in" if continuous([v]) else "differences between levels of"
        yield FunctionSet(f"{opening} {v.name}", (v,), partial(Rows.linear, variable=v))


def powers(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the square of each number, tested alone and together with the cube."""

    def features(v: Number, rows: Rows) -> Array:
        x = rows.linear(v)
        square = x * x - 1
        return np.concatenate([square, 0.05 * x * (square - 2)])  # Hermite polynomials

    for v in continuous(variables):
        yield FunctionSet(curvature_label(v.name), (v,), partial(features, v), (1, 2))


def waves(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield cosines of the rank, for steps, bumps, cycles and the dense end of a skewed number."""
    decay = 1 / np.arange(1, _COSINES + 1)[:, None]

    def features(v: Number, rows: Rows) -> Array:
        return rows.cosines(v, _COSINES) * decay.astype(rows.dtype)

    for v in continuous(variables):
        yield FunctionSet(curvature_label(v.name), (v,), partial(features, v), (3, 7))


def hinges(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield a change of slope at each quartile of each number."""

    def features(v: Number, knot: float, rows: Rows) -> Array:
        return np.abs(rows.linear(v) - knot)

    for v in continuous(variables):
        for knot in v.knots:
            yield FunctionSet(curvature_label(v.name), (v,), partial(features, v, knot))


def logarithms(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the logarithm of the distance from the dense end of each skewed number.

    Unlike log(x), that does not depend on the number's origin or sign.
    """

    def features(v: Number, origin: float, rows: Rows) -> Array:
        return np.log(np.abs(rows.linear(v) - origin))

    for v in continuous(variables):
        if v.log_origin is not None:
            yield FunctionSet(curvature_label(v.name), (v,), partial(features, v, v.log_origin))


def pairs(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the product of each two variables, first those of two numbers."""

    def features(a: Variable, b: Variable, rows: Rows) -> Array:
        left = rows.linear(a)[:MAX_INTERACTING_LEVELS]
        right = rows.linear(b)[:MAX_INTERACTING_LEVELS]
        return (left[:, None] * right).reshape(-1, left.shape[1])

    numbers = [v for v in variables if isinstance(v, Number)]
    for a, b in combinations(numbers, 2):
        yield FunctionSet(_interaction_label(a, b), (a, b), partial(features, a, b), is_pair=True)
    if len(numbers) < len(variables):
        for u, v in combinations(variables, 2):
            if isinstance(u, Factor) or isinstance(v, Factor):
                yield FunctionSet(_interaction_label(u, v), (u, v), partial(features, u, v))


def curved_pairs(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield curvature in one number that changes in a line with another."""

    def features(a: Variable, b: Variable, rows: Rows) -> Array:
        x = rows.linear(a)
        return (x * x - 1) * rows.linear(b)

    for a, b in combinations(variables, 2):
        for curved, other in ((a, b), (b, a)):
            if continuous([curved]):
                yield FunctionSet(
                    _interaction_label(a, b), (a, b), partial(features, curved, other)
                )


def pairs_of_squares(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the product of the squares of two numbers, which a peak or a saddle has."""

    def features(a: Number, b: Number, rows: Rows) -> Array:
        x, z = rows.linear(a), rows.linear(b)
        return (x * x - 1) * (z * z - 1)

    for a, b in combinations(continuous(variables), 2):
        yield FunctionSet(_interaction_label(a, b), (a, b), partial(features, a, b))


def ridges(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield a fold along the sum or the difference of two numbers, such as their maximum has."""

    def features(a: Number, b: Number, sign: int, rows: Rows) -> Array:
        return np.abs(rows.linear(a) + sign * rows.linear(b)) ** 1.5

    for a, b in combinations(continuous(variables), 2):
        for sign in (-1, 1):
            yield FunctionSet(_interaction_label(a, b), (a, b), partial(features, a, b, sign))


def triples(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the product of each three numbers."""

    def features(a: Variable, b: Variable, c: Variable, rows: Rows) -> Array:
        return rows.linear(a) * rows.linear(b) * rows.linear(c)

    for three in combinations(variables, 3):
        yield FunctionSet(_interaction_label(*three), three, partial(features, *three))


def third_order_by_factors(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield a square or a product of two variables that differs between the levels of a factor."""

    def features(parts: tuple[Variable, ...], rows: Rows) -> Array:
        product = np.ones((1, 1), rows.dtype)
        for v in dict.fromkeys(parts):
            x = rows.linear(v)[:MAX_INTERACTING_LEVELS]
            x = x * x - 1 if parts.count(v) == 2 else x
            product = (product[:, None] * x).reshape(-1, x.shape[1])
        return product

    for parts in third_order_terms(variables):
        distinct = tuple(dict.fromkeys(parts))
        yield FunctionSet(_interaction_label(*distinct), distinct, partial(features, parts))


def third_order_terms(variables: Sequence[Variable]) -> Iterator[tuple[Variable, ...]]:
    """Yield each three variables that include a factor. A continuous number may be two of them."""
    numbers = continuous(variables)
    for parts in combinations_with_replacement(variables, 3):
        can_multiply = all(parts.count(v) == 1 or v in numbers for v in parts)
        if can_multiply and any(isinstance(v, Factor) for v in parts):
            yield parts


def varying_effects(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield a line in each clock, and cosines of it in the treated rows.

    There are as many cosines as levels of a factor interact, so with no more periods than that they
    span an effect that differs in each.
    """

    def cosines(clock: Number, rows: Rows) -> Array:
        (elapsed,) = rows.elapsed(clock)
        longest = int(clock.distinct[-1])
        count = max(min(longest, MAX_INTERACTING_LEVELS) - 1, 1)
        decay = 1 / np.arange(1, count + 1, dtype=rows.dtype)[:, None]
        return harmonics(np.cos(np.pi * (elapsed - 0.5 / longest)), count) * decay * (elapsed > 0)

    for v in variables:
        assert isinstance(v, Number)
        yield FunctionSet(v.finding, (v,), partial(Rows.elapsed, clock=v))
        yield FunctionSet(v.finding, (v,), partial(cosines, v), (2, 5, None))


def finer_curves(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the waves that are too fast for the smooth of a number."""
    for fast, size in waves_beyond(variables):
        if len(fast.variables) == 1:
            label = curvature_label(fast.variables[0].name)
            yield FunctionSet(label, fast.variables, fast.features, (3, size, None))


def finer_surfaces(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield the same for a smooth of several variables."""
    places = {v: k for k, v in enumerate(variables)}
    for fast, size in waves_beyond(variables):
        if 2 <= len(fast.variables) <= 3:
            ordered = tuple(sorted(fast.variables, key=places.__getitem__))
            counts = (size // 3 + 1, size, None)
            yield FunctionSet(_interaction_label(*ordered), ordered, fast.features, counts)


def smooth_pairs(variables: Sequence[Variable]) -> Iterator[FunctionSet]:
    """Yield a surface in two numbers that have smooths, whose interaction is seldom a product."""
    for a, b in combinations([v for v in continuous(variables) if v.smooths], 2):
        features = Waves.slowest((a, b), _WAVES_IN_SURFACE).features
        yield FunctionSet(_interaction_label(a, b), (a, b), features, (6, None))


SHAPES = (
    Shape("trend", trends, {"mean": 0.33, "variance": 0.22}),
    Shape("curvature", powers, {"mean": 0.28, "variance": 0.12}),
    Shape("curvature", waves, {"mean": 0.20, "variance": 0.04}),
    Shape("curvature", hinges, {"mean": 0.10}),
    Shape("curvature", logarithms, {"mean": 0.20}),
    Shape("interaction", pairs, {"mean": 0.48, "variance": 0.04}),
    Shape("interaction", pairs_of_squares, {"mean": 0.01}, _MAX_NUMBERS_IN_SURFACES),
    Shape("interaction", ridges, {"mean": 0.06}, _MAX_NUMBERS_IN_SURFACES),
    Shape("interaction", curved_pairs, {"mean": 0.08}, MAX_NUMBERS_IN_THIRD_ORDER),
    Shape("interaction", triples, {"mean": 0.07}, MAX_NUMBERS_IN_THIRD_ORDER),
    Shape("interaction", third_order_by_factors, {"mean": 0.05}),
    Shape("interaction", varying_effects, {"mean": 0.5}),
    Shape("curvature", finer_curves, {"mean": 0.4}),
    Shape("interaction", finer_surfaces, {"mean": 0.3}),
    Shape("interaction", smooth_pairs, {"mean": 0.15}, _MAX_NUMBERS_IN_SURFACES),
)

DIFFUSE_SHAPES = (
    DiffuseShape("trends in many covariates", (trends,), 1, {"mean": 0.05, "variance": 0.12}),
    DiffuseShape("curvature in many covariates", (powers,), 2, {"mean": 0.06, "variance": 0.02}),
    DiffuseShape(
        "second-order terms in many covariates",
        (powers, pairs),
        1,
        {"mean": 0.05, "variance": 0.03},
    ),
)


def continuous(variables: Sequence[Variable]) -> list[Number]:
    return [v for v in variables if isinstance(v, Number) and not v.is_binary]


def _interaction_label(a: Variable, b: Variable, c: Variable | None = None) -> str:
    names = f"{a.name} and {b.name}" if c is None else f"{a.name}, {b.name} and {c.name}"
    return f"interaction of {names}"
