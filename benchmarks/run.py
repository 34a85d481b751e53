"""Time each test beside its yardstick, in one run, and record peak memory.

Times are medians of elapsed seconds and include the fit of the model. Memory is the peak that
NumPy allocates, as tracemalloc sees it in a separate call. Run it on an idle machine.
"""

import argparse
import platform
import subprocess
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm
from scipy.optimize import least_squares
from scipy.signal import lfilter
from sklearn.linear_model import LassoCV

import pywrtest as wr
from pywrtest.simulation import paper_design, run_study

HERE = Path(__file__).resolve().parent
BASEBALL = HERE.parents[1] / "shared" / "data" / "baseball.csv"

Row = tuple[str, ...]  # case, ours, yardstick, its figure, ratio, memory


def seconds(call: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def peak_bytes(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def in_r(*arguments: Any) -> float:
    command = ["Rscript", str(HERE / "baseline.R"), *map(str, arguments)]
    return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def sample(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, p))
    return X, X.sum(axis=1) / np.sqrt(p) + rng.normal(size=n)


def fit_and(test: Any, X: np.ndarray, y: np.ndarray, **options: Any) -> Callable[[], Any]:
    return lambda: test(wr.linear_model(X, y), **options)


def compare(case: str, call: Any, repeats: int, yardstick: str, theirs: float) -> Row:
    memory = peak_bytes(call)
    ours = seconds(call, repeats)
    ratio = f"{theirs / ours:.3g}× faster" if theirs >= ours else f"{ours / theirs:.3g}× its time"
    return case, f"{ours:.3g} s", yardstick, f"{theirs:.3g} s", ratio, f"{memory / 1e6:,.0f} MB"


def beside_r() -> Iterator[Row]:
    for n, p, repeats in [(600, 22, 101), (10_000, 50, 9)]:
        X, y = sample(n, p)
        theirs = in_r("cvm", n, p, 500, repeats // 3)
        yield compare(
            f"`cvm_test`, B = 500, ({n:,}, {p})",
            fit_and(wr.cvm_test, X, y, n_boot=500),
            repeats,
            "plain R",
            theirs,
        )
        if n == 600:
            yield compare(
                "`spec_test`, (600, 22)", fit_and(wr.spec_test, X, y), 51, "the same", theirs
            )
    for n, repeats in [(200, 11), (2000, 1)]:
        theirs = in_r("dcov", n, 10, 999, repeats)
        yield compare(
            f"`dcov_test`, ({n:,}, 10)",
            fit_and(wr.dcov_test, *sample(n, 10)),
            repeats,
            "`energy::dcov.test`",
            theirs,
        )


def million_rows() -> Iterator[Row]:
    """X takes 400 MB."""
    small, (X, y) = sample(10**5, 50), sample(10**6, 50)
    theirs = seconds(lambda: np.linalg.lstsq(X, y, rcond=None), 3)
    for test, options in [(wr.spec_test, {}), (wr.tcvm_test, {}), (wr.cvm_test, {"n_boot": 199})]:
        name = f"`{test.__name__}`, {'B = 199, ' * bool(options)}"
        call = fit_and(test, X, y, **options)
        yield (row := compare(f"{name}(10⁶, 50)", call, 3, "`np.linalg.lstsq`", theirs))
        whole, call = float(row[1].removesuffix(" s")), fit_and(test, *small, **options)
        yield compare(f"{name}(10⁵, 50)", call, 5, "ten times the rows", whole)


def rows_or_blocks() -> Iterator[Row]:
    """The draws are of blocks from 3,001 rows, and the test functions are learnt on 10,000."""
    theirs = seconds(fit_and(wr.spec_test, *sample(10_001, 20)), 11)
    X, y = sample(9999, 20)
    skewed = X.sum(axis=1) / np.sqrt(20) + np.random.default_rng(2).exponential(size=9999)
    for case, data in [
        ("(9,999, 20)", (X, y)),
        ("skewed errors, (9,999, 20)", (X, skewed)),
        ("(3,000, 20)", sample(3000, 20)),
    ]:
        call = fit_and(wr.spec_test, *data)
        yield compare(f"`spec_test`, {case}", call, 11, "10,001 rows", theirs)


def panel() -> Iterator[Row]:
    """A million rows of 100,000 firms, each seen in about half of 20 years."""
    X, y = sample(10**6, 10)
    cells = np.sort(np.random.default_rng(2).choice(2 * 10**6, 10**6, replace=False))
    data = pd.DataFrame(X).add_prefix("x").assign(y=y, firm=cells // 20, year=cells % 20)
    formula = f"y ~ {' + '.join(data.columns[:10])} | firm + year"
    theirs = seconds(lambda: pyfixest.feols(formula, data, vcov={"CRV1": "firm"}), 3)
    call = partial(wr.spec_test, formula, data, cluster="firm")
    yield compare(
        "`spec_test`, two effects, clusters, (10⁶, 10)", call, 3, "pyfixest's fit", theirs
    )


def logistic() -> Iterator[Row]:
    def test(X: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
        return lambda: wr.spec_test(wr.generalized_linear_model(X, y > 0, family="binomial"))

    X, y = sample(1000, 10)
    theirs = seconds(fit_and(wr.spec_test, X, y), 21)
    yield compare("`spec_test`, logistic, (1,000, 10)", test(X, y), 21, "least squares", theirs)
    X, y = sample(10**6, 20)
    theirs = seconds(lambda: sm.GLM(y > 0, sm.add_constant(X), sm.families.Binomial()).fit(), 1)
    yield compare(
        "`spec_test`, logistic, (10⁶, 20)", test(X, y), 3, "statsmodels' `GLM` fit", theirs
    )


def survival_data(n: int, p: int) -> tuple[str, pd.DataFrame]:
    """Return a formula and its data, of which about 30% are censored."""
    X, rng = sample(n, p)[0], np.random.default_rng(2)
    life = rng.exponential(size=n) * np.exp(-X.sum(axis=1) / np.sqrt(p))
    limit = rng.uniform(0, 4, n)
    data = pd.DataFrame(X).add_prefix("x").assign(time=np.minimum(life, limit), event=life < limit)
    return f"Surv(time, event) ~ {' + '.join(data.columns[:p])}", data


def zeros() -> Iterator[Row]:
    from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson

    X, rng = sample(1000, 10)[0], np.random.default_rng(2)
    index, design = X.sum(axis=1) / np.sqrt(10), np.column_stack([np.ones(len(X)), X])
    theirs = seconds(fit_and(wr.spec_test, *sample(1000, 10)), 21)
    for kind, theta in [(ZeroInflatedPoisson, 1e9), (ZeroInflatedNegativeBinomialP, 3)]:
        means = np.exp(1 + index / 2) * rng.gamma(theta, 1 / theta, len(X))
        y = rng.poisson(means) * (rng.logistic(size=len(X)) > index / 2 - 1)
        call = partial(wr.spec_test, kind(y, design, design).fit(maxiter=1000, disp=False), rng=1)
        yield compare(
            f"`spec_test`, {kind.__name__}, (1,000, 10)", call, 21, "least squares", theirs
        )


def survival() -> Iterator[Row]:
    formula, data = survival_data(1000, 10)
    theirs = seconds(fit_and(wr.spec_test, *sample(1000, 10)), 21)
    for name, family in [("Cox", None), ("Weibull", "weibull")]:
        call = partial(wr.spec_test, formula, data, family=family, rng=1)
        yield compare(f"`spec_test`, {name}, (1,000, 10)", call, 21, "least squares", theirs)
    theirs = in_r("coxph", 10**6, 10, 0, 1)
    call = partial(wr.spec_test, *survival_data(10**6, 10), rng=1)
    yield compare("`spec_test`, Cox, (10⁶, 10)", call, 3, "R's `coxph` fit", theirs)


def sparse_models() -> Iterator[Row]:
    """Five unit coefficients among columns whose neighbours have the correlation 0.6."""
    for n, p, repeats in [(200, 400, 5), (100, 1000, 5), (800, 500, 5), (500, 20_000, 1)]:
        rng = np.random.default_rng(1)
        X = lfilter([0.8], [1, -0.6], rng.normal(size=(n, p)))
        y = X[:, :5].sum(axis=1) + rng.normal(size=n)
        theirs = seconds(partial(LassoCV(cv=5).fit, X, y), min(repeats, 3))
        call = partial(lambda X, y: wr.spec_test(wr.lasso_model(X, y)), X, y)
        yield compare(
            f"`lasso_model` and `spec_test`, ({n}, {p:,})",
            call,
            repeats,
            "five-fold `LassoCV`",
            theirs,
        )


def more_draws() -> Iterator[Row]:
    X, y = sample(2000, 10)
    for test in (wr.spec_test, wr.cvm_test):
        few, many = (peak_bytes(fit_and(test, X, y, n_boot=b)) / 1e6 for b in (999, 19_999))
        yield (
            f"`{test.__name__}`, B = 19,999, (2,000, 10)",
            "",
            "B = 999",
            f"{few:.0f} MB",
            "",
            f"{many:.0f} MB",
        )


def quadratic(X: np.ndarray, beta: np.ndarray) -> np.ndarray:
    index = X @ beta[1:-1]
    return beta[0] + index + beta[-1] * index**2


def pvalue_by_scipy(
    X: np.ndarray, y: np.ndarray, model: wr.Model, draws: int
) -> tuple[float, float]:
    """The p-value from a loop of SciPy refits, and the time spent in those refits alone."""
    rng, spent, statistics = np.random.default_rng(1), 0.0, []
    for response in [y, *(model.fitted + noise for noise in smooth_errors(model, rng, draws))]:
        start = time.perf_counter()
        params = least_squares(partial(misfit, X, response), model.params).x
        spent += time.perf_counter() - start
        refit = wr.nonlinear_model(quadratic, X, response, start=params)
        statistics.append(wr.cvm_test(refit, n_boot=19, n_jobs=1).statistic)
    return float(np.mean(np.array(statistics) >= statistics[0])), spent


def misfit(X: np.ndarray, y: np.ndarray, beta: np.ndarray) -> np.ndarray:
    return quadratic(X, beta) - y


def smooth_errors(model: wr.Model, rng: Any, draws: int) -> np.ndarray:
    shape, residuals = (draws, model.nobs), model.residuals
    return (
        rng.choice(residuals, shape) + 0.2 * residuals.std() * rng.normal(size=shape)
    ) / np.hypot(1, 0.2)


def nonlinear() -> Iterator[Row]:
    if not BASEBALL.exists():
        yield "`cvm_test`, nonlinear", f"not run: no {BASEBALL.name}", "", "", "", ""
        return
    data = np.loadtxt(BASEBALL, delimiter=",", skiprows=1)
    data = (data - data.mean(axis=0)) / data.std(axis=0, ddof=1)
    X, y = data[:, 1:], data[:, 0]
    fit = partial(
        wr.nonlinear_model, quadratic, X, y, start=np.append(wr.linear_model(X, y).params, 0)
    )
    pvalue, theirs = pvalue_by_scipy(X, y, fit(), 500)

    def call() -> float:
        return wr.cvm_test(fit(), n_boot=500, rng=1).pvalue

    case = f"`cvm_test`, quadratic baseball model, B = 500 (p = {call():.3f})"
    yield compare(case, call, 5, f"`least_squares` refits (p = {pvalue:.3f})", theirs)


def paper_timing() -> Iterator[Row]:
    """The last column of the paper's Table 6, which was timed in R on the authors' laptop."""
    design = paper_design("H11", n=600, p=22)
    for test, theirs, n_boot in [("cvm", 1011, 500), ("tcvm", 246, None)]:
        ours = seconds(partial(run_study, design, test, n_boot=n_boot, rng=1, n_jobs=-1), 1)
        case = f"1,000 replications of `{test}_test`, (600, 22)"
        yield case, f"{ours:.3g} s", "the paper's Table 6", f"{theirs:,} s", "", ""


CASES = {
    f.__name__: f
    for f in (
        beside_r,
        nonlinear,
        rows_or_blocks,
        million_rows,
        panel,
        logistic,
        survival,
        zeros,
        sparse_models,
        more_draws,
        paper_timing,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)} (default: all)")
    chosen = parser.parse_args().cases or list(CASES)
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    print(f"{joblib.cpu_count()} cores, {platform.machine()}, {versions}\n")
    print("| case (rows, columns) | ours | beside | its figure | ratio | our peak memory |")
    print("| --- " * 6 + "|")
    for name in chosen:
        for row in CASES[name]():
            print(f"| {' | '.join(row)} |", flush=True)
