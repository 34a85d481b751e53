"""The size and the power of `spec_test` for additive, ridge and frailty models, on real covariates.

    python validation/additive.py [size] [power] [--report]

It resumes where it stopped. It needs rpy2, and the R packages wrtest, mgcv and survival. The power
against a basis that is too small is beside that of mgcv's `k.check`.
"""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from additive_designs import SHAPES, bumps, cox, gam, glm_gam, ridge
from corrections import switched_off
from scorecard_designs import Kind, kind
from study import run_from_command_line
from survival import LEVEL, N_BOOT, Row, _rates, _run, _samples

import pywrtest as wr
from pywrtest.adaptive.impact._effects import impact_unmeasured
from pywrtest.adaptive.influence._search import influence_unchecked
from pywrtest.inputs.checks._independence import independence_unchecked

SIZE = {
    "gam, normal": kind(gam, n=200, law="normal"),
    "gam, binary": kind(gam, n=250, law="binary"),
    "gam, random intercepts": kind(gam, n=200, law="normal", groups=20),
    "GLMGam, flat stretch": kind(bumps, n=200),
    "GLMGam, binary": kind(glm_gam, n=300, law="binary"),
    "GLMGam, overdispersed counts": kind(glm_gam, n=200, law="counts"),
    "Ridge, alpha = 100": kind(ridge, n=100, p=8, law="normal", alpha=100),
    "LogisticRegression": kind(ridge, n=200, p=6, law="binary"),
    "LogisticRegression, C = 0.001": kind(ridge, n=200, p=6, law="binary", alpha=1000),
    "PoissonRegressor": kind(ridge, n=200, p=5, law="counts"),
    "Cox, two psplines": kind(cox, n=200),
    "Cox, gamma frailty": kind(cox, n=200, frailty="gamma", groups=50),
    "Cox, normal frailty": kind(cox, n=200, frailty="gaussian", groups=50),
}
POWER = {shape: kind(glm_gam, n=200, law="normal", shape=shape) for shape in SHAPES}
RIVALS = {"fast wave": kind(gam, n=200, law="normal", shape="fast wave")}


def _pvalue(sample: dict, number: int) -> float:
    return wr.spec_test(**sample, n_boot=N_BOOT, rng=number, n_jobs=1, progress=False).pvalue


def _ours(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    for number, sample in _samples(one, name, rate, numbers):
        try:
            yield {"replication": number, "pvalue": _pvalue(sample, number)}
        except ValueError as refusal:
            yield {"replication": number, "refusal": str(refusal)[:40]}


def _rivals(one: Kind, name: str, rate: str, numbers: range) -> Iterator[Row]:
    """Bonferroni's correction joins the checks of the two smooths."""
    from rpy2 import robjects

    check = robjects.r("function(fit) {set.seed(1); 2 * min(mgcv::k.check(fit, n.rep = 200)[, 4])}")
    for number, sample in _samples(one, name, "power", numbers):
        rival = check(sample["model"])[0]
        yield {"replication": number, "pvalue": _pvalue(sample, number), "k.check": rival}


def size(simulate: bool) -> pd.DataFrame:
    return _rates(_run("size", SIZE, _ours, simulate, "additive"))


def power(simulate: bool) -> pd.DataFrame:
    """The last row is for mgcv's own fits, which `k.check` needs."""
    table = _rates(_run("power", POWER, _ours, simulate, "additive"))
    rows = _run("rivals", RIVALS, _rivals, simulate, "additive")
    beside = _rates(rows).assign(**{"k.check": (rows["k.check"] <= LEVEL).mean()})
    return pd.concat([table, beside.rename(index=lambda name: f"{name}, in mgcv")])


def main() -> None:
    studies = {"size": size, "power": power}
    run_from_command_line(
        "additive",
        __doc__,
        studies,
        influence_unchecked,
        impact_unmeasured,
        independence_unchecked,
        partial(switched_off, "none"),
    )


if __name__ == "__main__":
    main()
