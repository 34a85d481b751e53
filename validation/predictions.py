"""The size, the power and the speed of `spec_test` for predictions, on real covariates.

    python validation/predictions.py [size] [power] [speed] [--report]

It resumes where it stopped. The power is beside that of Hosmer and Lemeshow's test together with
the test of the calibration slope.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from corrections import switched_off
from predictions_designs import FORMS, KINDS, predictions
from scipy import special, stats
from scorecard_designs import Kind, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, Row, _rates, _run, _samples

import pywrtest as wr
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

SIZE = {name.removeprefix("predictions, "): one for name, one in KINDS.items()} | {
    "rare events": kind(predictions, n=300, family="binomial", average=-3.3),
    "rounded, with 0 and 1": kind(predictions, n=150, family="binomial", features="rounded"),
    "trials, missing covariates": kind(
        predictions, n=150, family="binomial", p=2, features="trials missing"
    ),
    "rare counts, exposure": kind(
        predictions, n=150, family="poisson", average=-2.5, features="exposure"
    ),
    "10 clusters": kind(predictions, n=150, family="gaussian", groups=10, features="unequal"),
    "counts, clusters": kind(predictions, n=200, family="poisson", groups=40),
    "sampling weights": kind(predictions, n=200, family="binomial", features="weights"),
}
POWER = {
    **{
        f"binomial, {form}": kind(predictions, n=300, family="binomial", shapes=form)
        for form in FORMS
    },
    "binomial, level or slope": kind(
        predictions, n=300, family="binomial", shapes="level slope", t=3
    ),
    **{
        f"{family}, the three forms": kind(
            predictions, n=150, family=family, shapes=" ".join(FORMS)
        )
        for family in ("gaussian", "poisson")
    },
}


def hosmer_lemeshow(y: np.ndarray, predicted: np.ndarray, variances: np.ndarray) -> float:
    """Return the p-value from ten groups. Nothing was fitted, so each is a degree of freedom."""
    cuts = np.unique(np.quantile(predicted, np.arange(1, 10) / 10))
    groups = np.unique(np.searchsorted(cuts, predicted), return_inverse=True)[1]
    gaps = np.bincount(groups, y - predicted)
    return float(stats.chi2.sf(np.sum(gaps**2 / np.bincount(groups, variances)), len(gaps)))


def rivals(model: wr.Model, family: str) -> tuple[float, float]:
    """Return that p-value, and that of Wald's test that the calibration slope is one.

    Unless the response is binary, both have a dispersion, from the fit of the slope.
    """
    y, index = model.response, model.covariates[:, 0]
    variance = {"binomial": lambda m: m * (1 - m), "poisson": np.abs, "gaussian": np.ones_like}
    fit = wr.generalized_linear_model(index, y, family=family)
    weights = variance[family](fit.fitted)
    dispersion = 1 if family == "binomial" else np.sum(fit.residuals**2 / weights) / (len(y) - 2)
    information = weights @ (index - np.average(index, weights=weights)) ** 2 / dispersion
    slope = stats.chi2.sf((fit.params[1] - 1) ** 2 * information, 1)
    return hosmer_lemeshow(y, model.fitted, dispersion * variance[family](model.fitted)), slope


def _tested(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number, sample in _samples(one, name, rate, numbers):
        try:
            result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
            row: Row = {"replication": number, "pvalue": result.pvalue}
            row["warned"] = any("fitted to" in note for note in result.notes)
            if rate == "power":
                row["groups"], row["slope"] = rivals(sample["model"], name.partition(",")[0])
        except ValueError as refusal:
            row = {"replication": number, "refusal": str(refusal).partition(":")[0][:40]}
        yield row


def _rows(study: str, kinds: dict[str, Kind], simulate: bool) -> pd.DataFrame:
    with ExitStack() as stack:  # Only the p-value is read.
        for context in (switched_off("none"), influence_unchecked(), independence_unchecked()):
            stack.enter_context(context)
        stack.enter_context(patch("pywrtest.adaptive._run.with_gaps", lambda result, *_: result))
        return _run(study, kinds, _tested, simulate, "predictions")


def size(simulate: bool) -> pd.DataFrame:
    """The last column is the share of false warnings of training rows."""
    rows = _rows("size", SIZE, simulate)
    return _rates(rows).assign(warned=rows.warned.astype(float).groupby(rows.design).mean())


def power(simulate: bool) -> pd.DataFrame:
    """The two rivals are joined by Bonferroni's correction, or as users read them, without it."""
    rows = _rows("power", POWER, simulate)
    smaller = rows[["groups", "slope"]].min(axis=1).dropna()
    levels = {"both, corrected": LEVEL / 2, "either at 5%": LEVEL}
    rates = {name: (smaller <= level).groupby(rows.design).mean() for name, level in levels.items()}
    return _rates(rows).assign(**rates)


def speed(_: bool) -> pd.DataFrame:
    """Time whole calls at (1,000, 10), on one thread. Each is the median of 9."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 10))
    index = X.sum(axis=1) / 3
    y, events = index + rng.normal(size=1000), rng.random(1000) < special.expit(index)
    counts = rng.poisson(np.exp(index / 2))
    models = {
        "least squares": lambda: wr.linear_model(X, y),
        "gaussian": lambda: wr.prediction_model(X, y, index),
        "binomial": lambda: wr.prediction_model(X, events, special.expit(index)),
        "poisson": lambda: wr.prediction_model(X, counts, np.exp(index / 2), family="poisson"),
        "binomial, rejected": lambda: wr.prediction_model(X, events, special.expit(2 * index)),
    }
    seconds = pd.DataFrame(np.nan, range(9), list(models))
    for k in seconds.index:
        for name, model in models.items():
            start = time.process_time()
            wr.spec_test(model(), rng=k, n_jobs=1, progress=False)
            seconds.loc[k, name] = time.process_time() - start
    medians = seconds.median().rename_axis("design")
    return pd.DataFrame({"seconds": medians, "ratio": medians / medians["least squares"]})


def main() -> None:
    studies = {"size": size, "power": power, "speed": speed}
    run_from_command_line("predictions", __doc__, studies)


if __name__ == "__main__":
    main()
