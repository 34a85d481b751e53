"""Reading the option `quantile`, and the response of the formula beside it."""

from numbers import Real
from typing import Any

from pywrtest._types import Indices
from pywrtest.inputs.fitting._formula import parse_response, response_values
from pywrtest.inputs.formula._responses import Response
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.formula._surv import is_survival
from pywrtest.models._groups import Groups
from pywrtest.models.robust._quantile import Quantile


def read_quantile(value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"`quantile` must be one number between 0 and 1, such as 0.5 for the median; got "
            f"{value!r}. Test several quantiles one at a time."
        )
    return float(value)


def quantile_response(
    quantile: Any, left: str, scope: FormulaScope, family: Any, link: Any
) -> Response:
    """Evaluate the left side of the formula."""
    quantile = read_quantile(quantile)
    if family is not None or link is not None:
        raise ValueError(
            "A quantile regression has no `family` or `link`. Leave out those or `quantile`."
        )
    if is_survival(left, None):
        raise ValueError(
            "A quantile of a censored response cannot be tested. Leave `quantile` out, and give a "
            '`family` such as "lognormal", in which every quantile has the same form.'
        )
    side = parse_response(left, scope, None)

    def likelihood(rows: Indices, strata: tuple[Groups, ...]) -> Quantile:
        if strata:
            raise ValueError("A quantile regression has no strata(). Add them as a factor.")
        return Quantile(response_values(side, rows, f"{left} ~ ...", None)[0], quantile)

    return Response(side.names_used(), side.variables_and_offsets, likelihood)
