"""Test functions along the fit for blocks, whose draws do not recompute the fitted index.

The fitted index depends on the very errors that it would be tested against. Draws of single rows
reproduce that by ranking again. Draws of blocks cannot, so the rows are tested along the index of a
*pilot* fit to other rows.
"""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import gram_matrix, project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import along_fit
from pywrtest.models._groups import Groups
from pywrtest.models.interface._score_model import ScoreModel

PILOT_SHARE = 0.1


class Pilot(NamedTuple):
    """Some rows, and the cross-products in them of the mean's basis and of the nuisance columns."""

    rows: Indices
    basis_gram: Array
    nuisance_gram: Array

    @classmethod
    def of(cls, model: ScoreModel, rows: Indices) -> "Pilot":
        basis = model.mean_model.basis
        gram = gram_matrix(basis, rows)
        if model.nuisance is basis:
            return cls(rows, gram, gram)
        return cls(rows, gram, gram_matrix(model.nuisance, rows))

    def complement(self, n: int) -> "Pilot":
        """Return the pilot of all the other rows. The columns are orthonormal over all n."""
        basis_gram = np.eye(len(self.basis_gram)) - self.basis_gram
        nuisance_gram = np.eye(len(self.nuisance_gram)) - self.nuisance_gram
        return Pilot(np.delete(np.arange(n), self.rows), basis_gram, nuisance_gram)

    def functions(self, model: ScoreModel) -> Array:
        """Return the test functions along the fit to these rows.

        They are zero in these rows, and orthogonal to the model in the others.
        """
        mean, nuisance = model.mean_model, model.nuisance
        scores = np.zeros(model.n)
        scores[self.rows] = mean.scores[self.rows]
        step = _pseudo_inverse(self.basis_gram) @ (scores @ mean.basis)
        functions = model.score_shift(along_fit(mean.index + mean.slopes @ step))
        is_tested = np.ones(model.n)
        is_tested[self.rows] = 0
        functions *= is_tested
        inverse = _pseudo_inverse(np.eye(nuisance.shape[1]) - self.nuisance_gram)
        functions -= ((functions @ nuisance) @ inverse) @ nuisance.T
        functions *= is_tested
        if model.effects:
            functions = project_out(model.effects.remove(functions), nuisance)
        if model.regressors is not None:
            functions = project_out(functions, nuisance, model.regressors)
        # Rounding error would look like evidence once it was studentised.
        functions[squared_norms(functions) < 1e-10 * model.n] = 0
        return functions


def choose_pilots(model: ScoreModel, blocks: Groups) -> list[Pilot]:
    """Take each half of plain rows as the pilot of the other half, or else a tenth of the rows.

    Cross-fitting loses no row; without it, the power against a curve along the fit falls
    ("cross-fitting" in validation/corrections.py). With fixed effects, a second pilot would add a
    tenth to the time of a million rows.
    """
    if not use_cross_fitting(model):
        return [Pilot.of(model, _rows_of_first_blocks(blocks, PILOT_SHARE))]
    half = Pilot.of(model, _rows_of_first_blocks(blocks, 0.5))
    return [half, half.complement(model.n)]


def use_cross_fitting(model: ScoreModel) -> bool:
    return model.has_plain_rows


def _rows_of_first_blocks(blocks: Groups, share: float) -> Indices:
    """Return about this share of the rows, in whole blocks. A very large block is passed over."""
    wanted = int(share * len(blocks.codes))
    is_small = blocks.sizes <= 2 * wanted
    rows_before = np.cumsum(blocks.sizes * is_small) - blocks.sizes
    return np.flatnonzero((is_small & (rows_before < wanted))[blocks.codes])


def _pseudo_inverse(gram: Array) -> Array:
    """Invert a matrix whose eigenvalues lie between zero and one."""
    values, vectors = np.linalg.eigh(gram)
    return np.asarray(vectors / np.where(values > 1e-10, values, np.inf)) @ vectors.T
