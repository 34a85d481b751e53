"""The variables behind the terms of an R fit, and the script that tests R's help pages."""

import sys

import pandas as pd
import pytest
from r_hosts import ROOT, embedded, library, run

import pywrtest as wr
from pywrtest.inputs.search._r_code import names_in_r_code


@pytest.mark.parametrize(
    ("code", "names"),
    [
        ("log(y.lag)", {"y.lag"}),
        ("splines::ns(x, df = 3)", {"splines", "x"}),
        ('I(g == "x")', {"g"}),
        ("I(d$x * d$x2 / `my z`)", {"d$x", "d", "my z"}),
        ("I(time(y)^2)", {"time(y)"}),
    ],
)
def test_names_in_r_code(code, names):
    assert names_in_r_code(code, ["d$x", "time(y)"]) == names


def test_python_does_not_search_the_response_of_an_r_fit():
    r = embedded()
    r("set.seed(1); walk <- data.frame(t = 1:80); walk$y <- walk$t / 20 + rnorm(80)")
    results = [
        wr.spec_test(r(f"lm({formula}, walk)"), n_boot=39, rng=1)
        for formula in ("y ~ t", "y ~ seq_along(y)", "walk$y ~ I(walk$t / 2)")
    ]
    assert [result.searched for result in results] == [("t",), ("seq_along(y)",), ("walk$t",)]
    assert [result.statistic for result in results] == pytest.approx([results[0].statistic] * 3)


def test_the_fits_of_help_pages_are_kept_and_tested(tmp_path):
    command = ("Rscript", ROOT / "validation/help_pages.R", f"--cache={tmp_path}", "splines")
    variables = {"R_LIBS": library(), "RETICULATE_PYTHON": sys.executable}
    report = run(*command, **variables)
    verdicts = pd.read_csv(tmp_path / "verdicts.csv").set_index("page")
    assert verdicts.code["splines::bs"].startswith("lm(weight ~ bs(height")
    assert verdicts.verdict["splines::bs"] == "runs"
    # A second run only reads what the first one saved, and so needs no Python.
    assert run(*command, **variables | {"RETICULATE_PYTHON": tmp_path / "absent"}) == report
