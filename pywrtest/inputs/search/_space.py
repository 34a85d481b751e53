"""The variables in which the default test looks for a departure."""

from typing import Any

import pandas as pd

from pywrtest.inputs._model import Model
from pywrtest.inputs._options import are_names
from pywrtest.inputs.checks._alignment import frame_of, rows_of
from pywrtest.inputs.checks._leaks import response_variables
from pywrtest.inputs.search._dummies import join_dummies
from pywrtest.inputs.search._endogenous import with_first_stage_fits
from pywrtest.inputs.search._powers import drop_powers
from pywrtest.inputs.search._variables import VariableFinder, info_from_columns, variables_behind
from pywrtest.inputs.tables._frames import as_pandas
from pywrtest.models._columns import Columns
from pywrtest.models.interface._changes import VariableInfo


def searched_variables(
    columns: Columns, model: Model, covariates: Any
) -> tuple[Columns, dict[str, VariableInfo]]:
    """Find the user's variables behind `columns`, which the option `covariates` may have chosen."""
    found, stage = _variables_behind(columns, model, covariates), model._fit.first_stage
    return with_first_stage_fits(*found, model, stage) if stage else found


def _variables_behind(
    columns: Columns, model: Model, covariates: Any
) -> tuple[Columns, dict[str, VariableInfo]]:
    source = model._source
    spellings = dict(source.spellings) if source.language == "R" else None
    has_products = any(":" in name for name in columns.terms or columns.names)
    if source.data is None and covariates is None and not has_products:
        info = info_from_columns(columns, source.language, spellings)
        return join_dummies(*drop_powers(columns, info))
    frame, rows = frame_of(model)
    table = as_pandas(covariates)
    is_named = covariates is None or isinstance(covariates, str | Columns) or are_names(covariates)
    if isinstance(table, pd.DataFrame):
        frame, rows = table, rows_of(covariates, model, "covariates")
    elif source.data is None or not is_named:
        frame = pd.DataFrame()
    finder = VariableFinder(frame, rows, response_variables(model), spellings)
    found = variables_behind(columns, finder, source.language)
    return join_dummies(*drop_powers(*found))
