"""Code that the three comparison tests share.

Each of their statistics is a sum over all pairs of rows, which limits the number of rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pywrtest._ordering import standardise
from pywrtest._types import Array
from pywrtest.inputs._model import Model
from pywrtest.inputs._validation import build_residual_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models.least_squares._target import ResidualProblem
from pywrtest.resampling._bootstrap import Bootstrap
from pywrtest.resampling._residuals import resampled_errors, wild_errors
from pywrtest.results._result import Result

MAX_ROWS = {"zheng_test": 10_000, "pcvm_test": 2_000, "dcov_test": 10_000}

_MIN_BATCH = 250  # at least this many draws share each pass over the n x n matrix


def build_problem_within_limit(model: Model, request: Request) -> ResidualProblem:
    """Build the problem, after checking that the rows are few enough for an n x n matrix."""
    test = request.test
    if model.nobs > MAX_ROWS[test]:
        growth = "cube" if test == "pcvm_test" else "square"
        raise ValueError(
            f"`{test}` takes at most {MAX_ROWS[test]:,} rows, because its cost grows as the "
            f"{growth} of their number; this model has "
            f"{model.nobs:,}. Use `spec_test`, which scales to millions."
        )
    return build_residual_problem(model, request)


def calibrate(
    problem: ResidualProblem,
    statistics: Callable[[Array], Array],
    resampling: Bootstrap,
    *,
    wild: bool,
    **fields: Any,
) -> Result:
    """Calibrate a statistic by the wild or the residual bootstrap, and return the result.

    `statistics` takes a batch of residuals, one fit in each row, and returns the statistic of each.
    The residuals are standardised, and then multiplied by one constant that restores the units of
    the response. `fields` are passed on to the `Result`.
    """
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
    """Return the columns centred, and scaled to standard deviation one (divisor n - 1)."""
    n = len(covariates)
    return np.ascontiguousarray(standardise(covariates.T).T) * np.sqrt((n - 1) / n)


def quadratic_forms(matrix: Array, vectors: Array) -> Array:
    """Return v' A v for the matrix A and each row v of `vectors`."""
    return np.einsum("bi,bi->b", vectors @ matrix, vectors)
