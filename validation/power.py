"""The power of `spec_test` at level 0.05."""

from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import rivals
from designs import DEPARTURES, SD, true_mean, wrong_mean
from rival_power import ALTERNATIVES, REPLICATIONS, SEED
from study import HERE, Study, main, markdown, print_means

import pywrtest as wr
from pywrtest.simulation import Design, paper_designs, paper_tables


def paper_replications(design: Design) -> int:
    """From n = 400 the power is nearly 1."""
    return {100: 400, 200: 200}.get(design.labels["n"], 50)


def beside_paper(rates: pd.DataFrame) -> None:
    cell = ["design", "covariance", "a", "n", "p"]
    paper = paper_tables().rename(columns={"model": "design"})
    best = paper.groupby(cell, as_index=False)["rejection_rate"].max()
    both = rates.merge(best, on=cell)
    gaps = both["spec"] - both["rejection_rate"]
    worst = ", ".join(map(str, both.loc[gaps.idxmin(), cell]))
    mean, theirs = both["spec"].mean(), both["rejection_rate"].mean()
    print(f"- mean power {mean:.3f}; the paper's best in each cell has {theirs:.3f}")
    print(f"- furthest below that best: by {-gaps.min():.3f} ({worst})")


def mean_powers(rates: pd.DataFrame) -> None:
    for test in rates.attrs["tests"]:
        print(f"- {test}: mean power {rates[test].mean():.3f}")


def beside_rivals(rates: pd.DataFrame) -> None:
    """The rivals' rates are those that rival_power.py saved."""
    cell = ["design", "n", "p"]
    saved = pd.concat(pd.read_csv(HERE / "results" / f"power-{n}.csv") for n in ("rivals", "gam"))
    theirs = saved.pivot(index=cell, columns="test", values="rejection_rate")
    both = rates.join(theirs, on=cell)
    valid = theirs.columns.drop("GAM")
    both["lead"], both["over"] = both["spec"] - both[valid].max(axis=1), both[valid].idxmax(axis=1)
    both["set"] = np.where(
        both["design"].isin(DEPARTURES), "p = " + both["p"].astype(str), "held out"
    )
    print_means(both, ["set"], ["spec", "iid", *theirs.columns])
    behind = both[both["lead"] < -0.05]
    print(markdown(behind[[*cell, "spec", "lead", "over"]]), end="\n\n")
    print(f"- more than 0.05 behind a rival of valid size in {len(behind)} cells")


def unweighted(model: wr.Model, rng: Any, n_boot: int) -> float:
    with mock.patch("pywrtest.adaptive.statistic._search.estimate_weighting", return_value=None):
        return wr.spec_test(model, rng=rng, n_boot=n_boot, n_jobs=1, progress=False).pvalue


STUDIES = {
    "power-paper": Study(
        [design for design in paper_designs() if design.labels["a"] != 0],
        {"spec": "spec"},
        paper_replications,
        None,
        beside_paper,
    ),
    "power-other": Study(
        ALTERNATIVES,
        {"spec": "spec", "iid": partial(wr.spec_test, errors="iid")},
        REPLICATIONS,
        199,
        beside_rivals,
        seed=SEED,
    ),
    "power-unequal": Study(
        [
            wrong_mean(name, 100, 5, sd)
            for sd in list(SD)[1:4]
            for name in ("kink", "sine", "maximum")
        ],
        {"spec": "spec", "unweighted": unweighted},
        200,
        199,
        mean_powers,
        seed=SEED,
    ),
    "power-variance": Study(
        [true_mean(n, p, sd=sd) for n, p in [(100, 10), (200, 5)] for sd in list(SD)[4:]],
        {
            "spec": partial(wr.spec_test, target="variance"),
            "Breusch-Pagan": rivals.breusch_pagan,
            "White": rivals.white,
        },
        300,
        199,
        mean_powers,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
