"""Reading fits from pyfixest, without importing it."""

import importlib
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from pywrtest._types import Array
from pywrtest.inputs._model import Source, with_metadata
from pywrtest.inputs.adapters._common import DRISCOLL_KRAAY
from pywrtest.inputs.adapters._same_fit import Conversion
from pywrtest.inputs.fitting._columns import fit_columns
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._labels import labels_of_terms
from pywrtest.inputs.formula._syntax import split_outside_brackets, warn_of_misreading
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.tables._labels import Labels, find_labels
from pywrtest.inputs.tables._times import as_times
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import Instruments
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.families._family import Family

_TOLERANCE = 1e-3  # pyfixest stops demeaning once a step is smaller than about 1e-6.
_CANNOT_REBUILD = (
    "The terms of this fit cannot be made again from the rows that it kept {}. Make them columns "
    "of the data, and fit it again."
)
# The family and the link of each method. The last two are event studies.
_METHODS = {
    "feols": ("gaussian", "identity"),
    "fepois": ("poisson", "log"),
    "feglm-gaussian": ("gaussian", "identity"),
    "feglm-logit": ("binomial", "logit"),
    "feglm-probit": ("binomial", "probit"),
    "twfe": ("gaussian", "identity"),
    "saturated": ("gaussian", "identity"),
}


def convert_pyfixest(fit: Any, weight_type: str | None = None) -> Conversion:
    """Convert a `feols`, `fepois` or `feglm` fit, with its fixed effects and instruments."""
    _check_kind(fit)
    data = fit._data
    formula = str(fit._fml)
    warn_of_misreading(split_outside_brackets(formula, "|")[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design, response = _rebuild_matrices(fit, "second_stage")
        instruments = None
        if fit._is_iv:
            instruments = Instruments.of(design, _rebuild_matrices(fit, "first_stage")[0])
    weights = data[fit._weights_name] if fit._has_weights else None
    if fit._has_weights and fit._weights_type == "fweights":
        weight_type = weight_type or "frequency"
    offset_name = getattr(fit, "_offset_name", None)
    # A suggestion extends the formula, which must then describe the whole model.
    is_complete = fit._has_fixef or not fit._drop_intercept
    model = fit_columns(
        design,
        response,
        source=replace(_read_source(fit), formula=formula if is_complete else None),
        description=formula,
        weights=Weights(weights, weight_type=weight_type, is_robust=fit._vcov_type != "iid"),
        offset=data[offset_name] if offset_name else None,
        family=Family.named(*_METHODS[fit._method]),
        absorb=labels_of_terms(fit._fixef, data, "the fixed effects") if fit._has_fixef else [],
        instruments=instruments,
    )
    refusal = DRISCOLL_KRAAY.format('vcov="DK"') if fit._vcov_type_detail == "DK" else ""
    model = with_metadata(model, _read_dependence(fit), len(data), refusal=refusal)
    fitted = response - fit.resid() if fit._is_iv else fit._Y_hat_response
    return Conversion(model, fitted, _TOLERANCE)


def _check_kind(fit: Any) -> None:
    """Check that `fit` is of a supported class, and that it has kept its data and its formula."""
    kind = type(fit).__name__
    method = getattr(fit, "_method", "")
    if method == "did2s":
        raise TypeError(
            "Cannot test a did2s fit: its response is the residual of a first stage. Test that "
            "stage, as a feols fit to the untreated rows."
        )
    if method not in _METHODS or kind in ("FixestMulti", "FeolsCompressed"):
        if kind == "FixestMulti":
            supported = "one of its models, from `fetch_model`"
        elif kind == "FeolsCompressed":
            supported = "a fit without `use_compression`"
        else:
            supported = "a feols, fepois or feglm fit"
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


def _rebuild_matrices(fit: Any, stage: str) -> tuple[Columns, Array]:
    """Return the design and the response of a `stage`, built again from the fit's specification.

    pyfixest keeps only their demeaned versions.
    """

    # The fit came from pyfixest, so this module is loaded already.
    functions = vars(importlib.import_module("pyfixest.estimation.formula.model_matrix"))
    context = {"i": functions.get("factor_interaction"), "log": functions.get("log", np.log)}
    context |= fit._context or {}

    def make(spec: Any) -> pd.DataFrame:
        # What i() remembers of its levels lacks the reference, so it must code them afresh.
        states = {code: state for code, state in spec.encoder_state.items() if code[:2] != "i("}
        if len(states) < len(spec.encoder_state):
            spec = spec.update(structure=None, encoder_state=states)
        try:
            return spec.get_model_matrix(fit._data, context=context, na_action="ignore")
        except (FormulaicError, ValueError) as error:
            raise ValueError(_CANNOT_REBUILD.format(f"({error})")) from None

    specs = fit._model_spec[stage]
    matrix = make(specs.rhs)
    names = tuple(map(str, matrix.columns))
    design = Columns(matrix.to_numpy(dtype=float), names, factor_labels(matrix.model_spec, names))
    design = _with_plain_terms(design, matrix.model_spec)
    if fit._drop_intercept:
        design = design.select(np.flatnonzero([name != "Intercept" for name in names]))
    response = make(specs.lhs).to_numpy(dtype=float)[:, 0]
    if not np.isfinite(design.values).all() or not np.isfinite(response).all():
        raise ValueError(_CANNOT_REBUILD.format("(as a lag cannot)"))
    return design, response


def _with_plain_terms(design: Columns, spec: Any) -> Columns:
    """Describe the columns of i(f) as those of C(f), and the columns of i(f, x) as of C(f):x."""
    terms, factors = list(design.names), list(design.factors)
    for term, columns in spec.term_slices.items():
        if not any(factor.expr.startswith("i(") for factor in term.factors):
            continue
        # The name of a column has a double colon for each factor of i().
        crosses_factors = all(name.count("::") > 1 for name in design.names[columns])
        parts = []
        for factor in term.factors:
            if call := re.fullmatch(r"(?s)i\((.*)\)", factor.expr):
                arguments = split_outside_brackets(call[1], ",")
                arguments = [re.sub(r"^(data|var2)\s*=\s*", "", text) for text in arguments]
                first, *second = (text for text in arguments if not re.match(r"\w+\s*=(?!=)", text))
                parts += [f"C({first})", *(f"C({x})" if crosses_factors else x for x in second)]
            else:
                parts.append(factor.expr)
        label = ":".join(parts)
        for j in range(len(terms))[columns]:
            terms[j] = label
            factors[j] = label if all(part.startswith("C(") for part in parts) else ""
    if terms == list(design.names):
        return design
    return replace(design, terms=tuple(terms), factors=tuple(factors))


def _read_source(fit: Any) -> Source:
    """Return the source of a fit. Its data lack the rows that it dropped, and the user's index."""
    data = fit._data
    # The rows that are separated are listed apart from those with missing values.
    dropped = np.union1d(list(fit._na_index), getattr(fit, "na_index", []))
    total = len(data) + len(dropped)
    used = np.setdiff1d(np.arange(total), dropped)
    source = Source(total, used) if len(used) == len(data) else Source(len(data))
    layout = source.spread(np.arange(len(data)))
    source = replace(source, derived=_event_study_columns(fit))
    return replace(source, data=data.iloc[layout], response_name=str(fit._depvar), lost_index=True)


def _event_study_columns(fit: Any) -> tuple[tuple[str, str], ...]:
    """Return the treatment that `event_study` adds to its copy of the data, with its code."""
    if fit._method != "twfe":
        return ()
    time, cohort = (quote_name(name, "Python") for name in (fit._tname, fit._gname))
    return (("is_treated", f"I(1 * ({time} >= {cohort}) * ({cohort} > 0))"),)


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
