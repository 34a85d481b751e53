"""How much of the residuals the departures explain: with many rows a trifle is significant too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import factorize, project_out
from pywrtest._ordering import standardise
from pywrtest._types import Array, Indices
from pywrtest.spec._along_fit import WIDTH, along_fit
from pywrtest.spec._dictionary import Component
from pywrtest.spec._evidence import CONSTANT
from pywrtest.spec._scores import Scores
from pywrtest.spec._search import Search
from pywrtest.spec._variables import Number

_MAX_UNBOUNDED = 20  # components whose plain polynomial joins their bounded weights
_TAIL_SHARE = 0.2  # rows taken for their extreme values, as a share of the sample


@dataclass(frozen=True, eq=False)
class Found:
    """The weights of some components outside the model, and their scores over all rows.

    Attributes
    ----------
    weights
        At `rows`, times `root`; their products then estimate those over all rows.
    root
        The square root of the number of rows that each of `rows` stands for.
    """

    components: list[Component]
    weights: Array
    scores: Array
    rows: Indices
    root: Array

    @classmethod
    def of(
        cls, search: Search, components: list[Component], numbers: Indices, scores: Scores
    ) -> "Found":
        """The weights `numbers` come first, then the components' plain polynomials."""
        dictionary, target, null = search.dictionary, search.target, search.null
        rows, root = _standing_in(search, components)
        along, values = numbers < WIDTH, scores.weights[numbers, 0]
        weights, nuisance = np.empty((len(numbers), len(rows))), target.nuisance
        fixed = numbers[~along] - WIDTH
        if isinstance(dictionary.sample, slice):
            weights[~along] = dictionary.weights[fixed]
        elif null.effects or null.whitening:  # both need every row
            for k, number in zip(np.flatnonzero(~along), fixed, strict=True):
                weights[k] = project_out(target.effect(dictionary.weight(number)), nuisance)[rows]
        else:
            weights[~along] = (
                dictionary.rotation[fixed] @ dictionary.features(rows) * target.multiplier[rows]
            )
        if not isinstance(dictionary.sample, slice):
            nuisance = factorize(nuisance[rows] * root[:, None]).q
        marks, scale = search.marks(null.residuals), 1 / np.sqrt(len(dictionary.nuisance))
        if along.any():
            features = target.effect(
                along_fit(null.observed.index, null.is_skewed)[numbers[along], 0] * scale
            )
            weights[along], values[along] = features[:, rows], features @ marks
        pieces = [weights]
        for plain in _unbounded(search, components):
            effect = target.effect(plain * scale)
            pieces.append(effect[None, rows])
            values = np.append(values, effect @ marks)
        return cls(components, project_out(np.vstack(pieces) * root, nuisance), values, rows, root)


def effect_size(search: Search, found: Found, significant: bool) -> float:
    """The adjusted R^2 of the marks on the weights that were found."""
    null = search.null
    marks, df = search.marks(null.residuals), search.residual_df
    sizes, directions = np.linalg.eigh(found.weights @ found.weights.T)
    kept = np.flatnonzero(sizes > 1e-4 * sizes.max(initial=1e-4))[-(df // 2) :]
    whitening = (directions[:, kept] / np.sqrt(sizes[kept])).T
    explained, total = np.sum((whitening @ found.scores) ** 2), marks @ marks
    if search.constant is not None:
        shift = (search.constant @ null.residuals) ** 2
        explained, total = explained + shift * (CONSTANT in found.components), total + shift
    used = float(len(kept))
    if not significant:
        # The best of C components owes about 2 log C degrees of freedom to the search alone, and
        # each is worth more where the weights lean on rows of large variance.
        leaning = np.sum((whitening @ found.weights * marks[found.rows]) ** 2)
        worth = max(1, leaning * null.n / total / max(used, 1))
        used = worth * (used + 2 * np.log(len(search.evidence.components)))
    chance = min(used / df, 0.75)
    return float(np.clip((explained / total - chance) / (1 - chance), 0, 1))


def _standing_in(search: Search, components: list[Component]) -> tuple[Indices, Array]:
    """The dictionary's sample of rows and the extremes, with the root of what each stands for.

    The square of a skewed covariate lies in a few rows, which a sample would miss or overcount.
    """
    n, sample = search.null.n, search.dictionary.sample
    if isinstance(sample, slice):
        return np.arange(n), np.ones(n)
    reach = np.zeros(n)
    for plain in _unbounded(search, components):
        reach += plain * plain
    tails = np.flatnonzero(reach > np.quantile(reach, 1 - _TAIL_SHARE * len(sample) / n))
    rest = np.setdiff1d(sample, tails)
    counts = np.repeat([(n - len(tails)) / len(rest), 1], [len(rest), len(tails)])
    return np.concatenate([rest, tails]), np.sqrt(counts)


def _unbounded(search: Search, components: list[Component]) -> Iterator[Array]:
    """Bounded weights suit a test, but miss the part of a departure that lies in the tails."""
    for component in components[:_MAX_UNBOUNDED]:
        numbers = [v.unbounded(slice(None)) for v in component.variables if isinstance(v, Number)]
        if component.kind == "fit":
            index = standardise(search.null.observed.index[0])
            yield from (standardise(index * index), standardise(index * index * index))
        elif numbers and len(numbers) == len(component.variables):
            power = 2 if component.kind == "curvature" else 1
            yield standardise(np.prod(numbers, axis=0) ** power)
