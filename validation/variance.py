"""Size and power with a variance function, and with lagged responses as covariates."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import rivals
from designs import ERRORS, SD, index, true_mean
from study import Study, main, print_sizes

import pywrtest as wr
from pywrtest.simulation import Design

Case = dict[str, Any]  # a model, and the options that give its right variance function


def regression(form: str, n: int, p: int, errors: str, rng: Any) -> Case:
    X = rng.normal(size=(n, p))
    mean = 10 + 1.5 * index(X)
    sd, variance = {
        "constant": (1.0, None),
        "log-linear": (np.exp(0.3 * X[:, 0] - 0.2 * X[:, 1]), X[:, :2]),
        "power": ((mean / 10) ** 2, "power"),
    }[form]
    return {"model": wr.linear_model(X, mean + sd * ERRORS[errors](rng, n)), "variance": variance}


def arch_variance(X: np.ndarray, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """The last error is the first lag less its own fitted mean."""
    last = np.concatenate([[0], X[1:, 0] - fitted[:-1]])
    return theta[0] ** 2 + theta[1] ** 2 * last**2


# The mean given the last two values, the ARCH coefficient, and the lags fitted.
SERIES = {
    "AR(1), 0.5": (lambda y1, y2: 0.5 * y1, 0, 1),
    "AR(1), 0.9": (lambda y1, y2: 0.9 * y1, 0, 1),
    "AR(2), ARCH(1)": (lambda y1, y2: 0.5 * y1 + 0.2 * y2, 0.4, 2),
    "threshold AR": (lambda y1, y2: (0.6 if y1 > 0 else -0.2) * y1, 0, 1),
}


def series(name: str, n: int, rng: Any) -> Case:
    mean, arch, lags = SERIES[name]
    values, error = [0.0, 0.0], 0.0
    for shock in rng.normal(size=n + 200):
        error = shock * (1 - arch + arch * error**2) ** 0.5
        values.append(mean(values[-1], values[-2]) + error)
    y = np.array(values)
    X = np.column_stack([y[-n - lag : -lag] for lag in range(1, lags + 1)])
    options = {"variance": arch_variance, "variance_start": [0.8, 0.5]} if arch else {}
    return {"model": wr.linear_model(X, y[-n:]), **options}


def resampled(test: Any, target: str, case: Case, rng: Any, n_boot: int) -> float:
    return test(**case, target=target, rng=rng, n_boot=n_boot, n_jobs=1, progress=False).pvalue


def transformed(target: str, case: Case) -> float:
    return wr.tcvm_test(**case, target=target).pvalue


TESTS = {
    f"{name}, {target}": partial(test, target)
    for target in ("mean", "variance")
    for name, test in [("CvM", partial(resampled, wr.cvm_test)), ("TCvM", transformed)]
}
SPEC = {
    f"spec, {target}": partial(resampled, wr.spec_test, target) for target in ("mean", "variance")
}
OF_VARIANCE = {
    "CvM": partial(wr.cvm_test, target="variance"),
    "TCvM": partial(wr.tcvm_test, target="variance"),
}


def tests_of(target: str, tests: dict[str, Any]) -> dict[str, Any]:
    return {name: test for name, test in tests.items() if name.endswith(target)}


def nulls() -> list[Design]:
    return [
        Design(form, partial(regression, form, n, p, errors), n=n, p=p, errors=errors)
        for form in ("constant", "log-linear", "power")
        for n, p in [(100, 4), (400, 6)]
        for errors in ("normal", "t5", "exponential")
    ]


def autoregressions(names: list[str]) -> list[Design]:
    return [Design(name, partial(series, name, n), n=n) for name in names for n in (100, 400)]


def near_breusch_pagan(rates: pd.DataFrame) -> None:
    """Its own alternatives are those in which the variance rises along a line."""
    own = ~rates["sd"].str.startswith("sqrt")
    for test in ("CvM", "TCvM"):
        lead = rates[test] - rates["Breusch-Pagan"]
        print(f"- {test}: at most {-lead[own].min():.3f} behind on its own alternatives")
        print(f"- {test}: at least {lead[~own].min():.3f} ahead on the others")


def skewed_and_faint() -> list[Design]:
    """Where an index follows the errors, and they are skewed, it seems to explain their size."""
    return [true_mean(100, 10, errors="exponential", mean=m) for m in ("linear", "weak", "none")]


STUDIES = {
    "variance-size": Study(nulls(), TESTS, 1000, 39, print_sizes),
    "variance-size-spec": Study(
        [d for d in nulls() if d.labels["n"] == 100],
        {"spec": SPEC["spec, variance"]},
        1000,
        39,
        print_sizes,
    ),
    "variance-limits-spec": Study(
        skewed_and_faint(),
        {"spec": partial(wr.spec_test, target="variance")},
        1000,
        39,
        print_sizes,
    ),
    "variance-power": Study(
        [
            true_mean(n, p, sd=sd)
            for sd in list(SD)[4:]
            for n, p in [(100, 10), (200, 14), (400, 19)]
        ],
        {**OF_VARIANCE, "Breusch-Pagan": rivals.breusch_pagan},
        500,
        199,
        near_breusch_pagan,
    ),
    "variance-limits": Study(
        [
            *skewed_and_faint(),
            true_mean(100, 10, x="log-normal", errors="exponential"),
            true_mean(100, 30, errors="exponential"),
        ],
        OF_VARIANCE,
        1000,
        99,
        print_sizes,
    ),
    "series-size-mean": Study(
        autoregressions(list(SERIES)[:3]), tests_of("mean", TESTS), 1000, 39, print_sizes
    ),
    "series-size-variance": Study(
        autoregressions(list(SERIES)[:3]),
        tests_of("variance", TESTS),
        1000,
        39,
        print_sizes,
    ),
    "series-size-spec": Study(
        autoregressions(list(SERIES)[:3]),
        {
            "spec": lambda case, rng, n_boot: resampled(
                wr.spec_test, "mean", {"model": case["model"]}, rng, n_boot
            )
        },
        1000,
        39,
        print_sizes,
    ),
    "series-power": Study(
        autoregressions(["threshold AR"]),
        tests_of("mean", TESTS | SPEC),
        1000,
        99,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
