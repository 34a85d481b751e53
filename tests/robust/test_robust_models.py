"""`spec_test` and `suggest_model` on quantile and robust regressions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.robust import norms

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.models.robust._check_loss import check_loss
from pywrtest.models.robust._heaps import excess_shares
from pywrtest.models.robust._slopes import smooth_features

FORMULA = "y ~ x + z"


def table(n=200, curve=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "error"])
    data["y"] = data.x + data.z + curve * data.x**2 + data.error
    return data.assign(g=np.arange(n) % 25, h=np.arange(n) // 10, w=rng.integers(1, 4, n))


def quick(model, data=None, n_boot=39, **options):
    return wr.spec_test(model, data, n_boot=n_boot, rng=1, n_jobs=1, **options)


def test_a_curve_in_one_quantile_is_found_there_and_not_in_the_median():
    data = table(500)
    data["y"] = data.x + data.z + (0.3 + data.x**2) * data.error
    high = quick(FORMULA, data, 199, quantile=0.9)
    assert high.components.component[0] == "curvature in x"
    assert high.pvalue <= 0.01 < 0.05 < quick(FORMULA, data, 199, quantile=0.5).pvalue
    assert high.null_hypothesis.startswith("the 0.9 quantile has the form")
    assert repr(pickle.loads(pickle.dumps(high))) == repr(high)
    assert high.plot() is not None


def test_quantreg_is_tested_as_its_formula_is_and_keeps_its_estimates():
    data = table().assign(twice=lambda d: 2 * d.x)
    data.loc[3, "z"] = np.nan
    fit = smf.quantreg(FORMULA, data).fit(q=0.3, p_tol=1e-10, max_iter=10_000)
    np.testing.assert_allclose(as_model(fit).params, fit.params, atol=1e-6)
    theirs, ours = quick(fit), quick("y ~ x + z + twice", data, quantile=0.3)
    assert (theirs.statistic, theirs.nobs) == (pytest.approx(ours.statistic), 199)
    assert ours.aliased == ("twice",)
    np.testing.assert_array_equal(theirs.params, fit.params)
    with pytest.warns(Warning, match="Maximum number"):
        unfinished = smf.quantreg(FORMULA, data).fit(q=0.1, max_iter=2)
    with pytest.raises(ValueError, match=r"not the minimum-loss fit.*max_iter"):
        quick(unfinished)


@pytest.mark.parametrize(
    "norm", ["HuberT", "TukeyBiweight", "Hampel", "AndrewWave", "RamsayE", "TrimmedMean"]
)
def test_the_estimates_are_those_of_rlm(norm):
    data = table().assign(y=lambda d: d.y + 30 * (d.g == 0))
    fit = smf.rlm(FORMULA, data, M=getattr(norms, norm)()).fit(conv="coefs", tol=1e-12)
    np.testing.assert_allclose(as_model(fit).params, fit.params, atol=1e-6)
    fit._results.params[1] += 0.05
    with pytest.raises(ValueError, match="not the robust fit"):
        as_model(fit)


FITS = {
    "median": lambda d: (FORMULA, d, 199),
    "Huber": lambda d: (smf.rlm(FORMULA, d).fit(conv="coefs"), None, 199),
    "bisquare": lambda d: (
        smf.rlm(FORMULA, d, M=norms.TukeyBiweight()).fit(conv="coefs"),
        None,
        199,
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_the_size_of_gross_outliers_changes_nothing(name):
    data = table(curve=0.5)
    is_wild = data.z.rank() > 194
    options = {"quantile": 0.5} if name == "median" else {}
    near, far = (
        quick(*FITS[name](data.assign(y=data.y + size * is_wild)), **options) for size in (50, 1e6)
    )
    assert far.suggestion == near.suggestion == "y ~ x + z + I(x**2)"
    assert far.statistic == pytest.approx(near.statistic, rel=1e-3)
    assert far.alternatives.gain[0] == pytest.approx(near.alternatives.gain[0], rel=1e-3)
    assert far.influential_rows.empty


def test_the_gain_and_the_impact_are_those_of_a_refit():
    data = table(curve=0.5).assign(x=lambda d: d.x + 1)
    result = quick(FORMULA, data, 199, quantile=0.5)
    first, second = (as_model(f, data, quantile=0.5) for f in (FORMULA, result.suggestion))
    saved = np.sum(check_loss(first.residuals, 0.5) - check_loss(second.residuals, 0.5))
    assert result.alternatives.gain[0] == pytest.approx(
        2 * saved / first._fit.maximum.dispersion - 2
    )
    impact = result.impact.set_index("variable")
    assert impact.estimate["z"] == pytest.approx(first.params[2])
    assert impact.mended["z"] == pytest.approx(second.params[2])
    theirs = smf.quantreg(FORMULA, data).fit().bse["z"]
    assert impact.std_error["z"] == pytest.approx(theirs, rel=0.25)


def test_the_search_ends_with_a_fit_of_the_same_kind():
    data, formula = table(curve=0.6), "y ~ x + z + I(x**2)"
    options = {"n_boot": 99, "rng": 1}
    own = wr.suggest_model(FORMULA, data, quantile=0.3, **options)
    theirs = wr.suggest_model(smf.quantreg(FORMULA, data).fit(q=0.3), **options)
    assert own.formula == theirs.formula == formula
    np.testing.assert_allclose(own.fit.params, theirs.fit.params, atol=1e-5)
    assert "0.3 quantile" in repr(pickle.loads(pickle.dumps(own)).fit)
    norm = norms.Hampel(1.5, 3, 6)
    robust = wr.suggest_model(smf.rlm(FORMULA, data, M=norm).fit(), **options)
    np.testing.assert_allclose(robust.fit.params, smf.rlm(formula, data, M=norm).fit().params, 1e-4)


def test_weights_and_offsets_mean_what_they_say():
    data = table()
    repeated = quick(FORMULA, data.loc[data.index.repeat(data.w)], quantile=0.4)
    counted = quick(FORMULA, data, quantile=0.4, weights="w", weight_type="frequency")
    sampled = quick(FORMULA, data, quantile=0.4, weights="w", weight_type="sampling")
    assert counted.statistic == pytest.approx(repeated.statistic)
    np.testing.assert_allclose(sampled.params, repeated.params, atol=1e-8)
    assert "sampling weights" in sampled.variant
    shifted = quick("y ~ x + z + offset(g)", data.assign(y=data.y + data.g), quantile=0.4)
    np.testing.assert_allclose(shifted.params, quick(FORMULA, data, quantile=0.4).params)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        (FORMULA, {"cluster": "g"}, "25 clusters"),
        (FORMULA, {"cluster": "~ g + h"}, "two-way"),
        (FORMULA, {"time": True}, "autoregression"),
        ("y ~ z", {"covariates": "~ . + x"}, "permutations"),
        ("y ~ 0 + x + z", {}, "permutations"),
    ],
)
def test_the_options_work(formula, options, words):
    result = quick(formula, table(curve=0.8), 99, quantile=0.5, **options)
    assert words in result.variant
    assert result.pvalue <= 0.05
    assert result.null_hypothesis.startswith("the median")


def test_many_rows_are_drawn_in_blocks_unless_few_lie_beyond_the_fit():
    data = table(3500, curve=0.15)
    median, extreme = (quick(FORMULA, data, quantile=q) for q in (0.5, 0.99))
    assert "blocks" in median.variant
    assert median.components.component[0] == "curvature in x"
    assert "permutations" in extreme.variant


def test_a_count_whose_median_is_flat_is_not_rejected_for_its_ties():
    """The chance of a count above the median rises with x, and so does that of one below it."""
    data = table(1500)
    data["y"] = (5 + (0.5 + 0.5 * np.abs(data.x)) * data.error).round()
    result = quick(FORMULA, data, 99, quantile=0.5)
    assert result.pvalue > 0.05
    assert "tied responses" in result.variant


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"quantile": 1}, "between 0 and 1"),
        (FORMULA, {"quantile": [0.1, 0.9]}, "one at a time"),
        (FORMULA, {"quantile": 0.99}, "about 2 lie above"),
        (FORMULA, {"family": "poisson"}, "no `family`"),
        (FORMULA, {"link": "log"}, "`link`"),
        (FORMULA, {"target": "variance"}, "does not support a regression of the median"),
        (FORMULA, {"errors": "iid"}, "iid"),
        ("y ~ x | g", {}, "fixed effects"),
        ("y ~ x + strata(g)", {}, "strata"),
        ("Surv(w, x > 0) ~ z", {}, "censored"),
        ("I(1.0 * (y > 0)) ~ x", {}, "two values"),
        ("I(x + z) ~ x + z", {}, "exactly"),
        ("I(np.maximum(error, 0)) ~ x + z", {"quantile": 0.25}, "lies in a mass.*the value 0"),
    ],
)
def test_bad_requests_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        quick(formula, table(), **{"quantile": 0.5} | options)


def test_a_fit_takes_no_quantile_and_few_rows_beyond_it_bring_a_warning():
    with pytest.raises(ValueError, match="goes with a formula"):
        quick(smf.ols(FORMULA, table()).fit(), quantile=0.5)
    with pytest.warns(UserWarning, match="Only about 5 rows"):
        quick(FORMULA, table(), quantile=0.975)
    many = as_model("y ~ x", table(21_000), quantile=0.999)
    assert "may be too small" in many._fit.maximum.notes[0]


def test_a_heap_that_bends_the_quantile_is_refused_and_the_remedy_runs():
    data = table(1000).assign(y=lambda d: 10 + 2 * d.x + 3 * d.error)
    fives = 5 * (data.y / 5).round()
    for others in (data.y, data.y.round()):
        heaped = data.assign(y=fives.where(data.z > 0, others))
        with pytest.raises(
            ValueError, match=r"runs through a mass.*the value 10\..*round them all"
        ):
            quick("y ~ x", heaped, quantile=0.5)
    assert "tied responses" in quick("y ~ x", data.assign(y=fives), quantile=0.5).variant
    assert "tied responses" in quick("y ~ x", heaped[:60], quantile=0.5).variant


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("digits", [0, 8])
def test_a_limit_is_refused_only_if_the_quantile_runs_through_it(sign, digits):
    data = table(500).assign(y=lambda d: sign * (d.x + 2 * d.error).round(digits).clip(upper=2))
    with pytest.raises(ValueError, match=rf"the value {2 * sign}\..*censored regression"):
        quick("y ~ x", data, quantile=0.5 + sign * 0.25)
    assert "tied responses" in quick("y ~ x", data, quantile=0.5 - sign * 0.3).variant


def test_the_advice_names_a_heap_that_is_too_small_to_refuse():
    data = table(500, curve=1.0)
    data["y"] = data.y.mask((data.g < 3) & (np.abs(data.y - 1) < 2), 1)
    assert f"exactly 1 in {(data.y == 1).sum()} rows" in quick(FORMULA, data, quantile=0.5).advice


def test_even_rounding_and_counts_make_no_heaps():
    data, rng = table(20_000), np.random.default_rng(0)
    counts = [rng.poisson(mean * np.exp(data.x / 4)) for mean in (0.7, 3, 20)]
    for response in [*counts, *((data.y / unit).round() for unit in (0.5, 1, 3))]:
        assert not excess_shares(*np.unique(response, return_counts=True)).any()
    curved = table(500, curve=1.0).round({"y": 0})
    rounded = quick(FORMULA, curved, quantile=0.5)
    assert rounded.pvalue <= 0.05
    assert "heap" not in (rounded.advice or "")


def test_the_density_follows_a_linear_spread_to_the_rows_where_it_is_smallest():
    rng = np.random.default_rng(0)
    x = np.append(np.repeat([2.0, 3, 4], 4), rng.integers(8, 19, 2000))
    features, errors = smooth_features(x[:, None]), []
    for _ in range(10):
        data = pd.DataFrame({"x": x, "y": x * rng.normal(size=len(x))})
        fit = as_model("y ~ x", data, quantile=0.9)._fit.maximum
        logs = np.log(fit.expected_slopes(features) * x)
        errors.append(logs[:12].mean() - logs.mean())
    assert abs(np.mean(errors)) < 0.3
