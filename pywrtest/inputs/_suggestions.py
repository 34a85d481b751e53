"""A mend as the user is told it, and the model that it gives."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._linalg import spans
from pywrtest.inputs._model import Model
from pywrtest.inputs.fitting._columns import refit
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import described, quoted_name, rewritten, written_terms
from pywrtest.models._changes import TRANSFORMS, Change
from pywrtest.models._columns import Columns
from pywrtest.models._problem import Problem


def format_suggestion(model: Model, problem: Problem, mend: Change | None) -> dict[str, Any]:
    """The fields of a result that say what to fit next."""
    source, variable_info = model._source, problem.variable_info
    if mend is None:
        return {}
    if mend.link:
        return {"suggested_link": mend.link}
    if mend.power_variance:
        return {"suggestion": "power"}
    if problem.target.name == "variance":
        terms = [
            *getattr(problem.null.variance, "terms", ()),
            *written_terms(mend, variable_info, source.language),
        ]
        return {"suggestion": "~ " + " + ".join(dict.fromkeys(terms))}
    if source.formula is None:
        return {"suggestion": change_of(model, problem, mend)}
    return {"suggestion": rewritten(source.formula, mend, variable_info, source.language)}


def change_of(model: Model, problem: Problem, mend: Change) -> str:
    source = model._source
    response = split_outside_brackets(source.formula, "~")[0] if source.formula else "y"
    return described(mend, problem.variable_info, response, source.language)


def with_formula(model: Model) -> Model:
    """With a formula to extend, and data that hold its own columns, for new terms to read."""
    source, fit, own = model._source, model._fit, model._fit.covariates
    if isinstance(model, LassoModel):
        raise ValueError(
            "`suggest_model` cannot take a sparse model. Use `spec_test`, add the columns that it "
            "suggests to X, and fit again."
        )
    if not fit.mean.linear:
        raise ValueError(
            "`suggest_model` adds terms to a linear index, and this mean is nonlinear. "
            "Use `spec_test`."
        )
    frame = pd.DataFrame(index=range(source.total)) if source.data is None else source.data.copy()
    layout = source.spread(np.arange(model.nobs))
    for j, name in enumerate(own.names):
        quoted = re.fullmatch("`([^`]*)`", name)
        label = quoted[1] if quoted else name
        is_variable = quoted or not source.formula or not re.search(r"[(:\[]", name)
        if is_variable and not own.factors[j] and label not in frame:
            frame[label] = own.values[layout, j]
    formula = source.formula or _formula_of_arrays(model)
    return replace(model, _source=replace(source, data=frame, formula=formula))


def _formula_of_arrays(model: Model) -> str:
    fit, response = model._fit, quoted_name(model._source.response_name or "y", "Python")
    terms = [quoted_name(name, "Python") for name in fit.covariates.variables] or ["1"]
    formula = f"{response} ~ {' + '.join(terms)}"
    if fit.effects:
        names = (groups.name.replace("`", "") for groups in fit.effects.groups)
        return f"{formula} | {' + '.join(names)}"
    return formula if spans(fit.basis, np.sqrt(fit.weights)) else f"{formula} - 1"


def formula_of(model: Model) -> str:
    return str(model._source.formula)


def mended(model: Model, problem: Problem, mend: Change) -> Model:
    """The columns are added as they were tried, so that any library's fit can be mended."""
    source, fit = model._source, model._fit
    mean: Any = fit.mean
    design = replace(mean.design, names=fit.names)
    design = design.with_intercept() if mend.intercept else design
    for term, columns in zip(
        written_terms(mend, problem.variable_info, source.language), mend.columns, strict=True
    ):
        names = (
            (term,) if len(columns) == 1 else tuple(f"{term}[{k + 1}]" for k in range(len(columns)))
        )
        design = design.beside(Columns(columns.T, names, ("",) * len(names), (term,) * len(names)))
    formula = rewritten(formula_of(model), mend, problem.variable_info, source.language)
    model = replace(model, _description=formula, _source=replace(source, formula=formula))
    return refit(model, design, TRANSFORMS[mend.response] if mend.response else None, mend.link)
