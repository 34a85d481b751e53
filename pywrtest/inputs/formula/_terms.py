"""The columns of a formula's terms, for the libraries that take no formula."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.tables._frames import as_pandas


class FormulaTerms:
    """A function from a table to the columns of a formula, with the knots of the first table.

    Attributes
    ----------
    names, response
        The names that the formula has for the columns of an array, and for the response.
    has_intercept
        Whether the formula has one. It is not among the columns.
    """

    def __init__(self, formula: str, X: Any, names: tuple[str, ...], response: str) -> None:
        self.formula = formula
        self.names = names
        self.response = response
        terms = split_outside_brackets(split_outside_brackets(formula, "|")[0], "~")[1]
        self._spec = model_matrix(terms, self.table(X), context={}, na_action="ignore").model_spec
        self.has_intercept = "Intercept" in self._spec.column_names

    def table(self, X: Any) -> pd.DataFrame:
        X = as_pandas(X)
        if isinstance(X, pd.DataFrame):
            if set(self.names) <= set(map(str, X.columns)):
                return X.rename(columns=str)
            return X.set_axis(list(self.names), axis=1)
        values = X.toarray() if hasattr(X, "toarray") else np.asarray(X, dtype=float)
        return pd.DataFrame(values, columns=list(self.names))

    def __call__(self, X: Any) -> pd.DataFrame:
        columns = pd.DataFrame(self._spec.get_model_matrix(self.table(X), context={}))
        return columns.drop(columns="Intercept", errors="ignore").astype(float)

    def __repr__(self) -> str:
        return f"FormulaTerms({self.formula!r})"
