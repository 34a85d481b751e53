"""Linear least squares. The fit keeps an orthonormal basis, so a refit is one projection."""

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
    """Fit a linear model by weighted least squares, with the fixed effects `absorbed`.

    The fit keeps a reference to `design`, so the caller must not change it later.
    """
    root = np.sqrt(weights)
    effects = Effects(absorbed, diagonal(root)) if absorbed else None
    factors = weighted_factors(design.values, root, effects)
    mean = LinearMean(design, factors, weights, offset)
    scaled = (response - offset) * root
    params = mean.params_of(scaled @ factors.q)
    # One step of iterative refinement, like each repeated projection below, reduces rounding error.
    params += mean.params_of((scaled - root * (design.values @ params)) @ factors.q)
    if effects:
        scaled = effects.remove(effects.remove(scaled))
    residuals = project_out(project_out(scaled, factors.q), factors.q) / root
    aliased = tuple(np.delete(np.array(design.names, dtype=object), factors.kept))
    return Fit(
        mean=mean,
        params=params,
        fitted=response - residuals,
        residuals=residuals,
        names=design.names,
        aliased=aliased,
        basis=factors.q,
        weights=weights,
        response=response,
        covariates=own_covariates(design, factors, effects),
        offset=offset,
        effects=effects,
    )


def weighted_factors(design: Array, root: Array, effects: Effects | None) -> Factors:
    """Return the QR factors of the design, with rows multiplied by `root` and effects removed."""
    if effects is None:
        return factorize_scaled(design, root)
    # The first row is subtracted, or a column with a large mean could be mistaken for absorbed.
    return factorize(effects.outside((design - design[0]).T * root).T, ABSORBED, overwrite=True)


def own_covariates(design: Columns, factors: Factors, effects: Effects | None) -> Columns:
    """Return the columns of the design that vary and do not depend on earlier columns.

    A column that only the fixed effects make redundant is kept, as it can still interact with
    others.
    """
    if effects is None or len(factors.kept) == len(design.names):
        return design.select(factors.kept).varying()
    return design.select(factorize(design.with_intercept().values).kept[1:] - 1)


@dataclass(frozen=True, eq=False)
class LinearMean:
    """The linear mean ``offset + design @ params``.

    Attributes
    ----------
    design : Columns
        The design matrix, including any aliased columns.
    factors : Factors
        The QR factors of the weighted design, with any fixed effects removed.
    weights : ndarray
        The case weights of the observed fit.
    offset : ndarray or float
        The part of the mean that has no parameter.
    """

    design: Columns
    factors: Factors
    weights: Array
    offset: Array | float
    linear = True
    threading = Threading.FREE

    def params_of(self, coordinates: Array) -> Array:
        """Convert coordinates in the orthonormal basis, along the last axis, to parameters."""
        params = np.zeros((*coordinates.shape[:-1], len(self.design.names)))
        if coordinates.size:
            solved = solve_triangular(self.factors.r, coordinates.T, check_finite=False)
            params[..., self.factors.kept] = solved.T
        return params

    def __setstate__(self, state: dict[str, Any]) -> None:
        design = state["design"]
        if not isinstance(design, Columns):  # version 0.1.0 pickled a plain array
            blanks = ("",) * design.shape[1]
            state["design"] = Columns(design, names=blanks, factors=blanks)
        self.__dict__.update(state)

    def jacobian(self, params: Array) -> Array:
        # The basis spans the same space as the design, and is well conditioned.
        return self.factors.q / np.sqrt(self.weights)[:, None]

    def refit(self, responses: Array, weights: Array, start: Array, tolerance: float) -> MeanFits:
        q = self.factors.q
        root = np.sqrt(self.weights)
        relative = np.broadcast_to(weights / self.weights, responses.shape)
        gram = (np.ascontiguousarray(q.T) * relative[:, None, :]) @ q
        coordinates = solve_each(gram, ((responses - self.offset) * root * relative) @ q)
        fitted = self.offset + (coordinates @ q.T) / root
        solved = np.asarray(np.isfinite(coordinates).all(axis=1))
        return MeanFits(self.params_of(coordinates), fitted, solved)
