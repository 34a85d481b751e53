"""The size, the power and the speed of `spec_test` for ordinal and multinomial models.

    python validation/categories.py [size] [power] [speed] [--report]

The covariates are real. It resumes where it stopped.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from categories_designs import FORMS, FURTHER, KINDS, multinomial, ordinal
from categories_rivals import brant, link_test, lipsitz
from corrections import switched_off
from scorecard_designs import Arguments, Kind, Sampler, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, SEED, Row, _rates, _run, _samples

import pywrtest as wr
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs._model import Source
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.fitting._weights import Weights
from pywrtest.inputs.tables._categories import categories_likelihood
from pywrtest.models._columns import Columns

_ONLY_ON_SCORECARD = ("ordinal, unequal slopes", "ordinal, a large table")
SIZE = {name: one for name, one in (KINDS | FURTHER).items() if name not in _ONLY_ON_SCORECARD}
POWER = {
    f"ordinal, {shape}": kind(ordinal, n=300, shares=(1, 1, 1, 1), shape=shape)
    for shape in (*FORMS, "unequal slopes")
} | {f"multinomial, {shape}": kind(multinomial, n=300, shape=shape) for shape in FORMS}
RIVALS = {"ordinal": {"Lipsitz": lipsitz, "Brant": brant}, "multinomial": {"link test": link_test}}


def fitted(sample: Arguments) -> wr.Model:
    """Fit a sample without reading its formula, which would take as long as the test."""
    data, family = sample["data"], sample["family"]
    names = tuple(name for name in data.columns if name.startswith("x"))
    design = Columns(np.column_stack([data[name] for name in names]), names, ("",) * len(names))
    likelihood = categories_likelihood(data.y, family, sample.get("link"), "y")
    if "nominal" in sample["model"]:
        likelihood = likelihood.with_nominal(design.of_variable("x0"), ("x0",))
    weights = Weights()
    if "weights" in sample:
        weights = Weights(data[sample["weights"]].to_numpy(), weight_type=sample["weight_type"])
    return fit_likelihood(
        likelihood,
        design.with_intercept(),
        source=Source(len(data)),
        description="",
        weights=weights,
    )


def _tested(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number, sample in _samples(one, name, rate, numbers):
        cluster = sample["data"].g.to_numpy() if "cluster" in sample else None
        try:
            model = fitted(sample)
            result = wr.spec_test(
                model, cluster=cluster, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False
            )
        except ValueError as refusal:
            yield {"replication": number, "refusal": str(refusal).partition(":")[0][:40]}
            continue
        row: Row = {"replication": number, "pvalue": result.pvalue}
        for rival, test in RIVALS[sample["family"]].items() if rate == "power" else ():
            with suppress(ValueError):  # Its own fit has infinite estimates.
                row[rival] = test(model._fit.maximum)
        yield row


def size(simulate: bool) -> pd.DataFrame:
    return _rates(_run("size", SIZE, _tested, simulate, "categories"))


def power(simulate: bool) -> pd.DataFrame:
    """A rival's rate is among the samples in which it has a p-value."""
    rows = _run("power", POWER, _tested, simulate, "categories")
    table = _rates(rows)
    for rival in (name for tests in RIVALS.values() for name in tests):
        given = rows.dropna(subset=rival)
        table[rival] = (given[rival] <= LEVEL).groupby(given.design).mean()
    return table


def speed(simulate: bool) -> pd.DataFrame:
    """Time whole calls with 1,000 rows, 10 covariates and 999 draws, beside least squares."""
    sampler = Sampler(SEED, False, False, np.random.default_rng(SEED))
    calls = {
        "ordinal, 5 categories": ordinal(sampler, 1000, p=10),
        "multinomial, 3 categories": multinomial(sampler, 1000, p=10),
        "multinomial, 5 categories": multinomial(sampler, 1000, (1,) * 5, p=10),
    }
    first = calls["ordinal, 5 categories"]
    data = first["data"].assign(y=first["data"].x0 + sampler.rng.normal(size=1000))
    calls = {"least squares": {"model": first["model"], "data": data}} | calls
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(7):
        for name, sample in calls.items():
            start = time.process_time()
            wr.spec_test(**sample, rng=1, n_jobs=1, progress=False)
            seconds[name] = min(seconds[name], time.process_time() - start)
    table = pd.DataFrame({"seconds": seconds}).rename_axis("model")
    return table.assign(ratio=table.seconds / seconds["least squares"])


def main() -> None:
    studies = {"size": size, "power": power, "speed": speed}
    run_from_command_line(
        "categories", __doc__, studies, influence_unchecked, partial(switched_off, "none")
    )


if __name__ == "__main__":
    main()
