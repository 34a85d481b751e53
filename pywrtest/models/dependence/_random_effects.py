"""Random effects, and which groups of rows they leave independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.models._groups import GroupedColumns, Groups

# Nested effects are laid side by side only while that dense matrix has at most this many entries.
_MAX_ENTRIES = 2 * 10**7


class Arrangement(NamedTuple):
    """The `terms`, with the largest first, and up to two groupings to take as `clusters`."""

    terms: tuple[GroupedColumns, ...]
    clusters: tuple[Groups, ...]


def arrange(terms: Sequence[GroupedColumns], min_clusters: int) -> Arrangement:
    """Join all the terms if they are nested in enough groups, or else those with the same groups.

    The clusters are the coarsest groupings that have enough levels. Those are where a random slope
    that the model omits would do most harm.
    """
    coarsest_first = sorted((groups for _, groups in terms), key=lambda groups: groups.count)
    clusters: list[Groups] = []
    for groups in coarsest_first:
        if groups.count >= min_clusters and not is_within(groups, clusters):
            clusters.append(groups)
    top, n = coarsest_first[0], len(terms[0][0])
    if top.count >= min_clusters and len(clusters) == 1:
        places = [_places(groups, top) for _, groups in terms]
        widths = [(p.max() + 1) * term[0].shape[1] for p, term in zip(places, terms, strict=True)]
        if n * sum(widths) <= _MAX_ENTRIES:
            blocks = [_side_by_side(term[0], p) for p, term in zip(places, terms, strict=True)]
            return Arrangement(((np.hstack(blocks), top),), (top,))
    joined: list[GroupedColumns] = []
    for columns, groups in sorted(terms, key=lambda term: (-term[1].count, term[1].name)):
        if joined and joined[-1][1].count == groups.count and groups.nested_in(joined[-1][1]).all():
            earlier, groups = joined.pop()
            columns = np.hstack([earlier, columns])
        joined.append((columns, groups))
    return Arrangement(tuple(joined), tuple(way for way in clusters if way.count < n)[:2])


def is_within(groups: Groups, ways: Sequence[Groups]) -> bool:
    """Say whether one of the `ways` keeps the rows of each of these groups together."""
    return any(groups.nested_in(way).all() for way in ways)


def _places(inner: Groups, top: Groups) -> np.ndarray:
    """Number the inner groups from zero within each top-level group."""
    pairs = top.crossed(inner).codes
    firsts = np.full(top.count, len(pairs))
    np.minimum.at(firsts, top.codes, pairs)
    return np.asarray(pairs - firsts[top.codes])


def _side_by_side(columns: Array, places: np.ndarray) -> Array:
    """Give each inner group its own copy of `columns`. The top-level groups reuse the copies."""
    blocks = np.zeros((len(columns), places.max() + 1, columns.shape[1]))
    blocks[np.arange(len(columns)), places] = columns
    return blocks.reshape(len(columns), -1)
