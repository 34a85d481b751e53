"""Refitting the zero-inflated or hurdle model that R describes; see rwrapper/R/zeros.R."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pywrtest.inputs._model import Model, Source
from pywrtest.inputs.fitting._two_parts import Predictor, fit_two_parts
from pywrtest.models._columns import Columns
from pywrtest.models.penalised._columns import GroupedColumns
from pywrtest.models.zeros._laws import COUNT, COUNT_THETA, ZERO, ZERO_THETA, Counts, Law

_NUMBERS = {"count": COUNT, "zero": ZERO, "theta": COUNT_THETA, "zero_theta": ZERO_THETA}


def fit_zeros(
    parts: dict[str, Any],
    read_columns: Callable[[Any], Columns],
    read_random: Callable[[Any], list[GroupedColumns]],
    source: Source,
    **options: Any,
) -> Model:
    given = parts["zeros"]
    law = Law(
        Counts(given["counts"], given.get("power") or 2.0),
        Counts(given["zero_counts"]) if given.get("zero_counts") else given.get("link"),
        given["is_hurdle"],
        given["models_zeros"],
    )
    predictors = {
        _NUMBERS[name]: Predictor(
            read_columns(one["columns"]) if one.get("columns") else None,
            one["estimates"],
            one.get("offset"),
            tuple(read_random(one.get("random"))),
        )
        for name, one in given["predictors"].items()
    }
    source = replace(source, zero_argument=given.get("argument", ""))
    return fit_two_parts(parts["response"], law, predictors, source=source, **options)
