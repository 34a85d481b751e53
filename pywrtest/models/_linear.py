"""Linear least squares, kept as an orthonormal basis so that a refit is one projection."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import Factors, factorize, project_out, solve_each
from pywrtest._parallel import Threading, single_blas_thread
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._fit import Fit, MeanFits


@single_blas_thread()  # idle BLAS threads spin on, and would take cores from the test that follows
def fit_linear(design: Columns, response: Array, weights: Array, offset: Array | float) -> Fit:
    """Fit a design matrix that the fit may keep."""
    root = np.sqrt(weights)
    if np.all(weights == 1):
        factors = factorize(design.values)
    else:
        factors = factorize(design.values * root[:, None], overwrite=True)
    mean = LinearMean(design.values, factors, weights, offset)
    scaled = (response - offset) * root
    params = mean.params_of(scaled @ factors.q)
    params += mean.params_of((scaled - root * (design.values @ params)) @ factors.q)  # refinement
    residuals = project_out(project_out(scaled, factors.q), factors.q) / root
    aliased = tuple(np.delete(np.array(design.names, dtype=object), factors.kept))
    own, fitted = design.select(factors.kept).varying(), response - residuals
    return Fit(
        mean,
        params,
        fitted,
        residuals,
        design.names,
        aliased,
        factors.q,
        weights,
        response,
        own,
        offset,
    )


@dataclass(frozen=True, eq=False)
class LinearMean:
    """The mean ``offset + design @ params``; `factors` are those of the weighted design."""

    design: Array
    factors: Factors
    weights: Array
    offset: Array | float
    linear = True
    threading = Threading.FREE

    def params_of(self, coordinates: Array) -> Array:
        """Parameters from coordinates in the orthonormal basis, along the last axis."""
        params = np.zeros((*coordinates.shape[:-1], self.design.shape[1]))
        if coordinates.size:
            solved = solve_triangular(self.factors.r, coordinates.T, check_finite=False)
            params[..., self.factors.kept] = solved.T
        return params

    def jacobian(self, params: Array) -> Array:
        # The basis spans the same space as the design, and is well conditioned.
        return self.factors.q / np.sqrt(self.weights)[:, None]

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        q, root = self.factors.q, np.sqrt(self.weights)
        relative = np.broadcast_to(weights / self.weights, responses.shape)
        gram = (np.ascontiguousarray(q.T) * relative[:, None, :]) @ q
        coordinates = solve_each(gram, ((responses - self.offset) * root * relative) @ q)
        fitted = self.offset + (coordinates @ q.T) / root
        solved = np.asarray(np.isfinite(coordinates).all(axis=1))
        return MeanFits(self.params_of(coordinates), fitted, solved)
