"""Fits from Python's libraries, each against the same model in our own words."""

import warnings

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from linearmodels import IV2SLS, FirstDifferenceOLS, RandomEffects
from linearmodels.iv.absorbing import AbsorbingLS, Interaction
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, quick
from problems import problem_of
from sklearn import linear_model as sk
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.tsa.api import ARDL, UECM, AutoReg

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.checks._lost_index import _pair

pytestmark = pytest.mark.filterwarnings("ignore")

F = "y ~ x + z"
RNG = np.random.default_rng(0)
D = make_panel().assign(id=lambda d: pd.factorize(d.firm)[0])
D["u"] = RNG.normal(size=len(D))
D["c"] = RNG.poisson(np.exp(0.5 + 0.4 * D.x)) * (D.id != 3)
D["b"] = (RNG.logistic(size=len(D)) < D.x).astype(int)
D["p"] = RNG.gamma(3, np.exp(0.3 * D.x))
D["treated"] = D.id % 2
D["cohort"] = np.array([0, 2004, 2007])[D.id % 3]
GAPPY = D.assign(x=D.x.mask(D.index.isin([3, 50])))
SHUFFLED = D.sample(frac=1, random_state=0)
PANEL = GAPPY.set_index(["firm", "year"])
X = D[["x", "z"]]
EFFECTS = D[["firm", "year"]].astype("category")
BY_FIRM = {"CRV1": "firm"}
glm = wr.generalized_linear_model
# Later versions of scikit-learn deprecate `penalty`.
HAS_PENALTY = sk.LogisticRegression().get_params().get("penalty") == "l2"
L1 = {"penalty": "l1"} if HAS_PENALTY else {"l1_ratio": 1}

# The test of the fit, and that of the same model.
SAME = {
    "i()": lambda: (quick(pf.feols("y ~ x + i(year)", GAPPY)), quick("y ~ x + C(year)", GAPPY)),
    "i() with a reference": lambda: (
        quick(pf.feols("y ~ x + i(region, ref='b') | year", D, vcov=BY_FIRM)),
        quick("y ~ x + region | year", D, cluster="firm"),
    ),
    "i() with a slope": lambda: (
        quick(pf.feols("y ~ i(region, x)", D)),
        quick("y ~ region:x", D),
    ),
    "an all-zero group": lambda: (
        quick(pf.fepois("c ~ x | firm", GAPPY, vcov="iid"), GAPPY, covariates=["x", "u"]),
        quick("c ~ x | firm", GAPPY, family="poisson", covariates=["x", "u"]),
    ),
    "split": lambda: (
        quick(pf.feols(F, D, split="treated").fetch_model(1), D.assign(v=D.u), covariates=["v"]),
        quick(F, D[D.treated == 1], covariates=["u"]),
    ),
    "drop_intercept": lambda: (quick(pf.feols(F, D, drop_intercept=True)), quick(f"{F} - 1", D)),
    "event_study": lambda: (
        quick(pf.event_study(D, "y", "id", "year", "cohort", xfml="x")),
        quick(
            "y ~ on + x | id + year",
            D.assign(on=((D.cohort > 0) & (D.year >= D.cohort)).astype(float)),
            cluster="id",
        ),
    ),
    "feglm": lambda: (
        quick(pf.feglm("b ~ x + z | region", GAPPY, family="probit", vcov=BY_FIRM)),
        quick("b ~ x + z | region", GAPPY, family="binomial", link="probit", cluster="firm"),
    ),
    "AbsorbingLS": lambda: (
        quick(
            AbsorbingLS(GAPPY.y, GAPPY[["x"]], absorb=EFFECTS.assign(z=D.z), weights=D.w).fit(
                cov_type="clustered", clusters=GAPPY.dropna().id
            ),
            weight_type="precision",
        ),
        quick(f"{F} | firm + year", GAPPY, cluster="firm", weights="w", weight_type="precision"),
    ),
    "IV2SLS without instruments": lambda: (
        quick(IV2SLS.from_formula(f"{F} + 1", GAPPY).fit(cov_type="kernel")),
        quick(F, GAPPY.dropna(), time=True),
    ),
    "AutoReg": lambda: (
        quick(AutoReg(D.y, [1, 3], exog=D[["x"]]).fit(), D, covariates="~ . + u"),
        quick("y ~ lag(y) + lag(y, 3) + x", D, time=True, covariates="~ . + u"),
    ),
    "ARDL": lambda: (
        quick(ARDL(D.y, 1, X, {"x": 1, "z": 0}).fit()),
        quick("y ~ lag(y) + x + lag(x) + z", D, time=True),
    ),
    "UECM": lambda: (
        quick(UECM(D.y, 1, D[["x"]], 1).fit()),
        quick("y.diff() ~ lag(y) + lag(x) + x.diff()", D, time=True),
    ),
    "Tweedie of power two": lambda: (
        quick(smf.glm("p ~ x", D, family=sm.families.Tweedie(var_power=2)).fit()),
        quick("p ~ x", D, family="gamma", link="log"),
    ),
    "LinearRegression": lambda: (
        quick(sk.LinearRegression().fit(X, D.y, D.w), (D, D.y), weights="w", cluster="firm"),
        quick(F, D, weights="w", cluster="firm"),
    ),
    "PoissonRegressor": lambda: (
        quick(make_pipeline(StandardScaler(), sk.PoissonRegressor(alpha=0)).fit(X, D.c), (X, D.c)),
        quick(glm(X, D.c, family="poisson")),
    ),
    "TweedieRegressor": lambda: (
        quick(sk.TweedieRegressor(power=1.5, alpha=0).fit(X, D.c), (X, D.c)),
        quick(smf.glm("c ~ x + z", D, family=sm.families.Tweedie(var_power=1.5)).fit()),
    ),
    "LogisticRegression": lambda: (
        quick(sk.LogisticRegression(C=np.inf).fit(X, D.b, D.w), (X, D.b), weights=D.w),
        quick(glm(X, D.b, family="binomial", weights=D.w)),
    ),
    "LogisticRegressionCV": lambda: (
        quick(
            sk.LogisticRegressionCV(
                Cs=2,
                cv=2,
                solver="liblinear",
                refit=False,
                **{"penalty": "l1"} if HAS_PENALTY else {"l1_ratios": [1]},
            ).fit(X, D.b),
            (X, D.b),
        ),
        quick(wr.lasso_model(X, D.b, family="binomial")),
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_a_fit_is_tested_as_its_own_model(name):
    assert_same(*SAME[name](), tolerance=1e-5)


def test_an_event_study_is_searched_in_its_variables():
    fit = pf.feols("y ~ x + i(year, treated, ref=2003) | firm + year", D, vcov=BY_FIRM)
    result = quick(fit)
    assert result.searched == ("x", "year", "treated")
    assert_allclose(result.params, fit.coef(), atol=1e-5)


def test_tweedie_estimates_are_those_of_statsmodels():
    family = sm.families.Tweedie(var_power=1.3)
    fit = smf.glm("c ~ x", D, family=family, var_weights=D.w, exposure=D.p).fit()
    assert_allclose(quick(fit).params, fit.params, rtol=1e-5)


def test_random_effects_are_whitened_as_linearmodels_does():
    fit = RandomEffects.from_formula(f"{F} + 1", PANEL).fit()
    assert_allclose(problem_of(fit).model.index, np.ravel(fit.fitted_values), atol=1e-8)
    assert "25 clusters of firm; whitened by the random effects of firm" in quick(fit).variant
    by_year = fit.model.fit(cov_type="clustered", cluster_time=True)
    assert "two-way" in quick(by_year).variant


@pytest.mark.parametrize("weights", [None, "w"])
def test_first_differences_are_those_of_linearmodels(weights):
    panel = D.set_index(["firm", "year"])
    model = FirstDifferenceOLS.from_formula(F, panel, weights=weights and panel[weights])
    fit = model.fit(cov_type="clustered", clusters=panel.id // 2)
    result = quick(fit)
    assert_allclose(result.params, fit.params)
    assert "13 clusters" in result.variant and f"{fit.nobs} first differences" in result.variant


@pytest.mark.parametrize(
    ("kind", "formula"), [(RandomEffects, "y ~ 1 + x + z"), (FirstDifferenceOLS, F)]
)
def test_a_square_is_found_in_a_panel(kind, formula):
    result = quick(kind.from_formula(formula, PANEL.assign(y=PANEL.y + PANEL.x**2)).fit())
    assert result.pvalue < 0.05 and result.suggestion == f"{formula} + I(x**2)"


def test_a_singular_mixed_model_is_tested_with_a_warning():
    fit = smf.mixedlm("u ~ x", D, groups="firm").fit(method="lbfgs")
    fit._results.cov_re = fit._results.cov_re * 0
    with pytest.warns(UserWarning, match="random effects is singular"):
        assert_same(quick(fit), quick("u ~ x", D, cluster="firm"))


def test_options_beside_a_shuffled_pyfixest_fit_are_matched_by_their_values():
    fit = pf.feols(F, SHUFFLED, vcov="iid")
    expected = quick(F, D, covariates=["u"], cluster="firm")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_same(quick(fit, covariates=D.u, cluster=SHUFFLED.firm), expected)
        assert_same(quick(fit, D, covariates=D.u.rename("new"), cluster=D.firm), expected)
        assert_same(quick(fit, D.assign(v=D.u), covariates=["v"], cluster="firm"), expected)
    with pytest.warns(UserWarning, match="matched by their values of firm"):
        assert_same(quick(fit, covariates=D[["u"]], cluster=D.firm), expected)
    with pytest.warns(UserWarning, match="matched by position"):
        quick(fit, covariates=np.exp(D.u))


def test_data_give_the_rows_of_a_pyfixest_fit_their_labels():
    data = GAPPY.set_axis([f"row {k}" for k in D.index])
    shuffled = data.sample(frac=1, random_state=1)
    source = as_model(pf.feols(F, shuffled), data)._source
    assert source.index[source.used].equals(shuffled.dropna().index)
    assert_same(quick(pf.feols(F, shuffled, vcov="iid"), data), quick(F, shuffled))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 4), min_size=1), st.randoms())
def test_rows_are_paired_as_a_literal_search_would(theirs, random):
    ours = random.sample(theirs, random.randint(1, len(theirs)))
    expected = []
    for key in ours:
        expected.append(next(j for j, x in enumerate(theirs) if x == key and j not in expected))
    assert _pair(np.array(ours), np.array(theirs)).tolist() == expected


def l1(weights, solver):
    return sk.LogisticRegression(solver=solver, random_state=0, **L1).fit(X, D.b, weights), (X, D.b)


@pytest.mark.parametrize("solver", ["liblinear", "saga"])
def test_a_sparse_logistic_fit_is_refused_only_with_sample_weights(solver):
    assert as_model(*l1(None, solver)).selected
    for weights in (D.w, 1 + D.b):
        with pytest.raises(ValueError, match="A sparse fit with weights cannot be tested"):
            as_model(*l1(weights, solver))


REFUSED = {
    "give any `sample_weight` as `weights`": lambda: (
        sk.LogisticRegression(C=np.inf).fit(X, D.b, D.w),
        (X, D.b),
    ),
    "ridge penalty.*use Ridge": lambda: (sk.ElasticNet(l1_ratio=0).fit(X, D.y), (X, D.y)),
    "constrained": lambda: (sk.LinearRegression(positive=True).fit(-X, D.y), (-X, D.y)),
    "several responses": lambda: (sk.LinearRegression().fit(X, X), (X, X)),
    "residual of a first stage": lambda: [
        pf.event_study(D, "y", "id", "year", "cohort", estimator="did2s")
    ],
    "varying slopes": lambda: [
        AbsorbingLS(D.y, X, interactions=Interaction(EFFECTS[["firm"]], D[["u"]])).fit()
    ],
}


@pytest.mark.parametrize("message", REFUSED)
def test_fits_that_are_refused(message):
    arguments = REFUSED[message]()
    with pytest.raises((TypeError, ValueError), match=message):
        quick(*arguments)
