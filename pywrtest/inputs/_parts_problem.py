"""The problem of the default test for a model with parts, such as a count part and a zero part."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from pywrtest._checks import NothingToTest
from pywrtest.inputs._model import FitMetadata, Model
from pywrtest.inputs._parts import part_model
from pywrtest.inputs.checks._testable import check_not_saturated
from pywrtest.inputs.fitting._likelihoods import LinearIndex
from pywrtest.inputs.formula._places import with_places
from pywrtest.inputs.predictor._reading import read_predictor
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.interface._changes import VariableInfo
from pywrtest.models.interface._likelihood import MaximumOfParts
from pywrtest.models.interface._problem import Problem


def with_parts(
    problem: Problem,
    model: Model,
    maximum: MaximumOfParts,
    dependence: Dependence,
    variable_info: Mapping[str, VariableInfo],
) -> Problem:
    """Given the problem of the first part, add the others. Each is searched in all the variables.

    A part is left out if it is saturated, or if its estimates are at a boundary.
    """
    if dependence.times:
        raise ValueError(
            "This fit's covariance allows for serial correlation, and the test of a "
            f"{maximum.likelihood.description} cannot. Give `cluster`, or `time=False`."
        )
    parts: list[Problem] = []
    searched, left_out = problem.covariates, []
    for name, own in maximum.parts.items():
        if own.boundary:
            left_out.append(f"the {name} part, because {own.boundary}")
            continue
        tested = problem.model
        if name != next(iter(maximum.parts)):
            tested = with_dependence(own.score_model(searched), dependence, searched.values)
            tested.adjustments = problem.model.adjustments
            tested.units = problem.model.units  # A unit has the same sign in every part.
        if tested.constant is not None:
            raise ValueError(f"A {name} part without an intercept cannot be tested. Add one.")
        try:
            check_not_saturated(searched.values, tested)
        except NothingToTest:
            if not parts and name == list(maximum.parts)[-1]:
                raise
            continue
        places = with_places(variable_info, searched, part_model(model, name))
        parts.append(replace(problem, model=tested, variable_info=places, part=name))
    if not parts:
        raise NothingToTest(
            f"There is nothing to test: the search leaves out {' and '.join(left_out)}, and any "
            "other part is saturated. Name other variables in `covariates`."
        )
    # The effects are read from all the columns together.
    columns, first = maximum.all_columns, parts[0].model
    fit = replace(model._fit, mean=LinearIndex(columns), names=columns.names)  # type: ignore[arg-type]
    whole = replace(model, _fit=fit, _metadata=FitMetadata(dependence))
    return replace(
        problem,
        model=first,
        parts=tuple(parts),
        summary=replace(
            problem.summary,
            not_searched=(*left_out, *problem.summary.not_searched),
        ),
        predictor=partial(read_predictor, whole, first, first, dependence, np.empty(0)),
    )
