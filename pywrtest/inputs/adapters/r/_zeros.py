"""Refitting the zero-inflated or hurdle model that R describes; see rwrapper/R/zeros.R."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pywrtest.inputs._model import Source
from pywrtest.inputs.adapters._same_fit import LIKELIHOOD_TOLERANCE, Conversion
from pywrtest.inputs.fitting._two_parts import Predictor, fit_two_parts, mean_at
from pywrtest.models._columns import Columns
from pywrtest.models._groups import GroupedColumns
from pywrtest.models.zeros._laws import COUNT, COUNT_THETA, ZERO, ZERO_THETA, Counts, Law

_REMEDY = (
    "Fit it again with more iterations or another optimiser; in pscl, give `reltol = 1e-14`. If "
    "the estimates of a zero part are huge, give that part fewer terms."
)
_NUMBERS = {"count": COUNT, "zero": ZERO, "theta": COUNT_THETA, "zero_theta": ZERO_THETA}


def convert_zeros(
    parts: dict[str, Any],
    read_columns: Callable[[Any], Columns],
    read_random: Callable[[Any], list[GroupedColumns]],
    source: Source,
    **options: Any,
) -> Conversion:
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
    response, fitted = parts["response"], parts.get("fitted")
    model = fit_two_parts(response, law, predictors, source=source, **options)
    if fitted is None:  # Those of glmmTMB include the random effects.
        fitted = mean_at(law, predictors, len(response))
    return Conversion(model, fitted, LIKELIHOOD_TOLERANCE, remedy=_REMEDY)
