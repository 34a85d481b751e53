"""The options that choose the weight of `cvm_test` and `tcvm_test`."""

from typing import Any

import numpy as np

from pywrtest._checks import whole_number
from pywrtest._types import Array
from pywrtest.models._adapters import columns_for
from pywrtest.models._columns import MAX_COLUMNS, read_only
from pywrtest.procedures._problem import Problem
from pywrtest.weights._weight import BasisWeight, FixedWeight, IndexWeight

Weight = FixedWeight | BasisWeight | IndexWeight


def needs_covariates(covariates: Any, dimension: Any, basis: Any, weight: Any) -> bool:
    """Check that the options agree, and say whether the weight is built from the covariates."""
    options = {"dimension": dimension, "basis": basis, "weight": weight}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"`{given[0]}` and `{given[1]}` each choose the weight; give only one.")
    supplied = weight if basis is None else basis
    needed = supplied is None or callable(supplied)
    if covariates is not None and not needed:
        raise ValueError(f"`covariates` has no effect once `{given[0]}` is given; leave it out.")
    return needed


def choose_weight(problem: Problem, dimension: Any, basis: Any, weight: Any) -> Weight:
    if weight is not None:
        values = _functions(problem, weight, "weight")
        if len(values) != 1:
            raise ValueError("`weight` must be one non-constant column; for several, use `basis`.")
        return FixedWeight(values[0] / np.abs(values).max())
    if basis is not None:
        return BasisWeight.spanning(_functions(problem, basis, "basis"), problem.target)
    if dimension is not None:
        dimension = whole_number("dimension", dimension, 1, MAX_COLUMNS)
    covariates, fit = problem.covariates.values, problem.null.observed
    return IndexWeight.estimate(covariates, fit, problem.target, dimension, problem.own_covariates)


def _functions(problem: Problem, value: Any, argument: str) -> Array:
    if callable(value):
        value = np.asarray(value(read_only(problem.covariates.values)))
    return columns_for(value, problem.null.model, argument).varying().values.T


def describe_weight(weight: Weight) -> str:
    if isinstance(weight, FixedWeight):
        return "fixed weight"
    if isinstance(weight, BasisWeight):
        return "weight in the given basis"
    return f"weight on {weight.dimension} {'index' if weight.dimension == 1 else 'indices'}"
