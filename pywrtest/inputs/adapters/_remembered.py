"""What a fit from `suggest_model` remembers of its search, so that a later test agrees with it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pywrtest.inputs._model import Model

_ATTRIBUTE = "_pywrtest_remembered"


@dataclass(frozen=True, eq=False)
class Remembered:
    """What a library's own fit does not say.

    Attributes
    ----------
    weight_type
        What its weights were taken to mean. Its new residuals could suggest something else.
    formula, variables
        For a fit that keeps only columns, their formula and the variables behind them, in its rows.
    """

    weight_type: str | None = None
    formula: str | None = None
    variables: pd.DataFrame | None = None

    def applied_to(self, model: Model) -> Model:
        if self.variables is None:
            return model
        source = model._source
        layout, rows = np.arange(source.total), source.originally_used
        if rows is not None:
            layout = replace(source, used=rows).spread(np.arange(len(rows)))
        source = replace(source, formula=self.formula, data=self.variables.iloc[layout])
        return replace(model, _source=source)


def remembered(fit: Any) -> Remembered:
    found: Remembered = getattr(fit, "__dict__", {}).get(_ATTRIBUTE, Remembered())
    return found


def remember(fit: Any, **facts: Any) -> Any:
    """Add to what a new fit remembers, and return the fit."""
    vars(fit)[_ATTRIBUTE] = replace(remembered(fit), **facts)
    return fit
