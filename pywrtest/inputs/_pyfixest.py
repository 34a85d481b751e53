"""Fits from pyfixest, read without importing it."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._fitting import DRISCOLL_KRAAY, INSTRUMENTS, check_same_fit, fit_columns
from pywrtest.inputs._formula import factor_labels
from pywrtest.inputs._labels import Labels, labels_of_terms, named_labels
from pywrtest.inputs._model import Model, Source, with_word
from pywrtest.inputs._tables import as_vector
from pywrtest.inputs._times import as_times
from pywrtest.models._columns import Columns
from pywrtest.models._dependence import Dependence

_TOLERANCE = 1e-3  # it demeans only to about 1e-6 a step


def pyfixest_model(fit: Any) -> Model:
    """The model of a `feols` fit, with its fixed effects and clusters."""
    _check_kind(fit)
    data = fit._data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design, response = _matrices(fit)
    source = _source(data, fit._na_index, str(fit._depvar))
    model = fit_columns(
        design,
        response,
        source=source,
        description=str(fit._fml),
        weights=np.ravel(fit._weights) if fit._has_weights else None,
        absorb=_effects(fit),
    )
    check_same_fit(model, np.ravel(fit.resid()), _TOLERANCE)
    refusal = DRISCOLL_KRAAY.format('vcov="DK"') * (fit._vcov_type_detail == "DK")
    return with_word(model, _dependence(fit), len(data), refusal=refusal)


def _check_kind(fit: Any) -> None:
    kind = type(fit).__name__
    if getattr(fit, "_is_iv", False):
        raise TypeError(INSTRUMENTS.format(f"a pyfixest {kind} fit"))
    if kind != "Feols" or fit._method != "feols":
        several = "one of its models, from `fetch_model`" * (kind == "FixestMulti")
        raise TypeError(f"Cannot test a pyfixest {kind} fit. Pass {several or 'one from `feols`'}.")
    if not isinstance(getattr(fit, "_data", None), pd.DataFrame) or not hasattr(fit, "_u_hat"):
        raise ValueError(
            "This fit has no data. Fit it again, without `lean` or `store_data=False`."
        )
    if fit._has_weights and fit._weights_type == "fweights":
        raise TypeError(
            "Cannot honour frequency weights in a `feols` fit. Repeat the rows instead."
        )


def _matrices(fit: Any) -> tuple[Columns, Array]:
    """pyfixest keeps only the demeaned columns, so its own specification makes them again."""
    spec = fit._model_spec["second_stage"].rhs
    matrix = spec.get_model_matrix(fit._data, context=fit._context or None, na_action="ignore")
    names = tuple(map(str, matrix.columns))
    design = Columns(matrix.to_numpy(dtype=float), names, factor_labels(spec, len(names)))
    response = as_vector(np.asarray(fit._Y_untransformed), "response")
    if not np.isfinite(design.values).all() or len(response) != len(matrix):
        raise ValueError(
            "The terms of this fit cannot be made again from the rows that it kept, as with a "
            "lag. Make them columns of the data, and fit it again."
        )
    return design, response


def _effects(fit: Any) -> list[Labels]:
    """pyfixest keeps them in any order, and calls a^b a_b."""
    written = [name.strip() for name in str(fit._fixef).split("+")]
    names = {name.replace("^", "_"): name.replace("^", ":") for name in written}
    found = []
    for label, column in fit._fe.items() if fit._has_fixef else ():
        name = re.sub(r"^__fixed_effect__\((.*)\)$", r"\1", str(label))
        found.append(Labels(names.get(name, name), column))
    places = {name: k for k, name in enumerate(names.values())}
    return sorted(found, key=lambda labels: places.get(labels.name, 0))


def _source(data: pd.DataFrame, dropped: Any, response: str) -> Source:
    """The fit's data have lost the rows that it dropped, and the user's index."""
    total = len(data) + len(dropped)
    used = np.setdiff1d(np.arange(total), list(dropped))
    source = Source(total, used) if len(used) == len(data) else Source(len(data))
    return replace(
        source, data=data.iloc[source.spread(np.arange(len(data)))], response_name=response
    )


def _dependence(fit: Any) -> Dependence:
    def labels(name: str) -> Labels:
        return named_labels(name, fit._data) or labels_of_terms(name, fit._data, "`vcov`")[0]

    if fit._is_clustered:
        return Dependence(tuple(labels(name).groups() for name in fit._clustervar))
    if fit._vcov_type_detail != "NW":
        return Dependence()
    series = () if fit._panel_id is None else (labels(fit._panel_id).groups(),)
    if fit._time_id is None:
        return Dependence(series, ("the rows", np.arange(len(fit._data), dtype=float)))
    return Dependence(series, (fit._time_id, as_times(labels(fit._time_id))))
