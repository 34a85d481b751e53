"""The square of every column that is screened, because there are too many to search in full.

A sparse model never selects a column that has no linear effect, so its curvature must be looked for
here. Each square is made orthogonal to its own column too, since a slight linear effect of a skewed
column would otherwise pass for curvature.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._linalg import chunk_slices, diagonal, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.basis._dictionary import MIN_SHARE
from pywrtest.adaptive.basis._joint_tests import Component, JointTest
from pywrtest.adaptive.basis._shapes import curvature_label
from pywrtest.adaptive.basis._variables import Number
from pywrtest.adaptive.statistic._evidence import (
    KINDS,
    Evidence,
    Statistics,
    Summary,
    log_evidence_line,
)
from pywrtest.adaptive.statistic._search import Search
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models._wide import Wide, bounded_squares
from pywrtest.models.interface._score_model import ScoreBatch

_PRIOR_ODDS = 0.5  # of all these squares together, against everything else that is tried
_KIND = KINDS.index("curvature")
_LISTED = 10  # the number of the strongest squares that the diagnosis considers
_MIN_ENTRIES = 5  # of a sparse column
_MAX_CHUNK_COLUMNS, _MAX_CHUNK_ENTRIES = 1024, 2**23


class _Chunk(NamedTuple):
    """Some columns, and the sums of their test functions. Single precision is ample for those."""

    columns: Indices
    summer: Summer


class Screen:
    """The test functions of `columns`, which add their evidence to that of a `search`."""

    def __init__(self, wide: Wide, columns: Indices, search: Search) -> None:
        self.wide = wide
        self.search = search
        self.model = search.model
        length = min(_MAX_CHUNK_COLUMNS, _MAX_CHUNK_ENTRIES * wide.width // wide.values.size + 1)
        make = self._sparse_chunk if sparse.issparse(wide.values) else self._dense_chunk
        chunks = [make(columns[part]) for part in chunk_slices(len(columns), 1, length)]
        self.chunks = [chunk for chunk in chunks if len(chunk.columns)]
        self.count = sum(len(chunk.columns) for chunk in self.chunks)

    @property
    def kind_priors(self) -> Array:
        """The prior of each kind, with that of these squares."""
        priors = self.search.evidence.kind_priors
        priors[_KIND] += _PRIOR_ODDS
        return priors

    def add_evidence(self, summary: Summary, batch: ScoreBatch) -> None:
        """Add these squares, in place, to what `Evidence.summarise` returned for the batch."""
        total, largest = summary.totals[_KIND], summary.largest[_KIND]
        for mean_squares in self._mean_squares(batch):
            logs = self._log_evidence(mean_squares)
            peak = logs.max(axis=0)
            logs -= peak
            relative = np.exp(np.maximum(logs, -80, out=logs), out=logs).sum(axis=0, dtype=float)
            np.logaddexp(total, peak + np.log(relative), out=total)
            np.maximum(largest, peak, out=largest)

    def add_strongest(self, data: ScoreBatch, observed: Statistics) -> tuple[Search, Statistics]:
        """Make the strongest squares components of the search, so that they can be diagnosed."""
        search, dictionary = self.search, self.search.dictionary
        if not self.count:
            return search, observed
        mean_squares = np.concatenate([part[:, 0] for part in self._mean_squares(data)])
        best = np.argsort(-mean_squares, kind="stable")[:_LISTED]
        columns = np.concatenate([chunk.columns for chunk in self.chunks])[best]
        functions, _ = self._functions(columns)
        selected, first = self.wide.select(columns), N_ALONG_FIT + len(dictionary.values)
        tests = list(search.evidence.tests)
        for k, name in enumerate(selected.names):
            variable = Number.learn(name, selected.values[:, k], slice(None))
            component = Component(curvature_label(name), "curvature", (variable,))
            tests.append(JointTest(component, np.array([first + k]), df=1, prior=1))
        # Every test keeps the prior that it had in the statistic.
        intercepts = [search.evidence.intercepts, self._log_evidence(np.zeros((len(best), 1)))]
        evidence = replace(Evidence.of(tests, first + len(best)), intercepts=np.vstack(intercepts))
        dictionary = replace(dictionary, values=np.vstack([dictionary.values, functions]))
        statistics = observed._replace(
            sums=np.vstack([observed.sums, functions @ data.scores.T]),
            mean_squares=np.vstack([observed.mean_squares, mean_squares[best, None]]),
        )
        return replace(search, dictionary=dictionary, evidence=evidence), statistics

    def _mean_squares(self, batch: ScoreBatch) -> Iterator[Array]:
        """Yield the squared t statistics, one chunk after another."""
        scores: Any = np.asfortranarray(batch.scores, np.float32)
        spreads: Any = np.asfortranarray(batch.spreads, np.float32)
        for chunk in self.chunks:
            mean_squares, variances = chunk.summer(scores, spreads)
            mean_squares *= mean_squares
            mean_squares /= variances + np.float32(1e-30)
            yield mean_squares

    def _log_evidence(self, mean_squares: Array) -> Array:
        slope, intercept = log_evidence_line(np.ones(1), _PRIOR_ODDS / self.count)
        return mean_squares * slope.item() + intercept.item()

    def _functions(self, columns: Indices) -> tuple[Array, Mask]:
        """Return the test functions of the columns, of length one, and which are worth keeping."""
        model, linear = self.model, self.wide.standardised(columns).T
        squares = bounded_squares(linear) - 1
        floors = MIN_SHARE * squared_norms(squares * model.sensitivity)
        floors += 1e-12 * squared_norms(model.sensitivity)
        functions, linear = model.residualize(squares), model.residualize(linear)
        slopes = np.einsum("ki,ki->k", functions, linear) / (squared_norms(linear) + 1e-9)
        functions -= slopes[:, None] * linear
        norms = squared_norms(functions)
        return functions / np.sqrt(norms + 1e-300)[:, None], norms > floors

    def _dense_chunk(self, columns: Indices) -> _Chunk:
        functions, kept = self._functions(columns)
        summer = Summer(functions[kept].astype(np.float32), shrinkage=self.model.shrinkage)
        return _Chunk(columns[kept], summer)

    def _sparse_chunk(self, columns: Indices) -> _Chunk:
        """Do the same from the nonzero entries alone; the intercept takes what the zeros share.

        To stay sparse, these functions keep their part within the model. That does not change
        their sums, and their squares are scaled so that it barely changes their variances.
        """
        wide, nuisance = self.wide, self.model.nuisance
        linear = sparse.csr_array(wide.values[:, columns].T)
        counts = np.diff(linear.indptr)
        sensitivity = self.model.sensitivity[linear.indices]
        at_zero = (-wide.means / wide.scales)[columns].repeat(counts)
        linear.data = linear.data / wide.scales[columns].repeat(counts)
        squares = linear.copy()
        squares.data = bounded_squares(linear.data + at_zero) - bounded_squares(at_zero)
        squares.data *= sensitivity
        linear.data *= sensitivity

        def residual_products(a: Any, b: Any) -> Array:
            """Multiply the rows of a and b pairwise, as if the model were projected out."""
            within_model = np.einsum("kj,kj->k", a @ nuisance, b @ nuisance)
            return np.asarray(a.multiply(b).sum(axis=1)).ravel() - within_model

        slopes = residual_products(squares, linear) / (residual_products(linear, linear) + 1e-9)
        functions = squares.copy()
        functions.data -= slopes.repeat(counts) * linear.data
        norms = residual_products(functions, functions)
        kept = norms > MIN_SHARE * residual_products(squares, squares) + 1e-9
        kept &= counts >= _MIN_ENTRIES
        functions = diagonal(norms[kept] ** -0.5) @ functions[np.flatnonzero(kept)]
        squared = functions.multiply(functions)
        squared = diagonal(1 / np.asarray(squared.sum(axis=1)).ravel()) @ squared
        summer = Summer(
            functions.astype(np.float32),
            shrinkage=self.model.shrinkage,
            squares=squared.astype(np.float32),
        )
        return _Chunk(columns[kept], summer)
