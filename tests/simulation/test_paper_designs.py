"""The paper's designs against its formulas, written out row by row."""

from math import cos, exp, pi, sin, sqrt

import numpy as np
import pytest

from pywrtest.simulation import paper_design, paper_designs, paper_tables


def literal_mean(model, x, a):
    p = len(x)
    b0 = np.dot([1 / sqrt(p)] * p, x)
    b1 = np.dot([0] * (p - p // 2) + [1 / sqrt(p // 2)] * (p // 2), x)
    if model == "H23":
        x = dict(enumerate(x, start=1))
        polynomial = x[3] ** 3 - x[4] ** 2 + x[5] ** 3 + x[6] * x[7]
        return x[1] + a * (abs(x[2]) + polynomial + cos(pi * x[8]) + sin(pi * x[9] * x[10]))
    return {
        "H11": b0 + a * b0**2,
        "H12": b0 + a * cos(0.6 * pi * b0),
        "H21": b0 + a * exp(b1),
        "H22": b0 + a * (b1**3 + sin(0.5 * pi * b1) + b0 * b1),
    }[model]


@pytest.mark.parametrize("model", ["H11", "H12", "H21", "H22", "H23"])
@pytest.mark.parametrize(("covariance", "rho"), [("identity", 0.0), ("ar", 0.5)])
@pytest.mark.parametrize(("p", "intercept"), [(10, False), (19, True)])
def test_data_follow_the_papers_formula(model, covariance, rho, p, intercept):
    design = paper_design(model, n=30, p=p, a=0.7, covariance=covariance, intercept=intercept)
    fit = design.generate(np.random.default_rng(1))

    rng = np.random.default_rng(1)
    sigma = [[rho ** abs(i - j) for i in range(p)] for j in range(p)]
    X = rng.standard_normal((30, p)) @ np.linalg.cholesky(sigma).T
    y = [literal_mean(model, x, 0.7) for x in X] + rng.standard_normal(30)
    columns = np.column_stack([np.ones(30), X]) if intercept else X
    np.testing.assert_allclose(fit.fitted + fit.residuals, y)
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(columns, y, rcond=None)[0])


def test_the_grid_and_the_default_alternatives_are_the_tables():
    cells = set(paper_tables()[["model", "n", "p", "a", "covariance"]].itertuples(False, None))
    designs = paper_designs()
    assert len(designs) == 128
    assert {(d.name, *list(d.labels.values())[:4]) for d in designs} == cells
    for design in paper_designs(hypothesis="alternative"):
        assert paper_design(design.name, **design.labels | {"a": None}).labels == design.labels


def test_filters_combine():
    designs = paper_designs(["H11", "H23"], n=100, p=[4, 10], covariance="ar", hypothesis="null")
    assert [(d.name, d.labels["p"], d.labels["a"]) for d in designs] == [
        ("H11", 4, 0),
        ("H11", 10, 0),
        ("H23", 10, 0),
    ]


@pytest.mark.parametrize(
    ("filters", "message"),
    [({"n": [100, 150]}, "no n = 150"), ({"model": "H23", "p": 2}, "no such design")],
)
def test_a_filter_that_matches_nothing_is_refused(filters, message):
    with pytest.raises(ValueError, match=message):
        paper_designs(**filters)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "H13"}, 'one of "H11"'),
        ({"model": "H23"}, "`p` .* from 10"),
        ({"model": "H21", "p": 1}, "`p` .* from 2"),
        ({"n": 4}, "`n` .* from 5"),
        ({"a": np.inf}, "finite"),
        ({"covariance": "toeplitz"}, "`covariance` must be one of"),
        ({"intercept": "no"}, "True or False"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        paper_design(**{"model": "H11", "n": 50, "p": 4, **options})
