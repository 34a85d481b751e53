"""The study engine: counting, seeds, workers and input checks."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import pywrtest as wr
from pywrtest._compare import TESTS
from pywrtest.simulation import Design, paper_design, run_study

# So many levels that equal tables mean, all but surely, equal p-values.
LEVELS = np.linspace(0.02, 0.98, 49)


def uniform(rng):
    return rng.uniform()


def itself(value):
    return value


def own_draw(_, rng):
    return rng.uniform()


def record(design, test="cvm", **options):
    """Run one test on one design, and return each replication's model."""
    models = []
    run_study(design, {test: lambda model: models.append(model) or 0.5}, **options)
    return models


def test_counts_equal_a_literal_count():
    seen = []

    def test(value):
        seen.append(value)
        if value > 0.9:
            raise ZeroDivisionError(f"at {value}")
        return np.nan if value > 0.8 else value

    row = run_study(uniform, test, n_rep=203, level=0.3, rng=1).iloc[0]
    assert len(seen) == len(set(seen)) == 203
    good = np.array([value for value in seen if value <= 0.8])
    assert (row.replications, row.failed) == (len(good), 203 - len(good))
    assert row.rejection_rate == np.mean(good <= 0.3)
    assert row.mc_se == pytest.approx(stats.sem(good <= 0.3, ddof=0))
    first = next(value for value in seen if value > 0.8)
    assert row.error.endswith(f"at {first}" if first > 0.9 else "p-value nan")


def test_power_of_the_t_test_matches_the_noncentral_t():
    design = Design("shift", lambda rng: rng.normal(0.5, size=20))

    def t_test(x):
        return 2 * stats.t.sf(abs(x.mean()) / x.std(ddof=1) * 20**0.5, 19)

    row = run_study(design, t_test, n_rep=2000, rng=1).iloc[0]
    law, critical = stats.nct(19, 0.5 * 20**0.5), stats.t.isf(0.025, 19)
    assert abs(row.rejection_rate - law.sf(critical) - law.cdf(-critical)) < 3.5 * row.mc_se


def test_a_pvalue_equal_to_the_level_rejects():
    table = run_study(uniform, lambda _: 50 / 1000, n_rep=3, level=[0.05, 0.049])
    assert table.rejection_rate.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("returned", "reason"),
    [(np.nan, "nan"), (1.5, "1.5"), (-0.1, "-0.1"), (None, "NoneType"), (np.True_, "bool")]
    + [(True, "bool"), ("0.1", "str"), (np.zeros(2), "ndarray")],
)
def test_what_is_not_a_pvalue_fails_and_says_why(returned, reason):
    with pytest.warns(UserWarning, match=f"Every replication failed.*{reason}"):
        table = run_study(uniform, {"bad": lambda _: returned, "good": itself}, n_rep=4)
    assert table.failed.tolist() == [4, 0]
    assert table.rejection_rate.isna().tolist() == [True, False]
    assert reason in table.error[0]
    assert table.error[1] == ""


def test_a_failure_to_generate_counts_against_every_test():
    with pytest.warns(UserWarning, match="generating the data: ZeroDivisionError"):
        table = run_study(lambda rng: 1 / 0, [itself, own_draw], n_rep=5)
    assert table.failed.tolist() == [5, 5]


def test_labels_become_columns():
    designs = [Design("one", uniform, n=np.int64(5)), Design("two", uniform, kind="t")]
    table = run_study(designs, itself, n_rep=lambda design: design.labels.get("n", 2))
    assert table.columns[:5].tolist() == ["design", "n", "kind", "test", "level"]
    assert table.replications.tolist() == [5, 2]
    assert table.kind.isna().tolist() == [True, False]
    renamed = run_study({"first": designs[0], "second": uniform}, itself, n_rep=1)
    assert (renamed.design.tolist(), renamed.n[0]) == (["first", "second"], 5)


def test_a_design_cannot_be_changed():
    design = Design("one", uniform, n=5)
    design.labels["n"] = 6
    assert design.labels == {"n": 5}
    with pytest.raises(AttributeError):
        design.name = "two"


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    sizes=st.lists(st.integers(1, 4), min_size=1, unique=True),
    labels=st.lists(st.sampled_from("abc"), min_size=1, unique=True),
)
def test_a_row_does_not_depend_on_the_rest_of_the_study(sizes, labels):
    def study(sizes, labels):
        designs = [Design("u", uniform, n=n) for n in sizes]
        tests = dict.fromkeys(labels, lambda value, rng: (value + rng.uniform()) % 1)
        table = run_study(designs, tests, n_rep=8, level=LEVELS, rng=3)
        return table.set_index(["n", "test", "level"])

    part = study(sizes, labels)
    assert_frame_equal(part, study([1, 2, 3, 4], "abc").loc[part.index])


def test_more_replications_extend_fewer_whatever_the_chunks():
    assert record(uniform, n_rep=130, rng=1)[:30] == record(uniform, n_rep=30, rng=1)


def test_data_follow_the_seed_and_the_designs_identity_alone():
    def first(name="u", test="a", rng=1, **labels):
        return record(Design(name, uniform, **labels), test, n_rep=1, rng=rng)[0]

    assert first(n=1, p=2) == first(p=2.0, n=1, test="b", rng=np.random.default_rng(1))
    different = [first(), first("v"), first(n=1), first(n=2), first(rng=2)]
    assert len({*different, first(rng=None), first(rng=None)}) == 7


def test_tests_share_the_data_but_not_their_draws():
    seen = {"a": [], "b": []}

    def test(value, rng, label):
        seen[label].append((value, rng.uniform()))
        return value

    run_study(uniform, [partial(test, label=label) for label in seen], n_rep=10, rng=1)
    a, b = np.array(seen["a"]), np.array(seen["b"])
    assert a[:, 0].tolist() == b[:, 0].tolist()
    assert len({*a[:, 0], *a[:, 1], *b[:, 1]}) == 30


def mixed_study(**options):
    designs = [paper_design("H11", n=40, p=2), paper_design("H21", n=50, p=3, covariance="ar")]
    tests = {"cvm": "cvm", "tcvm": "tcvm", "own": lambda _, rng: rng.uniform()}
    table = run_study(designs, tests, n_rep=12, n_boot=49, level=LEVELS, rng=1, **options)
    assert not table.failed.any()
    return table


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_table(backend):
    with joblib.parallel_config(backend=backend):
        table = mixed_study(n_jobs=2)
    assert_frame_equal(table, mixed_study(), check_exact=True)


def test_a_dask_cluster_gives_the_same_table(tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        table = mixed_study(checkpoint=tmp_path / "study.jsonl")
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0
    assert_frame_equal(table, mixed_study(), check_exact=True)


def test_blas_has_one_thread_during_the_study_only():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = threads()
        table = run_study(uniform, lambda _: float(threads() > 1), n_rep=6, n_jobs=2)
        assert threads() == before
    assert table.rejection_rate[0] == 1


def test_every_short_name_runs_and_detects_a_gross_departure():
    table = run_study(paper_design("H11", n=100, p=2, a=2), list(TESTS), n_rep=3, n_boot=39, rng=1)
    assert table.test.tolist() == list(TESTS)
    assert table.rejection_rate.tolist() == [1] * len(TESTS)


def test_a_name_a_function_and_a_partial_are_one_test():
    study = partial(run_study, paper_design("H11", n=40, p=2), n_rep=5, level=LEVELS, rng=1)
    by_name = study("cvm", n_boot=49)
    assert_frame_equal(by_name, study(wr.cvm_test, n_boot=49))
    assert_frame_equal(by_name, study({"cvm": partial(wr.cvm_test, n_boot=49)}))
    assert study(partial(wr.cvm_test, n_boot=19)).test[0] == "cvm(n_boot=19)"


def test_n_boot_reaches_the_tests_that_leave_it_open():
    seen = []

    def test(_, n_boot=7):
        seen.append(n_boot)
        return 1

    run_study(uniform, [test, partial(test, n_boot=3)], n_rep=1, n_boot=5)
    run_study(uniform, test, n_rep=1)
    assert seen == [5, 3, 7]
    with pytest.warns(UserWarning, match="n_boot has no effect"):
        run_study(uniform, itself, n_rep=1, n_boot=5)


def test_a_pair_is_fitted_with_an_intercept():
    X = np.arange(12.0)[:, None]
    y = 3 + np.sin(X[:, 0])
    (model,) = record(lambda rng: (X, y), n_rep=1)
    np.testing.assert_allclose(model.fitted, np.polyval(np.polyfit(X[:, 0], y, 1), X[:, 0]))


def test_the_bar_counts_replications(capsys):
    run_study([Design("a", uniform), Design("b", uniform)], itself, n_rep=45, progress=True)
    assert "90/90" in capsys.readouterr().err
    run_study(uniform, itself, n_rep=45, progress=False)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"designs": []}, "designs is empty"),
        ({"designs": "H11"}, "call paper_design"),
        ({"designs": [uniform, uniform]}, "occurs twice"),
        ({"tests": {}}, "tests is empty"),
        ({"tests": "reset"}, "choose from spec"),
        ({"tests": [3]}, "short name or a function"),
        ({"tests": {1: itself}}, "must be a string"),
        ({"tests": [lambda _: 0, lambda _: 1]}, "pass a dict"),
        ({"tests": partial(own_draw, rng=1)}, "fixes rng"),
        ({"tests": partial(itself, nboot=9)}, "nboot"),
        ({"tests": lambda X, y: 1}, r"test\(model\)"),
        ({"n_rep": 0}, "`n_rep` must be a whole number from 1"),
        ({"n_rep": 2.5}, "`n_rep` must be a whole number"),
        ({"n_boot": -1}, "`n_boot` must"),
        ({"n_jobs": 0}, "`n_jobs` cannot be 0"),
        ({"progress": "yes"}, "`progress` must"),
        ({"level": 5}, "between 0 and 1"),
        ({"level": [0.05, np.nan]}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run_study(**{"designs": uniform, "tests": itself, **options})


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"test": 1}, "rename"),
        ({"n": pd.Series([1])}, "string or a number"),
        ({"n": np.nan}, "NaN"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Design("one", uniform, **labels)
