"""The weight function of a test of the variance, estimated in the best of three short bases.

One long basis would dilute the power of all three. The first basis follows the fitted mean, the
second is that of Breusch and Pagan's test, and the third detects a variance that grows towards both
ends of a covariate.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import gram_schmidt, principal_rows, project_on, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.models.least_squares._null import Fits
from pywrtest.models.least_squares._target import ResidualProblem, Target, WeightChoice
from pywrtest.paper._directions import leading_indices, slicing_matrices, whiten
from pywrtest.paper._overfit import best_basis
from pywrtest.paper._weight import (
    BasisWeightFunction,
    check_dimension,
    responses_with_observed_noise,
)

# The prior probability of each basis. The first needs only a small one, because a basis of two
# functions reaches significance easily.
PRIORS = {"the index": 0.12, "the covariates": 0.8, "their squares": 0.08}
# Variables are clipped at this many standard deviations, and at the second before squaring.
# Otherwise a few rows would dominate the product of the weight function with squared residuals.
CLIP = 2.25
CLIP_OF_SQUARES = 2.0
# A function is dropped unless this share of its sum of squares lies outside the span of the
# variance model. A smaller remainder is mostly an artefact of the clipping.
MIN_SHARE = 0.1
# The index is used only if the F statistic of the mean exceeds this. A weaker index points towards
# the largest errors, and would then appear to explain their size.
MIN_SIGNAL = 5


@dataclass(frozen=True, eq=False)
class IndexBasis:
    """The index of the mean and its square, which can be estimated again from any response.

    Attributes
    ----------
    whitened : ndarray
        The whitened covariates.
    dimension : int or None
        The number of indices to find by cumulative slicing; None for the least-squares index.
    nuisance : ndarray
        Orthonormal columns that span the gradient of the variance model.
    """

    whitened: Array
    dimension: int | None
    nuisance: Array

    def functions(self, responses: Array) -> Array:
        """Return the functions for each response, made orthogonal to the variance model.

        The result has the shape (fits, 2 * indices, n).
        """
        whitened = self.whitened
        n = len(whitened)
        if self.dimension:
            matrices = slicing_matrices(whitened, responses)
            linear = to_square = leading_indices(whitened, matrices, self.dimension)
        else:
            centred = responses - responses.mean(axis=1, keepdims=True)
            fitted = centred @ whitened @ whitened.T / n
            leverage = squared_norms(whitened) / n
            # Leave each row out of its own fitted value. Otherwise skewed errors would raise the
            # fitted value in exactly those rows where they are large.
            own_influence = (centred - fitted) * leverage / np.maximum(1 - leverage, 0.01)
            linear = (fitted - own_influence)[:, None]
            to_square = fitted[:, None]
        both = [standardise(linear).clip(-CLIP, CLIP), _clipped_squares(standardise(to_square))]
        return project_out(standardise(np.concatenate(both, axis=1)), self.nuisance)


@dataclass(frozen=True, eq=False)
class VarianceWeightFunction:
    """The weight function g = W W' (eta^2 - 1), where W is the basis with the most evidence.

    Attributes
    ----------
    bases : dict of str to ndarray
        The bases for the observed data by name, each with orthonormal rows.
    df : int
        The degrees of freedom of the scores.
    index : IndexBasis or None
        Makes the basis named "the index", if that is among the bases.
    in_index : tuple of int
        The functions of `index` that the variance model does not span.
    """

    bases: dict[str, Array]
    df: int
    index: IndexBasis | None = None
    in_index: tuple[int, ...] = ()

    def __call__(self, scores: Array, fits: Fits | None = None) -> tuple[Array, Array, list[str]]:
        """Return g for each row of `scores`, its shrinkage factor, and the name of its basis.

        If `fits` is given, the index is estimated again from each fit. See `best_basis` for the
        shrinkage.
        """
        bases = dict(self.bases)
        if fits is not None and self.index is not None:
            functions = self.index.functions(responses_with_observed_noise(fits))[:, self.in_index]
            bases["the index"] = gram_schmidt(functions, self.index.nuisance)
        fitted = [project_on(scores, basis) for basis in bases.values()]
        shares = np.array([squared_norms(each) for each in fitted]) / (
            squared_norms(scores) + 1e-300
        )
        sizes = [basis.shape[-2] for basis in bases.values()]
        priors = [PRIORS.get(name, 1) for name in bases]
        best, shrinkage = best_basis(shares, sizes, priors, self.df)
        g = np.array([fitted[k][row] for row, k in enumerate(best)]).reshape(scores.shape)
        return g, shrinkage, [list(bases)[k] for k in best]

    @property
    def dimension(self) -> int | None:
        """The number of indices, or None if no basis uses an index."""
        return (self.index.dimension or 1) if self.index else None


def variance_weight_function(
    problem: ResidualProblem, chosen: WeightChoice
) -> VarianceWeightFunction:
    """Build the weight function of a test of the variance, unless the user has fixed it."""
    target = problem.target
    df = problem.null.n - target.nuisance.shape[1]
    if chosen.basis is not None:
        given = BasisWeightFunction.spanning(chosen.basis, target).basis
        return VarianceWeightFunction({"the given basis": given}, df)
    whitened = whiten(problem.covariates.values)
    response = problem.null.observed.response
    check_dimension(chosen.dimension, whitened.shape[1])
    bases = _covariate_bases(problem.covariates.values, target)
    index = None
    kept: tuple[int, ...] = ()
    if _has_signal(whitened, response[0]):
        index = IndexBasis(whitened, chosen.dimension, target.nuisance)
        functions = index.functions(response)[0]
        kept = tuple(np.flatnonzero(squared_norms(functions) > MIN_SHARE * len(whitened)).tolist())
        basis = gram_schmidt(functions[list(kept)], target.nuisance)
        kept = tuple(k for k, row in zip(kept, basis, strict=True) if row.any())
        bases = {"the index": basis[basis.any(axis=1)], **bases}
    bases = {name: basis for name, basis in bases.items() if 0 < len(basis) < df - 1}
    if not bases:
        raise ValueError(
            "There is nothing to test: the variance function already spans every basis function "
            "of the weight function, or there are too few rows for them. Give other `covariates` "
            "or another `basis`."
        )
    return VarianceWeightFunction(bases, df, index if "the index" in bases else None, kept)


def _covariate_bases(covariates: Array, target: Target) -> dict[str, Array]:
    """Return the basis of the clipped covariates and the basis of their squares, by name."""
    bounded = standardise(covariates.T)
    for _ in range(2):
        bounded = standardise(bounded.clip(-CLIP, CLIP, out=bounded))
    linear = _directions_outside(bounded, target.nuisance)
    squares = _directions_outside(standardise(_clipped_squares(bounded)), target.nuisance, linear.T)
    return {"the covariates": linear, "their squares": squares}


def _directions_outside(functions: Array, *spans: Array) -> Array:
    """Return orthonormal rows for the directions of `functions` that lie well outside `spans`."""
    rest = whiten(functions.T).T / np.sqrt(functions.shape[1])
    if not len(rest):
        return rest
    for span in spans:
        rest = project_out(rest, span)
    return principal_rows(rest, MIN_SHARE)


def _clipped_squares(standardised: Array) -> Array:
    return np.minimum(standardised**2, CLIP_OF_SQUARES**2)


def _has_signal(whitened: Array, response: Array) -> bool:
    """Return whether the F statistic of the response on the covariates exceeds `MIN_SIGNAL`."""
    n, width = whitened.shape
    centred = response - response.mean()
    explained = squared_norms(centred @ whitened) / n
    return bool(explained * (n - width - 1) > MIN_SIGNAL * width * (centred @ centred - explained))
