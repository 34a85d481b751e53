"""The designs of the size and power studies, beyond the paper's own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pywrtest as wr
from pywrtest.simulation import Design

Draw = Callable[[np.random.Generator, Any], np.ndarray]

# Errors and covariates have mean zero and variance one.
ERRORS: dict[str, Draw] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "t5": lambda rng, n: rng.standard_t(5, n) / np.sqrt(5 / 3),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "two humps": lambda rng, n: (rng.choice([-1, 1], n) + 0.5 * rng.normal(size=n)) / np.sqrt(1.25),
}
COVARIATES: dict[str, Draw] = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape) * np.sqrt(3),
    "log-normal": lambda rng, shape: (
        (rng.lognormal(size=shape) - np.e**0.5) / np.sqrt(np.e**2 - np.e)
    ),
    "binary": lambda rng, shape: (rng.binomial(1, 0.3, shape) - 0.3) / np.sqrt(0.21),
}


def index(X: np.ndarray) -> np.ndarray:
    """beta'x, with the paper's beta = (1, ..., 1) / sqrt(p)."""
    return X.sum(axis=1) / np.sqrt(X.shape[1])


SD: dict[str, Callable[[np.ndarray], Any]] = {
    "1": lambda X: 1.0,
    "exp(0.4 b'x)": lambda X: np.exp(0.4 * index(X)),
    "sqrt(0.5 + 0.5 (b'x)^2)": lambda X: np.sqrt(0.5 + 0.5 * index(X) ** 2),
    "exp(0.5 x1)": lambda X: np.exp(0.5 * X[:, 0]),
    "exp(0.25 b'x)": lambda X: np.exp(0.25 * index(X)),
    "sqrt(1 + 0.5 (b'x)^2)": lambda X: np.sqrt(1 + 0.5 * index(X) ** 2),
    "exp(0.25 x1)": lambda X: np.exp(0.25 * X[:, 0]),
    "sqrt(1 + x1^2)": lambda X: np.sqrt(1 + X[:, 0] ** 2),
    "exp(0.18 (x1 - x2))": lambda X: np.exp(0.18 * (X[:, 0] - X[:, 1])),
    "1 + 0.6 (x1 > 0)": lambda X: 1 + 0.6 * (X[:, 0] > 0),
}

# Departures from b'x, for models with an intercept. The prior of `spec_test` was tuned on
# these, with other seeds. Each is (covariates, departure).
DEPARTURES: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "interaction": ("normal", lambda X: 0.35 * X[:, 0] * X[:, 1]),
    "kink": ("normal", lambda X: 1.0 * np.maximum(X[:, 0], 0)),
    "step": ("uniform", lambda X: 1.3 * (X[:, 0] > 0.3)),
    "bump": ("uniform", lambda X: 1.2 * np.exp(-(((X[:, 0] - 0.5) / 0.4) ** 2))),
    "sine": ("uniform", lambda X: 0.5 * np.sin(3 * X[:, 0])),
    "Friedman": ("uniform", lambda X: 0.2 * friedman(X / np.sqrt(12) + 0.5)),
    "slope by group": ("group", lambda X: 0.7 * X[:, 0] * X[:, 1]),
    "logarithm": ("log-normal", lambda X: 0.5 * np.log(X[:, 0] + 0.77)),
    "saturation": ("normal", lambda X: 0.7 * np.tanh(2 * index(X))),
    "hidden square": ("normal", lambda X: 0.12 * (X[:, 0] - X[:, 1]) ** 2),
    "maximum": ("normal", lambda X: 0.7 * np.maximum(X[:, 0], X[:, 1])),
    "three-way": ("normal", lambda X: 0.45 * X[:, 0] * X[:, 1] * X[:, 2]),
}


def friedman(U: np.ndarray) -> np.ndarray:
    curved = 10 * np.sin(np.pi * U[:, 0] * U[:, 1]) + 20 * (U[:, 2] - 0.5) ** 2
    return curved + 10 * U[:, 3] + 5 * U[:, 4]


def exponential_mean(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return beta[0] * np.exp(X @ beta[1:])


def _true_mean(n: int, p: int, x: str, errors: str, sd: str, mean: str, rng: Any) -> wr.Model:
    X = COVARIATES[x](rng, (n, p))
    noise = SD[sd](X) * ERRORS[errors](rng, n)
    if mean == "nonlinear":
        beta = np.r_[2, np.full(p, 0.5 / np.sqrt(p))]
        return wr.nonlinear_model(
            exponential_mean, X, exponential_mean(X, beta) + noise, start=beta
        )
    signal = {"none": 0, "weak": 0.3}.get(mean, 1)
    return wr.linear_model(X, signal * index(X) + noise, intercept=mean != "no intercept")


def true_mean(
    n: int,
    p: int,
    *,
    x: str = "normal",
    errors: str = "normal",
    sd: str = "1",
    mean: str = "linear",
) -> Design:
    """A right mean: "linear", "no intercept", "weak" (0.3 b'x), "none" or "nonlinear"."""
    generate = partial(_true_mean, n, p, x, errors, sd, mean)
    return Design(mean, generate, n=n, p=p, x=x, errors=errors, sd=sd)


def _wrong_mean(name: str, n: int, p: int, sd: str, rng: Any) -> wr.Model:
    x, departure = DEPARTURES[name]
    X = COVARIATES["normal" if x == "group" else x](rng, (n, p))
    if x == "group":
        X[:, 1] = X[:, 1] > 0
    return wr.linear_model(X, 1 + index(X) + departure(X) + SD[sd](X) * rng.normal(size=n))


def wrong_mean(name: str, n: int, p: int, sd: str = "1") -> Design:
    labels = {} if sd == "1" else {"sd": sd}
    return Design(name, partial(_wrong_mean, name, n, p, sd), n=n, p=p, **labels)


SHAPES = [(30, 3), (100, 10), (100, 30), (600, 22)]


def homoscedastic_nulls() -> list[Design]:
    errors = ("normal", "t3", "exponential")
    return [
        *(true_mean(n, p, errors=e) for n, p in SHAPES for e in errors),
        *(true_mean(100, 10, x=x, errors=e) for x in ("log-normal", "binary") for e in errors),
        *(true_mean(n, p, mean="none") for n, p in SHAPES),
        true_mean(100, 10, mean="none", errors="exponential"),
        true_mean(100, 10, mean="no intercept"),
        *(true_mean(100, 3, mean="nonlinear", errors=e) for e in errors),
    ]


def heteroscedastic_nulls() -> list[Design]:
    sds = list(SD)[1:4]
    return [
        *(true_mean(n, p, sd=sd) for sd in sds for n, p in SHAPES),
        *(true_mean(100, 10, sd=sd, errors="exponential") for sd in sds),
        *(true_mean(100, 10, sd=sd, x="log-normal") for sd in sds),
        *(
            true_mean(n, 10, sd=sd, x="log-normal", errors="exponential")
            for sd in sds
            for n in (100, 400)
        ),
        true_mean(100, 10, sd=sds[0], mean="none"),
        true_mean(100, 10, sd=sds[0], mean="no intercept"),
        true_mean(100, 3, sd=sds[0], mean="nonlinear"),
    ]
