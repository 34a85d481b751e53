"""Two forms of the weight, for a mean exp(b'x) that is not in the span of its Jacobian.

Equation (6.5) of the paper adds the part of the fitted mean outside that span to the estimated
departure. `cvm_test` leaves it out. Both forms estimate their coefficients again in each draw.
"""

from functools import partial
from typing import Any

import numpy as np
from designs import index
from study import Study, main

import pywrtest as wr
from pywrtest._linalg import project_out
from pywrtest.inputs._door import pose
from pywrtest.inputs._request import Request
from pywrtest.models._problem import WeightChoice
from pywrtest.paper._process import cramer_von_mises, residual_process
from pywrtest.paper._weight import choose_weight
from pywrtest.resampling._bootstrap import bootstrap_pvalue
from pywrtest.resampling._rows import resampled_errors
from pywrtest.simulation import Design

DEPARTURES = {
    "none": lambda t: 0,
    "square": lambda t: 0.25 * (t**2 - 1),
    "cube": lambda t: 0.15 * (t**3 - 3 * t),
    "cosine": lambda t: 0.75 * np.cos(0.6 * np.pi * t),
    "constant": lambda t: 0.5,
}


def generate(name: str, rng: Any) -> wr.Model:
    X = rng.normal(size=(100, 4))
    y = np.exp(0.6 * index(X)) + DEPARTURES[name](index(X)) + rng.normal(size=100)
    return wr.nonlinear_model(lambda X, b: np.exp(X @ b), X, y, start=np.full(4, 0.3))


def pvalue(with_mean: bool, model: wr.Model, rng: Any, n_boot: int) -> float:
    problem = pose(model, Request("cvm_test", "mean", None, None, None, False, False))
    null, weight = problem.null, choose_weight(problem, WeightChoice())
    outside = project_out(null.fitted / null.sd, null.basis) * with_mean

    def statistics(fits: Any) -> np.ndarray:
        weights = weight(fits, fits.residuals) + outside - outside.mean()
        return cramer_von_mises(*residual_process(fits.residuals, weights, null.tie_tolerance))

    draws = statistics(null.refit(resampled_errors(null.residuals, smooth=True)(rng, n_boot)))
    return float(bootstrap_pvalue(statistics(null.observed).item(), draws))


STUDIES = {
    "weight-form": Study(
        [Design(name, partial(generate, name), n=100, p=4) for name in DEPARTURES],
        {"departure alone": partial(pvalue, False), "equation (6.5)": partial(pvalue, True)},
        300,
        99,
    )
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
