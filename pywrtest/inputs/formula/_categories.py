"""Reading the left side of a formula for an ordinal or a multinomial model."""

from typing import Any

import pandas as pd

from pywrtest._types import Indices
from pywrtest.inputs.formula._design import FormulaSide
from pywrtest.inputs.formula._responses import Response
from pywrtest.inputs.formula._scope import FormulaScope
from pywrtest.inputs.tables._categories import CATEGORY_FAMILIES, categories_likelihood
from pywrtest.models._groups import Groups
from pywrtest.models.interface._likelihood import Likelihood


def has_categories(left: str, family: Any) -> bool:
    return isinstance(family, str) and family.lower() in CATEGORY_FAMILIES


def category_response(left: str, scope: FormulaScope, family: Any, link: Any) -> Response:
    """Evaluate the response, which is one column of labels or of numbers."""
    variables = FormulaSide.parse(left, scope, intercept=False).variables
    values = variables[0].values if len(variables) == 1 else {}
    if isinstance(values, dict) and list(values) != [None]:
        raise ValueError(
            f"The response {left} must be one column, which holds each row's category. For a table "
            'of counts, give each cell a row, with `weights` and `weight_type="frequency"`.'
        )
    column = pd.Series(values[None]) if isinstance(values, dict) else values

    def likelihood(rows: Indices, strata: tuple[Groups, ...]) -> Likelihood:
        if strata:
            raise ValueError(
                "This model cannot have strata(). Add the variable as a factor or, for thresholds "
                "of its own in an ordinal model, write nominal(C(g))."
            )
        return categories_likelihood(column.iloc[rows], family.lower(), link, left)

    return Response(set(variables[0].names_used), list(variables), likelihood)
