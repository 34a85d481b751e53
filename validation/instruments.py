"""The size and the power of `spec_test` for models with instruments, on real covariates.

    python validation/instruments.py [size] [power] [speed] [--report]

It resumes where it stopped. The power is beside that of Sargan's test and of RESET for instruments.
"""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from corrections import switched_off
from instruments_designs import FORMS, INVALID, KINDS, OTHER_KINDS, instrumented
from scipy import stats
from scorecard_designs import Kind, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, Row, _ours, _rates, _run, _samples

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

POWER = {shape: kind(instrumented, n=300, strength=150, shape=shape) for shape in (*FORMS, INVALID)}
DIAGNOSED = 50  # samples of each departure. The diagnosis takes as long as the test.


def _two_stage(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the estimates, the residuals and the first-stage fits."""
    fits = Z @ np.linalg.lstsq(Z, X, rcond=None)[0]
    estimates = np.linalg.lstsq(fits, y, rcond=None)[0]
    return estimates, y - X @ estimates, fits


def rivals(y: np.ndarray, X: np.ndarray, Z: np.ndarray) -> dict[str, float]:
    """Return the p-values of Sargan's test, and of RESET for instruments.

    RESET adds the square and the cube of the fitted value from the instruments, as exogenous
    covariates, and tests them by Wald's statistic.
    """
    n = len(y)
    estimates, residuals, fits = _two_stage(y, X, Z)
    explained = Z @ np.linalg.lstsq(Z, residuals, rcond=None)[0]
    sargan = n * (explained @ explained) / (residuals @ residuals)
    powers = stats.zscore(fits @ estimates)[:, None] ** [2, 3]
    estimates, residuals, fits = _two_stage(y, np.hstack([X, powers]), np.hstack([Z, powers]))
    df = n - fits.shape[1]
    covariance = np.linalg.pinv(fits.T @ fits)[-2:, -2:] * (residuals @ residuals / df)
    wald = estimates[-2:] @ np.linalg.pinv(covariance) @ estimates[-2:]
    return {
        "Sargan": float(stats.chi2.sf(sargan, Z.shape[1] - X.shape[1])),
        "RESET": float(stats.f.sf(wald / 2, 2, df)),
    }


def _letter(name: str) -> str:
    """statsmodels calls the three covariates x1 to x3, and the endogenous variable x4."""
    return "z" if name.startswith("instrument") else "d" if name == "x4" else "x"


def _with_rivals(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    """A finding is right if it has the same kinds of variable as the departure."""
    wanted = "z" if name == INVALID else "".join(w for w in name.split() if len(w) == 1)
    for number, sample in _samples(one, name, rate, numbers):
        with nullcontext() if number < DIAGNOSED else switched_off("none"):
            result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
        row = {"pvalue": result.pvalue}
        if number < DIAGNOSED:
            named = "".join(sorted(map(_letter, result.components.variables[0])))
            row["right"] = float(named == wanted.replace("w", "x"))
        fit = sample["model"].model
        yield {"replication": number, **row, **rivals(fit.endog, fit.exog, fit.instrument)}


def size(simulate: bool) -> pd.DataFrame:
    with switched_off("none"):  # That skips the diagnosis, which takes as long as the test.
        return _rates(_run("size", KINDS | OTHER_KINDS, _ours, simulate, "instruments"))


def power(simulate: bool) -> pd.DataFrame:
    """The test "either" rejects if one of the two rivals does at half the level."""
    with (
        patch("pywrtest.adaptive.diagnosis._report.suggest_change", return_value=None),
        patch("pywrtest.adaptive.diagnosis._report.pictures", return_value={"_departure": None}),
    ):
        rows = _run("power", POWER, _with_rivals, simulate, "instruments")
    rows["either"] = 2 * rows[["Sargan", "RESET"]].min(axis=1)
    table = _rates(rows).join(
        (rows[["Sargan", "RESET", "either"]] <= LEVEL).groupby(rows.design).mean()
    )
    table["right variables"] = rows[rows.pvalue <= LEVEL].groupby("design").right.mean()
    return table


def speed(simulate: bool) -> pd.DataFrame:
    """Time true models of 1,000 rows and 10 columns, with an instrument and without."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 9))).add_prefix("x")
    terms, (z, v, e) = " + ".join(data.columns), rng.normal(size=(3, 1000))
    data = data.assign(z=z, d=z + v, y=data.sum(axis=1) + z + 1.5 * v + e)
    formulas = {"least squares": f"y ~ {terms} + d", "instruments": f"y ~ {terms} + [d ~ z]"}

    def seconds(formula: str) -> float:
        start = time.process_time()
        wr.spec_test(formula, data, rng=1, n_jobs=1, progress=False)
        return time.process_time() - start

    times = {name: min(seconds(one) for _ in range(5)) for name, one in formulas.items()}
    return pd.Series(times, name="seconds").rename_axis("model").to_frame()


def main() -> None:
    studies = {"size": size, "power": power, "speed": speed}
    run_from_command_line(
        "instruments",
        __doc__,
        studies,
        influence_unchecked,
        impact_unmeasured,
        independence_unchecked,
    )


if __name__ == "__main__":
    main()
