"""Alternatives on which `spec_test` is judged and never tuned.

Every departure is scaled to one noncentrality, so no strength was chosen by looking at a power.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from designs import index
from public_data import dataset, standardised
from scipy.special import expit

import pywrtest as wr
from pywrtest.simulation import Design

ROWS, COLUMNS = 150, 6
NONCENTRALITY = 16  # of the departure, if it were known
REAL = {
    "CASchools": ("AER", "income english expenditure lunch calworks students"),
    "quakes": ("datasets", "depth stations lat long mag depth%50"),
}

# The covariates, and the departure from a linear mean.
ALTERNATIVES: dict[str, tuple[str, Callable[[np.ndarray], Any]]] = {
    "square root": ("gamma", lambda X: np.sqrt(X[:, 0])),
    "reciprocal": ("gamma", lambda X: 1 / (0.5 + X[:, 1])),
    "growth": ("correlated", lambda X: np.exp(0.8 * X[:, 2])),
    "plateau": ("correlated", lambda X: np.minimum(X[:, 0], 0.7)),
    "V": ("gamma", lambda X: np.abs(X[:, 3] - 1.5)),
    "S-curve": ("correlated", lambda X: expit(4 * X[:, 4])),
    "two bends": ("gamma", lambda X: np.log(X[:, 0] + 0.2) - 0.2 * X[:, 1] ** 2),
    "ratio": ("gamma", lambda X: X[:, 0] / (1 + X[:, 1])),
    "minimum of three": ("correlated", lambda X: X[:, :3].min(axis=1)),
    "both above": ("correlated", lambda X: (X[:, 1] > 0) & (X[:, 4] > 0)),
    "wrong scale": ("correlated", lambda X: np.exp(0.4 * index(X))),
    "floor": ("correlated", lambda X: np.maximum(index(X), -0.5)),
    "log of income": ("CASchools", lambda X: np.log(X[:, 0] + 2.1)),
    "income by lunch": ("CASchools", lambda X: X[:, 0] * X[:, 3]),
    "hinge in depth": ("quakes", lambda X: np.maximum(X[:, 0] + 0.5, 0)),
    "square of magnitude": ("quakes", lambda X: X[:, 4] ** 2),
}


def covariates(source: str, rng: Any) -> np.ndarray:
    if source in REAL:
        X = standardised(dataset(REAL[source][0], source), REAL[source][1])
        return X[rng.choice(len(X), ROWS, replace=False)]
    if source == "gamma":
        return rng.gamma(2, size=(ROWS, COLUMNS))
    return np.sqrt(0.7) * rng.normal(size=(ROWS, COLUMNS)) + np.sqrt(0.3) * rng.normal(
        size=(ROWS, 1)
    )


def _generate(name: str, rng: Any) -> wr.Model:
    source, departure = ALTERNATIVES[name]
    X = covariates(source, rng)
    design, values = np.column_stack([np.ones(ROWS), X]), 1.0 * departure(X)
    outside = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
    outside *= np.sqrt(NONCENTRALITY) / np.linalg.norm(outside)
    return wr.linear_model(X, 1 + index(X) + outside + rng.normal(size=ROWS))


def held_out() -> list[Design]:
    return [Design(name, partial(_generate, name), n=ROWS, p=COLUMNS) for name in ALTERNATIVES]
