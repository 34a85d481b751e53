"""Which of a model's terms must be searched as variables in their own right.

The test functions of x are slow curves, so they cannot follow sin(2 * pi * x / 12) or x % 7. Such a
term is searched beside x, just as it would be if the user had made it a column of the data.
"""

import math
import re
from itertools import combinations_with_replacement

import numpy as np

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.inputs.formula._syntax import split_outside_brackets

# The highest degrees that are recognised, in one variable and in several.
_MAX_DEGREE, _MAX_JOINT_DEGREE = 6, 3
# The share of its variance that a polynomial may leave unexplained, if the data are in 32 bits.
_ROUNDING = 1e-9
# A spline basis explains all the variance of its variable, and a basis of cycles nearly none.
_MIN_SHARE_FOR_BASIS = 0.5


def is_polynomial(term: Array, variables: Array) -> bool:
    """Return whether a term is a polynomial in some variables, which are the rows of a matrix.

    Powers and products are left to their variables, so that x + I(x**2) is searched as poly(x, 2).
    """
    degree = _MAX_JOINT_DEGREE
    if len(variables) == 1:
        # Enough powers would reproduce any function of a few values, even an indicator of one.
        degree = min(max(len(np.unique(variables)) - 2, 2), _MAX_DEGREE)
        if np.all((term == term.min()) | (term == term.max())):
            degree = 1
    if math.comb(len(variables) + degree, degree) > len(term) / 2:
        return False
    factors = [np.ones(len(term)), *_standardised(variables)]
    products = [math.prod(some) for some in combinations_with_replacement(factors, degree)]
    return _unexplained_share(term, np.array(products)) < _ROUNDING


def is_basis_for(term: Array, variables: Array) -> bool:
    """Return whether the rows of `term` are a basis for curves in the variables, as splines are."""
    basis = np.vstack([np.ones(term.shape[1]), _standardised(term)])
    return all(_unexplained_share(x, basis) < _MIN_SHARE_FOR_BASIS for x in variables)


def spline_argument(code: str) -> str | None:
    """Return the expression to which a Python formula applies a spline or a polynomial."""
    call = re.fullmatch(r"(?s)(?:bs|cr|cc|cs|poly)\((.*)\)", code)
    return split_outside_brackets(call[1], ",")[0] if call else None


def _standardised(values: Array) -> Array:
    """Standardise along the last axis, even in units whose squares would overflow."""
    largest = np.abs(values).max(axis=-1, keepdims=True)
    return standardise(values / np.where(largest > 0, largest, 1))


def _unexplained_share(values: Array, predictors: Array) -> float:
    rest = project_out(_standardised(values), factorize(predictors.T).q)
    return float(squared_norms(rest)) / len(values)
