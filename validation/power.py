"""The power of `spec_test` at level 0.05."""

from functools import partial

import pandas as pd
import rivals
from designs import DEPARTURES, SD, true_mean, wrong_mean
from study import Study, main

import pywrtest as wr
from pywrtest.simulation import Design, paper_designs, paper_tables


def paper_replications(design: Design) -> int:
    """Most go where tuning came closest to the bound; from n = 400 the power is nearly 1."""
    cell = (design.name, design.labels["covariance"])
    close = cell in [("H21", "identity"), ("H22", "identity")] or (*cell, design.labels["p"]) == (
        "H12",
        "ar",
        2,
    )
    return {100: 1000 if close else 250, 200: 200}.get(design.labels["n"], 50)


def beats_paper(rates: pd.DataFrame) -> dict[str, bool]:
    cell = ["design", "covariance", "a", "n", "p"]
    paper = paper_tables().rename(columns={"model": "design"})
    best = paper.groupby(cell, as_index=False)["rejection_rate"].max()
    both = rates.merge(best, on=cell)
    gaps = both["spec"] - both["rejection_rate"]
    worst = ", ".join(map(str, both.loc[gaps.idxmin(), cell]))
    mean, theirs = both["spec"].mean(), both["rejection_rate"].mean()
    return {
        f"mean power {mean:.3f} (the paper's best in each cell: {theirs:.3f}), at least 0.85": mean
        >= 0.85,
        f"largest shortfall {-gaps.min():.3f} ({worst}), at most 0.10": round(gaps.min(), 6)
        >= -0.1,
    }


def beats_rivals(rates: pd.DataFrame) -> dict[str, bool]:
    means = rates.loc[:, "spec":].mean()
    return {
        f"mean power {means['spec']:.3f} above {rival}'s {value:.3f}": means["spec"] > value
        for rival, value in means.drop("spec").items()
    }


STUDIES = {
    "power-paper": Study(
        [design for design in paper_designs() if design.labels["a"] != 0],
        {"spec": "spec"},
        paper_replications,
        None,
        beats_paper,
    ),
    "power-other": Study(
        [wrong_mean(name, n, p) for n, p in [(100, 5), (100, 10)] for name in DEPARTURES],
        {
            "spec": "spec",
            "CvM": "cvm",
            "RESET": rivals.reset,
            "Zheng": "zheng",
            "PCvM": "pcvm",
            "dCov": "dcov",
        },
        150,
        199,
        beats_rivals,
        seed=2027,
    ),
    "power-iid": Study(
        [wrong_mean(name, 100, 5) for name in DEPARTURES],
        {"spec": partial(wr.spec_test, errors="iid"), "the default": "spec"},
        200,
        199,
        beats_rivals,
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
        beats_rivals,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
