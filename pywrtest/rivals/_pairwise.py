"""What the three rivals share: each sums over pairs of rows, which limits their number."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs._validation import build_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models._problem import Problem
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.resampling._rows import resampled_errors, wild_errors
from pywrtest.results._result import Result

MAX_ROWS = {"zheng_test": 10_000, "pcvm_test": 2_000, "dcov_test": 10_000}

_MIN_BATCH = 250  # draws that share one pass over the n x n matrix


def build_problem_within_limit(model: Model, request: Request) -> Problem:
    """Refuse too many rows before anything of size n x n exists."""
    test = request.test
    if model.nobs > MAX_ROWS[test]:
        raise ValueError(
            f"`{test}` takes at most {MAX_ROWS[test]:,} rows, because its cost grows as the "
            f"{'cube' if test == 'pcvm_test' else 'square'} of their number; this model has "
            f"{model.nobs:,}. Use `spec_test`, which scales to millions."
        )
    return build_problem(model, request)


def calibrate(
    problem: Problem,
    statistics: Callable[[Array], Array],
    resampling: Bootstrap,
    *,
    wild: bool,
    **fields: Any,
) -> Result:
    """Bootstrap a statistic of residuals that are in the units of the response."""
    null = problem.null
    draw = wild_errors(null) if wild else resampled_errors(null.residuals, smooth=False)
    unit = np.mean(null.sd**-2) ** -0.5

    def replicate(generator: np.random.Generator, size: int, first: int) -> tuple[Array, None]:
        return statistics(null.refit(draw(generator, size)).residuals * unit)[:, None], None

    observed = statistics(null.residuals[None] * unit).item()
    return Result(
        variant="wild bootstrap" if wild else "residual bootstrap",
        **resampling.run(replicate, null.n, _MIN_BATCH).calibrate(observed),
        **problem.describe(independent_errors=not wild),
        **fields,
    )


def unit_scale(covariates: Array) -> Array:
    """Centred columns with standard deviation one (divisor n - 1)."""
    n = len(covariates)
    return np.ascontiguousarray(standardise(covariates.T).T) * np.sqrt((n - 1) / n)


def quadratic_forms(matrix: Array, vectors: Array) -> Array:
    """v' A v for each row v."""
    return np.einsum("bi,bi->b", vectors @ matrix, vectors)
