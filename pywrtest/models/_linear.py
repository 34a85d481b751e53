"""Linear least squares, kept as an orthonormal basis so that a refit is one projection."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pywrtest._linalg import Factors, diagonal, factorize, factorize_scaled, project_out, solve_each
from pywrtest._parallel import Threading, single_blas_thread
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._effects import ABSORBED, Effects
from pywrtest.models._fit import Fit, MeanFits
from pywrtest.models._groups import Groups


@single_blas_thread()  # idle BLAS threads spin on, and would take cores from the test that follows
def fit_linear(
    design: Columns,
    response: Array,
    weights: Array,
    offset: Array | float,
    absorbed: Sequence[Groups] = (),
) -> Fit:
    """Fit a design matrix that the fit may keep, beside the fixed effects `absorbed`."""
    root = np.sqrt(weights)
    effects = Effects(absorbed, diagonal(root)) if absorbed else None
    factors = weighted_factors(design.values, root, effects)
    mean = LinearMean(design, factors, weights, offset)
    scaled = (response - offset) * root
    params = mean.params_of(scaled @ factors.q)
    params += mean.params_of((scaled - root * (design.values @ params)) @ factors.q)  # refinement
    scaled = effects.remove(effects.remove(scaled)) if effects else scaled
    residuals = project_out(project_out(scaled, factors.q), factors.q) / root
    aliased = tuple(np.delete(np.array(design.names, dtype=object), factors.kept))
    own, fitted = own_covariates(design, factors, effects), response - residuals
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
        effects,
    )


def weighted_factors(design: Array, root: Array, effects: Effects | None) -> Factors:
    """QR factors of what the effects leave of the design, with its rows multiplied by `root`."""
    if effects is None:
        return factorize_scaled(design, root)
    # Centred first, so that a large mean does not pass for variation that the effects absorb.
    return factorize(effects.outside((design - design[0]).T * root).T, ABSORBED, overwrite=True)


def own_covariates(design: Columns, factors: Factors, effects: Effects | None) -> Columns:
    """A column that only the effects make redundant can still interact with the others."""
    if effects is None or len(factors.kept) == len(design.names):
        return design.select(factors.kept).varying()
    return design.select(factorize(design.with_intercept().values).kept[1:] - 1)


@dataclass(frozen=True, eq=False)
class LinearMean:
    """The mean ``offset + design @ params``; `factors` are those of the weighted design."""

    design: Columns
    factors: Factors
    weights: Array
    offset: Array | float
    linear = True
    threading = Threading.FREE

    def params_of(self, coordinates: Array) -> Array:
        """Parameters from coordinates in the orthonormal basis, along the last axis."""
        params = np.zeros((*coordinates.shape[:-1], len(self.design.names)))
        if coordinates.size:
            solved = solve_triangular(self.factors.r, coordinates.T, check_finite=False)
            params[..., self.factors.kept] = solved.T
        return params

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not isinstance(design := state["design"], Columns):  # as version 0.1.0 pickled it
            state["design"] = Columns(design, *[("",) * design.shape[1]] * 2)
        self.__dict__.update(state)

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
