"""What the search must know of the smooths: which variables they are in, and how large they are."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from pywrtest.inputs._model import Model
from pywrtest.inputs._penalised import Smooth
from pywrtest.inputs.formula._writing import compact
from pywrtest.models.interface._changes import Place, SmoothInfo, VariableInfo
from pywrtest.models.interface._problem import Problem

WITHOUT_PENALTY = "refitted without the penalty, so that shrinkage is not taken for a wrong form"


def with_smooths(problem: Problem, model: Model) -> Problem:
    """Tell each searched variable of the smooths that it is in, if the model is penalised."""
    penalised = model._source.penalised
    if penalised is None:
        return problem
    if penalised.frailty:
        problem.model.adjustments += (f"given the estimated frailties of {penalised.frailty}",)
    if penalised.smooths or not (penalised.frailty or penalised.dialect):
        problem.model.adjustments += (WITHOUT_PENALTY,)
    if problem.model.target != "mean":
        return problem
    infos = {name: problem.info(name) for name in problem.covariates.variables}
    described = [describe(smooth, infos) for smooth in penalised.smooths]
    for name, info in infos.items():
        if own := tuple(one for one in described if name in one.variables and all(one.variables)):
            infos[name] = info._replace(smooths=own)
        if any(one.holds_margins for one in own):
            place = partial(_place_in_smooth, info)
            infos[name] = infos[name]._replace(has_curve=True, place=place)
    return replace(problem, variable_info={**problem.variable_info, **infos})


def describe(smooth: Smooth, infos: Mapping[str, VariableInfo]) -> SmoothInfo:
    """Return a smooth in the names of the searched variables. One that is not searched is ""."""

    def name_of(label: str) -> str:
        if label in infos:
            return label
        # The label may be the code of the searched column, or a call such as factor(g).
        codes = (name for name, info in infos.items() if compact(info.code) == compact(label))
        coded = (name for name in infos if re.match(rf"\w+\({re.escape(name)}[,)]", label))
        return next(codes, "") or next(coded, "")

    return SmoothInfo(
        tuple(map(name_of, smooth.arguments)), name_of(smooth.by), smooth.size, smooth.holds_margins
    )


def _place_in_smooth(info: VariableInfo) -> Place:
    """The smooth holds the line and the square, and no other curve takes its place."""
    place = info.place()
    barred = place.barred | {"factor", "spline", "hinge", "step", "log"}
    return place._replace(barred=barred, is_term=True, has_square=True, line=None, basis=None)
