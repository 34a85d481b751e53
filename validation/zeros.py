"""The size and the power of `spec_test` for zero-inflated and hurdle models, on real covariates.

    python validation/zeros.py [size] [random] [power] [check] [--report]

It resumes where it stopped. The power is beside that of the link test, which here adds the square
of each part's linear predictor to that part. `check` compares that test with the same from pscl.
The models are fitted by our own code, which is many times as fast as the libraries.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import survival
from corrections import switched_off
from scipy import stats
from scorecard_designs import Kind, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, Row, _rates, _run, _samples
from zeros_designs import FORMS, Sample, counts

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs._model import Source
from pywrtest.inputs.fitting._two_parts import Predictor, fit_two_parts
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.zeros._laws import COUNT, ZERO, Counts, Law

REPLICATIONS = {"size": 1000, "random": 1000, "power": 1000}
_DEVIATIONS = np.array([0.25, 0.5, 0.8])  # of a random intercept, at which the model is fitted


def _columns(X: np.ndarray, count: np.ndarray) -> Columns:
    known = {x.tobytes(): f"x{j}" for j, x in enumerate(count.T)}
    names = tuple(known.get(x.tobytes(), "z") for x in X.T)
    return Columns(X, names, ("",) * len(names)).with_intercept()


def by_us(sample: Sample) -> wr.Model:
    """Fit a sample. The deviation of a random intercept maximises a parabola through three fits."""
    law = Law(Counts("negative binomial" if sample.has_theta else "Poisson"), "logit")
    law, n = replace(law, is_hurdle=sample.is_hurdle), len(sample.y)
    count, zero = (Predictor(_columns(X, sample.count)) for X in (sample.count, sample.zero))

    def fit(deviation: float = 0) -> wr.Model:
        random = ((np.full((n, 1), deviation), Groups("g", sample.groups)),) if deviation else ()
        predictors = {COUNT: count._replace(random=random), ZERO: zero}
        return fit_two_parts(sample.y, law, predictors, source=Source(n), description="y")

    if sample.groups is None:
        return fit()
    heights = [fit(x)._fit.maximum.log_likelihoods.sum() for x in _DEVIATIONS]
    grid = np.linspace(0.15, 1, 86)
    return fit(grid[np.polyval(np.polyfit(np.log(_DEVIATIONS), heights, 2), np.log(grid)).argmax()])


def link_test(model: wr.Model) -> float:
    """Return the p-value of the likelihood ratio for the squares of both linear predictors."""
    own = model._fit.maximum
    squares = {name: stats.zscore(part.index)[None] ** 2 for name, part in own.parts.items()}
    wider = own.score_model(own.design).means.with_columns(squares).maximum
    df = sum(len(wider.parts[name].kept) - len(part.kept) for name, part in own.parts.items())
    return float(stats.chi2.sf(own.gains(wider).sum(), max(df, 1)))


_cell = partial(kind, counts, fit=by_us)
SIZE = {
    "zero-inflated Poisson": _cell(n=150),
    "zero-inflated negative binomial": _cell(n=150, theta=2),
    "hurdle, negative binomial": _cell(n=150, theta=2, features="hurdle"),
    "no inflation": _cell(n=150, zeros=1e-9),
    "infinite theta, constant inflation": _cell(n=150, fits_theta=True, features="constant"),
    "zero-inflated Poisson, 40 clusters": _cell(n=200, groups=40),
    "overdispersed, fitted as Poisson": _cell(n=400, theta=2, fits_theta=False),
}
RANDOM = {
    "random intercepts, 25 groups": _cell(n=250, groups=25, features="random"),
    "random intercepts, 6 groups": _cell(n=150, groups=6, features="random"),
}
POWER = {shape: _cell(n=400, features="any", shape=shape) for shape in FORMS}


def _ours(one: Kind, name: str, study: str, numbers: range) -> Iterator[Row]:
    is_wrong = study == "power"
    for number, sample in _samples(one, name, "power" if is_wrong else "size", numbers):
        truth = sample.pop("truth", {})
        result = wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False)
        row: Row = {"replication": number, "pvalue": result.pvalue, "warned": bool(result.notes)}
        if is_wrong:
            try:
                row["link"] = link_test(sample["model"])
            except ValueError:
                row["link"] = 1.0
            row |= truth | {"named": result.components.part[0]}
        yield row


def _rows(study: str, kinds: dict[str, Kind], simulate: bool) -> pd.DataFrame:
    survival.REPLICATIONS[study], survival.CHUNKS[study] = REPLICATIONS[study], 50
    return _run(study, kinds, _ours, simulate, "zeros")


def size(simulate: bool, study: str = "size", kinds: dict[str, Kind] = SIZE) -> pd.DataFrame:
    with switched_off("none"):
        rows = _rows(study, kinds, simulate)
    table = _rates(rows).drop(columns="refused")
    table["warned"] = rows.groupby("design").warned.mean()
    unwarned = (rows.pvalue <= LEVEL) & ~rows.warned
    return table.assign(**{"rejected unwarned": unwarned.groupby(rows.design).mean()})


def power(simulate: bool) -> pd.DataFrame:
    """Each sample has one of the four models, and its departure in one of the two parts."""
    kinds = {k: v._replace(generate=partial(v.generate, tells=True)) for k, v in POWER.items()}
    with (
        patch("pywrtest.adaptive.diagnosis._report.suggest_change", return_value=None),
        patch("pywrtest.adaptive.diagnosis._picture.Painter._draw", return_value=None),
    ):
        rows = _rows("power", kinds, simulate)
    rows = rows.assign(spec_test=rows.pvalue <= LEVEL, link=rows.link <= LEVEL)
    rows["right part"] = (rows.named == rows.part).astype(float).where(rows.spec_test)
    tables = []
    for labels in (rows.design, rows.model + ", " + rows.part + " part"):
        groups = rows.groupby(labels.rename("design"))
        tables.append(groups[["spec_test", "link", "right part"]].mean())
        tables[-1].insert(0, "tested", groups.size())
    return pd.concat(tables).rename(columns={"link": "link test"})


_PSCL = """d <- read.csv(commandArgs(TRUE)[1])
fit <- function(formula) pscl::zeroinfl(formula, d, reltol = 1e-14)
first <- fit(y ~ x0 + x1 + x2 | x0 + z)
d$count <- predict(first, type = "count")
d$zero <- predict(first, type = "zero")
second <- fit(y ~ x0 + x1 + x2 + I(log(count)^2) | x0 + z + I(qlogis(zero)^2))
cat(pchisq(2 * (second$loglik - first$loglik), 2, lower.tail = FALSE))"""


def check(simulate: bool) -> pd.DataFrame:
    rows = []
    for _, sample in _samples(_cell(n=400), "check", "size", range(3)):
        model = sample["model"]
        columns = model._fit.covariates
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "sample.csv"
            pd.DataFrame(columns.values, columns=columns.names).assign(y=model.response).to_csv(
                path
            )
            command = ["Rscript", "-e", _PSCL, str(path)]
            theirs = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        rows.append({"link test": link_test(model), "by pscl": float(theirs)})
    return pd.DataFrame(rows).rename_axis("sample")


def main() -> None:
    random = partial(size, study="random", kinds=RANDOM)
    studies = {"size": size, "random": random, "power": power, "check": check}
    run_from_command_line("zeros", __doc__, studies, influence_unchecked, impact_unmeasured)


if __name__ == "__main__":
    main()
