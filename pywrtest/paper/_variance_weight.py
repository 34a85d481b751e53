"""The weight of a test of the variance: the best of three short bases.

One long basis would dilute them all. The first follows the mean, the second is Breusch and Pagan's,
and the third finds a variance that grows towards both ends of a covariate.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import gram_schmidt, principal_rows, project_on, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.models.least_squares._null import Fits
from pywrtest.models.least_squares._target import Target
from pywrtest.paper._directions import leading_indices, slicing_matrices, whiten
from pywrtest.paper._overfit import best_basis
from pywrtest.paper._weight import BasisWeight, as_noisy_as_the_data, check_dimension

# The first basis needs little: with two functions it is soon significant.
PRIORS = {"the index": 0.12, "the covariates": 0.8, "their squares": 0.08}
# In standard deviations. Squared residuals times an unbounded weight would rest on a few rows.
CLIP, CLIP_OF_SQUARES = 2.25, 2.0
# What is left of a function that the variance model all but holds is mostly the clipping.
MIN_SHARE = 0.1
# An index needs this much signal for each covariate, in units of the noise. A weaker one points
# wherever the largest errors are, and would be found to explain their size.
MIN_SIGNAL = 5


@dataclass(frozen=True, eq=False)
class Index:
    """The index of the mean and its square: by least squares, or `dimension` of them by slicing."""

    whitened: Array
    dimension: int | None
    nuisance: Array

    def functions(self, responses: Array) -> Array:
        """Shape (fits, 2 * indices, n), outside the variance model."""
        whitened, n = self.whitened, len(self.whitened)
        if self.dimension:
            matrices = slicing_matrices(whitened, responses)
            lines = curves = leading_indices(whitened, matrices, self.dimension)
        else:
            centred = responses - responses.mean(axis=1, keepdims=True)
            fitted, leverage = centred @ whitened @ whitened.T / n, squared_norms(whitened) / n
            # A skewed error pulls its own fitted value up just when it is large.
            pulls = (centred - fitted) * leverage / np.maximum(1 - leverage, 0.01)
            lines, curves = (fitted - pulls)[:, None], fitted[:, None]
        both = [standardise(lines).clip(-CLIP, CLIP), _squares(standardise(curves))]
        return project_out(standardise(np.concatenate(both, axis=1)), self.nuisance)


@dataclass(frozen=True, eq=False)
class VarianceWeight:
    """g = W W' (eta^2 - 1), for the orthonormal rows W of whichever basis has the most evidence."""

    bases: dict[str, Array]  # as in the data
    df: int
    index: Index | None = None
    in_index: tuple[int, ...] = ()  # its functions that the variance model lacks

    def __call__(self, marks: Array, fits: Fits | None = None) -> tuple[Array, Array, list[str]]:
        """The weights, their factors from `best_basis`, and the names of their bases.

        With `fits` the index is estimated again from each.
        """
        bases = dict(self.bases)
        if fits is not None and self.index is not None:
            functions = self.index.functions(as_noisy_as_the_data(fits))[:, self.in_index]
            bases["the index"] = gram_schmidt(functions, self.index.nuisance)
        fitted = [project_on(marks, basis) for basis in bases.values()]
        shares = np.array([squared_norms(g) for g in fitted]) / (squared_norms(marks) + 1e-300)
        sizes = [basis.shape[-2] for basis in bases.values()]
        best, factors = best_basis(shares, sizes, [PRIORS.get(n, 1) for n in bases], self.df)
        weights = np.array([fitted[k][row] for row, k in enumerate(best)]).reshape(marks.shape)
        return weights, factors, [list(bases)[k] for k in best]

    @property
    def dimension(self) -> int | None:
        return (self.index.dimension or 1) if self.index else None


def variance_weight(problem: Problem, chosen: WeightChoice) -> VarianceWeight:
    """For any choice but a fixed weight."""
    target = problem.target
    df = problem.null.n - target.nuisance.shape[1]
    if chosen.basis is not None:
        return VarianceWeight(
            {"the given basis": BasisWeight.spanning(chosen.basis, target).basis}, df
        )
    whitened, response = whiten(problem.covariates.values), problem.null.observed.response
    check_dimension(chosen.dimension, whitened.shape[1])
    bases, index = _of_covariates(problem.covariates.values, target), None
    kept: tuple[int, ...] = ()
    if _has_signal(whitened, response[0]):
        index = Index(whitened, chosen.dimension, target.nuisance)
        functions = index.functions(response)[0]
        kept = tuple(np.flatnonzero(squared_norms(functions) > MIN_SHARE * len(whitened)).tolist())
        basis = gram_schmidt(functions[list(kept)], target.nuisance)
        kept = tuple(k for k, row in zip(kept, basis, strict=True) if row.any())
        bases = {"the index": basis[basis.any(axis=1)], **bases}
    bases = {name: basis for name, basis in bases.items() if 0 < len(basis) < df - 1}
    if not bases:
        raise ValueError(
            "There is nothing to test: the variance function holds every function in the basis of "
            "the weight, or the rows are too few for them. Give other `covariates` or `basis`."
        )
    return VarianceWeight(bases, df, index if "the index" in bases else None, kept)


def _of_covariates(covariates: Array, target: Target) -> dict[str, Array]:
    bounded = standardise(covariates.T)
    for _ in range(2):
        bounded = standardise(bounded.clip(-CLIP, CLIP, out=bounded))
    lines = _outside(bounded, target.nuisance)
    squares = _outside(standardise(_squares(bounded)), target.nuisance, lines.T)
    return {"the covariates": lines, "their squares": squares}


def _outside(functions: Array, *spans: Array) -> Array:
    """Orthonormal rows for the directions of `functions` that lie well outside the `spans`."""
    rest = whiten(functions.T).T / np.sqrt(functions.shape[1])
    if not len(rest):
        return rest
    for span in spans:
        rest = project_out(rest, span)
    return principal_rows(rest, MIN_SHARE)


def _squares(standardised: Array) -> Array:
    return np.minimum(standardised**2, CLIP_OF_SQUARES**2)


def _has_signal(whitened: Array, response: Array) -> bool:
    (n, width), centred = whitened.shape, response - response.mean()
    signal = squared_norms(centred @ whitened) / n
    return bool(signal * (n - width - 1) > MIN_SIGNAL * width * (centred @ centred - signal))
