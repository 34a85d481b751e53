"""Step 3 of `cvm_test`: the weight function g of the residual process.

The most powerful weight function is the departure from the model itself, so g is the projection of
the residuals on a few powers of the indices. Under the null that projection is noise, so each
bootstrap draw must estimate it again.

A weight function is called with a batch of fits and their scores. It returns the centred values of
g, with one row for each fit.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import (
    COLLAPSED,
    chunk_slices,
    extend,
    gram_schmidt,
    project_on,
    project_out,
    spans,
    squared_norms,
)
from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models.least_squares._null import Fits, NullModel
from pywrtest.models.least_squares._target import ResidualProblem, Target, WeightChoice
from pywrtest.paper._directions import leading_indices, ridge_dimension, slicing_matrices, whiten

# An estimated index is slightly correlated with the errors. The bootstrap may ignore that only if
# the model spans the index itself, and there are at least this many rows for each covariate.
ROWS_PER_COVARIATE = 20


@dataclass(frozen=True, eq=False)
class FixedWeightFunction:
    """A weight function that was chosen without the response, and is the same in every draw."""

    values: Array

    def __call__(self, fits: Fits, scores: Array) -> Array:
        return np.tile(self.values - self.values.mean(), (len(scores), 1))


@dataclass(frozen=True, eq=False)
class BasisWeightFunction:
    """The projection of the scores on a fixed basis, centred.

    Attributes
    ----------
    basis : ndarray of shape (functions, n)
        Orthonormal rows that are orthogonal to the model.
    centred : ndarray of shape (functions, n)
        The same rows, each minus its mean.
    """

    basis: Array
    centred: Array

    @classmethod
    def spanning(cls, functions: Array, target: Target) -> "BasisWeightFunction":
        """Build the basis from functions of the covariates, which are given one in each row."""
        basis = gram_schmidt(functions * target.multiplier, target.nuisance)
        centred = basis - basis.mean(axis=1, keepdims=True)
        if squared_norms(centred).max(initial=0) < COLLAPSED**2:
            raise ValueError(
                "There is nothing to test: every basis function of the weight function is constant "
                "or in the model already. Use `spec_test`, or give other `covariates` or `basis`."
            )
        kept = basis.any(axis=1)
        return cls(basis[kept], centred[kept])

    def __call__(self, fits: Fits, scores: Array) -> Array:
        return (scores @ self.basis.T) @ self.centred


@dataclass(frozen=True, eq=False)
class IndexWeightFunction:
    """The projection of the scores on powers of indices that are estimated from each response.

    Attributes
    ----------
    whitened : ndarray
        The whitened covariates.
    dimension : int
        The number of indices.
    powers : range
        The powers of each index that are in the basis.
    target : Target
        The function under test.
    observed : BasisWeightFunction
        The weight function with the indices fixed at their estimates from the observed data.
    well_determined : bool
        Whether the bootstrap may keep the indices fixed; see `ROWS_PER_COVARIATE`.
    """

    whitened: Array
    dimension: int
    powers: range
    target: Target
    observed: BasisWeightFunction
    well_determined: bool

    @classmethod
    def estimate(cls, problem: ResidualProblem, dimension: int | None) -> "IndexWeightFunction":
        """Estimate the indices from the observed data, and their number if that is not given.

        The powers start at the square if the model has already fitted the first power.
        """
        target = problem.target
        if problem.own_covariates:
            whitened = _whitened_model_covariates(problem.null.fit)
        else:
            whitened = whiten(problem.covariates.values)
        n, width = whitened.shape
        check_dimension(dimension, width)
        matrices = slicing_matrices(whitened, problem.null.observed.response)
        dimension = dimension or ridge_dimension(matrices[0], n)
        indices = leading_indices(whitened, matrices, dimension)
        in_model = spans(extend(target.nuisance, target.multiplier), indices * target.multiplier)
        powers = range(2 if in_model or problem.own_covariates else 1, 5)
        return cls(
            whitened=whitened,
            dimension=dimension,
            powers=powers,
            target=target,
            observed=BasisWeightFunction.spanning(_powers(indices, powers)[0], target),
            well_determined=in_model and n >= ROWS_PER_COVARIATE * width,
        )

    def __call__(self, fits: Fits, scores: Array) -> Array:
        matrices = slicing_matrices(self.whitened, responses_with_observed_noise(fits))
        indices = leading_indices(self.whitened, matrices, self.dimension)
        g = np.empty(scores.shape)
        for rows in chunk_slices(len(scores), indices[0].size * len(self.powers), 2**16):
            functions = _powers(indices[rows], self.powers)
            functions *= self.target.multiplier
            basis = gram_schmidt(functions, self.target.nuisance)
            g[rows] = project_on(scores[rows], basis)
        g -= g.mean(axis=1, keepdims=True)
        return g


def check_dimension(dimension: int | None, width: int) -> None:
    """Check that the user has not asked for more indices than the rank of the covariates."""
    if dimension is not None and dimension > width:
        raise ValueError(
            f"`dimension` is {dimension}, but the covariates span only {width}; lower it."
        )


def _whitened_model_covariates(fit: Fit) -> Array:
    """Return the model's own covariates, whitened.

    An unweighted linear fit whose first column is its intercept has already computed them.
    """
    unweighted_linear = fit.mean.linear and np.ptp(fit.weights) == 0
    if (
        unweighted_linear
        and fit.rank == len(fit.covariates.names) + 1
        and np.ptp(fit.basis[:, 0]) == 0
    ):
        return fit.basis[:, 1:] * np.sqrt(fit.nobs)
    return whiten(fit.covariates.values)


def responses_with_observed_noise(fits: Fits) -> Array:
    """Return the bootstrap responses, rescaled to the signal-to-noise ratio of the data.

    A fit overstates the signal by one error variance for each parameter, and understates the noise
    by as much. Without this correction, the directions would be better determined in the draws
    than they are in the data.
    """
    null = fits.null
    rank = null.fit.rank
    signal = null.observed.index[0]
    signal = signal - np.average(signal, weights=null.sd**-2)
    noise = null.n / (null.n - rank)
    spurious = (rank - 1) * noise / (squared_norms(signal / null.sd) + 1e-300)
    return np.sqrt(np.maximum(0, 1 - spurious)) * signal + np.sqrt(noise) * null.sd * fits.errors


def _powers(indices: Array, wanted: range) -> Array:
    """Return the wanted powers of the indices, with the shape (fits, powers * dimension, n)."""
    powers = [indices]
    while len(powers) < wanted[-1]:
        powers.append(powers[-1] * indices)
    return np.concatenate(powers[wanted[0] - 1 :], axis=1)


WeightFunction = FixedWeightFunction | BasisWeightFunction | IndexWeightFunction


def choose_weight_function(problem: ResidualProblem, chosen: WeightChoice) -> WeightFunction:
    """Return the weight function of a test of the mean that the user's options ask for."""
    if chosen.fixed is not None:
        return FixedWeightFunction(chosen.fixed)
    if chosen.basis is not None:
        return BasisWeightFunction.spanning(chosen.basis, problem.target)
    return IndexWeightFunction.estimate(problem, chosen.dimension)


def mean_outside_jacobian(null: NullModel) -> Array:
    """Return the centred part of the fitted mean that its Jacobian does not span.

    Equation (6.5) of the paper adds this to the weight function.
    """
    mean = null.fitted / null.sd
    if spans(null.basis, mean):  # all that would be left is rounding error
        return np.zeros(null.n)
    rest = project_out(mean, null.basis)
    return rest - rest.mean()


def describe_weight_function(weight_function: WeightFunction) -> str:
    """Return the words for a weight function in a result's `variant`."""
    if isinstance(weight_function, FixedWeightFunction):
        return "fixed weight"
    if isinstance(weight_function, BasisWeightFunction):
        return "weight in the given basis"
    noun = "index" if weight_function.dimension == 1 else "indices"
    return f"weight on {weight_function.dimension} {noun}"
