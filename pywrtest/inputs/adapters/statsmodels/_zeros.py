"""Reading the zero-inflated, hurdle and zero-truncated models of statsmodels."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._types import Array
from pywrtest.inputs._model import Source
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.adapters.statsmodels._covariance import with_covariance
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.fitting._two_parts import Predictor, fit_two_parts, mean_at
from pywrtest.inputs.formula._design import factor_labels
from pywrtest.inputs.formula._places import components_of
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.tables._frames import is_factor
from pywrtest.models._columns import Columns
from pywrtest.models.zeros._laws import COUNT, COUNT_THETA, ZERO, ZERO_THETA, Counts, Law

TWO_PARTS = ("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP", "HurdleCountModel")
TRUNCATED = ("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP")
_REMEDY = (
    "By default statsmodels stops after 35 iterations, and near a boundary it may diverge. Fit it "
    'again with `maxiter=1000`, or else with `method="nm", maxiter=5000`.'
)
_INFLATED_REMEDY = (
    f"{_REMEDY} If that fails too, fit a `ZeroInflatedPoisson` first, and give "
    '`start_params=[*poisson_fit.params, 0.1]` with `method="nm"`.'
)
_TRUNCATED_REMEDY = (
    "The default optimiser of statsmodels often stays at its start in a truncated model. Fit it "
    'again with `method="newton"`, or else with `method="nm", maxiter=5000`.'
)


def count_names(inner: Any) -> tuple[str, ...]:
    """Return the names of `exog`, which stand among those of all the parameters."""
    width, names = inner.exog.shape[1], [str(name) for name in inner.exog_names]
    if hasattr(inner, "k_inflate"):
        return tuple(names[inner.k_inflate :][:width])
    # A hurdle model names its columns again at every fit, and forgets the user's names.
    spec = getattr(inner.data, "model_spec", None) or getattr(inner.data, "design_info", None)
    given = getattr(spec, "column_names", getattr(inner.data.orig_exog, "columns", None))
    return tuple(map(str, inner.model2.exog_names[:width] if given is None else given))


def convert_two_parts(fit: Any, design: Columns, source: Source, description: str) -> Conversion:
    inner, params = fit.model, np.asarray(fit.params, dtype=float)
    width = len(design.names)
    if type(inner).__name__ == "HurdleCountModel":
        law = Law(_counts(inner.model2), _counts(inner.model1), is_hurdle=True)
        zero, offset = design, None
        source = replace(source, shares_formula=True)
    else:
        law = Law(_counts(inner), inner.inflation)
        zero, source = _zero_part(inner, design, source)
        offset = np.add(getattr(inner, "offset", 0), getattr(inner, "exposure", 0))
    of_zero, of_count = np.split(params, [len(zero.names) + (ZERO_THETA in law.thetas)])
    predictors = {
        COUNT: Predictor(design, of_count[:width], offset),
        ZERO: Predictor(zero, of_zero[: len(zero.names)]),
    }
    for k, alpha in ((COUNT_THETA, of_count[-1:]), (ZERO_THETA, of_zero[-1:])):
        if k in law.thetas:
            predictors[k] = Predictor(None, -np.log(alpha.clip(1e-8)))
    remedy = _INFLATED_REMEDY if law.thetas and not law.is_hurdle else _REMEDY
    return _convert(fit, law, predictors, source, source.formula or description, remedy)


def check_truncation(inner: Any) -> None:
    """Refuse the options of a truncated model that cannot be read from its fit."""
    if getattr(inner, "exposure", None) is not None:
        raise ValueError(
            "statsmodels takes the logarithm of a truncated model's `exposure` twice, so this fit "
            "is wrong. Fit it again with `offset=np.log(exposure)`."
        )
    if inner.truncation != 0:
        raise ValueError(f"Only `truncation=0` can be tested; this fit has {inner.truncation}.")
    if len(inner.endog) != len(inner.data.endog):  # It keeps the labels of the dropped rows.
        raise ValueError(
            "This zero-truncated model was given counts of zero, which it has left out. Fit it "
            "again to the rows with positive counts, or fit a `HurdleCountModel` to all the rows."
        )


def convert_truncated(fit: Any, design: Columns, source: Source, description: str) -> Conversion:
    inner, law = fit.model, Law(_counts(fit.model), None, is_hurdle=True)
    estimates, alpha = np.split(np.asarray(fit.params, dtype=float), [len(design.names)])
    predictors = {COUNT: Predictor(design, estimates, getattr(inner, "offset", None))}
    if law.thetas:
        predictors[COUNT_THETA] = Predictor(None, -np.log(alpha.clip(1e-8)))
    return _convert(fit, law, predictors, source, description, _TRUNCATED_REMEDY)


def _convert(
    fit: Any,
    law: Law,
    predictors: dict[int, Predictor],
    source: Source,
    description: str,
    remedy: str,
) -> Conversion:
    response = fit.model.endog
    model = fit_two_parts(response, law, predictors, source=source, description=description)
    fitted = mean_at(law, predictors, len(response))  # `predict` is wrong for some hurdles.
    return Conversion(with_covariance(fit, model), fitted, LIKELIHOOD_TOLERANCE, remedy=remedy)


def _counts(part: Any) -> Counts:
    power = getattr(part.model_main, "parameterization", None)
    return Counts("Poisson") if power is None else Counts("negative binomial", float(power))


def _zero_part(inner: Any, count: Columns, source: Source) -> tuple[Columns, Source]:
    """Name the columns of `exog_infl`, and write them into the formula and the data."""
    values, data = np.asarray(inner.exog_infl, dtype=float), source.data
    given = [str(name).removeprefix("inflate_") for name in inner.exog_names[: inner.k_inflate]]
    rows = slice(None) if source.used is None else source.used
    known = dict(zip(count.names, count.values.T, strict=True))
    for label, column in () if data is None else data.items():
        if column.dtype.kind in "iuf" and not is_factor(column):
            known.setdefault(str(label), column.to_numpy(dtype=float, na_value=np.nan)[rows])
    names = tuple(_name_of(x, name, known) for x, name in zip(values.T, given, strict=True))
    spec = getattr(inner.model_infl.data.orig_exog, "design_info", None)
    shared = dict(zip(count.names, count.factors, strict=True))
    factors, terms = list(factor_labels(spec, names)), []
    for j, name in enumerate(names):
        parts = components_of(name, "Python")
        used = {variable for part in parts for variable in names_in_code(part)}
        if not np.ptp(values[:, j]):
            continue
        if data is not None and name not in data and used & set(map(str, data.columns)):
            terms.append(":".join(parts))
            is_dummy = parts != (name,) and name.count("[T.") == len(parts)
            factors[j] = shared.get(name) or factors[j] or (terms[-1] if is_dummy else "")
            continue
        terms.append(quote_name(name, "Python"))
        if data is not None and name not in data:
            layout = source.spread(np.arange(len(values)))
            data = pd.concat([data, pd.Series(values[layout, j], data.index, name=name)], axis=1)
    formula = source.formula and f"{source.formula} | {' + '.join(dict.fromkeys(terms)) or 1}"
    source = replace(source, data=data, formula=formula, zero_argument="exog_infl")
    return Columns(values, names, tuple(factors)), source


def _name_of(column: Array, name: str, known: dict[str, Array]) -> str:
    """An array has no names, so a column takes that of a known one with the same values."""
    if name in known and np.array_equal(known[name], column):
        return name
    if name == "const" or (name[0] == "x" and name[1:].isdigit()):
        same = next((label for label, x in known.items() if np.array_equal(x, column)), None)
        if same:
            return same
    return f"inflate_{name}" if name in known else name
