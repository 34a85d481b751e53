"""The sums of every test function, for the data and for bootstrap draws."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import chunk_slices
from pywrtest._types import Array, precision_for
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT, table_columns, table_for
from pywrtest.adaptive.statistic._evidence import Statistics
from pywrtest.adaptive.statistic._search import Search
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models.interface._score_model import ScoreBatch
from pywrtest.models.interface._units import Clusters

# Making the functions along the fit for a whole batch at once would double the memory of a test.
_MAX_BYTES_ALONG_FIT = 2**19


class Scorer(ABC):
    """It draws batches of scores, and turns a batch into the statistics of the joint tests.

    Parameters
    ----------
    functions : ndarray
        The dictionary's functions, with a column for each score of a batch.
    constant : ndarray or None
        Likewise the constant function, if the model lacks an intercept.
    clusters, shrinkage
        As in `Summer`.
    """

    bootstrap_name: str
    min_batch: int  # the draws that should share one pass over the functions
    variances: Array | None = None  # those of the unprojected functions' sums, if it knows them

    def __init__(
        self,
        search: Search,
        functions: Array,
        constant: Array | None,
        clusters: Clusters | None = None,
        shrinkage: float = 0.0,
    ) -> None:
        self.search = search
        self.functions = functions
        self.clusters = clusters
        self.shrinkage = shrinkage
        self._constant = None if constant is None else Summer(constant[None], clusters)
        self._summers: dict[Any, Summer] = {}

    @abstractmethod
    def observed(self) -> ScoreBatch:
        """Return the data as a batch of one."""

    @abstractmethod
    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        """Draw a batch under the null hypothesis."""

    @abstractmethod
    def along_fit(self, batch: ScoreBatch) -> Array:
        """Return the t statistics of the functions along the fit, with a column for each draw."""

    @property
    def pools_variances(self) -> bool:
        """Whether the rows are taken to have equal variances."""
        return False

    def statistics(self, batch: ScoreBatch) -> Statistics:
        """Sum the batch, in its own precision, and compare each joint test with its null mean."""
        dtype = batch.scores.dtype
        if dtype not in self._summers:
            functions = self.functions.astype(dtype, copy=False)
            self._summers[dtype] = Summer(functions, self.clusters, self.shrinkage)
        sums = self._summers[dtype](batch.scores, batch.spreads)
        along = self.along_fit(batch)
        values = np.vstack([along, sums.values], dtype=dtype)
        ones = np.ones((N_ALONG_FIT, sums.variances.shape[1]))
        variances = np.vstack([ones, sums.variances], dtype=dtype)
        mean_squares = self.search.evidence.mean_squares(values, variances)
        constant = None
        if self._constant is not None:
            constant = self._constant(batch.scores, batch.spreads).standardised()[0]
        return Statistics(values, mean_squares, constant, batch.extra)


class RowScorer(Scorer):
    """The model draws the scores of all its rows, and is refitted in each draw.

    Each draw ranks its own fitted index too. The index follows the errors that it is tested
    against, so a fixed ranking would make a true model with unequal variances look curved.
    """

    min_batch = 50

    def __init__(self, search: Search) -> None:
        self.model = model = search.model
        functions, clusters = search.dictionary.values, model.units.clusters
        super().__init__(search, functions, model.constant, clusters, model.shrinkage)
        self.bootstrap_name = model.bootstrap_name
        self._observed = model.observed()
        self._used = np.flatnonzero(search.evidence.membership[:, :N_ALONG_FIT].sum(axis=0))
        self._dtype = precision_for(model.sensitivity) if model.has_plain_rows else np.float64

    @property
    def pools_variances(self) -> bool:
        return self._observed.spreads.shape[1] == 1

    def observed(self) -> ScoreBatch:
        return self._observed

    def draw(self, generator: np.random.Generator, size: int) -> ScoreBatch:
        batch = self.model.resample(generator, size)
        scores = batch.scores.astype(self._dtype, copy=False)
        return replace(batch, scores=scores, spreads=batch.spreads.astype(self._dtype, copy=False))

    def along_fit(self, batch: ScoreBatch) -> Array:
        scores, spreads = batch.scores, batch.spreads
        statistics = np.zeros((N_ALONG_FIT, len(scores)))
        if not len(self._used) or not len(scores):
            return statistics
        table = table_for(self.model.n)[self._used].astype(scores.dtype)
        columns = table_columns(batch.index)
        # A function that the model spans leaves rounding error, which must not be scaled up.
        floors = 1e-10 * self.model.n * np.mean(spreads * spreads, axis=1)
        for part in chunk_slices(len(scores), len(table) * scores[0].nbytes, _MAX_BYTES_ALONG_FIT):
            functions = self.model.residualize(table.take(columns[part], axis=1, mode="wrap"))
            sums = Summer(functions, self.clusters, self.shrinkage)(scores[part], spreads[part])
            statistics[self._used, part] = sums.standardised(floors[part])
        return statistics
