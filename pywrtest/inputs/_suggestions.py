"""A suggested change, put into words and into a formula, and the model that it gives."""

import re
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pywrtest._linalg import factorize, spans
from pywrtest._types import Array
from pywrtest.inputs._model import Model, Source
from pywrtest.inputs._parts import part_model, part_names, with_part_formula
from pywrtest.inputs.additive._writing import as_smooths
from pywrtest.inputs.fitting._columns import refit
from pywrtest.inputs.fitting._lasso import LassoModel
from pywrtest.inputs.fitting._likelihoods import refit_likelihood
from pywrtest.inputs.fitting._tables_of_counts import patterns_of
from pywrtest.inputs.formula._instruments import InstrumentedTerms, rewrite_with_instruments
from pywrtest.inputs.formula._places import components_of, design_of
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._writing import (
    NOMINAL_OUTSIDE_FORMULA,
    STRATA_OUTSIDE_FORMULA,
    adds_intercept,
    change_in_words,
    compact,
    is_code,
    is_stratified,
    quote_name,
    replaced_terms,
    rewrite_formula,
    write_terms,
)
from pywrtest.models._columns import Columns
from pywrtest.models._first_stage import FirstStage, Instruments
from pywrtest.models._groups import Groups
from pywrtest.models.interface._changes import TRANSFORMS, Change
from pywrtest.models.interface._problem import Problem


def format_suggestion(model: Model, problem: Problem, change: Change | None) -> dict[str, Any]:
    """Return the fields of a result that say what to fit next."""
    if change is None:
        return {}
    fields = _format_change(model, problem, change)
    if change.part and not model._source.shares_formula:
        fields["suggested_part"] = change.part
        if change.part == "zero" and model._source.formula:
            fields["_argument"] = model._source.zero_argument
    if "suggestion" in fields:
        alternatives = [
            (
                _format_change(model, problem, one)["suggestion"],
                one.gain,
                _in_words(model, problem, one),
            )
            for one in (change, *change.alternatives)
        ]
        # Several changes may be written as the same smooth.
        formulas = [formula for formula, _, _ in alternatives]
        fields["_alternatives"] = tuple(
            one for k, one in enumerate(alternatives) if formulas.index(one[0]) == k
        )
    if enlarged := as_smooths(model, problem, change).enlarged:
        fields["advice"] = f"the basis of {enlarged[0]} is too small to follow the data"
    if model._fit.is_given:
        fields["advice"] = _how_to_recalibrate(model, problem, change)
    return fields


def _how_to_recalibrate(model: Model, problem: Problem, change: Change) -> str:
    """Give the coefficients of a plain recalibration, and say how to apply any."""
    coding: Any = model._source.predictions
    params = problem.summary.params
    if not np.isfinite(params).all():
        return "the predictions separate the outcomes, so no recalibration can be fitted"
    how = "`suggest_model` fits the recalibration, and `predict` applies its `fit` to new rows"
    if problem.predictions and problem.predictions.slope and problem.predictions.slope[1] > 1:
        how += ". Check that these rows are new: in its training rows, a forest's slope is above 1"
    if change.terms:
        return how
    if len(params) == 1:
        return f"predict the observed mean; {how}"
    line = f"{params[0]:.4g} {'-' if params[1] < 0 else '+'} {abs(params[1]):.4g} * {coding.index}"
    return f"replace {coding.index} by {line}; {how}"


def recalibrate(model: Model) -> Model:
    """Fit the level and the slope of some predictions."""
    return refit(model, design_of(model))


def _format_change(model: Model, problem: Problem, change: Change) -> dict[str, Any]:
    source = model._source
    if change.part and source.zero_argument and source.formula:  # Each part is written alone.
        formula = _format_change(*_in_part(model, problem, change))["suggestion"]
        terms_alone = f"~ {split_outside_brackets(formula, '~')[1]}"
        return {"suggestion": terms_alone if change.part == "zero" else formula}
    if change.link:
        return {"suggested_link": change.link}
    if change.power_variance:
        return {"suggestion": "power"}
    if problem.model.target == "variance":
        terms = [
            *problem.summary.variance_terms,
            *write_terms(change, problem.variable_info, source.language),
        ]
        return {"suggestion": "~ " + " + ".join(dict.fromkeys(terms))}
    if change.nominal and source.library in NOMINAL_OUTSIDE_FORMULA:
        return {"suggestion": f"add {problem.info(change.nominal).code} to the nominal formula"}
    is_argument = change.strata and source.library in STRATA_OUTSIDE_FORMULA
    if source.language == "Python":  # GLMGam takes its smooths beside the formula too.
        is_argument = is_argument or bool(as_smooths(model, problem, change))
    if source.formula is None or is_argument:
        return {"suggestion": describe_change(model, problem, change)}
    return {"suggestion": in_users_variables(changed_formula(model, problem, change), model)}


def _in_part(model: Model, problem: Problem, change: Change) -> tuple[Model, Problem, Change]:
    """Return the three as if the part that is changed were the whole model."""
    return part_model(model, change.part), problem.of_part(change.part), replace(change, part="")


def in_users_variables(formula: str, model: Model) -> str:
    """Write out the columns that only the library's own copy of the data has."""
    for name, code in model._source.derived:
        formula = code.join(re.split(rf"(?<![\w.]){name}\b", formula))
    return formula


def changed_formula(model: Model, problem: Problem, change: Change) -> str:
    """Return the model's formula after the change, as its own library reads it."""
    if change.part:
        formula = changed_formula(*_in_part(model, problem, change))
        return with_part_formula(model, change.part, formula)
    source, smooths = model._source, as_smooths(model, problem, change)
    rewrite = rewrite_with_instruments if model._fit.first_stage else rewrite_formula
    formula = rewrite(
        formula_of(model), smooths.rest, problem.variable_info, source.language, source.library
    )
    return smooths.applied_to(formula, source.language)


def describe_change(model: Model, problem: Problem, change: Change) -> str:
    """Return the change in a few words, such as "add a:b"."""
    words = _in_words(model, problem, change)
    if not model._fit.is_given:
        return words
    plain = "fit the level and the slope" if len(model.names) > 1 else "fit the level"
    return f"{plain}, and {words}" if change.terms else plain


def _in_words(model: Model, problem: Problem, change: Change) -> str:
    if change.part:
        words = _in_words(*_in_part(model, problem, change))
        return words if model._source.shares_formula else f"{words} in the {change.part} part"
    source = model._source
    response = split_outside_brackets(source.formula, "~")[0] if source.formula else "y"
    smooths = as_smooths(model, problem, change)
    if smooths and not smooths.rest.terms:
        return " and ".join(smooths.in_words())
    words = change_in_words(smooths.rest, problem.variable_info, response, source.language)
    if new := InstrumentedTerms.of(change, problem.variable_info, source.language).instruments:
        words += f" with the instrument{'s' if len(new) > 1 else ''} {' + '.join(new)}"
    return " and ".join([words, *smooths.in_words()])


def with_formula(model: Model) -> Model:
    """Give the model a formula to extend, and data with its own columns for new terms to read."""
    source, fit = model._source, model._fit
    own = fit.covariates
    if isinstance(model, LassoModel):
        raise ValueError(
            "`suggest_model` cannot take a sparse model. Use `spec_test`, add the columns that it "
            "suggests to X, and fit again."
        )
    if source.predictions:  # They have both already.
        return model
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
        if source.language == "Python" and is_code(name, source.formula):
            continue
        if is_variable and not own.factors[j] and label not in frame:
            frame[label] = own.values[layout, j]
    for groups in fit.effects.groups if fit.effects else ():
        label = groups.name.replace("`", "")
        if groups.name.startswith("`absorb`"):
            frame[label] = pd.Categorical(groups.codes[layout])
        elif label not in frame and re.fullmatch(r"[\w. ]+", label):
            frame[label] = groups.codes[layout]
    formula = source.formula or _formula_of_arrays(model)
    return replace(model, _source=replace(source, data=frame, formula=formula))


def _formula_of_arrays(model: Model, is_part: bool = False) -> str:
    fit = model._fit
    response = quote_name(model._source.response_name or "y", "Python")
    own, penalised = fit.covariates, model._source.penalised
    if penalised and penalised.smooths:  # Its library takes those beside a formula.
        own = design_of(model).select(penalised.parametric(design_of(model))).varying()
    terms = [quote_name(name, "Python") for name in own.variables] or ["1"]
    if (parts := part_names(model)) and not is_part:
        sides = [_formula_of_arrays(part_model(model, name), True) for name in parts]
        others = [split_outside_brackets(side, "~")[1] for side in sides[1:]]
        return " | ".join([sides[0], *([] if model._source.shares_formula else others)])
    if fit.maximum:  # Its library takes the strata and the events beside a formula.
        basis = factorize(design_of(model).values).q
        has_level = fit.maximum.likelihood.absorbs_intercept or spans(basis, np.ones(fit.nobs))
        return f"{response} ~ {' + '.join(terms)}" + ("" if has_level else " - 1")
    if fit.first_stage:
        terms = _terms_with_instruments(design_of(model), fit.first_stage)
    formula = f"{response} ~ {' + '.join(terms)}"
    if fit.effects:
        names = (groups.name.replace("`", "") for groups in fit.effects.groups)
        return f"{formula} | {' + '.join(names)}"
    return formula if spans(fit.basis, np.sqrt(fit.weights)) else f"{formula} - 1"


def _terms_with_instruments(design: Columns, stage: FirstStage) -> list[str]:
    def terms(columns: Columns) -> str:
        return " + ".join(quote_name(name, "Python") for name in columns.varying().variables) or "1"

    is_endogenous = stage.instruments.is_endogenous(design)
    exogenous, endogenous = (
        terms(design.select(np.flatnonzero(chosen))) for chosen in (~is_endogenous, is_endogenous)
    )
    return [exogenous, f"[{endogenous} ~ {terms(stage.instruments.excluded)}]"]


def formula_of(model: Model) -> str:
    return str(model._source.formula)


def apply_change(model: Model, problem: Problem, change: Change) -> Model:
    """Fit the changed model. The new columns are added as they were tried, not evaluated."""
    if change.part:
        formula = changed_formula(model, problem, change)
        _, problem, in_part = _in_part(model, problem, change)
        source = replace(model._source, formula=formula)
        for name in part_names(model) if source.shares_formula else (change.part,):
            model = apply_change(part_model(model, name), problem, in_part)
        return replace(model, _description=formula, _source=source)
    source, design = model._source, design_of(model)
    replaced = set(map(compact, replaced_terms(change, problem.variable_info)))
    old_terms = [components_of(label, source.language) for label in design.terms or design.names]
    if change.strata:
        info, codes = problem.info(change.strata), map(":".join, old_terms)
        replaced |= {compact(code) for code in codes if is_stratified(code, info)}
    is_kept = [compact(":".join(term)) not in replaced for term in old_terms]
    design = design.select(np.flatnonzero(is_kept))
    if adds_intercept(change, problem.variable_info):
        design = design.with_intercept()
    terms = write_terms(change, problem.variable_info, source.language)
    instruments: Instruments | None = getattr(model._fit.first_stage, "instruments", None)
    written = iter(InstrumentedTerms.of(change, problem.variable_info, source.language).instruments)
    for term, columns, regressors in zip_longest(terms, change.columns, change.regressors):
        added = _columns_of_term(term, columns if regressors is None else regressors)
        design = design.beside(added)
        if instruments and regressors is not None:
            instruments = instruments.with_more(
                added.names, _columns_of_term(next(written), columns)
            )
    source = _with_first_stage_fits(model, problem, change)
    formula = changed_formula(model, problem, change)
    if source.penalised:
        wanted = source.penalised.wanted | as_smooths(model, problem, change).rewritten
        source = replace(source, penalised=replace(source.penalised, wanted=wanted))
    model = replace(model, _description=formula, _source=replace(source, formula=formula))
    if change.strata and model._fit.maximum:
        levels = patterns_of(list(problem.covariates.of_variable(change.strata).values.T))
        likelihood = model._fit.maximum.likelihood.with_strata(Groups.of(change.strata, levels))
        return refit_likelihood(model, design, likelihood=likelihood)
    if change.nominal and model._fit.maximum:
        own, code = (
            problem.covariates.of_variable(change.nominal),
            problem.info(change.nominal).code,
        )
        likelihood = model._fit.maximum.likelihood.with_nominal(own, (code,))
        if not problem.model.spans(own.values.T):
            design = design.beside(own)
        return refit_likelihood(model, design, likelihood=likelihood)
    transform = TRANSFORMS[change.response] if change.response else None
    return refit(model, design, transform, change.link, instruments=instruments)


def _columns_of_term(term: str, columns: Array) -> Columns:
    width = len(columns)
    names = (term,) if width == 1 else tuple(f"{term}[{k + 1}]" for k in range(width))
    return Columns(columns.T, names, ("",) * width, (term,) * width)


def _with_first_stage_fits(model: Model, problem: Problem, change: Change) -> Source:
    """Give the model's data the first-stage fits from which the new instruments are made."""
    source = model._source
    for name in dict.fromkeys(piece.variable for term in change.terms for piece in term):
        role = problem.info(name).role
        if role and source.data is not None and role.name_of_fit not in source.data:
            values = problem.covariates.of_variable(name).values[:, 0]
            column = {role.name_of_fit: values[source.spread(np.arange(model.nobs))]}
            made = (*source.first_stage_fits, role.name_of_fit)
            source = replace(source, data=source.data.assign(**column), first_stage_fits=made)
    return source
