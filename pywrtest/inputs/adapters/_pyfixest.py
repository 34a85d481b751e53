"""Reading fits from pyfixest, without importing it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY, INSTRUMENTS
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.formula._syntax import split_outside_brackets, warn_of_misreading
from pywrtest.inputs.tables._labels import Labels, find_labels
from pywrtest.inputs.tables._times import as_times
from pywrtest.models._columns import Columns
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family

_TOLERANCE = 1e-3  # pyfixest stops demeaning once a step is smaller than about 1e-6.


def convert_pyfixest(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert a `feols` or `fepois` fit, with its fixed effects and clusters."""
    _check_kind(fit)
    data = fit._data
    formula = str(fit._fml)
    warn_of_misreading(split_outside_brackets(formula, "|")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design, response = _rebuild_matrices(fit)
    is_poisson = fit._method == "fepois"
    weights = data[fit._weights_name] if fit._has_weights else None
    if fit._has_weights and fit._weights_type == "fweights":
        weight_type = weight_type or "frequency"
    offset_name = getattr(fit, "_offset_name", None)
    source = _read_source(data, fit._na_index, str(fit._depvar))
    model = fit_columns(
        design,
        response,
        source=replace(source, formula=formula),
        description=formula,
        weights=Weights(weights, weight_type=weight_type, is_robust=fit._vcov_type != "iid"),
        offset=data[offset_name] if offset_name else None,
        family=Family.named("poisson") if is_poisson else None,
        absorb=labels_of_terms(fit._fixef, data, "the fixed effects") if fit._has_fixef else [],
    )
    refusal = DRISCOLL_KRAAY.format('vcov="DK"') if fit._vcov_type_detail == "DK" else ""
    model = with_metadata(model, _read_dependence(fit), len(data), refusal=refusal)
    fitted = fit._Y_hat_response if is_poisson else response - np.ravel(fit.resid())
    return Conversion(model, fitted, _TOLERANCE)


def _check_kind(fit: Any) -> None:
    """Check that `fit` is of a supported class, and that it has kept its data and its formula."""
    kind = type(fit).__name__
    if getattr(fit, "_is_iv", False):
        raise TypeError(INSTRUMENTS.format(f"a pyfixest {kind} fit"))
    if (kind, getattr(fit, "_method", "")) not in (("Feols", "feols"), ("Fepois", "fepois")):
        if kind == "FixestMulti":
            supported = "one of its models, from `fetch_model`"
        else:
            supported = "a feols or fepois fit"
        raise TypeError(f"Cannot test a pyfixest {kind} fit. Pass {supported}.")
    if not isinstance(getattr(fit, "_data", None), pd.DataFrame) or not hasattr(fit, "_u_hat"):
        raise ValueError(
            "This fit has no data. Fit it again, without `lean` or `store_data=False`."
        )
    if not hasattr(getattr(fit, "_model_spec", None), "second_stage"):
        raise TypeError(
            "This fit is from a pyfixest older than 0.50, which keeps too little of its formula. "
            "Update pyfixest, or pass the formula with `data` and `cluster`."
        )


def _rebuild_matrices(fit: Any) -> tuple[Columns, Array]:
    """Return the design and the response, built again from the fit's own specification.

    pyfixest keeps only their demeaned versions.
    """

    def make(spec: Any) -> pd.DataFrame:
        return spec.get_model_matrix(fit._data, context=fit._context or None, na_action="ignore")

    specs = fit._model_spec["second_stage"]
    matrix = make(specs.rhs)
    names = tuple(map(str, matrix.columns))
    design = Columns(matrix.to_numpy(dtype=float), names, factor_labels(specs.rhs, names))
    response = make(specs.lhs).to_numpy(dtype=float)[:, 0]
    if not np.isfinite(design.values).all() or not np.isfinite(response).all():
        raise ValueError(
            "The terms of this fit cannot be made again from the rows that it kept, as with a "
            "lag. Make them columns of the data, and fit it again."
        )
    return design, response


def _read_source(data: pd.DataFrame, dropped: Any, response: str) -> Source:
    """Return the source of a fit, whose `data` lack the `dropped` rows and the user's index."""
    total = len(data) + len(dropped)
    used = np.setdiff1d(np.arange(total), list(dropped))
    source = Source(total, used) if len(used) == len(data) else Source(len(data))
    layout = source.spread(np.arange(len(data)))
    return replace(source, data=data.iloc[layout], response_name=response)


def _read_dependence(fit: Any) -> Dependence:
    """Return the clusters of the fit's covariance, or the series and times of a Newey-West one."""

    def labels(name: str) -> Labels:
        return find_labels(name, fit._data) or labels_of_terms(name, fit._data, "`vcov`")[0]

    if fit._is_clustered:
        return Dependence(tuple(labels(name).groups() for name in fit._clustervar))
    if fit._vcov_type_detail != "NW":
        return Dependence()
    series = () if fit._panel_id is None else (labels(fit._panel_id).groups(),)
    if fit._time_id is None:
        return Dependence(series, ("the rows", np.arange(len(fit._data), dtype=float)))
    return Dependence(series, (fit._time_id, as_times(labels(fit._time_id))))
