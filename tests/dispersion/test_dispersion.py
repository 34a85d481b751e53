"""The zeros of counts, and the variance of clustered and mixed fits."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pywrtest as wr
from pywrtest.inputs._model import with_metadata
from pywrtest.inputs._remedies import _for_other_growth
from pywrtest.inputs._validation import build_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.dispersion._within import WithinFit
from pywrtest.models.dispersion._zeros import _chance_of_zero, _scores_of_alpha

quick = partial(wr.spec_test, target="variance", n_boot=99, rng=0, n_jobs=1)


def sample(n=400, size=4, fault="", family="poisson", sd=0.0, seed=0):
    """Groups of so many rows, with exponential intercepts of the standard deviation `sd`."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"]).assign(g=np.arange(n) // size)
    index = 0.3 * data.x + sd * (rng.exponential(size=n) - 1)[data.g]
    if family == "gaussian":
        return data.assign(y=index + rng.normal(size=n) * np.exp(0.5 * data.z * bool(fault)))
    if "wide" in fault:
        index += 0.6 * rng.normal(size=n)
    counts = rng.binomial(8, special.expit(index)) if family == "binomial" else None
    counts = rng.poisson(5 * np.exp(index)) if counts is None else counts
    counts = counts * (rng.random(n) > 0.2 * ("zeros" in fault))
    return data.assign(y=counts, failures=8 - counts)


def fitted(data, family="poisson", sd=0.0, groups="g"):
    """A fit, with random intercepts if they have a standard deviation."""
    response = data[["y", "failures"]].to_numpy() if family == "binomial" else data.y
    model = wr.generalized_linear_model(data[["x", "z"]], response, family=family)
    if not sd:
        return model
    column = np.full((len(data), 1), sd * np.sqrt(8 if family == "binomial" else 1))
    terms = [(column, Groups.of(name, data[name].to_numpy())) for name in groups.split()]
    return with_metadata(model, Dependence.of_random_effects(terms), len(data))


def scores_of(model, cluster=None):
    request = Request("spec_test", "variance", None, None, None, cluster, None)
    return build_problem(model, request)[0].model


def named(result):
    found = result.components.query("finding > 0 and kind in ('constant', 'zeros')")
    return set(found.component)


# ---- The parts, beside literal versions ----


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(2, 6), st.integers(1, 12), st.floats(0.1, 3))
def test_a_count_has_its_distribution_within_its_groups_total(rows, total, alpha):
    mean, h = np.array([total / rows]), np.array([1 / rows])

    def beta_binomial(theta):
        return stats.betabinom(total, theta, theta * (rows - 1))

    laws = {0: stats.binom(total, 1 / rows), alpha: beta_binomial(1 / alpha)}
    laws[-1 / 7] = stats.hypergeom(7 * rows, total, 7)
    for bend, law in laws.items():
        assert_allclose(_chance_of_zero(mean, h, np.array([bend])), law.pmf(0), atol=1e-9)
    counts = np.arange(total + 1)
    above, below = (beta_binomial(np.exp(step) / alpha).logpmf(counts) for step in (1e-5, -1e-5))
    scores, at_zero = _scores_of_alpha(counts, mean, h, np.array([alpha]))
    assert_allclose(scores, (above - below) / 2e-5, atol=1e-6)
    assert_allclose(at_zero, scores[0])


def test_the_within_fit_is_a_ridge_on_all_but_the_design_and_the_smallest_groups():
    rng = np.random.default_rng(1)
    first, second = Groups("a", np.arange(60) // 4), Groups("b", np.arange(60) % 5)
    root, x = rng.uniform(0.5, 2, 60), rng.normal(size=60)
    design = root[:, None] * np.column_stack([np.ones(60), x, rng.normal(size=15)[first.codes]])
    terms = [(design[:, :2] * 0.5, first), (design[:, :1] * 0.8, second)]
    within = WithinFit(design, root, terms, first)
    fixed = np.hstack([design, first.split_columns(root[:, None]).toarray()])
    random = np.hstack([by.split_columns(columns).toarray() for columns, by in terms])
    columns = np.hstack([fixed, random])
    penalty = np.diag(np.arange(columns.shape[1]) >= fixed.shape[1])
    hat = columns @ np.linalg.pinv(columns.T @ columns + penalty, 1e-12) @ columns.T
    assert_allclose(within.leverage, np.diag(hat), atol=1e-6)
    assert_allclose(within.residuals(np.eye(60)), np.eye(60) - hat, atol=1e-6)
    drawn = rng.normal(size=(4000, 60)) + within.draw_effects(rng, 4000)
    assert_allclose(within.residuals(drawn).var(axis=0), 1 - within.leverage, rtol=0.1)


def test_the_rivals_are_the_likelihoods_of_statsmodels():
    data = sample(fault="wide zeros")
    model = wr.generalized_linear_model(data[["x"]], data.y, family="poisson")
    gains = scores_of(model).extra.gains()
    X = sm.add_constant(data.x)
    kinds = sm.Poisson, sm.NegativeBinomial, sm.ZeroInflatedPoisson
    kinds += (sm.ZeroInflatedNegativeBinomialP,)
    null, *others = (kind(data.y, X).fit(disp=0, maxiter=200).llf for kind in kinds)
    assert_allclose(gains, 2 * (np.array(others) - null), atol=0.1)


def test_the_intercepts_of_the_groups_do_not_move_a_gaussian_test():
    data = sample(size=2, family="gaussian", sd=1)
    moved = data.assign(y=data.y + np.exp(data.groupby("g").z.transform("sum")))
    first, second = (scores_of(fitted(one, "gaussian", 1)).scores for one in (data, moved))
    assert_allclose(first, second, atol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_pairs_with_skewed_effects_have_scores_of_mean_zero(family):
    """At the conditional modes, the Pearson residuals of these counts are far too small."""
    model = scores_of(fitted(sample(20_000, 2, family=family, sd=1), family, sd=1))
    assert abs(model.ratio - 1) < 0.04
    data = model.observed()
    assert abs(data.scores[0] @ model.constant / data.spreads.item()) < 3
    assert abs(data.extra.item()) < 3


# ---- What is found ----


@pytest.mark.parametrize(
    ("fault", "findings", "remedy"),
    [
        ("", set(), ""),
        ("wide", {"overdispersion"}, "times the family's"),
        ("zeros", {"excess zeros"}, "use a zero-inflated or a hurdle model"),
        ("wide zeros", {"overdispersion", "excess zeros"}, "the other counts are overdispersed"),
    ],
)
@pytest.mark.parametrize(
    ("family", "sd", "is_clustered"),
    [("poisson", 0, False), ("binomial", 0, True), ("poisson", 0.6, False)],
)
def test_overdispersion_and_zeros_are_told_apart(fault, findings, remedy, family, sd, is_clustered):
    data = sample(600, fault=fault, family=family, sd=sd)
    result = quick(fitted(data, family, sd), cluster=data.g.to_numpy() if is_clustered else None)
    assert named(result) == findings
    assert remedy in result.advice
    assert result.components.share.sum() == pytest.approx(result.effect_size)


@pytest.mark.parametrize("sd", [0, 0.6])
def test_zeros_among_large_counts_are_not_overdispersion(sd):
    rng, data = np.random.default_rng(4), sample(200)
    mean = 500 * np.exp(0.3 * data.x - 0.3 * data.z + sd * rng.normal(size=50)[data.g])
    data["y"] = rng.poisson(mean) * (rng.random(200) > 0.2)
    assert named(quick(fitted(data, sd=sd))) == {"excess zeros"}


def test_a_gaussian_response_may_have_any_link():
    data = sample(fault="unequal", family="gaussian").eval("y = y + 8")
    assert quick("y ~ x + z", data, family="gaussian", link="log").pvalue == 0.01


def test_a_negative_binomial_has_excess_zeros_with_or_without_covariates():
    data = sample(fault="wide zeros")
    for formula in ("y ~ x", "y ~ 1"):
        result = quick(formula, data, family="negative_binomial")
        assert named(result) == {"excess zeros"}
        assert f"there are {np.sum(data.y == 0)} zeros" in result.advice
        assert result.advice.endswith("ZeroInflatedNegativeBinomialP")
    axes = pickle.loads(pickle.dumps(result)).plot()
    assert axes[0].get_ylabel().startswith("share of zeros")
    true = data.assign(y=np.random.default_rng(0).negative_binomial(2, 0.4, len(data)))
    assert named(quick("y ~ x", true, family="negative_binomial")) == set()


def test_truncated_counts_have_too_few_zeros():
    data = sample().assign(y=np.random.default_rng(2).poisson(2, 400)).query("y > 0")
    result = quick("y ~ x", data, family="poisson")
    assert named(result) == {"too few zeros"}
    assert "zero-truncated" in result.advice


@pytest.mark.parametrize("alpha", [0.05, 1.0])
def test_a_fixed_alpha_is_to_be_estimated_before_the_zeros_are_modelled(alpha):
    data = sample().assign(y=np.random.default_rng(0).negative_binomial(3, 0.5, 400))
    family = sm.families.NegativeBinomial(alpha=alpha)
    advice = quick(sm.GLM.from_formula("y ~ x", data, family=family).fit()).advice
    assert f"fixed at {alpha:g}." in advice and "statsmodels: NegativeBinomial," in advice
    assert named(quick(sm.NegativeBinomial.from_formula("y ~ x", data).fit(disp=0))) == set()


def test_a_quasi_family_says_nothing_of_zeros():
    result = quick("y ~ x", sample(fault="zeros"), family="quasipoisson")
    assert "zeros" not in set(result.components.kind)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_zeros_are_found_in_blocks_of_many_rows(cluster):
    result = quick("y ~ x", sample(4400, fault="zeros"), family="poisson", cluster=cluster)
    assert "blocks" in result.variant
    assert named(result) == {"excess zeros"}


def test_the_suggested_variance_of_a_clustered_fit_passes():
    data = sample(fault="unequal", family="gaussian", sd=0.3)
    result = quick("y ~ x + z", data, cluster="g")
    assert (result.pvalue, result.suggestion) == (0.01, "~ z")
    assert quick("y ~ x + z", data, cluster="g", variance=result.suggestion).pvalue > 0.05


@pytest.mark.parametrize("groups", ["g", "g item"])
def test_unequal_errors_are_found_in_a_mixed_model(groups):
    data = sample(fault="unequal", family="gaussian", sd=1).assign(item=np.arange(400) % 7)
    result = quick(fitted(data, "gaussian", 1, groups))
    assert result.components.component[0] == "trend in z"
    assert result.suggestion is None
    assert "within each g" in result.variant
    assert len(result.plot(along="all")) == 3


@pytest.mark.parametrize(("family", "sd"), [("gaussian", 1), ("poisson", 0.7), ("poisson", 0)])
def test_the_order_of_the_rows_does_not_matter(family, sd):
    data = sample(200, family=family, sd=sd)
    first, second = (
        quick(fitted(one, family, sd), cluster=None if sd else one.g.to_numpy(), n_boot=19)
        for one in (data, data.sample(frac=1, random_state=0))
    )
    assert first.statistic == pytest.approx(second.statistic, abs=1e-5)


def test_variances_that_clusters_share_are_no_departure():
    """The covariates are the clusters' own, so that the test of independent rows is misled."""
    rng, labels, rejections = np.random.default_rng(3), np.arange(300) // 15, np.zeros(2)
    for _ in range(16):
        X = rng.normal(size=(20, 2))[labels]
        model = wr.linear_model(X, rng.normal(size=300) * np.exp(0.5 * rng.normal(size=20))[labels])
        rejections += [quick(model, cluster=by, n_boot=19).pvalue <= 0.05 for by in (labels, False)]
    assert rejections[0] <= 3
    assert rejections[1] >= 8


def test_what_cannot_be_tested_is_refused():
    data = sample(sd=0.5).assign(row=np.arange(400))
    with pytest.raises(ValueError, match="rows of each row with each other, and they leave 0"):
        quick(fitted(data, sd=0.5, groups="g row"))
    with pytest.raises(ValueError, match="does not support `cluster`"):
        quick(fitted(data, sd=0.5), cluster=data.g.to_numpy() // 2)
    with pytest.raises(ValueError, match='`errors="iid"` needs independent rows'):
        quick("y ~ x", data, cluster="g", errors="iid")


@pytest.mark.parametrize("groups", ["g", "g item"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_the_order_of_the_rows_changes_no_draw_of_a_mixed_fit(family, groups):
    data = sample(200, family=family, sd=0.5).round().assign(item=np.arange(200) % 7)  # Many tie.
    other = data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g, item=lambda d: -d.item)
    first, second = (quick(fitted(d, family, 0.5, groups), n_boot=39) for d in (data, other))
    assert_allclose(first.null_distribution, second.null_distribution, atol=1e-4)
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize(("power", "call"), [(1, "In glmmTMB: family = nbinom2"), (0, "")])
def test_a_quasi_poisson_fit_is_not_advised_its_own_variance(power, call):
    data = sample()
    mean = 30 * np.exp(0.6 * data.x)
    data["y"] = (mean + 5 * (mean / 30) ** power * np.random.default_rng(1).normal(size=400)).clip(
        0
    )
    assert _for_other_growth(scores_of(fitted(data, "quasipoisson", 0.1))) == call


def test_the_labels_of_the_groups_change_no_draw_of_a_random_slope():
    def draws(data):
        terms = [(np.column_stack([np.ones(200), data.x]) / 2, Groups.of("g", data.g.to_numpy()))]
        model = with_metadata(fitted(data, "gaussian"), Dependence.of_random_effects(terms), 200)
        return quick(model, n_boot=39).null_distribution

    data = sample(200, family="gaussian", sd=0.5)
    assert_allclose(draws(data), draws(data[::-1].assign(g=-data.g)), atol=1e-4)
