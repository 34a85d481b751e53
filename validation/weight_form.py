"""Two forms of the weight, for a mean exp(b'x) that is not in the span of its Jacobian.

Equation (6.5) of the paper adds the part of the fitted mean outside that span to the estimated
departure. `cvm_test` leaves it out, unless `as_printed` asks for it.
"""

from functools import partial
from typing import Any

import numpy as np
from designs import index
from study import Study, main

import pywrtest as wr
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


STUDIES = {
    "weight-form": Study(
        [Design(name, partial(generate, name), n=100, p=4) for name in DEPARTURES],
        {"departure alone": "cvm", "equation (6.5)": partial(wr.cvm_test, as_printed="weight")},
        500,
        99,
    )
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
