"""Two-stage least squares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._linalg import diagonal
from pywrtest._parallel import single_blas_thread
from pywrtest._types import Array
from pywrtest.models._columns import Columns
from pywrtest.models._effects import Effects
from pywrtest.models._first_stage import FirstStage, Instruments
from pywrtest.models._fit import Fit
from pywrtest.models._groups import Groups
from pywrtest.models._linear import LinearMean, own_covariates, weighted_factors

# The instruments do not predict a column at all if they reach less than this share of its length.
_UNREACHED = 1e-8


@single_blas_thread()
def fit_two_stage(
    design: Columns,
    instruments: Instruments,
    response: Array,
    weights: Array,
    offset: Array | float,
    absorbed: Sequence[Groups] = (),
) -> Fit:
    """Fit the model, or raise a `ValueError` if the instruments do not identify it.

    The `basis` of the fit spans the first-stage fits of the design, and its `covariates` include
    the excluded instruments. Its residuals are those of the design itself.
    """
    root = np.sqrt(weights)
    effects = Effects(absorbed, diagonal(root)) if absorbed else None
    is_endogenous = instruments.is_endogenous(design)
    columns = design.select(np.flatnonzero(~is_endogenous)).beside(instruments.excluded)
    first = weighted_factors(columns.values, root, effects)
    stage = FirstStage(instruments, columns, first, root, effects)
    if len(first.kept) + (effects.rank if effects else 0) >= len(response):
        raise ValueError(
            f"Too many instruments: with the covariates they fit all {len(response):,} rows "
            "exactly, so the fit would be that of ordinary least squares. Use fewer."
        )
    own = weighted_factors(design.values, root, effects)
    _check_identified(design, own.q[:].T @ first.q, stage)
    predicted = predicted_design(design, stage)
    predicted[:, np.setdiff1d(np.arange(len(design.names)), own.kept)] = 0  # They are aliased.
    factors = weighted_factors(predicted, root, effects)
    mean = LinearMean(design, factors, weights, offset)
    params = np.zeros(len(design.names))
    for _ in range(2):  # The second step reduces rounding error.
        params += mean.params_of(
            stage.within(response - offset - design.values @ params) @ factors.q
        )
    residuals = stage.within(response - offset - design.values @ params) / root
    excluded = columns.select(first.kept[stage.is_excluded]).varying()
    return Fit(
        mean=mean,
        params=params,
        fitted=response - residuals,
        residuals=residuals,
        names=design.names,
        aliased=tuple(np.delete(np.array(design.names, dtype=object), factors.kept)),
        basis=factors.q,
        weights=weights,
        response=response,
        covariates=own_covariates(design, own, effects).beside(excluded),
        offset=offset,
        effects=effects,
        first_stage=stage,
    )


def _check_identified(design: Columns, cosines: Array, stage: FirstStage) -> None:
    """`cosines` holds the products of orthonormal bases of the design and of the instruments."""
    width, count = cosines.shape
    if width and count >= width and np.linalg.svd(cosines, compute_uv=False)[-1] > _UNREACHED:
        return
    names = ", ".join(name for name in design.names if name in stage.instruments.endogenous)
    raise ValueError(
        f"The instruments do not identify the effect of {names}. Each endogenous column needs an "
        "instrument of its own that predicts it, and that is not a combination of the exogenous "
        "covariates, the fixed effects and the other instruments."
    )


def predicted_design(design: Columns, stage: FirstStage) -> Array:
    """Return the design with each endogenous column replaced by its first-stage fit."""
    predicted, is_endogenous = design.values.copy(), stage.instruments.is_endogenous(design)
    predicted[:, is_endogenous] = stage.predict(design.values[:, is_endogenous].T).T
    return predicted


def first_stage_of(fit: Fit) -> tuple[LinearMean, FirstStage]:
    """Return the mean and the first stage of a fit that has instruments."""
    mean: Any = fit.mean
    assert fit.first_stage is not None
    return mean, fit.first_stage


def refit_two_stage(
    fit: Fit, weights: Array, added: Array | None = None, instruments: Array | None = None
) -> Fit:
    """Fit again with other weights, or with `added` columns and their `instruments`, as rows."""
    mean, stage = first_stage_of(fit)
    design, known = replace(mean.design, names=fit.names), stage.instruments
    if added is not None and instruments is not None:
        names, blanks = (
            tuple(f"added column {k + 1}" for k in range(len(added))),
            ("",) * len(added),
        )
        design = design.beside(Columns(added.T, names, blanks))
        known = known.with_more(names, Columns(instruments.T, blanks, blanks))
    absorbed = fit.effects.groups if fit.effects else ()
    return fit_two_stage(design, known, fit.response, weights, fit.offset, absorbed)


def regressors_of(fit: Fit) -> Array:
    """Return the weighted columns of the design whose first-stage fits are those of `fit.basis`."""
    mean, stage = first_stage_of(fit)
    is_endogenous = stage.instruments.is_endogenous(mean.design)
    errors = stage.errors(mean.design.values[:, is_endogenous].T)
    return fit.basis[:] + errors.T @ mean.params_of(np.eye(fit.rank))[:, is_endogenous].T
