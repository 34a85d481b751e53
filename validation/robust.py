"""The size, power and speed of `spec_test` for quantile and robust regression, on real covariates.

    python validation/robust.py [size] [power] [speed] [link] [--report]

It resumes where it stopped. The power is beside that of the link test, which fits the model again
to its fitted values and their squares. `link` checks our version of that test against R's.
"""

import subprocess
import timeit
from collections.abc import Iterator
from functools import partial
from time import process_time

import numpy as np
import pandas as pd
import statsmodels.api as sm
from corrections import switched_off
from robust_designs import FORMS, departure, m_estimate, quantile
from scipy import special, stats
from scorecard_designs import Arguments, Kind, Sampler, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, Row, _rates, _run, _samples

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs._model import Source
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.models._columns import Columns
from pywrtest.models.families._family import Family
from pywrtest.models.interface._likelihood import Likelihood
from pywrtest.models.robust._check_loss import minimise_check_loss
from pywrtest.models.robust._glm import RobustGlm
from pywrtest.models.robust._quantile import Quantile, bandwidth


def _fitted(likelihood: Likelihood, X: np.ndarray, weights: Weights | None = None) -> wr.Model:
    names = tuple(f"x{j}" for j in range(X.shape[1]))
    design = Columns(X, names, ("",) * len(names)).with_intercept()
    return fit_likelihood(
        likelihood, design, source=Source(len(X)), description="", weights=weights
    )


def glmrob(s: Sampler, n: int, family: str, outliers: float = 0) -> Arguments:
    """The fit that R's glmrob would give. A share of `outliers` are ten times too large."""
    X = s.covariates(n, 4)
    index = s.index(X)
    index = index * min(0.7, 2.5 / np.abs(index).max()) + departure(s, X, "", 3)
    if family == "poisson":
        index += 1.5
        y = s.rng.poisson(np.exp(index)) * np.where(s.rng.random(n) < outliers, 10.0, 1)
    else:
        y = 1.0 * (s.rng.random(n) < special.expit(index))
    ones = np.ones(n)
    return {"model": _fitted(RobustGlm(y, ones, Family.named(family), 1.345, 1, ones, index), X)}


def _quantile(tau: float, features: str = "", n: int = 150, **settings: object) -> Kind:
    return kind(quantile, n=n, tau=tau, features=features, **settings)


def _robust(norm: str, features: str = "", n: int = 150, **settings: object) -> Kind:
    return kind(m_estimate, n=n, norm=norm, features=features, **settings)


SIZE = {
    "median, unequal, skewed, outliers": _quantile(0.5, "unequal outliers", law="skewed"),
    "0.9 quantile, unequal": _quantile(0.9, "unequal"),
    "0.05 quantile": _quantile(0.05),
    "0.75 quantile, rounded, unequal": _quantile(0.75, "rounded unequal"),
    "median, counts": _quantile(0.5, "counts"),
    "median, heaped, zeros": _quantile(0.5, "heaped zeros"),
    "median, heaped on fives": _quantile(0.5, "fives", n=500),
    "median, top-coded": _quantile(0.5, "capped", n=500),
    "median, 30 clusters, unequal": _quantile(0.5, "unequal", groups=30),
    "0.9 quantile, 30 clusters": _quantile(0.9, groups=30),
    "0.75 quantile, sampling weights": _quantile(0.75, "weights"),
    "0.75 quantile, series": _quantile(0.75, "series"),
    "Huber, unequal, skewed": _robust("Huber", "unequal", law="skewed"),
    "Huber, 30 clusters, outliers": _robust("Huber", "outliers", groups=30),
    "bisquare, unequal, leverage": _robust("bisquare", "unequal leverage"),
    "glmrob, Poisson, outliers": kind(glmrob, n=150, family="poisson", outliers=0.05),
    "glmrob, binary": kind(glmrob, n=150, family="binomial"),
}
POWER = {
    **{f"median, {shape}": _quantile(0.5, n=200, shape=shape) for shape in FORMS},
    **{f"Huber, {shape}": _robust("Huber", n=200, shape=shape) for shape in FORMS},
}


def quantile_link_test(y: np.ndarray, fitted: np.ndarray, tau: float) -> float:
    """Return the p-value of the squared fit, with the standard error "nid" of R's quantreg."""
    z = stats.zscore(fitted)
    basis = np.linalg.qr(np.column_stack([np.ones(len(y)), z, z**2]))[0]
    h = bandwidth(tau, len(y))
    low, middle, high = (minimise_check_loss(basis, y, tau + k * h)[0] for k in (-1, 0, 1))
    density = np.maximum(2 * h / (basis @ (high - low) - 1.5e-8), 0)
    bread = np.linalg.inv((basis.T * density) @ basis)
    t = middle[2] / np.sqrt(tau * (1 - tau) * (bread @ bread)[2, 2])
    return float(2 * special.stdtr(len(y) - 3, -abs(t)))


def _link_test(model: object) -> float:
    if isinstance(model, wr.Model):
        return quantile_link_test(model.response, model.fitted, 0.5)
    z = stats.zscore(model.fittedvalues)
    again = sm.RLM(model.model.endog, np.column_stack([np.ones(len(z)), z, z**2]), M=model.model.M)
    return float(again.fit(conv="coefs", tol=1e-4).pvalues[2])


def _without_formula(sample: Arguments) -> Arguments:
    """Fit a quantile to the columns themselves, as reading a formula takes longer than the test."""
    if "quantile" in sample:
        data, name = sample.pop("data"), sample.pop("weights", None)
        weights = Weights(name and data[name], weight_type=sample.pop("weight_type", None))
        likelihood = Quantile(data.y.to_numpy(), sample.pop("quantile"))
        sample["model"] = _fitted(likelihood, data.filter(like="x").to_numpy(), weights)
    return sample


def _tested(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number, sample in _samples(one, name, rate, numbers):
        row: Row = {"replication": number}
        try:
            sample = _without_formula(sample)
            result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
            row["pvalue"] = result.pvalue
            if rate == "power":
                row["link"] = _link_test(sample["model"])
        except ValueError as refusal:
            row["refusal"] = str(refusal).partition(":")[0][:40]
        yield row


def _rows(study: str, kinds: dict[str, Kind], simulate: bool) -> pd.DataFrame:
    with switched_off("none"), influence_unchecked(), impact_unmeasured():
        return _run(study, kinds, _tested, simulate, "robust")


def size(simulate: bool) -> pd.DataFrame:
    return _rates(_rows("size", SIZE, simulate))


def power(simulate: bool) -> pd.DataFrame:
    rows = _rows("power", POWER, simulate).dropna(subset="pvalue")
    link = (rows.link <= LEVEL).groupby(rows.design).mean()
    return _rates(rows).drop(columns="refused").assign(**{"link test": link})


def speed(_: bool) -> pd.DataFrame:
    """Time the whole call at 1,000 rows and 10 covariates, for a true and a wrong model."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1000, 10))).add_prefix("x")
    formula, errors = f"y ~ {' + '.join(data.columns)}", rng.normal(size=1000)
    seconds: dict[str, dict[str, float]] = {}
    for truth, curve in {"true": 0, "wrong": 0.3}.items():
        table = data.assign(y=data.sum(axis=1) + curve * data.x0**2 + errors)
        test = partial(wr.spec_test, rng=1, n_jobs=1, progress=False)
        calls = {
            "least squares": partial(test, formula, table),
            "median": partial(test, formula, table, quantile=0.5),
            "0.9 quantile, rounded": partial(test, formula, table.round({"y": 0}), quantile=0.9),
            "RLM": partial(test, sm.RLM.from_formula(formula, table).fit()),
        }
        seconds[truth] = {
            name: min(timeit.repeat(call, timer=process_time, number=1, repeat=3))
            for name, call in calls.items()
        }
    times = pd.DataFrame(seconds).rename_axis("seconds")
    return times.join(times / times.iloc[0], rsuffix=", ratio")


def link(_: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.normal(size=201)
    data = pd.DataFrame({"x": x, "y": x + 0.1 * x**2 + rng.normal(size=201)})
    code = """fit <- quantreg::rq(y ~ x + I(x^2), data = read.csv(file("stdin")))
    cat(coef(summary(fit, se = "nid"))[3, 4])"""
    done = subprocess.run(
        ["Rscript", "-e", code], input=data.to_csv(), check=True, capture_output=True, text=True
    )
    pvalues = {"ours": quantile_link_test(data.y.to_numpy(), x, 0.5), "R": float(done.stdout)}
    return pd.Series(pvalues, name="p-value").rename_axis("link test").to_frame()


def main() -> None:
    studies = {"size": size, "power": power, "speed": speed, "link": link}
    run_from_command_line("robust", __doc__, studies)


if __name__ == "__main__":
    main()
