"""Python, R through reticulate and R through rpy2 give the same numbers, and the same options."""

import dataclasses
import inspect
import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from r_hosts import embedded, rscript

import pywrtest as wr
from pywrtest import simulation
from pywrtest.inputs.tables._columns import MAX_COLUMNS

TESTS = [name for name in wr.__all__ if name.endswith("_test")]


def dataset(name):
    """One of R's data sets, by way of text, so that the bridge has no part in it."""
    lines = embedded()(f"capture.output(write.csv({name}, row.names = FALSE))")
    return pd.read_csv(io.StringIO("\n".join(lines)))


def formula(text, name):
    return lambda: (text, dataset(name))


def weighted():
    cars = dataset("mtcars")
    return (smf.wls("mpg ~ wt + hp", cars, weights=1 / cars.disp).fit(),)


def zero_weights_and_offset():
    cars = dataset("mtcars")
    return (wr.linear_model(cars[["wt", "hp"]], cars.mpg, weights=cars.carb - 1, offset=cars.drat),)


def michaelis_menten():
    data = dataset("Puromycin")
    mean = lambda x, b: b[0] * x / (b[1] + x)  # noqa: E731
    return (wr.nonlinear_model(mean, data.conc, data.rate, start=[200, 0.05], weights=data.conc),)


# The fit in R, and the same model in Python.
MODELS = {
    "plain": ("lm(mpg ~ wt + hp, mtcars)", formula("mpg ~ wt + hp", "mtcars")),
    "factor": (
        "lm(mpg ~ log(disp) + factor(cyl) * wt, mtcars)",
        formula("mpg ~ log(disp) + C(cyl) * wt", "mtcars"),
    ),
    "no intercept": (
        "lm(Volume ~ 0 + Girth + I(Height^2), trees)",
        formula("Volume ~ 0 + Girth + I(Height**2)", "trees"),
    ),
    "poly": ("lm(dist ~ poly(speed, 2), cars)", formula("dist ~ poly(speed, 2)", "cars")),
    "aliased": (
        "lm(mpg ~ wt + I(2 * wt) + hp, mtcars)",
        formula("mpg ~ wt + I(2 * wt) + hp", "mtcars"),
    ),
    "logical": ("lm(mpg ~ wt + I(hp > 120), mtcars)", formula("mpg ~ wt + I(hp > 120)", "mtcars")),
    "aov": ("aov(len ~ supp + dose, ToothGrowth)", formula("len ~ supp + dose", "ToothGrowth")),
    "gaps": (
        "lm(Ozone ~ Solar.R + Wind, airquality, na.action = na.exclude)",
        formula("Ozone ~ Solar.R + Wind", "airquality"),
    ),
    "subset": (
        "lm(Ozone ~ Wind + Temp, airquality, subset = Month > 5)",
        formula("Ozone ~ Wind + Temp", "subset(airquality, Month > 5)"),
    ),
    "weights": ("lm(mpg ~ wt + hp, mtcars, weights = 1 / disp)", weighted),
    "zero weights": (
        "lm(mpg ~ wt + hp + offset(drat), mtcars, weights = carb - 1)",
        zero_weights_and_offset,
    ),
    "nls": ("nls(rate ~ SSmicmen(conc, Vm, K), Puromycin, weights = conc)", michaelis_menten),
}

# Options as R writes them, and as Python does.
LEFT_OUT = (
    "covariates = ~ Wind + Temp + factor(Month)",
    {"covariates": "~ Wind + Temp + C(Month)"},
)
LOG_LINEAR = ("variance = ~ Wind", {"variance": "~ Wind"})
CASES = [(model, test, "", {}) for model in MODELS for test in TESTS] + [
    *(("gaps", test, *options) for test in TESTS for options in (LEFT_OUT, LOG_LINEAR)),
    ("subset", "spec_test", "covariates = c('Day', 'Wind')", {"covariates": ["Day", "Wind"]}),
    ("weights", "spec_test", "errors = 'iid'", {"errors": "iid"}),
    ("weights", "spec_test", "target = 'variance'", {"target": "variance"}),
    ("plain", "cvm_test", "variance = 'power'", {"variance": "power"}),
    ("plain", "cvm_test", "bootstrap = 'residual'", {"bootstrap": "residual"}),
    ("plain", "cvm_test", "reestimate = 'coefficients'", {"reestimate": "coefficients"}),
    ("plain", "cvm_test", "dimension = 2", {"dimension": 2}),
    ("plain", "cvm_test", "basis = function(x) x^2", {"basis": lambda x: x**2}),
    ("plain", "tcvm_test", "weight = ~ qsec", {"weight": "~ qsec"}),
    ("plain", "tcvm_test", "bandwidth = 0.7", {"bandwidth": 0.7}),
    ("plain", "zheng_test", "kernel = 'quartic'", {"kernel": "quartic"}),
    ("plain", "cvm_test", "as_printed = TRUE", {"as_printed": True}),
    ("plain", "tcvm_test", "as_printed = 'scale'", {"as_printed": "scale"}),
    ("plain", "tcvm_test", "as_printed = c('stop', 'scale')", {"as_printed": ["stop", "scale"]}),
    ("plain", "zheng_test", "bandwidth = 0.7", {"bandwidth": 0.7}),
]


def r_call(model, test, options, _):
    draws = "" if test == "tcvm_test" else "n_boot = 39, seed = 1"
    return f"{test}({', '.join(filter(None, [MODELS[model][0], options, draws]))})"


@pytest.fixture(scope="module")
def from_r():
    """For each host, the statistic, p-value, rows and null distribution of each case."""
    calls = ",\n".join(r_call(*case) for case in CASES)
    code = f"""vapply(list({calls}), function(x) {{
      numbers <- c(x$statistic, x$p.value, x$nobs, x$n_dropped, x$null_distribution)
      toString(sprintf("%.17g", numbers))
    }}, "")"""
    hosts = {"reticulate": rscript(f"writeLines({code})").splitlines(), "rpy2": embedded()(code)}
    return {host: [json.loads(f"[{line}]") for line in lines] for host, lines in hosts.items()}


def numbers(result):
    draws = [] if result.null_distribution is None else result.null_distribution
    return [result.statistic, result.pvalue, result.nobs, result.n_dropped, *draws]


@pytest.mark.parametrize("index", range(len(CASES)), ids=[" ".join(case[:3]) for case in CASES])
def test_every_host_gives_the_same_numbers(index, from_r):
    model, name, _, options = CASES[index]
    fit, arguments = MODELS[model]
    options = options if name == "tcvm_test" else options | {"n_boot": 39, "rng": 1}
    test = getattr(wr, name)
    expected = numbers(test(*arguments(), **options))
    found = {host: cases[index] for host, cases in from_r.items()}
    found["an R fit in Python"] = numbers(test(embedded()(fit), **options))
    tolerance = 1e-5 if model == "nls" else 1e-10  # derivatives are numerical
    for route, values in found.items():
        np.testing.assert_allclose(values, expected, tolerance, tolerance, err_msg=route)


def test_a_result_prints_the_same_and_has_the_same_fields():
    ours = wr.spec_test("mpg ~ wt + hp", dataset("mtcars"), n_boot=99, rng=1)
    theirs = embedded()("spec_test(mpg ~ wt + hp, mtcars, n_boot = 99, seed = 1)")
    printed = embedded()("function(x) capture.output(print(x))")(theirs)
    assert "\n".join(printed) == repr(ours)
    public = {name for name in dir(ours) if not name.startswith("_")} - {"plot"}
    assert {field.name for field in dataclasses.fields(wr.Result)} - public == {
        "_process",
        "_dropped_for",
        "_chosen",
        "_whole",
    }
    assert set(theirs.names) == public | {"p.value", "data.name"}


def test_a_study_gives_the_same_table():
    design = simulation.paper_design("H12", n=60, p=2, a=0.4)
    levels = [0.1, 0.3, 0.5, 0.7]
    ours = simulation.run_study(design, ["cvm", "tcvm"], n_rep=10, level=levels, n_boot=19, rng=1)
    theirs = embedded()(
        """run_study(paper_design("H12", 60, 2, a = 0.4), c("cvm", "tcvm"), n_rep = 10,
                     level = c(0.1, 0.3, 0.5, 0.7), n_boot = 19, seed = 1)"""
    )
    assert list(theirs.names) == list(ours.columns)
    assert list(theirs.rx2("rejection_rate")) == ours.rejection_rate.tolist()


TWINS = {
    name: getattr(module, name)
    for module in (wr, simulation)
    for name in module.__all__
    # R has lm and nls for the models, and study_design for Design.
    if inspect.isfunction(getattr(module, name)) and not name.endswith("linear_model")
} | {"reference_tests": wr.rbridge.reference_tests}


def test_both_languages_have_the_same_functions():
    only_r = {"install_pywrtest", "pywrtest_available", "study_design"}
    assert set(embedded()('getNamespaceExports("wrtest")')) == set(TWINS) | only_r


@pytest.mark.parametrize("name", TWINS)
def test_both_languages_have_the_same_options_and_defaults(name):
    def in_r(default):
        special = {inspect.Parameter.empty: "", None: "NULL"}
        if isinstance(default, bool):
            return str(default).upper()
        return special[default] if default in special else json.dumps(default)

    parameters = inspect.signature(TWINS[name]).parameters.values()
    ours = [("seed" if p.name == "rng" else p.name, in_r(p.default)) for p in parameters]
    theirs = embedded()(f'vapply(formals({name}), deparse, "")')
    # R matches by position too, so an option that came later stands at the end there.
    assert dict(theirs.items()) == dict(ours)


def test_both_packages_have_the_same_version_and_limit():
    assert embedded()("wrtest:::max_columns")[0] == MAX_COLUMNS
    assert embedded()('format(packageVersion("wrtest"))')[0] == wr.__version__
