"""Print our values beside those of R and its packages. The exit status is 1 on a mismatch.

A difference is |ours - R| / |R|, and each tolerance is set by the accuracy of the method on R's
side. It needs rpy2 and the R package wrtest, which `make validate` installs.
"""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rpy2.robjects import default_converter, pandas2ri, r

import pywrtest as wr
from pywrtest.paper._brownian import brownian_square_sf
from pywrtest.rbridge import reference_tests

ROUNDING = 1e-9  # direct formulas
ITERATION = 1e-6  # nls and psum.chisq, both asked for more than this
NLME = 1e-4  # gls maximises a flat likelihood with numerical derivatives


class Row(NamedTuple):
    quantity: str
    ours: float
    theirs: float | None  # None where an optional package is absent
    tolerance: float


def frame(code: str) -> pd.DataFrame:
    with (default_converter + pandas2ri.converter).context():
        return r(code)


def rows(label: str, names: Any, ours: Any, theirs: Any, tolerance: float) -> Iterator[Row]:
    for name, a, b in zip(names, ours, theirs, strict=True):
        yield Row(f"{label}: {name}", a, b, tolerance)


def least_squares() -> Iterator[Row]:
    air, cars = frame("airquality"), frame("mtcars")
    fit = wr.tcvm_test("Ozone ~ Solar.R + Wind + C(Month)", air.replace(-(2**31), np.nan))
    theirs = r("coef(lm(Ozone ~ Solar.R + Wind + factor(Month), airquality))")
    yield from rows("lm, gaps", fit.param_names, fit.params, theirs, ROUNDING)

    model = wr.linear_model(cars[["wt", "hp"]], cars.mpg, weights=1 / cars.disp, offset=cars.qsec)
    theirs = r("coef(lm(mpg ~ wt + hp, mtcars, weights = 1 / disp, offset = qsec))")
    yield from rows("lm, weights", model.names, model.params, theirs, ROUNDING)

    data = frame("Puromycin")
    model = wr.nonlinear_model(
        lambda x, b: b[0] * x / (b[1] + x), data.conc, data.rate, start={"Vm": 200, "K": 0.05}
    )
    theirs = r("coef(nls(rate ~ SSmicmen(conc, Vm, K), Puromycin, control = list(tol = 1e-7)))")
    yield from rows("nls", model.names, model.params, theirs, ITERATION)


def brownian_law() -> Iterator[Row]:
    # It is a sum of chi-squares whose weights total 1/2; the small ones act as a constant.
    tail = r("""function(x) {
      weights <- 1 / ((seq_len(2000) - 0.5) * pi)^2
      mgcv::psum.chisq(x - (0.5 - sum(weights)), weights, tol = 1e-11, nlim = 1e6)
    }""")
    for x in (0.05, 0.1, 0.49, 0.5278, 1.196, 1.656, 2.787, 6):
        yield Row(f"psum.chisq: P(int B^2 > {x})", brownian_square_sf(x), tail(x)[0], ITERATION)


def comparison_tests() -> Iterator[Row]:
    cases = {
        "mtcars": "mpg ~ wt + hp + qsec",
        "cars": "dist ~ speed",  # with duplicated rows
        "quakes": "mag ~ depth + stations",
    }
    for name, formula in cases.items():
        data = frame(name)
        theirs = reference_tests(formula, data, n_boot=19, rng=1).set_index("test")
        for label, test, key in (
            ("energy::dcovU", wr.dcov_test, "dcov"),
            ("SpeTestNP, Zheng", wr.zheng_test, "zheng"),
        ):
            absent = key == "zheng" and theirs.note[key].startswith("absent")
            ours = test(formula, data, n_boot=19, rng=1).statistic
            yield Row(f"{label}: {name}", ours, None if absent else theirs.statistic[key], ROUNDING)


def variance_functions() -> Iterator[Row]:
    # nlme models the standard deviation, and theta the logarithm of the variance: hence the twos.
    # The intercept is compared as exp(theta), whose relative error does not depend on y's units.
    gls = r("""function(formula, data, weights) {
      control <- nlme::glsControl(maxIter = 500, msMaxIter = 500, tolerance = 1e-10)
      fit <- nlme::gls(as.formula(formula), get(data), method = "ML", control = control,
                       weights = eval(str2lang(weights), asNamespace("nlme")))
      c(coef(fit), fit$sigma^2, 2 * coef(fit$modelStruct$varStruct, unconstrained = FALSE))
    }""")
    for label, data, formula, variance, weights in (
        ("varExp", "cars", "dist ~ speed", "~ speed", "varExp(form = ~ speed)"),
        ("varExp", "quakes", "stations ~ mag + depth", "~ mag", "varExp(form = ~ mag)"),
        ("varPower", "cars", "dist ~ speed", "~ log(speed)", "varPower(form = ~ speed)"),
        ("varPower of the mean", "mtcars", "mpg ~ wt + hp", "power", "varPower()"),
    ):
        fit = wr.tcvm_test(formula, frame(data), variance=variance)
        names = [*fit.param_names, "sigma^2", f"theta {fit.theta_names[1]}"]
        ours = [*fit.params, np.exp(fit.theta[0]), fit.theta[1]]
        yield from rows(f"gls {label}, {data}", names, ours, gls(formula, data, weights), NLME)


def report(found: list[Row]) -> int:
    """Print the table, and return the number of mismatches. A NaN is one."""
    width, mismatches = max(len(row.quantity) for row in found), 0
    print(f"{'':{width}} {'ours':>17} {'R':>17} {'difference':>10} {'tolerance':>9}")
    for quantity, ours, theirs, tolerance in found:
        if theirs is None:
            print(f"{quantity:{width}} {ours:17.10g} {'absent':>17}")
            continue
        difference = abs(ours - theirs) / abs(theirs)
        verdict = "" if difference <= tolerance else "  MISMATCH"
        mismatches += bool(verdict)
        numbers = f"{ours:17.10g} {theirs:17.10g} {difference:10.1e} {tolerance:9.0e}"
        print(f"{quantity:{width}} {numbers}{verdict}")
    compared = sum(row.theirs is not None for row in found)
    print(f"{mismatches} mismatches in {compared} comparisons, with {r('R.version.string')[0]}")
    return mismatches


if __name__ == "__main__":
    checks = (least_squares, brownian_law, comparison_tests, variance_functions)
    sys.exit(report([row for check in checks for row in check()]) > 0)
