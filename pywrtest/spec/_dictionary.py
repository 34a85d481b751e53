"""Every weight, made orthogonal to the model so that estimating it does not shift the scores.

Weights are tested in groups, and numbered in one sequence: along the fit, then of the covariates.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, factorize, project_out, spans, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models._groups import Groups
from pywrtest.models._target import Target
from pywrtest.spec import _along_fit
from pywrtest.spec._families import FAMILIES, POOLS, Family, Term, curvature, interacting
from pywrtest.spec._variables import Number, Rows, Variable

# A weight is dropped when the model holds all but this share of its sum of squares. What is
# left then is mostly the effect of clipping, which lives in a few rows.
MIN_SHARE, _MIN_SHARE_ALONG = 0.01, 0.1
# So is one that lives in fewer clusters than this, in effect: its variance cannot be estimated.
_MIN_CLUSTERS = 2.5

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
        pieces = [term.features(rows) for _, term in listed]
        weights, rotation, counts = _orthonormalise(
            pieces, effect, nuisance, [way.take(np.arange(len(index))[sample]) for way in clusters]
        )
        numbers, ends = _along_fit.WIDTH + np.arange(len(weights)), np.cumsum(counts).tolist()
        places = [numbers[start:end] for start, end in pairwise([0, *ends])]
        alive = [(*pair, own) for pair, own in zip(listed, places, strict=True) if len(own)]
        along = _fit_groups(index[sample], kind, effect, nuisance)
        groups = [
            *(along if _along_fit.has_direction(target.null, sample) else ()),
            *_term_groups(alive, target.name),
            *_pool_groups(alive, weights, target.name),
        ]
        held = _held_trends(alive, sample, effect, nuisance)
        groups = [
            _as_curvature(g) if g.weights[0] in held and held.issuperset(g.weights) else g
            for g in groups
        ]
        note = f"; interactions among the {len(partners)} most influential covariates"
        terms = [term for _, term in listed]
        starts = np.cumsum([0, *map(len, pieces)])
        return cls(
            terms,
            starts,
            rotation,
            weights,
            groups,
            sample,
            nuisance,
            note * (partners != variables),
        )

    def weight(self, number: int) -> Array:
        """One weight in every row, before projection."""
        rotation = self.rotation[[number]]
        term = np.searchsorted(self.starts, rotation.indices[0], side="right") - 1
        features = self.terms[term].features(Rows(slice(None)))
        return rotation.data @ features[rotation.indices - self.starts[term]]

    def features(self, rows: Indices) -> Array:
        """The features of every term at `rows`, before rotation and projection."""
        view, features, start = Rows(rows), np.empty((self.rotation.shape[1], len(rows))), 0
        for term in self.terms:
            piece = term.features(view)
            features[start : start + len(piece)] = piece
            start += len(piece)
        return features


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
    pieces: list[Array], effect: Effect, nuisance: Array, clusters: list[Groups]
) -> tuple[Array, sparse.csr_array, Indices]:
    """Project each term off the model and take its principal directions, largest first.

    Returns the weights, the rotation that gives them, and how many each term keeps.
    """
    widths = np.array([len(piece) for piece in pieces])
    starts, total = widths.cumsum() - widths, widths.sum()
    weights, kept = np.empty((total, len(nuisance))), np.empty(total, dtype=bool)
    entries = []
    for width in np.unique(widths):  # terms of one width go through LAPACK together
        alike = np.flatnonzero(widths == width)
        for batch in blocks(len(alike), width * len(nuisance)):
            raw = effect(np.array([pieces[t] for t in alike[batch]]))
            rest = project_out(raw, nuisance)
            sizes, vectors = np.linalg.eigh(rest @ rest.swapaxes(1, 2))
            sizes, vectors = sizes[:, ::-1], vectors[..., ::-1].swapaxes(1, 2)
            before = squared_norms(vectors @ raw)
            good = (sizes > MIN_SHARE * before) & (
                sizes > 1e-9 * (1 + before.max(axis=1, keepdims=True))
            )
            vectors = vectors / np.sqrt(np.where(good, sizes, np.inf))[..., None]
            own = starts[alike[batch], None] + np.arange(width)
            weights[own] = found = vectors @ rest
            for way in clusters:
                good &= squared_norms(way.sums(found * found)) < 1 / _MIN_CLUSTERS
            kept[own] = good
            entries.append((vectors.ravel(), own.repeat(width), own.repeat(width, axis=0).ravel()))
    values, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    rotation = sparse.csr_array((values, (rows, columns)), shape=(total, total))
    return (
        weights[kept],
        rotation[np.flatnonzero(kept)],
        np.add.reduceat(kept.astype(np.intp), starts),
    )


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
        sizes = sorted({len(own[:size]) for size in term.sizes})
        prior = getattr(family, target) / members[family.terms] / len(sizes)
        for size in sizes:
            yield Group(component, own[:size], size, prior)


def _pool_groups(alive: Alive, weights: Array, target: str) -> Iterator[Group]:
    numeric = defaultdict(list)
    for family, term, own in alive:
        if all(isinstance(v, Number) for v in term.variables):
            numeric[family.terms].append(own)
    for pool in POOLS:
        parts = [own[: pool.size] for family in pool.families for own in numeric[family]]
        if len(parts) > 1 and getattr(pool, target):
            own = np.concatenate(parts)
            df = effective_df(weights[own - _along_fit.WIDTH])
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
    total, diagonal = np.sum(gram**2), np.sum(squared_norms(weights.T) ** 2)
    return float(max(np.trace(gram) ** 2 / max(total - diagonal, 0.01 * total, 1e-300), 1))
