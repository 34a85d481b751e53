"""Refitting by scikit-learn, in a pipeline whose first step makes the terms from the user's X."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix

from pywrtest.inputs.adapters._sklearn import read_data, steps_of, terms_of
from pywrtest.inputs.checks._leaks import names_in_code
from pywrtest.inputs.formula._syntax import split_outside_brackets
from pywrtest.inputs.formula._terms import FormulaTerms
from pywrtest.inputs.formula._writing import quote_name
from pywrtest.inputs.refits._mended import CannotRefit, Mended


def refit_sklearn(fit: Any, mended: Mended) -> Any:
    """Fit copies of the estimator and its scalers to the terms, with the same weights."""
    steps = steps_of(fit)
    earlier = terms_of(steps)
    *scalers, estimator = import_module("sklearn").clone(steps[1:] if earlier else steps)
    table, X, y = read_data(mended.given["data"], getattr(steps[0], "feature_names_in_", None))
    first = mended.first
    names = earlier.names if earlier else first._fit.names[int(estimator.fit_intercept) :]
    response = earlier.response if earlier else first._source.response_name or "y"
    if _names_others(mended.formula, names, table):
        X = table
    terms = FormulaTerms(mended.formula, X, names, response)
    estimator.set_params(**_options(estimator, mended.link), fit_intercept=terms.has_intercept)
    making = import_module("sklearn.preprocessing").FunctionTransformer(terms)
    pipeline = import_module("sklearn.pipeline").make_pipeline(making, *scalers, estimator)
    weights = mended.given["weights"]
    weights = table[weights] if isinstance(weights, str) else weights
    options = {} if weights is None else {f"{pipeline.steps[-1][0]}__sample_weight": weights}
    return pipeline.fit(X, _on_scale(np.ravel(y), mended.formula, response), **options)


def _names_others(formula: str, names: tuple[str, ...], table: Any) -> bool:
    """Say whether the formula needs a column of the user's table that the first fit left out."""
    return bool(names_in_code(formula) & (set(getattr(table, "columns", ())) - set(names)))


def _options(estimator: Any, link: str) -> dict[str, Any]:
    name, old = type(estimator).__name__, estimator.get_params()
    options: dict[str, Any] = {}
    if link:
        if "link" not in old or link not in ("identity", "log"):
            raise CannotRefit(f"scikit-learn's {name} has no {link} link")
        options["link"] = link
    if "max_iter" in old:  # The default solver stops far from the optimum if columns are alike.
        options |= {"max_iter": max(old["max_iter"] or 0, 1000), "tol": min(old["tol"], 1e-8)}
    if old.get("solver") == "lbfgs":
        options["solver"] = "newton-cholesky"
    return options


def _on_scale(y: Any, formula: str, response: str) -> Any:
    """Return the response as the left side of the formula has it."""
    left = split_outside_brackets(formula, "~")[0]
    if left == quote_name(response, "Python"):
        return y
    return np.ravel(model_matrix(f"0 + {left}", pd.DataFrame({response: y}), context={}))
