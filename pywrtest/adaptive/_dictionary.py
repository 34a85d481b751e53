"""Every weight, made orthogonal to the model so that estimating it does not shift the scores.

Weights are tested in groups, and numbered in one sequence: along the fit, then of the covariates.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._linalg import factorize, project_out, spans, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.adaptive import _along_fit
from pywrtest.adaptive._families import FAMILIES, POOLS, Family, Term, curvature, interacting
from pywrtest.adaptive._tiles import tiles
from pywrtest.adaptive._variables import Number, Rows, Variable
from pywrtest.models._groups import Groups
from pywrtest.models.least_squares._target import Target

# A weight is dropped when the model holds all but this share of its sum of squares. What is
# left then is mostly the effect of clipping, which lives in a few rows.
MIN_SHARE, _MIN_SHARE_ALONG = 0.01, 0.1
# So is one that lives in fewer clusters than this, in effect: its variance cannot be estimated.
_MIN_CLUSTERS = 2.5
_LARGE_POOL = 200

Effect = Callable[[Array], Array]


class Component(NamedTuple):
    """A departure that the diagnosis can name."""

    label: str
    kind: str
    variables: tuple[Variable, ...] = ()


class Group(NamedTuple):
    """Weights tested together; `df` is their number, or less if they are correlated."""

    component: Component
    weights: Indices
    df: float
    prior: float


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The weights of the covariates, learnt on `sample` without the residuals.

    Attributes
    ----------
    rotation
        Takes the features of `terms` to weights, which are orthonormal within each term.
    weights
        Those weights in the rows `sample`, orthogonal there to `nuisance`.
    """

    covariates: Array
    terms: list[Term]
    starts: Indices  # of each term among the features
    rotation: sparse.csr_array
    weights: Array
    groups: list[Group]
    sample: Indices | slice
    nuisance: Array
    note: str

    @classmethod
    def build(
        cls,
        covariates: Array,
        variables: list[Variable],
        target: Target,
        index: Array,
        sample: Indices | slice,
        kind: str,
        clusters: tuple[Groups, ...],
    ) -> "Dictionary":
        """`target.nuisance` must span the constant; `index` is the fitted mean, and `kind` sets the
        prior along it."""
        rows = Rows(sample)
        effect, nuisance = _in_sample(target, sample)
        partners = interacting(variables, lambda v: _importance(rows.linear(v), index[sample]))
        listed = [
            (family, term)
            for family in FAMILIES
            if getattr(family, target.name)
            for term in family.terms(partners if family.kind == "interaction" else variables)
        ]
        terms = [term for _, term in listed]
        ways = [way.take(np.arange(len(index))[sample]) for way in clusters]
        weights, rotation, starts, counts = _orthonormalise(
            tiles(terms, rows), effect, nuisance, ways
        )
        numbers, ends = _along_fit.WIDTH + np.arange(len(weights)), np.cumsum(counts).tolist()
        places = [numbers[start:end] for start, end in pairwise([0, *ends])]
        alive = [(*pair, own) for pair, own in zip(listed, places, strict=True) if len(own)]
        along = _fit_groups(index[sample], kind, effect, nuisance)
        groups = [
            *(along if _along_fit.has_direction(target.null, sample) else ()),
            *_term_groups(alive, target.name),
            *_pool_groups(alive, weights, target.name, not isinstance(sample, slice)),
        ]
        held = _held_trends(alive, sample, effect, nuisance)
        groups = [
            _as_curvature(g) if g.weights[0] in held and held.issuperset(g.weights) else g
            for g in groups
        ]
        note = f"; interactions among the {len(partners)} most influential covariates"
        return cls(
            covariates,
            terms,
            starts,
            rotation,
            weights,
            groups,
            sample,
            nuisance,
            note * (partners != variables),
        )

    def functions(self, numbers: Indices) -> Array:
        """Some weights in every row, before projection; those of one term share its features."""
        rotation, found = self.rotation[numbers], np.empty((len(numbers), len(self.covariates)))
        owners = np.searchsorted(self.starts, rotation.indices[rotation.indptr[:-1]], "right") - 1
        for term in np.unique(owners):
            features, start = self.terms[term].features(Rows(slice(None))), self.starts[term]
            own = np.flatnonzero(owners == term)
            found[own] = rotation[own][:, start : start + len(features)].toarray() @ features
        return found

    def tiles(self, rows: Indices, dtype: Any) -> Iterator[Array]:
        """The features at `rows`, before rotation and projection, a few at a time."""
        for tile in tiles(self.terms, Rows(rows, dtype, self.covariates)):
            yield tile.reshape(-1, len(rows))


def _in_sample(target: Target, sample: Indices | slice) -> tuple[Effect, Array]:
    """What a departure does to the marks, and the nuisance columns, in the rows `sample`.

    Scattered rows cannot be filtered or demeaned, so there the model is taken before either.
    """
    if isinstance(sample, slice):
        return target.effect, target.nuisance
    null, multiplier = target.null.unwhitened, target.multiplier[sample]
    columns = target.nuisance[sample]
    if null.effects or null is not target.null:
        columns = (
            np.column_stack([np.ones(len(sample)), null.slopes_at(sample)]) * multiplier[:, None]
        )
    return lambda departures: departures * multiplier, factorize(columns).q


def _importance(linear: Array, index: Array) -> float:
    """How much of the fitted mean a variable explains alone."""
    return float(np.sum((linear @ (index - index.mean())) ** 2 / (squared_norms(linear) + 1e-300)))


def _orthonormalise(
    features: Iterable[Array], effect: Effect, nuisance: Array, clusters: list[Groups]
) -> tuple[Array, sparse.csr_array, Indices, Indices]:
    """Project each term off the model and take its principal directions, largest first.

    Returns the weights, the rotation that gives them, where each term's features start, and how
    many weights each term keeps.
    """
    weights, values, columns, starts, counts, lengths = [], [], [], [], [], []
    total = 0
    for tile in features:
        count, width, _ = tile.shape
        found, vectors, good = _principal(effect(tile), nuisance)
        for way in clusters:
            good &= squared_norms(way.sums(found * found)) < 1 / _MIN_CLUSTERS
        own = total + np.arange(count * width).reshape(count, width)
        weights.append(found.reshape(count * width, -1) if good.all() else found[good])
        values.append(vectors[good].ravel())
        columns.append(own[good.nonzero()[0]].ravel())
        lengths += [width] * len(weights[-1])
        starts.append(own[:, 0])
        counts.append(good.sum(axis=1))
        total += count * width
    entries = (np.concatenate(values), np.concatenate(columns), np.cumsum([0, *lengths]))
    rotation = sparse.csr_array(entries, shape=(len(lengths), total))
    return np.concatenate(weights), rotation, np.concatenate(starts), np.concatenate(counts)


def _principal(raw: Array, nuisance: Array) -> tuple[Array, Array, Mask]:
    """For a stack of terms: the weights, the rows that make them, and which are worth keeping."""
    rest = project_out(raw, nuisance)
    if single := raw.shape[1] == 1:
        sizes, vectors, before = squared_norms(rest), np.ones((len(raw), 1, 1)), squared_norms(raw)
    else:
        sizes, vectors = np.linalg.eigh(rest @ rest.swapaxes(1, 2))
        sizes, vectors = sizes[:, ::-1], vectors[..., ::-1].swapaxes(1, 2)
        before = np.einsum("tij,tij->ti", vectors @ (raw @ raw.swapaxes(1, 2)), vectors)
    good = (sizes > MIN_SHARE * before) & (sizes > 1e-9 * (1 + before.max(axis=1, keepdims=True)))
    vectors = vectors / np.sqrt(np.where(good, sizes, np.inf))[..., None]
    return np.multiply(rest, vectors, out=rest) if single else vectors @ rest, vectors, good


Alive = list[tuple[Family, Term, Indices]]


def _fit_groups(index: Array, kind: str, effect: Effect, nuisance: Array) -> Iterator[Group]:
    # What is left of a weight that the model all but holds is each row's own pull on its rank.
    weights = effect(_along_fit.along_fit(index[None])[:, 0])
    held = squared_norms(project_out(weights, nuisance)) < _MIN_SHARE_ALONG * squared_norms(weights)
    for label, rows, priors in _along_fit.GROUPS:
        if (prior := priors[_along_fit.KINDS.index(kind)]) and len(
            kept := np.array(rows)[~held[rows]]
        ):
            yield Group(Component(label, "fit"), kept, len(kept), prior)


def _term_groups(alive: Alive, target: str) -> Iterator[Group]:
    """A family's prior is shared equally by its terms, and a term's by its sizes."""
    members = Counter(family.terms for family, _, _ in alive)
    for family, term, own in alive:
        component = Component(term.label, family.kind, term.variables)
        if len(own) == 1:  # as most are
            yield Group(component, own, 1, getattr(family, target) / members[family.terms])
            continue
        sizes = sorted({len(own[:size]) for size in term.sizes})
        prior = getattr(family, target) / members[family.terms] / len(sizes)
        for size in sizes:
            yield Group(component, own[:size], size, prior)


def _pool_groups(alive: Alive, weights: Array, target: str, shuffled: bool) -> Iterator[Group]:
    """A large pool's degrees of freedom show in a quarter of the rows, if those are `shuffled`."""
    numeric = defaultdict(list)
    for family, term, own in alive:
        if term.is_pair or all(isinstance(v, Number) for v in term.variables):
            numeric[family.terms].append(own)
    for pool in POOLS:
        parts = [own[: pool.size] for family in pool.families for own in numeric[family]]
        if len(parts) > 1 and getattr(pool, target):
            own = np.concatenate(parts)
            rows = weights.shape[1] // (4 if shuffled and len(own) > _LARGE_POOL else 1)
            df = effective_df(weights[own - _along_fit.WIDTH, :rows])
            yield Group(Component(pool.label, "diffuse"), own, df, getattr(pool, target))


def _held_trends(
    alive: Alive, sample: Indices | slice, effect: Effect, nuisance: Array
) -> set[int]:
    """The weights of trends that the model holds, so that only the bend of the clipping is left."""
    held: set[int] = set()
    for family, term, own in alive:
        v = term.variables[0]
        if family.kind == "trend" and isinstance(v, Number):
            held.update(own if spans(nuisance, effect(v.unbounded(sample))) else ())
    return held


def _as_curvature(group: Group) -> Group:
    variables = group.component.variables
    if variables:
        return group._replace(
            component=Component(curvature(variables[0].name), "curvature", variables)
        )
    return group._replace(component=Component(curvature("many covariates"), "diffuse"))


def effective_df(weights: Array) -> float:
    """Satterthwaite's, for e'Ke with K = W'W; the studentising removes the diagonal of K."""
    gram = weights @ weights.T if len(weights) < weights.shape[1] else weights.T @ weights
    total, diagonal = squared_norms(gram.ravel()), np.sum(squared_norms(weights.T) ** 2)
    return float(max(np.trace(gram) ** 2 / max(total - diagonal, 0.01 * total, 1e-300), 1))
