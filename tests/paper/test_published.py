"""Numbers from outside: the paper's baseball example and NIST's certified fits."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy import cos, exp, pi, sin
from numpy.polynomial.polynomial import polyval, polyvander
from numpy.testing import assert_allclose

import pywrtest as wr


@pytest.fixture(scope="module")
def baseball(outside_data):
    data = pd.read_csv(outside_data / "baseball.csv")
    data = (data - data.mean()) / data.std()
    return data.drop(columns="salary"), data.salary


def test_baseball_without_an_intercept_gives_the_papers_result(baseball):
    model = wr.linear_model(*baseball, intercept=False)
    result = wr.cvm_test(model, rng=1)
    assert result.statistic == pytest.approx(5.085144, abs=5e-7)
    assert result.dimension == 1
    assert result.pvalue < 0.01


def test_tcvm_rejects_the_linear_baseball_model(baseball):
    assert wr.tcvm_test(wr.linear_model(*baseball, intercept=False)).pvalue < 0.05


def test_baseball_with_an_intercept(baseball):
    result = wr.cvm_test(wr.linear_model(*baseball), n_boot=19, rng=1)
    assert result.statistic == pytest.approx(8.4568, abs=5e-5)


def test_the_quadratic_baseball_model_runs(baseball):
    def mean(X, b):
        return b[0] + X @ b[2:] + b[1] * (X @ b[2:]) ** 2

    X, y = (part.to_numpy() for part in baseball)
    start = np.r_[0, 0, wr.linear_model(X, y, intercept=False).params]
    model = wr.nonlinear_model(mean, X, y, start=start)
    assert model.residuals @ model.residuals == pytest.approx(83.06, abs=0.005)
    result = wr.cvm_test(model, n_boot=99, rng=1)
    assert result.statistic == pytest.approx(2.70, abs=0.005)
    assert result.n_failed == 0
    assert 0 < wr.tcvm_test(model).pvalue < 1


def read_nist(folder, name):
    """X, y, and a row of numbers for each parameter."""
    lines = (folder / "nist" / f"{name}.dat").read_text().splitlines()
    rows = (re.match(r"\s+(?:B\d+|b\d+ =)\s+(.*)", line) for line in lines[:60])
    data = np.loadtxt(lines[60:])
    table = np.array([row[1].split() for row in rows if row], dtype=float)
    return data[:, 1:].squeeze(), np.log(data[:, 0]) if name == "Nelson" else data[:, 0], table


def assert_both_tests_run(model):
    results = [wr.cvm_test(model, n_boot=39, rng=1), wr.tcvm_test(model)]
    assert all(result.statistic > 0 and 0 < result.pvalue <= 1 for result in results)


DEGREES = {"Norris": 1, "Pontius": 2, "NoInt1": 1, "Longley": None, "Wampler1": 5, "Filip": 10}


def linear_fit(folder, name):
    X, y, table = read_nist(folder, name)
    X = X if name == "Longley" else polyvander(X, DEGREES[name])[:, 1:]
    return wr.linear_model(X, y, intercept=name != "NoInt1"), table[:, 0]


@pytest.mark.parametrize("name", DEGREES)
def test_nist_linear_fits(outside_data, name):
    model, certified = linear_fit(outside_data, name)
    assert model.aliased == ()
    assert_allclose(model.params, certified, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:With .* rows")
@pytest.mark.parametrize("name", [name for name in DEGREES if name != "Wampler1"])
def test_both_tests_run_on_nist_linear_fits(outside_data, name):
    assert_both_tests_run(linear_fit(outside_data, name)[0])


@pytest.mark.parametrize("test", [wr.cvm_test, wr.tcvm_test])
def test_wampler1_has_no_noise_to_test(outside_data, test):
    with pytest.raises(ValueError, match="perfect fit"):
        test(linear_fit(outside_data, "Wampler1")[0])


def rational(x, b):
    return polyval(x, b[:4]) / (1 + x * polyval(x, b[4:]))


def enso(x, b):
    waves = [(12, b[1], b[2]), b[3:6], b[6:]]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def gauss(x, b):
    return b[0] * exp(-b[1] * x) + sum(
        a * exp(-(((x - m) / s) ** 2)) for a, m, s in (b[2:5], b[5:])
    )


MEANS = {
    "Chwirut1": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "ENSO": enso,
    "Gauss1": gauss,
    "Hahn1": rational,
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Nelson": lambda X, b: b[0] - b[1] * X[:, 0] * exp(-b[2] * X[:, 1]),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": rational,
}


@pytest.mark.filterwarnings("ignore:With .* rows")
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", MEANS)
def test_nist_nonlinear_fits_and_both_tests_on_them(outside_data, name, start):
    X, y, table = read_nist(outside_data, name)
    model = wr.nonlinear_model(MEANS[name], X, y, start=table[:, start])
    assert model.aliased == ()
    assert_allclose(model.params, table[:, 2], rtol=1e-6)
    assert_both_tests_run(model)
