"""The variance that `spec_test` estimates, and the draws that copy a third moment."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import problem_of
from r_hosts import embedded
from scipy import stats

import pywrtest as wr
from pywrtest.adaptive.statistic import _search, _weighting
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.inputs._validation import as_model
from pywrtest.models.least_squares._scores import IdenticalErrors

F = "y ~ a + b + g"
SDS = {
    "a": lambda d: np.exp(0.6 * d.a),
    "b": lambda d: d.b**0.7,
    "g": lambda d: 1 + 2.0 * (d.g == "q"),
}


def sample(sd, n=600, bend=0, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.lognormal(size=n), "g": rng.choice(list("pqr"), n)}
    )
    d["sd"] = sd(d)
    return d.assign(
        y=0.5 * d.a - 0.3 * d.b + (d.g == "r") + bend * d.a**2 + d.sd * rng.normal(size=n)
    )


@pytest.mark.parametrize("name", SDS)
def test_the_weights_follow_the_true_variance_and_give_weighted_least_squares(name):
    data = sample(SDS[name])
    model, ratios, names = plan_searches(problem_of(F, data), slice(None))[-1].weighting
    assert names[0] == name
    assert np.std(np.log(ratios / data.sd)) < 0.3 * np.std(np.log(data.sd))
    fit = sm.WLS.from_formula(F, data, weights=ratios**-2).fit()
    assert_allclose(model.index, fit.fittedvalues)
    assert_allclose(model.scores, fit.wresid / np.sqrt(np.mean(fit.wresid**2)))


@pytest.mark.parametrize("n", [600, 10_500])
def test_the_result_says_so_and_still_describes_the_users_fit(n):
    data = sample(SDS["a"], n, bend=0.3)
    result, fit = wr.spec_test(F, data, n_boot=99, rng=0), sm.OLS.from_formula(F, data).fit()
    assert "weighted by a variance that follows a" in result.variant
    assert_allclose(result.params, fit.params[list(result.param_names)])
    assert result.components.component[0] == "curvature in a"
    mended = sm.OLS.from_formula(f"{F} + I(a**2)", data).fit()
    assert result.effect_size == pytest.approx(1 - mended.ssr / fit.ssr, abs=0.03)


@pytest.mark.parametrize("options", [{"errors": "iid"}, {"variance": "~ b"}, {"time": True}])
def test_a_users_own_model_of_the_errors_is_not_overruled(options):
    assert "weighted by" not in wr.spec_test(F, sample(SDS["a"]), n_boot=19, **options).variant


def test_a_bend_in_the_mean_is_not_taken_for_a_variance():
    found = [
        plan_searches(problem_of(F, sample(lambda d: 1, 200, 1, seed)), slice(None))[-1].weighting
        for seed in range(40)
    ]
    assert sum(map(bool, found)) <= 4


def test_weighting_a_few_rows_does_not_hide_a_missing_variable():
    """In these 23, a variable that the model lacks spreads the residuals along the fit."""
    code = """fit <- nls(rate ~ SSmicmen(conc, Vm, K), Puromycin)
    result <- spec_test(fit, covariates = ~ conc + state, seed = 1)
    c(result$suggestion, result$p.value < 0.05)"""
    assert list(embedded()(code)) == ["add state", "TRUE"]


def test_weighting_adds_power(monkeypatch):
    def rejections():
        samples = (sample(lambda d: np.exp(0.8 * d.a), 150, 0.25, seed) for seed in range(40))
        return sum(wr.spec_test(F, d, n_boot=99, rng=0).pvalue <= 0.05 for d in samples)

    weighted = rejections()
    monkeypatch.setattr(_search, "estimate_weighting", lambda *arguments: None)
    assert weighted >= rejections() + 10


def test_a_fit_without_signal_is_not_searched_along():
    data = sample(lambda d: 1)
    noise = data.assign(y=as_model(F, data).residuals + 0.01 * data.a)
    for frame, along in ((data, True), (noise, False)):
        assert ("fit" in set(wr.spec_test(F, frame, n_boot=19).components.kind)) == along


def test_draws_copy_skewness_only_where_there_is_some():
    data, rng = sample(lambda d: 1), np.random.default_rng(1)
    model = problem_of(F, data).model
    sizes = np.abs(model.draw_errors(rng, 50)) / model.leverage_correction
    assert_allclose(sizes, np.tile(np.abs(model.scores), (50, 1)))
    model = problem_of(F, data.assign(y=rng.exponential(size=len(data)))).model
    copied = stats.skew(model.draw_errors(rng, 500).ravel()) / stats.skew(model.scores)
    assert copied == pytest.approx(0.5, abs=0.05)


def test_shuffled_draws_hold_every_residual_and_have_a_random_mean():
    data = pd.DataFrame({"x": np.cos(np.arange(25)), "y": np.arange(25.0) ** 3})
    model = IdenticalErrors(problem_of("y ~ x", data).model.null)
    drawn = model.draw_errors(np.random.default_rng(0), 2000)
    assert_allclose(np.sort(drawn - drawn.mean(axis=1, keepdims=True))[7], np.sort(model.scores))
    assert stats.kstest(5 * drawn.mean(axis=1), "norm").pvalue > 0.001


def test_absolute_scores_in_some_rows_are_those_of_a_regression_in_those_rows(monkeypatch):
    rng, found, rows = np.random.default_rng(0), [], np.arange(600)
    X = rng.lognormal(size=(3000, 2))
    problem = problem_of(wr.linear_model(X, X.sum(axis=1) + rng.normal(size=3000)))
    absolute_scores = _weighting._absolute_scores

    def recorded(scores, basis):
        found.append((basis, absolute_scores(scores, basis)))
        return found[-1][1]

    monkeypatch.setattr(_weighting, "_absolute_scores", recorded)
    plan_searches(problem, rows)
    columns, absolute = found[0]
    fit = sm.OLS(problem.model.scores[rows], columns).fit()
    expected = np.abs(fit.resid) / np.sqrt(1 - fit.get_influence().hat_matrix_diag)
    np.testing.assert_allclose(absolute, expected, atol=1e-8)
