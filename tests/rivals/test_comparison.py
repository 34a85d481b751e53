"""Zheng's test, PCvM, dCov and `compare_tests`."""

from pathlib import Path

import literal
import numpy as np
import pandas as pd
import pytest

import pywrtest as wr
from pywrtest.rivals._dcov import dcov_statistics, u_centred_distances
from pywrtest.rivals._pairwise import unit_scale

TWINS = {wr.zheng_test: literal.zheng, wr.pcvm_test: literal.pcvm, wr.dcov_test: literal.dcov}


def points(kind, rng, n=16):
    X = rng.normal(size=(n, 3)) * [1, 10, 0.1]
    return {
        "general": X,
        "duplicates": X[rng.integers(9, size=n)],
        "collinear": np.column_stack([X[:, 0], np.where(np.arange(n) < 11, 2 * X[:, 0], X[:, 1])]),
        "grid": rng.integers(3, size=(n, 2)).astype(float),
        "one covariate": X[:, :1].round(1),
    }[kind]


@pytest.mark.parametrize("kind", ["general", "duplicates", "collinear", "grid", "one covariate"])
@pytest.mark.parametrize("test", TWINS)
def test_statistics_match_their_definitions(test, kind):
    rng = np.random.default_rng(0)
    X = points(kind, rng)
    model = wr.linear_model(X, 3 * rng.normal(size=len(X)))
    expected = TWINS[test](X, model.residuals)
    assert test(model, n_boot=19, rng=0).statistic == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("test", TWINS)
def test_a_nonlinear_model_is_judged_by_its_own_residuals(test):
    x = np.linspace(0, 2, 15)
    y = np.exp(x) + np.random.default_rng(1).normal(size=15)
    model = wr.nonlinear_model(lambda x, b: b[0] * np.exp(b[1] * x), x, y, start=[1, 1])
    expected = TWINS[test](x[:, None], model.residuals)
    assert test(model, n_boot=19, rng=0).statistic == pytest.approx(expected, rel=1e-9)


def test_pcvm_over_several_blocks_is_the_marked_process_of_one_covariate():
    # In one dimension the angles are 0 or pi, and count the directions left and right.
    rng = np.random.default_rng(2)
    x = rng.normal(size=300).round(2)
    model = wr.linear_model(x, rng.normal(size=300))
    sums = [model.residuals[side].sum() for t in x for side in (x <= t, x >= t)]
    expected = np.sum(np.square(sums)) / (2 * 300**2)
    assert wr.pcvm_test(model, n_boot=19, rng=0).statistic == pytest.approx(expected, rel=1e-9)


def test_dcov_over_several_tiles():
    rng = np.random.default_rng(3)
    X, residuals = rng.normal(size=(45, 2)), rng.normal(size=(300, 45))
    found = dcov_statistics(u_centred_distances(unit_scale(X)), residuals)
    assert found[[0, -1]] == pytest.approx([literal.dcov(X, e) for e in residuals[[0, -1]]])


def test_zheng_with_the_quartic_kernel(frame):
    model = wr.linear_model(frame[["x", "z"]], frame.y)
    result = wr.zheng_test(model, kernel="quartic", n_boot=19, rng=0)
    assert result.bandwidth == pytest.approx(2 * len(frame) ** (-1 / 6))
    expected = literal.zheng(
        model.covariates, model.residuals, result.bandwidth, lambda u: (1 - u**2).clip(0) ** 2
    )
    assert result.statistic == pytest.approx(expected)
    with pytest.raises(ValueError, match="No two rows lie within the bandwidth"):
        wr.zheng_test(model, kernel="quartic", bandwidth=1e-6)
    with pytest.raises(ValueError, match="`kernel` must be one of"):
        wr.zheng_test(model, kernel="box")


def test_zheng_takes_a_bandwidth(frame):
    model = wr.linear_model(frame[["x", "z"]], frame.y)
    result = wr.zheng_test(model, bandwidth=0.3, n_boot=19, rng=0)
    assert result.statistic == pytest.approx(literal.zheng(model.covariates, model.residuals, 0.3))


@pytest.mark.parametrize(
    ("test", "value"),
    [
        (wr.zheng_test, 1.6429133689523),  # SpeTestNP 1.1.0
        (wr.pcvm_test, 0.18879275299719),  # goffda's Adot
        (wr.dcov_test, -0.91779465463866),  # energy::dcovU
    ],
)
def test_values_from_r_packages(test, value):
    data = pd.read_csv(Path(__file__).parents[1] / "data" / "small.csv")
    assert test("y ~ x1 + x2 + x3", data, n_boot=19).statistic == pytest.approx(value, abs=1e-9)


def noise_model(n):
    return wr.linear_model(*np.random.default_rng(4).normal(size=(2, n)))


@pytest.mark.parametrize(
    ("test", "limit"), [(wr.zheng_test, 10_000), (wr.pcvm_test, 2_000), (wr.dcov_test, 10_000)]
)
def test_too_many_rows_are_refused_with_a_test_that_scales(test, limit):
    with pytest.raises(ValueError, match=f"at most {limit:,} rows.*spec_test"):
        test(noise_model(limit + 1))


def test_compare_tests_reports_a_refusal_and_goes_on():
    table = wr.compare_tests(noise_model(2001), tests=["pcvm", "tcvm"]).set_index("test")
    assert np.isnan(table.pvalue["pcvm"])
    assert "at most 2,000 rows" in table.note["pcvm"]
    assert 0 < table.pvalue["tcvm"] <= 1


def test_each_row_is_what_its_test_gives_alone(gappy):
    options = {"covariates": ["x", "other"], "variance": "~ z"}
    table = wr.compare_tests("y ~ x + z", gappy, n_boot=39, rng=5, **options)
    assert list(table.test) == ["spec", "cvm", "tcvm", "zheng", "pcvm", "dcov"]
    for row in table.itertuples():
        draws = {} if row.test == "tcvm" else {"n_boot": 39, "rng": 5}
        alone = getattr(wr, f"{row.test}_test")("y ~ x + z", gappy, **options, **draws)
        assert (row.statistic, row.pvalue, row.note) == (alone.statistic, alone.pvalue, "")


def test_tests_are_chosen_by_name_function_or_target(frame):
    def chosen(**options):
        return list(wr.compare_tests("y ~ x", frame, n_boot=19, rng=0, **options).test)

    assert chosen(tests=[wr.dcov_test, "cvm_test", "dcov"]) == ["dcov", "cvm"]
    assert chosen(tests="tcvm") == ["tcvm"]
    assert chosen(target="variance") == ["spec", "cvm", "tcvm"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": ["reset"]}, "`tests` must be one of"),
        ({"tests": []}, "`tests` is empty"),
        ({"tests": "zheng", "target": "variance"}, "`tests` must be one of"),
        ({"n_boot": 1}, "`n_boot`"),
        ({"covariates": "absent"}, "'absent'"),
    ],
)
def test_a_fault_in_the_input_is_an_error_and_not_a_note(frame, options, message):
    with pytest.raises(ValueError, match=message):
        wr.compare_tests("y ~ x", frame, **options)


def test_a_warning_comes_once(frame):
    with pytest.warns(UserWarning, match="binary") as caught:
        wr.compare_tests("flag ~ x", frame, tests=["cvm", "dcov"], n_boot=19, rng=0)
    assert len(caught) == 1
