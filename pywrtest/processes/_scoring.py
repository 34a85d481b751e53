"""The scores of `spec_test`'s weights, in the data and in bootstrap draws of every row."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pywrtest._linalg import extend, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models._null import Fits, NullModel
from pywrtest.processes._evidence import Evidence
from pywrtest.weights._along_fit import WIDTH, AlongFit
from pywrtest.weights._dictionary import Dictionary
from pywrtest.weights._target import Target

# Between |eta|, which resists heavy tails, and eta^2, which is best for normal errors.
SIZE_POWER = 1.5


class Scores(NamedTuple):
    """One column for each draw."""

    weights: Array  # the score of each weight
    variances: Array  # for each group, the sum of its scores' variances
    constant: Array | None  # the squared standardised score of the constant, if it is tested


@dataclass(frozen=True, eq=False)
class Search:
    """What is searched for, and in which marks. `target.nuisance` spans the constant."""

    null: NullModel
    target: Target
    constant: Array | None  # its part outside the model, as a unit vector
    dictionary: Dictionary
    evidence: Evidence

    @classmethod
    def plan(
        cls, null: NullModel, target: Target, covariates: Columns, sample: Indices | slice
    ) -> "Search":
        nuisance = extend(target.nuisance, target.multiplier)
        constant = None if nuisance is target.nuisance else nuisance[:, -1].copy()
        target = Target(target.name, nuisance, target.multiplier)
        dictionary = Dictionary.build(covariates, target, null.observed.index[0], sample)
        if not dictionary.groups:
            raise ValueError(
                "There is nothing to test: the model already holds every departure that "
                "`spec_test` looks for. Name other variables in `covariates`."
            )
        evidence = Evidence.of(dictionary.groups, WIDTH + len(dictionary.weights))
        return cls(null, target, constant, dictionary, evidence)

    def sizes(self, residuals: Array) -> Array:
        """|eta|^1.5, with the shrinkage of high-leverage residuals undone."""
        sizes = np.abs(residuals * self.null.leverage_correction)
        return sizes * np.sqrt(sizes)

    def marks(self, residuals: Array) -> Array:
        """Residuals, or their sizes, with nothing left along the nuisance directions."""
        if self.target.name == "variance":
            return project_out(self.sizes(residuals), self.target.nuisance)
        return (
            residuals if self.constant is None else project_out(residuals, self.constant[:, None])
        )

    def summarise(self, scores: Scores) -> Array:
        groups = self.evidence.of_groups(scores.weights, scores.variances)
        return self.evidence.summarise(groups, scores.constant)


@dataclass(frozen=True, eq=False)
class RowScoring:
    """Scores of refitted samples. With `robust`, each row's variance is its own squared mark."""

    search: Search
    robust: bool

    @cached_property
    def _loadings(self) -> Array:
        """What each row's squared mark adds to the variance of each group of fixed weights."""
        search = self.search
        squares = search.evidence.membership[:, WIDTH:] @ search.dictionary.weights**2
        return squares * search.null.leverage_correction**2

    @cached_property
    def _along_fit(self) -> Array:
        """Which weights along the fit each of the first groups holds."""
        count = sum(group.component.kind == "fit" for group in self.search.evidence.groups)
        return self.search.evidence.membership[:count, :WIDTH].toarray()

    @cached_property
    def _group_sizes(self) -> Array:
        return np.diff(self.search.evidence.membership.indptr)[:, None]

    def __call__(self, fits: Fits) -> Scores:
        search, multiplier = self.search, self.search.target.multiplier
        marks, along = search.marks(fits.residuals), AlongFit.of(fits.index)
        scores = np.vstack([along.sums(marks * multiplier), search.dictionary.weights @ marks.T])
        if self.robust:
            squares = marks * marks
            variances, own = self._loadings @ squares.T, squares * multiplier**2
            of_fit = along.sums(own, 2)
        else:
            level = squared_norms(marks) / (search.null.n - search.target.nuisance.shape[1])
            variances = self._group_sizes * level
            of_fit = np.ones((WIDTH, 1)) * (squared_norms(marks) * np.mean(multiplier**2))
        variances[: len(self._along_fit)] = self._along_fit @ of_fit
        if search.constant is None:
            return Scores(scores, variances, None)
        loading = (search.constant * search.null.leverage_correction) ** 2
        spread = squares @ loading if self.robust else level
        return Scores(
            scores, variances, (fits.residuals @ search.constant) ** 2 / (spread + 1e-300)
        )
