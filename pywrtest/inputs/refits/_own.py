"""The mended model as a `Model`, if the search began with a formula or with a `Model`."""

from dataclasses import replace

import numpy as np

from pywrtest.inputs._dependence import read_dependence
from pywrtest.inputs._model import FitMetadata, Model
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.checks._request import Request
from pywrtest.inputs.fitting._columns import refit
from pywrtest.inputs.fitting._formula import RightSide
from pywrtest.inputs.fitting._likelihood_formula import split_terms
from pywrtest.inputs.fitting._predictions import as_predictions
from pywrtest.inputs.formula._instruments import split_instruments
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import expand_dot, split_effects, split_outside_brackets
from pywrtest.inputs.refits._mended import Mended


def refit_model(mended: Mended) -> Model:
    """Evaluate the terms of the formula, so that each estimate belongs to a term as written."""
    if mended.model._source.language == "R":  # R evaluates the formula of a recalibration itself.
        return mended.model
    first, source, frame = mended.first, mended.model._source, mended.data
    stages = split_instruments(mended.formula)
    terms = split_outside_brackets(split_effects(stages.plain)[0], "~")[1]
    if first._fit.maximum:
        terms = split_terms(terms, frame).ordinary
    # A dot stands for what it did at first, and not for any variable that has come since.
    used = {name for label in first._fit.names for name in names_in_code(label)}
    used |= {name for label in first._fit.covariates.factors for name in names_in_code(label)}
    used -= names_in_code(f"{stages.endogenous} + {stages.excluded}")
    terms = expand_dot(terms, [str(name) for name in frame.columns if str(name) in used])
    rows = np.arange(source.total) if source.used is None else source.used
    design, instruments = RightSide.parse(terms, stages, FormulaScope(frame)).columns(rows)
    model = replace(mended.model, _description=mended.formula, _source=replace(source, data=frame))
    return refit(model, design, instruments=instruments)


def with_options(model: Model, request: Request) -> Model:
    """Store the clusters and the times of the search in the model, as a library's fit does."""
    model, dependence = read_dependence(model, request.cluster, request.time)
    source = replace(model._source, extended=False)
    model = replace(model, _source=source, _metadata=FitMetadata(dependence))
    return as_predictions(model) if source.predictions else model
