"""`spec_test` on generalized linear models: its size and its power. Real covariates need R.

The method's constants were chosen on Pima.te, CPS1985, other simulated designs and other seeds.
"""

from functools import partial
from typing import Any

import pandas as pd
from dependent_designs import spec
from generalized_designs import DEPARTURES, WRONG_LINKS, hosmer_lemeshow, link_test, sample
from study import Study, main, print_means, print_sizes

from pywrtest.simulation import Design

SEED = 2032

MEANS = [
    ("birthwt", 189, "binary 0.3", ""),
    ("birthwt", 150, "binary 0.1", ""),
    ("SwissLabor", 150, "binary 0.05", ""),
    ("SwissLabor", 872, "binary 0.05", ""),
    ("Boston", 150, "binary 0.4", ""),
    ("Boston", 506, "binary 0.1", ""),
    ("normal 20", 150, "binary 0.5", ""),
    ("skewed 20", 500, "binary 0.1", ""),
    ("birthwt", 150, "beta-binomial 0.2", ""),
    ("birthwt", 150, "Poisson 0.3", ""),
    ("Boston", 150, "Poisson 0.3", ""),
    ("normal 20", 150, "Poisson 0.3", ""),
    ("SwissLabor", 150, "negative binomial 3", ""),
    ("Boston", 506, "negative binomial 3", ""),
    ("skewed 10", 200, "negative binomial 1", "negative_binomial"),
    ("SwissLabor", 300, "zero-inflated 3", ""),
    ("birthwt", 150, "gamma 2", ""),
    ("Boston", 300, "gamma 2", ""),
    ("normal 20", 150, "gamma 2", ""),
    ("SwissLabor", 300, "binary 0.2", "cluster 10"),
    ("SwissLabor", 300, "Poisson 2", "cluster 10"),
    ("SwissLabor", 300, "Poisson 2", "effects cluster 5"),
    ("SwissLabor", 400, "binary 0.4", "effects 10"),
    ("birthwt", 189, "Poisson 2", "time"),
]
VARIANCES = [
    ("birthwt", 189, "Poisson 2", "variance"),
    ("Boston", 300, "Poisson 0.3", "variance"),
    ("SwissLabor", 200, "binomial 0.3", "variance"),
    ("SwissLabor", 200, "gamma 2", "variance"),
    ("SwissLabor", 200, "negative binomial 3", "negative_binomial variance"),
    ("birthwt", 189, "quasi 3", "quasipoisson variance"),
]


def design(source: str, n: int, response: str, fit: str, **options: Any) -> Design:
    labels = {"n": n, "response": response, "fit": fit or "plain", **options}
    return Design(source, partial(sample, source, n, response, fit=fit, **options), **labels)


def summary(rates: pd.DataFrame) -> None:
    print_means(rates, ["mean"], ["spec", "Hosmer-Lemeshow", "link test"])
    lead = rates["spec"] - rates[["Hosmer-Lemeshow", "link test"]].max(axis=1)
    print(f"Lead over the better rival: {lead.mean():.3f} on average, {lead.min():.3f} at least")


STUDIES = {
    "glm-size": Study(
        [design(*cell) for cell in MEANS + VARIANCES], {"spec": spec}, 600, 39, print_sizes, SEED
    ),
    "glm-power": Study(
        [
            design(source, n, response, "", mean=mean, size=0.4)
            for source, n, response in [
                ("SwissLabor", 600, "binary 0.45"),
                ("normal 8", 600, "binary 0.3"),
            ]
            for mean in [*list(DEPARTURES)[1:], *WRONG_LINKS]
        ],
        {"spec": spec, "Hosmer-Lemeshow": hosmer_lemeshow, "link test": link_test},
        200,
        99,
        summary,
        SEED,
    ),
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
