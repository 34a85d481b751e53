"""How often the diagnosis names a planted departure, and its suggestion mends it. It needs R.

The method's constants were chosen on Boston, on normal covariates correlated by 0.5, and on other
seeds.
"""

from functools import partial

import numpy as np
import pandas as pd
from planted_designs import DEPARTURES, diagnosed
from study import Study, main, markdown

from pywrtest.simulation import Design

SEED = 2033
SETTINGS = [
    ("CASchools", "linear", "plain"),
    ("normal 0.7", "linear", "transformed"),
    ("skewed 0.4", "linear", "plain"),
    ("quakes", "count", "plain"),
    ("normal 0.6", "binary", "plain"),
    ("quakes", "cluster", "transformed"),
    ("normal 0.6", "series", "plain"),
]
PAIRS = ["square, product", "hinge, slope by group", "logarithm, step"]
# A study counts p-values, so what happened is given as 0.
EVENTS = {
    name: lambda found, name=name: 1.0 - found[name] for name in ("rejects", "names", "mends")
}


def designs(departures: list[str]) -> list[Design]:
    return [
        Design(source, partial(diagnosed, source, kind, terms, planted), **labels)
        for source, kind, terms in SETTINGS
        for planted in departures
        for labels in [{"model": kind, "terms": terms, "planted": planted}]
    ]


def summary(rates: pd.DataFrame) -> None:
    """`names` and `mends` as shares of the rejections."""
    for by in (["design", "model", "terms"], ["planted"], np.full(len(rates), "all")):
        table = rates.groupby(by, sort=False)[list(EVENTS)].mean()
        table[["names", "mends"]] = table[["names", "mends"]].div(table["rejects"], axis=0)
        print(markdown(table.reset_index()), end="\n\n")


def left_alone(rates: pd.DataFrame) -> None:
    table = rates[["design", "model", "terms"]].assign(**{"left alone": 1 - rates["rejects"]})
    print(f"{markdown(table)}\n\nLeft alone in all: {table['left alone'].mean():.3f}")


STUDIES = {
    "diagnosis-one": Study(designs(list(DEPARTURES)), EVENTS, 50, 199, summary, SEED),
    "diagnosis-two": Study(designs(PAIRS), EVENTS, 50, 199, summary, SEED),
    "diagnosis-none": Study(
        designs(["none"]), {"rejects": EVENTS["rejects"]}, 200, 199, left_alone, SEED
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
