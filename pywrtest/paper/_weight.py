"""Step 3: the weight g of the residual process.

The best weight is the departure itself, so g is the residuals' projection on a few powers of the
indices. That is noise under the null, so each bootstrap draw must estimate it again.
"""

from dataclasses import dataclass

import numpy as np

from pywrtest._linalg import (
    COLLAPSED,
    blocks,
    extend,
    gram_schmidt,
    project_on,
    project_out,
    spans,
    squared_norms,
)
from pywrtest._types import Array
from pywrtest.models._fit import Fit
from pywrtest.models._problem import Problem, WeightChoice
from pywrtest.models.least_squares._null import Fits, NullModel
from pywrtest.models.least_squares._target import Target
from pywrtest.paper._directions import leading_indices, ridge_dimension, slicing_matrices, whiten

# An estimated index follows the errors a little. The bootstrap may ignore that only if the model
# has absorbed the index's first power, and there are this many rows for each covariate.
ROWS_PER_COVARIATE = 20


@dataclass(frozen=True, eq=False)
class FixedWeight:
    """A weight that was chosen without the response, and so stays fixed."""

    values: Array

    def __call__(self, fits: Fits, marks: Array) -> Array:
        return np.tile(self.values - self.values.mean(), (len(marks), 1))


@dataclass(frozen=True, eq=False)
class BasisWeight:
    """g = W W' marks, centred, for the orthonormal rows W of `basis`."""

    basis: Array
    centred: Array

    @classmethod
    def spanning(cls, functions: Array, target: Target) -> "BasisWeight":
        """From functions of the covariates, one in each row."""
        basis = gram_schmidt(functions * target.multiplier, target.nuisance)
        centred = basis - basis.mean(axis=1, keepdims=True)
        if squared_norms(centred).max(initial=0) < COLLAPSED**2:
            raise ValueError(
                "There is nothing to test: every function in the basis of the weight is constant "
                "or in the model already. Use `spec_test`, or give other `covariates` or `basis`."
            )
        kept = basis.any(axis=1)
        return cls(basis[kept], centred[kept])

    def __call__(self, fits: Fits, marks: Array) -> Array:
        return (marks @ self.basis.T) @ self.centred


@dataclass(frozen=True, eq=False)
class IndexWeight:
    """A basis weight on powers of indices that are estimated from each response."""

    whitened: Array
    dimension: int
    powers: range
    target: Target
    observed: BasisWeight
    well_determined: bool

    @classmethod
    def estimate(cls, problem: Problem, dimension: int | None) -> "IndexWeight":
        """The powers start at the square where the model has fitted the first power already."""
        fits, target, own = problem.null.observed, problem.target, problem.own_covariates
        whitened = _own_whitened(problem.null.fit) if own else whiten(problem.covariates.values)
        n, width = whitened.shape
        check_dimension(dimension, width)
        matrices = slicing_matrices(whitened, fits.response)
        dimension = dimension or ridge_dimension(matrices[0], n)
        indices = leading_indices(whitened, matrices, dimension)
        in_model = spans(extend(target.nuisance, target.multiplier), indices * target.multiplier)
        powers = range(2 if in_model or own else 1, 5)
        observed = BasisWeight.spanning(_powers(indices, powers)[0], target)
        settled = in_model and n >= ROWS_PER_COVARIATE * width
        return cls(whitened, dimension, powers, target, observed, settled)

    def __call__(self, fits: Fits, marks: Array) -> Array:
        matrices = slicing_matrices(self.whitened, as_noisy_as_the_data(fits))
        indices = leading_indices(self.whitened, matrices, self.dimension)
        weights = np.empty(marks.shape)
        for rows in blocks(len(marks), indices[0].size * len(self.powers), 2**16):
            functions = _powers(indices[rows], self.powers)
            functions *= self.target.multiplier
            basis = gram_schmidt(functions, self.target.nuisance)
            weights[rows] = project_on(marks[rows], basis)
        weights -= weights.mean(axis=1, keepdims=True)
        return weights


def check_dimension(dimension: int | None, width: int) -> None:
    if dimension is not None and dimension > width:
        raise ValueError(
            f"`dimension` is {dimension}, but the covariates span only {width}; lower it."
        )


def _own_whitened(fit: Fit) -> Array:
    """An unweighted linear fit that starts with its intercept has whitened its columns already."""
    plain = fit.mean.linear and np.ptp(fit.weights) == 0
    if plain and fit.rank == len(fit.covariates.names) + 1 and np.ptp(fit.basis[:, 0]) == 0:
        return fit.basis[:, 1:] * np.sqrt(fit.nobs)
    return whiten(fit.covariates.values)


def as_noisy_as_the_data(fits: Fits) -> Array:
    """Bootstrap responses with the data's ratio of signal to noise.

    A fit overstates the signal by one variance for each parameter, and understates the noise by
    as much. Uncorrected, the directions would be better determined in the draws than in the data.
    """
    null = fits.null
    rank, signal = null.fit.rank, null.observed.index[0]
    signal = signal - np.average(signal, weights=null.sd**-2)
    noise = null.n / (null.n - rank)
    spurious = (rank - 1) * noise / (squared_norms(signal / null.sd) + 1e-300)
    return np.sqrt(np.maximum(0, 1 - spurious)) * signal + np.sqrt(noise) * null.sd * fits.errors


def _powers(indices: Array, wanted: range) -> Array:
    powers = [indices]
    while len(powers) < wanted[-1]:
        powers.append(powers[-1] * indices)
    return np.concatenate(powers[wanted[0] - 1 :], axis=1)


Weight = FixedWeight | BasisWeight | IndexWeight


def choose_weight(problem: Problem, chosen: WeightChoice) -> Weight:
    if chosen.fixed is not None:
        return FixedWeight(chosen.fixed)
    if chosen.basis is not None:
        return BasisWeight.spanning(chosen.basis, problem.target)
    return IndexWeight.estimate(problem, chosen.dimension)


def outside_the_jacobian(null: NullModel) -> Array:
    """What equation (6.5) adds to the weight: the part of the fitted mean that J does not span."""
    mean = null.fitted / null.sd
    rest = project_out(mean, null.basis)
    return (rest - rest.mean()) * (not spans(null.basis, mean))


def describe_weight(weight: Weight) -> str:
    if isinstance(weight, FixedWeight):
        return "fixed weight"
    if isinstance(weight, BasisWeight):
        return "weight in the given basis"
    return f"weight on {weight.dimension} {'index' if weight.dimension == 1 else 'indices'}"
