"""The square of every column that a sparse model left out.

A column with no linear effect is never selected, so its curvature must be looked for here. Each
square is made orthogonal to its own column too, lest a slight effect of a skewed one pass for it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._linalg import blocks, diagonal, project_out, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.adaptive._along_fit import WIDTH
from pywrtest.adaptive._dictionary import MIN_SHARE, Component, Group
from pywrtest.adaptive._evidence import Evidence, single_evidence
from pywrtest.adaptive._families import curvature
from pywrtest.adaptive._scores import Batch, Scores, moderated
from pywrtest.adaptive._search import Search
from pywrtest.adaptive._variables import Number
from pywrtest.models._problem import Sparse
from pywrtest.models.lasso._controls import bounded_squares

ODDS = 0.5  # of all these squares together, against all that is tried on the selected columns
_NAMED = 10  # the strongest, which the diagnosis lists
_MIN_ENTRIES = 5
_CHUNK = 1024


class _Chunk(NamedTuple):
    """Weights in rows, of length one outside the model. Single precision is ample for a score.

    Sparse weights keep their part inside the model, which no marks have; their `squares` are only
    scaled to allow for it.
    """

    columns: Indices
    weights: Any
    squares: Any


class Screen:
    def __init__(self, model: Sparse, search: Search, trust: float) -> None:
        self.wide, self.search, self.trust = model.wide, search, trust
        others = np.setdiff1d(np.flatnonzero(np.isfinite(self.wide.scales)), model.selected)
        parts = blocks(
            len(others), 1, min(_CHUNK, 2**23 * self.wide.width // self.wide.values.size + 1)
        )
        self.chunks = [c for part in parts if len((c := self._chunk(others[part])).columns)]
        self.count = sum(len(chunk.columns) for chunk in self.chunks)

    def joined(self, summary: Array, batch: Batch) -> Array:
        """Each draw's statistic and largest evidence, with these squares counted in."""
        total, largest = summary.T
        for ratios in self._ratios(batch):
            logs = self._logs(ratios)
            peak = logs.max(axis=0)
            logs -= peak
            shares = np.exp(np.maximum(logs, -80, out=logs), out=logs).sum(axis=0, dtype=float)
            total, largest = np.logaddexp(total, peak + np.log(shares)), np.maximum(largest, peak)
        return np.column_stack([total, largest])

    def named(self, batch: Batch, scores: Scores) -> tuple[Search, Scores]:
        """The search and the scores of the data, with the strongest squares as components."""
        search, dictionary = self.search, self.search.dictionary
        if not self.count:
            return search, scores
        ratios = np.concatenate([part[:, 0] for part in self._ratios(batch)])
        best = np.argsort(-ratios, kind="stable")[:_NAMED]
        columns = np.concatenate([chunk.columns for chunk in self.chunks])[best]
        raw, rows = self.wide.select(columns), self._exact(self.wide.standardised(columns).T)[0]
        guests = []
        for k, name in enumerate(raw.names):
            component = Component(
                curvature(name), "curvature", (Number.learn(name, raw.values[:, k], slice(None)),)
            )
            guests.append(Group(component, np.array([WIDTH + len(dictionary.weights) + k]), 1, 1))
        dictionary = replace(dictionary, weights=np.vstack([dictionary.weights, rows]))
        evidence = Evidence.of([*search.evidence.groups, *guests], WIDTH + len(dictionary.weights))
        intercepts = np.vstack([search.evidence.intercepts, self._logs(np.zeros((len(best), 1)))])
        return replace(
            search, dictionary=dictionary, evidence=replace(evidence, intercepts=intercepts)
        ), Scores(
            np.vstack([scores.weights, rows @ batch.marks.T]),
            np.vstack([scores.ratios, ratios[best, None]]),
            scores.constant,
        )

    def _ratios(self, batch: Batch) -> Iterator[Array]:
        """The squared standardised scores, one chunk after another."""
        marks, spreads = (np.ascontiguousarray(part.T, np.float32) for part in batch[:2])
        pooled: Any = spreads.mean(axis=0) + np.float32(1e-30)
        variances = pooled
        for chunk in self.chunks:
            if len(spreads) > 1:
                own = chunk.squares @ spreads + np.float32(1e-30)
                variances = moderated(own, pooled, self.trust)
            ratios = chunk.weights @ marks
            ratios *= ratios
            ratios /= variances
            yield np.asarray(ratios)

    def _logs(self, ratios: Array) -> Array:
        slope, intercept = single_evidence(ODDS / self.count)
        return ratios * slope + intercept

    def _chunk(self, columns: Indices) -> _Chunk:
        if sparse.issparse(self.wide.values):
            return self._sparse_chunk(columns)
        weights, kept = self._exact(self.wide.standardised(columns).T)
        weights = weights[kept].astype(np.float32)
        return _Chunk(columns[kept], weights, weights**2)

    def _exact(self, lines: Array) -> tuple[Array, Mask]:
        """The weights of standardised columns, in rows; and which of them have any."""
        target = self.search.target
        squares = (bounded_squares(lines) - 1) * target.multiplier
        floors = MIN_SHARE * squared_norms(squares) + 1e-12 * squared_norms(target.multiplier)
        weights, lines = (
            project_out(part, target.nuisance) for part in (squares, lines * target.multiplier)
        )
        slopes = np.einsum("ki,ki->k", weights, lines) / (squared_norms(lines) + 1e-9)
        weights -= slopes[:, None] * lines
        sizes = squared_norms(weights)
        return weights / np.sqrt(sizes + 1e-300)[:, None], sizes > floors

    def _sparse_chunk(self, columns: Indices) -> _Chunk:
        """The same, from the entries alone: the intercept takes what the zeros have in common."""
        wide, target = self.wide, self.search.target
        lines = sparse.csr_array(wide.values[:, columns].T)
        counts = np.diff(lines.indptr)
        zero = (-wide.means / wide.scales)[columns].repeat(counts)
        lines.data = lines.data / wide.scales[columns].repeat(counts)
        squares, multiplier = lines.copy(), target.multiplier[lines.indices]
        squares.data = (bounded_squares(lines.data + zero) - bounded_squares(zero)) * multiplier
        lines.data *= multiplier

        def outside(a: Any, b: Any) -> Array:
            inside = np.einsum("kj,kj->k", a @ target.nuisance, b @ target.nuisance)
            return np.asarray(a.multiply(b).sum(axis=1)).ravel() - inside

        weights, slopes = squares.copy(), outside(squares, lines) / (outside(lines, lines) + 1e-9)
        weights.data -= slopes.repeat(counts) * lines.data
        sizes = outside(weights, weights)
        kept = (sizes > MIN_SHARE * outside(squares, squares) + 1e-9) & (counts >= _MIN_ENTRIES)
        weights = diagonal(sizes[kept] ** -0.5) @ weights[np.flatnonzero(kept)]
        squares = weights.multiply(weights)
        squares = diagonal(1 / np.asarray(squares.sum(axis=1)).ravel()) @ squares
        return _Chunk(columns[kept], weights.astype(np.float32), squares.astype(np.float32))
