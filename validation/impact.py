"""Whether `impact` finds known effects, leaves randomised ones alone, and has honest errors."""

import argparse
import warnings
import zlib
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal
from scipy.special import expit
from study import markdown

import pywrtest as wr
from pywrtest.adaptive.influence._search import influence_unchecked

SEED, N_BOOT, ROWS = 26, 39, 400
KINDS = (
    "linear",
    "unequal variances",
    "clusters",
    "fixed effects",
    "series",
    "sampling weights",
    "logistic",
    "Poisson",
)


def sample(kind: str, is_randomised: bool, rng: np.random.Generator) -> dict[str, Any]:
    """Return the arguments of a test. The treatment does nothing, and the model lacks x squared.

    Unless it is randomised, the treatment goes mostly to rows with an extreme x.
    """
    firm = np.arange(ROWS) // 10
    x, errors, chance = rng.uniform(-2, 2, ROWS), rng.normal(size=ROWS), rng.random(ROWS)
    options: dict[str, Any] = {"cluster": False}
    if kind == "unequal variances":
        errors *= np.exp(0.5 * x - 0.3)
    elif kind in ("clusters", "fixed effects"):
        errors = (errors + rng.normal(size=ROWS // 10)[firm]) / 2**0.5
        chance = np.where(rng.random(ROWS) < 0.7, rng.random(ROWS // 10)[firm], chance)
        options = {"cluster": "firm"}
    elif kind == "series":
        errors = signal.lfilter([0.8], [1, -0.6], errors)
        chance = np.repeat(rng.random(ROWS // 5), 5)
        options = {"time": True}
    elif kind == "sampling weights":
        options |= {"weights": np.exp(0.5 * rng.normal(size=ROWS)), "weight_type": "sampling"}
    treated = 1 * (chance < (0.5 if is_randomised else expit(1.5 * x**2 - 2)))
    index = 0.5 * x + 0.5 * x**2
    y = index + errors
    if kind == "logistic":
        y, options["family"] = 1 * (rng.random(ROWS) < expit(2 * index - 1.3)), "binomial"
    elif kind == "Poisson":
        y, options["family"] = rng.poisson(np.exp(0.6 * index)), "poisson"
    formula = "y ~ treated + x" + (" | firm" if kind == "fixed effects" else "")
    data = pd.DataFrame({"y": y, "treated": treated, "x": x, "firm": firm})
    return {"model": formula, "data": data, **options}


def summarise(kind: str, is_randomised: bool, replications: int) -> dict[str, Any]:
    rows = []
    for replication in range(replications):
        rng = np.random.default_rng([SEED, zlib.crc32(kind.encode()), is_randomised, replication])
        result = wr.spec_test(**sample(kind, is_randomised, rng), n_boot=N_BOOT, rng=rng, n_jobs=1)
        rows.append(result.impact[:1])
    table = pd.concat([row for row in rows if len(row)])
    return {
        "model": kind,
        "treatment": "randomised" if is_randomised else "confounded",
        "rejected": len(table) / replications,
        "estimate": table.estimate.mean(),
        "mended": table.mended.mean(),
        "moves": np.mean(table["shift"].abs() >= 2),
        "std_error / sd": np.sqrt(np.mean(table.std_error**2)) / table.estimate.std(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    replications = parser.parse_args().replications
    with warnings.catch_warnings(), influence_unchecked():
        warnings.simplefilter("ignore")
        rows = [summarise(kind, flag, replications) for flag in (False, True) for kind in KINDS]
    print(markdown(pd.DataFrame(rows).round(3)))


if __name__ == "__main__":
    main()
