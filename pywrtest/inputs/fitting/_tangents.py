"""A `Likelihood` with a nonlinear predictor, tested as its tangent at a library's fit.

The tangent has the derivatives in the parameters as its design, and the fit as its offset. Its
scores, and what a refit takes from them, are those of the nonlinear model.
"""

from dataclasses import dataclass, replace
from typing import Any

from pywrtest._types import Array, Indices
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._likelihoods import fit_likelihood, refit_likelihood
from pywrtest.models._columns import Columns
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.nonlinear._curve import Curve


@dataclass(frozen=True, eq=False)
class CurvedIndex:
    """What stands for the mean in the `Fit`: the `curve`, and where the tangent touches it."""

    curve: Curve
    params: Array
    linear = False


def fit_tangent(
    likelihood: Likelihood,
    index: CurvedIndex,
    names: tuple[str, ...],
    covariates: Columns,
    *,
    source: Source,
    **options: Any,
) -> Model:
    """Fit the tangent. The other arguments are those of `fit_likelihood`."""
    design = Columns(index.curve.jacobian(index.params), names, ("",) * len(names))
    offset = index.curve(index.params)
    model = fit_likelihood(likelihood, design, source=source, offset=offset, **options)
    return _with_curve(model, index, covariates)


def refit_tangent(model: Model, rows: Indices, weights: Any) -> Model:
    """Fit the same tangent to some of its rows, which is one Gauss-Newton step."""
    index: Any = model._fit.mean
    refitted = refit_likelihood(model, rows=rows, weights=weights)
    return _with_curve(refitted, index, model._fit.covariates)


def _with_curve(model: Model, index: CurvedIndex, covariates: Columns) -> Model:
    """Give the fit of a tangent the curve and the covariates, in the rows that it has kept."""
    fit: Any = model._fit
    rows = model._source.positions_among(len(covariates.values))
    if rows is not None:
        index, covariates = replace(index, curve=index.curve.take(rows)), covariates.take(rows)
    fit = replace(
        fit,
        mean=index,
        params=index.params + fit.params,
        covariates=covariates.varying(),
        maximum=replace(fit.maximum, is_tangent=True),
    )
    return Model._from_fit(fit, model._source, model._description, covariates.values)
