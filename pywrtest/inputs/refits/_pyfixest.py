"""Refitting by pyfixest."""

import inspect
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.refits._mended import CannotRefit, Mended

# The arguments of pyfixest's functions, and the attributes in which a fit keeps them.
_ARGUMENTS = {
    "weights": "_weights_name",
    "weights_type": "_weights_type",
    "offset": "_offset_name",
    "ssc": "_ssc_dict",
    "collin_tol": "_collin_tol",
    "solver": "_solver",
    "demeaner": "_demeaner",
    "iwls_tol": "tol",
    "iwls_maxiter": "maxiter",
    "separation_check": "separation_check",
}


def refit_pyfixest(fit: Any, mended: Mended) -> Any:
    """Fit the mended model with the function, the arguments and the covariance of `fit`."""
    name, _, family = fit._method.partition("-")
    name = "feols" if name in ("twfe", "saturated") else name  # These are event studies.
    options = {"family": mended.link or family} if name == "feglm" else {}
    if mended.link and not (name == "feglm" and {family, mended.link} == {"logit", "probit"}):
        raise CannotRefit(f"pyfixest's {name} has no {mended.link} link")
    stage = mended.model._fit.first_stage
    if stage and len(stage.instruments.endogenous) > 1:
        raise CannotRefit("pyfixest takes only one endogenous term")
    function = getattr(import_module("pyfixest"), name)
    for argument in _ARGUMENTS.keys() & inspect.signature(function).parameters.keys():
        if (value := getattr(fit, _ARGUMENTS[argument], None)) is not None:
            options[argument] = value
    series = {key: getattr(fit, f"_{key}", None) for key in ("lag", "time_id", "panel_id")}
    kind = fit._vcov_type_detail
    return function(
        mended.formula,
        _data(mended),
        vcov={kind: "+".join(fit._clustervar)} if fit._is_clustered else kind,
        vcov_kwargs={key: value for key, value in series.items() if value is not None} or None,
        fixef_rm="singleton" if fit._drop_singletons else "none",
        context=mended.namespace | dict(fit._context or {}),
        **options,
    )


def _data(mended: Mended) -> pd.DataFrame:
    """Return data with as many rows as the user's, so that further variables line up with them.

    pyfixest keeps only the rows that it used. In the others, the response is made missing.
    """
    is_used = np.isin(np.arange(len(mended.data)), mended.rows)
    data = mended.data.reset_index(drop=True)
    response = names_in_code(split_outside_brackets(mended.formula, "~")[0])
    if not is_used.all():
        for name in response.intersection(data.columns):
            data[name] = data[name].astype(float).where(is_used)
    return data
