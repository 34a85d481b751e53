"""Weights along the fit for blocks, which are not refitted in each draw.

The full fit depends on the errors that it would be tested against. Draws of single rows reproduce
that by refitting. Blocks cannot, so they are tested along a fit to other rows, the pilot.
"""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import gram_matrix, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.adaptive._along_fit import along_fit
from pywrtest.adaptive._search import Search
from pywrtest.models._groups import Groups
from pywrtest.models.least_squares._null import NullModel

PILOT_SHARE = 0.1
# The mean square by which the error of the fit may move a rank between 0 and 1, for two halves
# to serve as each other's pilot. Their scores then share too little of that error to matter.
_STEADY = 5e-4


class Pilot(NamedTuple):
    """Some rows, and the products over them of the model's basis and of the nuisance columns."""

    rows: Indices
    basis_gram: Array
    nuisance_gram: Array

    @classmethod
    def of(cls, search: Search, rows: Indices) -> "Pilot":
        basis, nuisance = search.null.basis, search.target.nuisance
        gram = gram_matrix(basis, rows)
        return cls(rows, gram, gram if nuisance is basis else gram_matrix(nuisance, rows))

    def others(self, n: int) -> "Pilot":
        rows = np.delete(np.arange(n), self.rows)
        return Pilot(rows, *(np.eye(len(gram)) - gram for gram in self[1:]))

    def weights(self, search: Search) -> Array:
        """Those along a fit to these rows; they are zero here, and outside the model elsewhere."""
        null, nuisance = search.null, search.target.nuisance
        residuals = np.zeros(null.n)
        residuals[self.rows] = null.residuals[self.rows]
        step = _inverse(self.basis_gram) @ (residuals @ null.basis)
        weights = search.target.effect(along_fit(null.observed.index + null.slopes @ step)[:, 0])
        outside = np.ones(null.n)
        outside[self.rows] = 0
        weights *= outside
        inverse = _inverse(np.eye(nuisance.shape[1]) - self.nuisance_gram)
        weights -= ((weights @ nuisance) @ inverse) @ nuisance.T
        weights *= outside
        if null.effects:
            weights = project_out(null.effects.remove(weights), nuisance)
        # Rounding error, studentised, would look like a score.
        weights[squared_norms(weights) < 1e-10 * null.n] = 0
        return weights


def _inverse(gram: Array) -> Array:
    """Of a part of the identity, in the directions that it has."""
    shares, directions = np.linalg.eigh(gram)
    return np.asarray(directions / np.where(shares > 1e-10, shares, np.inf)) @ directions.T


def first_blocks(blocks_of_rows: Groups, share: float) -> Indices:
    """The rows of the first blocks, about this share of all; a very large block is spared."""
    sizes, wanted = blocks_of_rows.sizes, int(share * len(blocks_of_rows.codes))
    small = sizes <= 2 * wanted
    return np.flatnonzero(
        (small & (np.cumsum(sizes * small) - sizes < wanted))[blocks_of_rows.codes]
    )


def pilots(search: Search, blocks_of_rows: Groups, halves: bool) -> list[Pilot]:
    """A tenth of the rows; or with `halves`, each half for the other, so that no row is lost."""
    first = Pilot.of(search, first_blocks(blocks_of_rows, 0.5 if halves else PILOT_SHARE))
    return [first, first.others(search.null.n)] if halves else [first]


def has_steady_ranks(null: NullModel, sample: Indices) -> bool:
    """Whether the fitted means lie far enough apart that their errors hardly reorder them."""
    index, slopes = null.observed.index[0][sample], null.slopes_at(sample)
    errors, ordered = np.sqrt(squared_norms(slopes - slopes.mean(axis=0))), np.sort(index)
    passed = ordered.searchsorted(index + errors, "right") - ordered.searchsorted(index - errors)
    return bool(np.mean((passed / (2 * len(sample))) ** 2) < _STEADY)
