"""A null model that is refitted by projection: with fixed effects, or after whitening.

Its index leaves the effects out. In a short panel they are mostly noise from the very residuals
that a weight along the index would be tested against.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import diagonal, factorize, project_out, squared_norms
from pywrtest._parallel import Threading
from pywrtest._types import Array, Indices
from pywrtest.models._effects import ABSORBED, Effects
from pywrtest.models._groups import Groups
from pywrtest.models._linear import LinearMean
from pywrtest.models.least_squares._null import Fits, NullModel


@dataclass(frozen=True, eq=False)
class LinearisedNull(NullModel):
    """`residuals` and `basis` are whitened, and orthogonal to the effects, likewise whitened."""

    index: Array
    index_slopes: Array
    absorbed: Effects | None
    steps: tuple[Any, ...] = ()
    parent: NullModel | None = None

    @property
    def effects(self) -> Effects | None:
        return self.absorbed

    @property
    def whitening(self) -> tuple[Any, ...]:
        return self.steps

    @property
    def slopes(self) -> Array:
        return self.index_slopes

    def slopes_at(self, rows: Indices | slice) -> Array:
        return self.index_slopes[rows]

    @property
    def unwhitened(self) -> NullModel:
        return self if self.parent is None else self.parent.unwhitened

    @property
    def threading(self) -> Threading:
        return Threading.FREE

    @property
    def observed(self) -> Fits:
        return Fits(
            self, self.residuals[None], self.residuals[None], self.index[None] + self.fit.offset
        )

    @cached_property
    def leverage(self) -> Array:
        return squared_norms(self.basis) + (self.effects.leverage if self.effects else 0)

    def transform(self, vectors: Array) -> Array:
        for step in self.steps:
            vectors = (step @ vectors.reshape(-1, self.n).T).T.reshape(vectors.shape)
        return self.effects.remove(vectors) if self.effects else vectors

    def refit(self, errors: Array) -> Fits:
        means = self.index + self.fit.offset + (errors @ self.basis) @ self.slopes.T
        rest = self.effects.remove(errors) if self.effects else errors
        return Fits(self, errors, project_out(rest, self.basis), means)


def absorbing(null: NullModel, mean: LinearMean) -> LinearisedNull:
    """The null of a linear fit with fixed effects."""
    fit, design = null.fit, mean.design.values
    unit = null.sd[0] * np.sqrt(fit.weights[0])
    index, slopes = design @ null.params, design @ mean.params_of(unit * np.eye(fit.rank)).T
    return LinearisedNull(
        **shared_fields(null), index=index, index_slopes=slopes, absorbed=fit.effects
    )


def whitened(null: NullModel, step: Any, absorb: Groups | None = None) -> LinearisedNull:
    """Generalised least squares, one step from `null`, for errors that the matrix `step` whitens.

    `absorb` adds a fixed effect to a model that has not been whitened before.
    """
    groups = [*(null.effects.groups if null.effects else ()), *([absorb] if absorb else ())]
    scaling = null.effects.scaling if null.effects else diagonal(1 / null.sd)
    effects = Effects(groups, step @ scaling) if groups else None
    columns = (step @ np.column_stack([null.basis, null.residuals])).T
    columns = effects.outside(columns) if effects else columns
    factors = factorize(columns[:-1].T, ABSORBED)
    basis, slopes = factors.q, null.slopes[:, factors.kept] @ np.linalg.inv(factors.r)
    index = null.observed.index[0] + slopes @ (columns[-1] @ basis)
    residuals = project_out(columns[-1], basis)
    unit = np.sqrt(np.mean(residuals**2))
    return LinearisedNull(
        **shared_fields(replace(null, residuals=residuals / unit, basis=basis)),
        index=index,
        index_slopes=slopes * unit,
        absorbed=effects,
        steps=(*null.whitening, step),
        parent=null,
    )


def shared_fields(null: NullModel) -> dict[str, Any]:
    return {item.name: getattr(null, item.name) for item in fields(NullModel)}
