"""Reading ``Surv(...)`` on the left of a formula, with the arguments that it has in R."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._checks import choice
from pywrtest._types import Indices
from pywrtest.inputs.formula._design import FormulaSide
from pywrtest.inputs.formula._responses import Response
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._variables import EvaluatedVariable
from pywrtest.inputs.tables._survival import (
    MULTI_STATE,
    surv_likelihood,
)
from pywrtest.models._groups import Groups
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.survival._laws import DISTRIBUTIONS

_ORDER = ("time", "time2", "event")
# The numbers of variables that each type of censoring takes.
_TYPES = {"right": (1, 2), "left": (2,), "counting": (3,), "interval": (3,), "interval2": (2,)}
_USAGE = (
    'Write Surv(time, event), Surv(start, stop, event), Surv(time, event, type="left") or '
    'Surv(low, high, type="interval2").'
)


def is_survival(left: str, family: Any) -> bool:
    """Say whether the response is a survival time. Refuse a family that needs one if it is not."""
    if re.fullmatch(r"(?s)Surv\s*\(.*\)", left):
        return True
    name = family.lower() if isinstance(family, str) else ""
    if name == "cox" or (name in DISTRIBUTIONS and DISTRIBUTIONS[name].is_logged):
        raise ValueError(f'`family="{family}"` needs a survival time on the left. {_USAGE}')
    return False


def survival_response(left: str, scope: FormulaScope, family: Any, link: Any) -> Response:
    """Evaluate the response. Without a `family` the model is Cox's."""
    if link is not None:
        raise ValueError("This model has no `link`; its `family` says everything. Leave it out.")
    family = "cox" if family is None else family
    name = family.lower().replace("-", "") if isinstance(family, str) else family
    name = choice("family", name, ["cox", *DISTRIBUTIONS])
    codes, kind = _arguments(left)
    if name == "cox" and kind not in ("right", "counting"):
        raise ValueError(
            "A Cox model cannot have left or interval censoring. Give a `family`, such as "
            '"weibull".'
        )
    variables = [_evaluate(code, scope) for code in codes]
    values = [np.asarray(variable.values[None], dtype=float) for variable in variables]
    required = variables
    if kind == "interval2":  # A missing end is an open one.
        missing = variables[0].missing & variables[1].missing
        required = [replace(variables[0], missing=missing, undefined=np.zeros_like(missing))]
    elif kind == "interval":  # The second time is read only in an interval.
        missing = variables[1].missing & (values[2] == 3)
        required = [*variables[::2], replace(variables[1], missing=missing)]

    def likelihood(rows: Indices, strata: tuple[Groups, ...]) -> Likelihood:
        return surv_likelihood([column[rows] for column in values], kind, name, strata)

    return Response({name for v in variables for name in v.names_used}, required, likelihood)


def _arguments(left: str) -> tuple[list[str], str]:
    """Return the code of the variables, in their usual order, and the type of censoring."""
    named, positional = {}, []
    for text in split_outside_brackets(left[left.index("(") + 1 : -1], ","):
        if keyword := re.fullmatch(r"(?s)(\w+)\s*=(?!=)\s*(.*)", text):
            named[keyword[1]] = keyword[2]
        elif text:
            positional.append(text)
    kind = named.pop("type", "").strip("\"'")
    if kind == "mstate":
        raise ValueError(MULTI_STATE)
    free = [name for name in _ORDER if name not in named]
    named |= dict(zip(free, positional, strict=False))
    codes = [named[name] for name in _ORDER if name in named]
    kind = kind or ("counting" if len(codes) == 3 else "right")
    is_known = len(named) == len(codes) and len(positional) <= len(free)
    if not is_known or len(codes) not in _TYPES.get(kind, ()):
        raise ValueError(f"Cannot read {left}. {_USAGE}")
    return codes, kind


def _evaluate(code: str, scope: FormulaScope) -> EvaluatedVariable:
    is_name = re.fullmatch(r"[^\W\d][\w.]*|`[^`]*`", code)
    (variable,) = FormulaSide.parse(
        code if is_name else f"I({code})", scope, intercept=False
    ).variables
    if variable.is_factor or list(variable.values) != [None]:
        raise ValueError(
            f"In Surv(), {code} must be one column of numbers or of true and false. For an event "
            f'that is text or a factor, write a comparison such as {code} == "dead". {MULTI_STATE}'
        )
    return variable
