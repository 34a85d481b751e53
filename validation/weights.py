"""The size and the power of spec_test with sampling weights: python validation/weights.py [reps]"""

import sys
import warnings
from typing import Any

import numpy as np
from scorecard_designs import Sampler
from weights_designs import survey

import pywrtest as wr

SEED = 100
FAMILIES = ("gaussian", "binomial", "poisson")
DESIGNS: dict[str, dict[str, Any]] = {
    "lognormal": {"n": 300},
    "counties": {"n": 300, "law": "counties"},
    "counties along x, real covariates": {"n": 300, "law": "counties along x", "real": True},
    "informative": {"n": 300, "informative": True},
    "informative, 40 clusters": {"n": 400, "informative": True, "clusters": 40},
    "stratified by the response": {"n": 300, "informative": True, "stratified": True},
}


def rejection_rate(
    replications: int, family: str, wrong: bool = False, real: bool = False, **design: Any
) -> float:
    """Return the share of samples that are rejected at the level 0.05."""
    pvalues = []
    for k in range(replications):
        sampler = Sampler(SEED, real, wrong, np.random.default_rng([SEED, k]))
        arguments = survey(sampler, family, **design)
        pvalues.append(
            wr.spec_test(**arguments, n_boot=99 if wrong else 39, rng=k, n_jobs=1).pvalue
        )
    return float(np.mean(np.array(pvalues) <= 0.05))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replications = int(sys.argv[1]) if len(sys.argv) > 1 else 800
    for name, design in DESIGNS.items():
        for family in FAMILIES:
            size = rejection_rate(replications, family, **design)
            line = f"{name:36}{family:10}size {size:.3f}"
            if not design.get("stratified"):
                line += f"  power {rejection_rate(replications // 10, family, True, **design):.2f}"
            print(line, flush=True)
