"""Sparse models: the fit, users' own fits, the selection, and the search of every column."""

import pickle
import sys

import literal
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import problem_of
from scipy import sparse, special, stats
from sklearn import linear_model as sk
from sklearn import preprocessing as scale
from sklearn.pipeline import make_pipeline

import pywrtest as wr
from pywrtest.adaptive.statistic._evidence import KINDS, Summary
from pywrtest.adaptive.statistic._scorer import RowScorer
from pywrtest.adaptive.statistic._screen import Screen
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.models.lasso import _widening

MEANS = {"gaussian": lambda t: t, "binomial": special.expit, "poisson": np.exp}


def sample(family="gaussian", n=150, p=300, seed=0, bend=lambda X: 0, density=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) * (rng.random((n, p)) < density)
    index = X[:, 0] - X[:, 1] + X[:, 2] + bend(X)
    if family == "gaussian":
        return X, index + rng.normal(size=n)
    return X, 1.0 * (
        rng.random(n) < special.expit(2 * index)
        if family == "binomial"
        else rng.poisson(np.exp(index / 2))
    )


def quick(*model, **options):
    return wr.spec_test(*model, n_boot=99, rng=0, **options)


@given(
    st.sampled_from(list(MEANS)),
    st.sampled_from([None, 0.05, 0.2, 50]),
    st.booleans(),
    st.integers(0, 999),
)
def test_the_fit_meets_the_lassos_conditions(family, penalty, is_sparse, seed):
    X, y = sample(family, 60, 90, seed, density=0.2 if is_sparse else 1)
    X *= np.geomspace(1e-3, 1e3, 90)
    X[:, 5], X[:, 6] = 0, X[:, 6] + 1e4 * (not is_sparse)
    fit = wr.lasso_model(sparse.csr_array(X) if is_sparse else X, y, family=family, penalty=penalty)
    assert_allclose(fit.fitted, MEANS[family](fit.params[0] + X @ fit.params[1:]), 1e-6, 1e-6)
    varying = X.std(axis=0) > 0
    slopes, active = fit.residuals @ stats.zscore(X[:, varying]) / 60, fit.params[1:][varying] != 0
    assert_allclose(
        slopes[active], fit.penalty * np.sign(fit.params[1:][varying][active]), atol=1e-4
    )
    assert np.abs(slopes).max() <= fit.penalty + 1e-4 and abs(fit.residuals.mean()) < 1e-5


@pytest.mark.parametrize("family", MEANS)
def test_the_selection_finds_the_true_columns_whatever_the_penalty(family):
    X, y = sample(family, n=300)
    results = [quick(wr.lasso_model(X, y, family=family, penalty=p)) for p in (None, 0.03, 9)]
    assert {result.searched for result in results} == {("x1", "x2", "x3")}
    assert len({result.statistic for result in results}) == 1
    assert "some sparse linear model" in results[0].null_hypothesis and not results[0].notes


def test_effects_that_hide_each_other_are_selected():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 1000))
    y = X[:, :8].sum(axis=1) + 0.3 * rng.normal(size=120)
    assert quick(wr.lasso_model(X, y)).searched == tuple(f"x{j}" for j in range(1, 9))


@pytest.mark.parametrize("density", [1, 0.2])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_squares_of_the_other_columns_against_one_at_a_time(density, weighted):
    X, y = sample(n=300, p=40, density=density)
    y += (
        weighted * np.exp(1.5 * X[:, 0].clip(-1.5, 1.5)) * np.random.default_rng(2).normal(size=300)
    )
    model = wr.lasso_model(sparse.csc_array(X), y)
    problem = problem_of(model)
    selected, controls = problem.model.selection[:2]
    scorer = RowScorer(plan_searches(problem, slice(None))[-1])
    assert bool(scorer.search.weighting) == weighted
    batch, sd = scorer.draw(np.random.Generator(np.random.SFC64(0)), 3), scorer.model.sd[:, None]
    held = np.column_stack([np.ones(300), X[:, selected], controls.T])
    ratios, variances = [], batch.spreads**2
    for z in stats.zscore(np.delete(X, selected, axis=1)).T:
        w = literal.least_squares_residuals(
            np.column_stack([held, z]) / sd, np.minimum(z**2, 2.6**2) / sd[:, 0]
        )
        own, pooled = variances @ w**2, variances.mean(axis=1) * (w @ w)
        ratios.append((batch.scores @ w) ** 2 / (own + scorer.shrinkage * (pooled - own)))
    logs = 0.45 * np.array(ratios) + np.log(0.5 / len(ratios) / np.sqrt(10))
    summary = Summary.from_rows(np.full((3, 2 * len(KINDS) + 3), -99.0))
    Screen(*problem.screened, scorer.search).add_evidence(summary, batch)
    found = np.column_stack([part[KINDS.index("curvature")] for part in summary[:2]])
    expected = np.column_stack([special.logsumexp(logs, axis=0), logs.max(axis=0)])
    assert_allclose(
        found, expected, atol=1e-4 if density == 1 else 0.15
    )  # a sparse variance is near


@pytest.mark.parametrize(
    ("bend", "finding", "suggestion"),
    [
        (lambda X: 0.7 * X[:, 1] ** 2, "curvature in b", "add I(b**2)"),
        (lambda X: X[:, 0] * X[:, 2], "interaction of a and c", "add a:c"),
        (lambda X: X[:, 3] ** 2, "curvature in f(d)", "add Q('f(d)') + I(Q('f(d)')**2)"),
    ],
)
def test_the_diagnosis_and_the_suggestion_name_columns(monkeypatch, bend, finding, suggestion):
    monkeypatch.setattr(_widening, "_ADDED_FOR_SPREAD", 0)  # so that f(d) is only screened
    X, y = sample(n=200, bend=bend)
    result = quick(wr.lasso_model(pd.DataFrame(X, columns=["a", "b", "c", "f(d)", *range(296)]), y))
    assert (result.pvalue, result.components.component[0]) == (0.01, finding)
    assert result.suggestion == suggestion
    assert all(ax.has_data() for ax in result.plot())


@pytest.mark.parametrize("family", MEANS)
def test_a_square_alone_is_found_with_nothing_selected(family):
    X, y = sample(
        family, n=400, bend=lambda X: X[:, 7].clip(-2, 2) ** 2 - 1 - X[:, :3] @ [1, -1, 1]
    )
    model = wr.lasso_model(X, y, family=family)
    assert model.selected == ()
    assert quick(model).components.component[0] == "curvature in x8"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_size(family):
    pvalues = [
        wr.spec_test(
            wr.lasso_model(*sample(family, 100, 200, seed), family=family), n_boot=19, rng=seed
        ).pvalue
        for seed in range(200)
    ]
    low, high = stats.binom.ppf([0.001, 0.999], 200, [0.08, 0.12])
    assert low <= np.sum(np.array(pvalues) <= 0.1) <= high


def test_rows_in_groups_get_controls_and_keep_the_size():
    def result(seed):
        rng = np.random.default_rng(seed)
        X = 2 * rng.normal(size=(5, 200))[rng.integers(5, size=120)] + rng.normal(size=(120, 200))
        y = stats.zscore(X) @ (2 / np.arange(1, 201)) + rng.normal(size=120)
        return wr.spec_test(wr.lasso_model(X, y), n_boot=19, rng=seed)

    results = [result(seed) for seed in range(100)]
    assert all("controls against omitted effects" in result.variant for result in results)
    assert sum(result.pvalue <= 0.05 for result in results) <= stats.binom.ppf(0.999, 100, 0.07)
    assert "controls" not in quick(wr.lasso_model(*sample())).variant


def correlated(n, p, seed=0):
    """Skewed columns that share two factors, and a linear predictor in which all of them matter."""
    rng = np.random.default_rng(seed)
    X = stats.zscore(np.exp(0.5 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))))
    X = X.clip(-3, 3) + 0.3 * rng.normal(size=(n, p))
    return X, stats.zscore(X @ rng.normal(size=p)), rng


@pytest.mark.parametrize("family", MEANS)
def test_few_columns_are_all_fitted_and_searched(family):
    X, index, rng = correlated(400, 8)
    y = {"gaussian": rng.normal(index), "poisson": rng.poisson(np.exp(index / 2))}.get(
        family, rng.random(400) < special.expit(index)
    )
    problem = problem_of(wr.lasso_model(X, y, family=family))
    full = problem_of(wr.generalized_linear_model(X, y, family=family))
    assert_allclose(problem.model.scores, full.model.scores, atol=1e-5)
    assert problem.summary.searched == full.summary.searched
    assert problem.summary.not_searched == problem.summary.notes == ()


def test_the_numbers_fitted_and_searched_change_slowly_with_the_columns():
    X, y = sample(n=240, p=100)
    problems = [problem_of(wr.lasso_model(X[:, :p], y)) for p in range(14, 40)]
    searched = [len(problem.summary.searched) for problem in problems]
    assert searched[:3] == [14, 15, 16] and np.abs(np.diff(searched)).max() <= 1
    assert [problem.model.basis.shape[1] - 1 for problem in problems[:17]] == [*range(14, 31)]
    assert problem_of(wr.lasso_model(X, y)).summary.not_searched == (
        "products, and curves other than a square, in the 97 columns that were not selected",
    )


def test_a_dense_signal_in_more_columns_is_fitted_or_gets_a_warning():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 105))
    y = 4 * X[:, 0] + X @ rng.choice([-0.3, 0.3], 105) + 0.1 * rng.normal(size=120)
    with pytest.warns(UserWarning, match="does not look sparse"):
        quick(wr.lasso_model(X, y))
    result = quick(wr.lasso_model(X[:, :70], y - X[:, 70:] @ np.linalg.lstsq(X, y, None)[0][70:]))
    assert "every column fitted" in result.variant and not result.notes


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(5))
def test_columns_that_repeat_others_or_separate_rows_are_passed_over(family, seed):
    X, y = sample(family, n=300, p=6, seed=seed)
    rare = np.isin(np.arange(300), np.flatnonzero(y == 0)[:4])
    result = quick(wr.lasso_model(np.column_stack([X, rare, X[:, 5]]), y, family=family))
    assert (result.nobs, result.aliased) == (300, ()) and "x7" not in result.searched


def test_the_neighbours_of_a_skewed_column_are_controls():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 700))
    X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
    for columns, count in ((X, 0), (np.exp(X), 1)):
        controls = wr.lasso_model(
            columns, columns[:, 0] + rng.normal(size=2000)
        )._selection.controls
        assert_allclose(controls, stats.zscore(columns[:, 1 : 1 + count]).T)


@pytest.mark.parametrize("count", [60, 400])
def test_a_dense_signal_gets_a_warning(count):
    X, y = sample(n=200, p=400, bend=lambda X: X[:, :count].sum(axis=1))
    with pytest.warns(UserWarning, match="does not look sparse"):
        assert "does not look sparse" in repr(quick(wr.lasso_model(X, y)))


def test_a_column_that_separates_a_few_rows_gets_a_warning():
    X, y = sample("binomial", n=600)
    X[:, 9] = np.arange(600) < 40
    with pytest.warns(UserWarning, match="Separation: with x10 .* without that column"):
        assert quick(wr.lasso_model(X, np.maximum(y, X[:, 9]), family="binomial")).notes


def test_every_form_of_the_columns_gives_one_fit_and_leaves_them_alone():
    X, y = sample(density=0.2)
    expected, before = wr.lasso_model(X, y), X.copy()
    forms = [
        sparse.coo_matrix(X),
        sparse.csc_array(X),
        pd.DataFrame(X),
        X.tolist(),
        np.asfortranarray(X),
    ]
    for form in [*forms, pd.DataFrame(X).astype(pd.SparseDtype(float, 0))]:
        model = pickle.loads(pickle.dumps(wr.lasso_model(form, y)))
        assert_allclose(model.params, expected.params, atol=1e-9)
        assert quick(model).statistic == pytest.approx(quick(expected).statistic, abs=0.15)
    assert (before == X).all() and (forms[1].toarray() == X).all()


def test_fifty_thousand_sparse_columns():
    rng, n = np.random.default_rng(0), 500
    X = sparse.hstack(
        [
            sparse.csc_array(rng.normal(size=(n, 2))),
            sparse.random(n, 50_000, 0.02, random_state=rng),
        ]
    ).tocsc()
    y = X[:, [0]].toarray()[:, 0] + X[:, [1]].toarray()[:, 0] ** 2 + rng.normal(size=n)
    assert quick(wr.lasso_model(X, y)).components.component[0] == "curvature in x2"


def l1_logistic():
    old = sk.LogisticRegression().get_params().get("penalty") == "l2"
    return sk.LogisticRegression(
        solver="liblinear", C=0.3, **{"penalty": "l1"} if old else {"l1_ratio": 1}
    )


@pytest.mark.parametrize(
    "fit",
    [
        sk.Lasso(0.1),
        sk.LassoCV(cv=3, eps=0.05),
        sk.ElasticNetCV(cv=3, eps=0.05),
        make_pipeline(scale.StandardScaler(), sk.Lasso(0.1)),
        make_pipeline(scale.MinMaxScaler(), scale.RobustScaler(), sk.Lasso(0.1)),
        make_pipeline(scale.StandardScaler(with_mean=False), l1_logistic()),
        l1_logistic(),
    ],
    ids=str,
)
def test_a_fit_from_scikit_learn_is_tested_as_our_own(fit):
    family = "binomial" if hasattr(fit, "predict_proba") else "gaussian"
    X, y = sample(family)
    X = pd.DataFrame(3 * X + 2).add_prefix("g")
    labels = np.where(y, "yes", "no") if family == "binomial" else y
    fit.fit(X, labels)
    for data in ((X.iloc[:, ::-1], labels), X.assign(outcome=labels), {"X": X, "y": labels}):
        result = quick(fit, data)
        assert result.statistic == pytest.approx(
            quick(wr.lasso_model(X, y, family=family)).statistic
        )
    index = fit.decision_function(X) if family == "binomial" else fit.predict(X)
    assert_allclose(result.params[0] + X @ result.params[1:], index, atol=1e-9)


X0, Y0 = sample(n=60, p=80)
LASSO = sk.Lasso(0.2).fit(X0, Y0)
MODEL = wr.lasso_model(X0, Y0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quick(LASSO), r"Give them as `data=\(X, y\)`"),
        (lambda: quick(LASSO, (X0, Y0[::-1])), "does not match `data`"),
        (lambda: quick(LASSO, (X0[:, 1:], Y0)), "80 coefficients"),
        (lambda: quick(sk.Lasso(), (X0, Y0)), "has not been fitted"),
        (lambda: quick(sk.Lars().fit(X0, Y0), (X0, Y0)), "Cannot test scikit-learn's Lars"),
        (lambda: quick(sk.Lasso(fit_intercept=False).fit(X0, Y0), (X0, Y0)), "with an intercept"),
        (
            lambda: quick(make_pipeline(scale.Normalizer(), sk.Lasso()).fit(X0, Y0), (X0, Y0)),
            "not a plain scaler",
        ),
        (lambda: quick(MODEL, pd.DataFrame(X0)), "leave `data` out"),
        (lambda: quick(MODEL, target="variance"), "does not support `target"),
        (lambda: quick(MODEL, covariates=X0[:, :2]), "does not support `covariates`"),
        (lambda: quick(MODEL, cluster=np.arange(60) // 3), "does not support `cluster`"),
        (lambda: quick(MODEL, time=True), "does not support `time`"),
        (lambda: wr.suggest_model(MODEL), "cannot take a sparse model"),
        (lambda: wr.lasso_model(sparse.csr_array((60, 200_001)), Y0), "limit is 200,000"),
        (lambda: wr.lasso_model(X0, Y0[1:]), "lengths do not match"),
        (lambda: wr.lasso_model(sparse.csr_array(np.where(X0 > 2, np.nan, 0)), Y0), "missing"),
        (lambda: wr.lasso_model(np.where(X0 > 2, np.inf, X0), Y0), "infinite"),
        (lambda: wr.lasso_model(pd.DataFrame(X0).mask(X0 > 2), Y0), "missing"),
        (lambda: wr.lasso_model([[1, 2], [3]], [1, 2]), "must be an array or data frame"),
        (lambda: quick(wr.lasso_model(X0, X0[:, 4] > 0, family="binomial")), "Separation: with x5"),
        (lambda: wr.lasso_model(0 * X0, Y0), "No column of `X` varies"),
        (lambda: wr.lasso_model(X0, 0 * Y0), "response is constant"),
        (lambda: wr.lasso_model(X0[:5], Y0[:5]), "Too few rows"),
        (lambda: wr.lasso_model(X0, Y0, penalty=0), "`penalty` must be a positive number"),
        (lambda: wr.lasso_model(X0, Y0, family="gamma"), "`family` must be one of"),
        (lambda: wr.lasso_model(X0, special.expit(Y0), family="binomial"), "one trial a row"),
        (lambda: quick(wr.lasso_model(X0, X0[:, 0] + X0[:, 1])), "perfect fit"),
        (lambda: quick(wr.lasso_model(X0 > 0, Y0[::-1])), "nothing to test"),
        (lambda: quick(wr.linear_model(X0, Y0)), "`lasso_model`"),
        (lambda: quick(wr.linear_model(X0[:, :57], Y0)), "`lasso_model`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_other_tests_refuse_a_sparse_model():
    table = wr.compare_tests(MODEL, n_boot=19, rng=0)
    assert table.pvalue.notna().tolist() == [True] + [False] * 5
    assert table.note[1:].str.contains("cannot take a sparse model. Use `spec_test`").all()


def test_without_scikit_learn_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        wr.lasso_model(X0, Y0, penalty=0.1)


def test_a_product_that_swamps_the_effects_of_its_columns_is_found():
    for seed in range(5):
        X, y = sample(n=200, seed=seed, bend=lambda X: 30 * X[:, 40] * X[:, 77])
        result = quick(wr.lasso_model(X, y))
        assert (result.pvalue, result.components.component[0]) == (
            0.01,
            "interaction of x41 and x78",
        )
