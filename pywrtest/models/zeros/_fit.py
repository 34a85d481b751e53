"""The fit of a zero-inflated or hurdle model, in which both parts are estimated together."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import Factors, factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._groups import GroupedColumns, Groups
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.dependence._random_effects import is_within
from pywrtest.models.families._links import LINKS
from pywrtest.models.interface._likelihood import Likelihood, MaximumOfParts
from pywrtest.models.interface._means import Means
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.zeros._equations import Derivatives, InflationEquations, PartEquations
from pywrtest.models.zeros._laws import COUNT, COUNT_THETA, ZERO, ZERO_THETA, Counts, Law
from pywrtest.models.zeros._random import Mode, RandomEffects, WhitenedEquations
from pywrtest.models.zeros._scores import PartScores

PARTS = ("count", "zero")
_MIN_POSITIVE = 10
_MIN_SPARE = 5  # positive counts beyond the parameters of the count part
_OVERDISPERSED = 2.5  # standard errors of the score for a negative binomial, in a Poisson model
_NO_INFLATION = "the inflation is estimated as zero"
_OVERDISPERSION = (
    "The counts vary more than a Poisson distribution allows. The test supposes that distribution, "
    "so its p-value may be too small. Fit negative binomial counts, and test that model."
)


@dataclass(frozen=True, eq=False)
class TwoParts(Likelihood):
    """Counts, with the `designs` and the `offsets` of their predictors under the numbers of those.

    `maximise` replaces the design and the offset of one `part`, and keeps the others. A theta
    without a design is constant. The likelihood may have several maxima, so the search begins at
    any predictors that are given in `start`. The variances of any `random` effects are fixed. So
    is the theta of a hurdle, which is only an offset: zeros and ones hardly determine it.
    """

    response: Array
    law: Law
    designs: Mapping[int, Columns]
    offsets: Mapping[int, Array] = field(default_factory=dict)
    start: Mapping[int, Array] = field(default_factory=dict)
    random: Mapping[int, tuple[GroupedColumns, ...]] = field(default_factory=dict)
    part: int = COUNT
    effect_scale = ""

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.law.description

    @property
    def is_tuned(self) -> bool:  # type: ignore[override]
        return bool(self.random) or ZERO_THETA in self.law.thetas

    def take(self, rows: Indices) -> "TwoParts":
        return replace(
            self,
            response=self.response[rows],
            designs={k: design.take(rows) for k, design in self.designs.items()},
            offsets={k: values[rows] for k, values in self.offsets.items()},
            start={k: values[rows] for k, values in self.start.items()},
            random={
                k: tuple((columns[rows], groups.take(rows)) for columns, groups in terms)
                for k, terms in self.random.items()
            },
        )

    def maximise(self, design: Columns, weights: Array, offset: Array) -> "TwoPartMaximum":
        designs, offsets = {**self.designs, self.part: design}, {**self.offsets, self.part: offset}
        unit = 1 if self.random else weights.mean()  # Beside a penalty, their scale matters.
        objective = _Loss(replace(self, designs=designs, offsets=offsets), weights / unit)
        _check_counts(self.response, self.law, len(objective.factors[COUNT].kept))
        point = minimise(objective, objective.start())
        with np.errstate(all="ignore"):
            derivatives = objective.at(point)
        coefficients = []
        for k, factors in enumerate(objective.factors):
            coefficients.append(np.zeros(objective.matrices[k].shape[1]))
            if len(factors.kept):
                own = point[derivatives.block(k)] * np.sqrt(len(weights))
                coefficients[k][factors.kept] = solve_triangular(factors.r, own)
        kept = [factors.kept for factors in objective.factors]
        return _Solution(objective.model, weights, derivatives, coefficients, kept).of(self.part)


def _check_counts(y: Array, law: Law, parameters: int) -> None:
    if y.min() < 0 or np.any(y != y.round()):
        raise ValueError(f"The response of a {law.description} must be whole numbers from zero.")
    if (law.zeros is None) == (y.min() == 0):
        cause = "has zeros. Add a zero part" if y.min() == 0 else "has no zeros. Drop the zero part"
        raise ValueError(f"The response of this {law.description} {cause}.")
    if y.max() <= 1:
        raise ValueError(
            f"No count exceeds one, so a {law.description} has nothing to estimate its count part "
            'from. Use `family="binomial"`.'
        )
    if (count := np.count_nonzero(y)) < (needed := max(_MIN_POSITIVE, parameters + _MIN_SPARE)):
        raise ValueError(
            f"Too few positive counts: there are {count}, and this model needs at least {needed}. "
            "Use more rows or fewer terms."
        )


class _Loss(Objective):
    """A point holds the coefficients of each predictor's `columns` in turn.

    The maximum is often at a boundary, with no inflation or an infinite theta. Each step then goes
    a little further towards it, until nothing is left to gain.
    """

    max_iterations = 300

    def __init__(self, model: TwoParts, weights: Array) -> None:
        self.model, self.weights, n = model, weights, len(weights)
        numbers = range(model.law.n_predictors)
        self.matrices = [
            model.designs[k].values
            if k in model.designs
            else np.ones((n, int(k == COUNT_THETA and model.law.counts.has_theta)))
            for k in numbers
        ]
        self.factors = [
            factorize(matrix) if matrix.size else Factors(matrix, np.eye(0), np.arange(0))
            for matrix in self.matrices
        ]
        self.columns = [factors.q * np.sqrt(n) for factors in self.factors]
        self.offsets = np.array([model.offsets.get(k, np.zeros(n)) for k in numbers])
        self._ends = np.cumsum([columns.shape[1] for columns in self.columns])
        self._before: tuple[Array, Array] | None = None
        self._mode = None
        if model.random:
            self._mode = Mode(RandomEffects(model.random), model.law, model.response, weights)
        self._last: tuple[bytes, Derivatives] | None = None

    def start(self) -> Array:
        """By default the means are constant, and half of the zeros are inflated."""
        y, law = self.model.response, self.model.law
        rough = self.offsets - self.offsets.mean(axis=1, keepdims=True)
        rough[COUNT] += np.log(y[y > 0].mean())
        share = np.clip(np.mean(y == 0) / (1 if law.is_hurdle else 2), 0.01, 0.99)
        if isinstance(law.zeros, str):
            rough[ZERO] += LINKS[law.zeros].index(share if law.models_zeros else 1 - share)
        starts = [self.model.start.get(k, own) - self.offsets[k] for k, own in enumerate(rough)]
        return np.concatenate([s @ c / len(y) for s, c in zip(starts, self.columns, strict=True)])

    def at(self, point: Array) -> Derivatives:
        if self._last is None or self._last[0] != point.tobytes():
            pairs = zip(self.columns, np.split(point, self._ends[:-1]), strict=True)
            predictors = self.offsets + [columns @ own for columns, own in pairs]
            law = self.model.law
            if self._mode:
                found: Derivatives = self._mode.integrated(predictors, self.columns)
            else:
                rows = law.log_likelihoods(self.model.response, predictors)
                found = Derivatives(law, self.columns, self.weights, predictors, predictors, rows)
            self._last = point.tobytes(), found
        return self._last[1]

    def loss(self, point: Array) -> Array:
        return -self.weights * self.at(point).rows.value

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        derivatives = self.at(point)
        return -derivatives.contributions.sum(axis=0), derivatives.hessian

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """Climb even where the likelihood is not concave, and never leap onto a plateau."""
        if self._mode:
            hessian = self._with_secant(point, gradient, hessian)
        sizes, vectors = np.linalg.eigh(hessian)
        slopes, longest = gradient @ vectors, 1 + np.abs(point @ vectors) / 2
        sizes = np.maximum(np.abs(sizes), np.abs(slopes) / longest).clip(1e-13 * sizes.max())
        return -vectors @ (slopes / sizes)

    def _with_secant(self, point: Array, gradient: Array, hessian: Array) -> Array:
        """The Hessian lacks the curvature of Laplace's determinant, which can slow the search many
        times over. So it is corrected along the last step, as in the BFGS method."""
        before, self._before = self._before or (point, gradient), (point, gradient)
        step, rise = point - before[0], gradient - before[1]
        expected = hessian @ step
        if min(step @ rise, step @ expected) <= 0:
            return hessian
        hessian = hessian - np.outer(expected, expected) / (step @ expected)
        return hessian + np.outer(rise, rise) / (step @ rise)

    def has_converged(
        self, point: Array, step: Array, gradient: Array, hessian: Array, iteration: int
    ) -> bool:
        return bool(abs(gradient @ step) < 1e-9)


@dataclass(frozen=True, eq=False)
class _Solution:
    """The estimates. Each list has an entry for each predictor."""

    model: TwoParts
    weights: Array
    derivatives: Derivatives
    coefficients: list[Array]
    kept: list[Indices]
    clusters: tuple[Groups, ...] = ()

    def of(self, part: int) -> "TwoPartMaximum":
        """Return the maximum as one part sees it. A refit of that starts from here."""
        model, d = self.model, self.derivatives
        # From a boundary, the search would not find its way back.
        start = {k: values for k, values in enumerate(d.fixed) if not d.n_flat(k)}
        names = ["log theta"] * model.law.counts.has_theta
        if COUNT_THETA in model.designs:
            names = [f"log theta: {name}" for name in model.designs[COUNT_THETA].names]
        return TwoPartMaximum(
            likelihood=replace(model, part=part, start=start),
            design=model.designs[part],
            weights=self.weights,
            offset=model.offsets.get(part, np.zeros(len(self.weights))),
            params=self.coefficients[part],
            kept=self.kept[part],
            log_likelihoods=self.weights * d.rows.value,
            residuals=d.rows.gradient[part],
            theta=np.concatenate([np.empty(0), *self.coefficients[COUNT_THETA:]]),
            theta_names=tuple(names),
            solution=self,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoPartMaximum(MaximumOfParts):
    likelihood: TwoParts
    solution: _Solution

    @property
    def derivatives(self) -> Derivatives:
        return self.solution.derivatives

    @cached_property
    def parts(self) -> Mapping[str, "TwoPartMaximum"]:  # type: ignore[override]
        designs = self.likelihood.designs
        return {name: self.solution.of(k) for k, name in enumerate(PARTS) if k in designs}

    @cached_property
    def all_columns(self) -> Columns:  # type: ignore[override]
        first, *others = (design for _, design in sorted(self.likelihood.designs.items()))
        for design in others:
            first = first.beside(design.select(np.flatnonzero(~np.isin(design.names, first.names))))
        return first

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        with np.errstate(all="ignore"):
            return self.likelihood.law.mean(self.derivatives.fixed)[0]

    def in_clusters(self, clusters: tuple[Groups, ...]) -> "TwoPartMaximum":
        return replace(self, solution=replace(self.solution, clusters=clusters))

    @property
    def boundary(self) -> str:
        if not self.derivatives.is_flat(self.likelihood.part) or self._has_floor:
            return ""
        return _NO_INFLATION if self._lacks_inflation else "its estimates are infinite"

    @property
    def _has_floor(self) -> bool:
        own = self.likelihood
        return own.part == ZERO and not own.law.is_hurdle and not own.random

    @property
    def _lacks_inflation(self) -> bool:
        law = self.likelihood.law
        if law.is_hurdle or not self.derivatives.is_flat(ZERO):
            return False
        with np.errstate(all="ignore"):
            positive, past_zero = law.chances(self.derivatives.predictors)
        return bool(np.allclose(positive.value, past_zero.value, atol=1e-4))

    def distance(self, index: Array) -> float:
        """Compare the means. At a boundary, predictors that lie far apart give the same fit."""
        with np.errstate(all="ignore"):
            variance = self.likelihood.law.moments(self.derivatives.fixed).variance
            squares = (index - self.mean) ** 2 / (variance + 1e-4 * np.median(variance) + 1e-300)
        # Random effects make the standard errors larger than those of independent rows.
        return float(np.sqrt(self.derivatives.weights @ squares)) / (
            5 if self.likelihood.random else 1
        )

    def score_model(self, covariates: Columns) -> ScoreModel:
        own, d = self.likelihood, self.derivatives
        groupings = {groups.name: groups for terms in own.random.values() for _, groups in terms}
        trusted = [
            name for name, g in groupings.items() if not is_within(g, self.solution.clusters)
        ]
        if self._has_floor:
            equations: PartEquations = InflationEquations(d, own.response == 0)
        else:
            equations = (WhitenedEquations if trusted else PartEquations)(d, own.part)
        model = PartScores(self, equations, trusted)
        model.means = _Mean(self)
        if groupings:
            model.adjustments += (f"random effects of {' and '.join(groupings)}",)
        if not own.random and self._lacks_inflation:
            model.adjustments += (_NO_INFLATION,)
        if own.law.counts.has_theta and d.is_flat(COUNT_THETA):
            model.adjustments += ("theta is infinite, so the counts are Poisson",)
        return model

    @property
    def notes(self) -> tuple[str, ...]:
        """Compare the score for 1 / theta at zero with about its standard deviation."""
        law, d, theta = self.likelihood.law, self.derivatives, 1e7
        if law.counts.name != "Poisson":
            return ()
        predictors = np.zeros((4, len(d.weights)))
        predictors[: len(d.predictors)], predictors[COUNT_THETA] = d.predictors, np.log(theta)
        wider = replace(law, counts=Counts("negative binomial"))
        with np.errstate(all="ignore"):
            scores = wider.log_likelihoods(self.likelihood.response, predictors).gradient
            variances = np.exp(predictors[COUNT]) * d.moments.information[COUNT, COUNT] / 2
            ratio = -theta * (d.weights @ scores[COUNT_THETA]) / np.sqrt(d.weights**2 @ variances)
        return (_OVERDISPERSION,) if ratio > _OVERDISPERSED else ()


class _Mean(Means):
    """The overall mean of a fit, whose parts may end in some `added` columns."""

    labels = ("",)

    def __init__(self, maximum: TwoPartMaximum, added: Mapping[int, Array] | None = None) -> None:
        self.maximum, self._added = maximum, added or {}

    @cached_property
    def added(self) -> Array:  # type: ignore[override]
        coefficients = self.maximum.solution.coefficients
        blocks = [np.zeros((len(coefficients), 0))]
        for k, columns in self._added.items():
            blocks.append(np.zeros((len(coefficients), len(columns))))
            blocks[-1][k] = coefficients[k][len(coefficients[k]) - len(columns) :]
        return np.hstack(blocks)

    @cached_property
    def indices(self) -> Array:  # type: ignore[override]
        predictors = self.maximum.derivatives.fixed
        columns = np.vstack([predictors[:0], *self._added.values()])
        offsets = self.maximum.likelihood.offsets
        own = [values - offsets.get(k, 0) for k, values in enumerate(predictors)]
        return own - self.added @ columns

    def at(self, changes: Array) -> tuple[Array, Array]:
        derivatives = self.maximum.derivatives
        mean, slopes = derivatives.law.mean(derivatives.predictors + changes)
        return mean[None], slopes[None]

    def errors(self, predictor: int) -> tuple[Array, Array]:
        d = self.maximum.derivatives
        return d.columns[predictor], d.influence[:, d.block(predictor)]

    def with_columns(self, columns: Mapping[str, Array]) -> Means:
        own = self.maximum
        added = {PARTS.index(name): values for name, values in columns.items()}
        designs = dict(own.likelihood.designs)
        for k, values in added.items():
            labels = ("",) * len(values)
            designs[k] = designs[k].beside(Columns(values.T, labels, labels))
        likelihood = replace(own.likelihood, designs=designs)
        return _Mean(likelihood.maximise(designs[likelihood.part], own.weights, own.offset), added)
