"""The power of the rivals of `spec_test`, on the very samples that power.py gives it.

The F test against an additive model takes its chosen smoothness as given, and so rejects too many
true models. "GAM at 5%" has the critical value at which it does not, for normal covariates.
"""

from functools import partial

import numpy as np
import rivals
from designs import DEPARTURES, SD, true_mean, wrong_mean
from held_out_designs import held_out
from study import HERE, Study, main

import pywrtest as wr

SEED, REPLICATIONS = 2028, 300
ALTERNATIVES = [*(wrong_mean(name, 100, p) for p in (5, 10) for name in DEPARTURES), *held_out()]
_NULL_SAMPLES = 600


def critical_value(n: int, p: int) -> float:
    path = HERE / "checkpoints" / f"gam-critical-{n}-{p}.txt"
    if not path.exists():
        rng, null = np.random.default_rng(SEED), true_mean(n, p)
        pvalues = [rivals.gam(null.generate(rng)) for _ in range(_NULL_SAMPLES)]
        path.write_text(str(np.quantile(pvalues, 0.05)))
    return float(path.read_text())


_last: dict[wr.Model, float] = {}


def gam(model: wr.Model, adjusted: bool) -> float:
    """Both forms share one fit."""
    if model not in _last:
        _last.clear()
        _last[model] = rivals.gam(model)
    factor = 0.05 / critical_value(*np.shape(model.covariates)) if adjusted else 1
    return min(_last[model] * factor, 1)


STUDIES = {
    "power-rivals": Study(
        ALTERNATIVES,
        {
            "CvM": "cvm",
            "RESET": rivals.reset,
            "Zheng": "zheng",
            "PCvM": "pcvm",
            "dCov": "dcov",
        },
        REPLICATIONS,
        199,
        seed=SEED,
    ),
    "power-gam": Study(
        [design for design in ALTERNATIVES if design.labels["p"] != 10],
        {"GAM": partial(gam, adjusted=False), "GAM at 5%": partial(gam, adjusted=True)},
        200,
        None,
        seed=SEED,
    ),
    "size-gam": Study(
        [true_mean(100, 5, sd=sd) for sd in list(SD)[:4]], {"GAM": rivals.gam}, 300, None, seed=SEED
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
