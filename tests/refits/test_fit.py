"""`SuggestedModel.fit` is the model of the search, as its user would have fitted it."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import iv, panel
from numpy.testing import assert_allclose
from r_hosts import embedded
from sklearn.linear_model import LinearRegression

import pywrtest as wr
from pywrtest.inputs.refits import _refitter

pytestmark = pytest.mark.filterwarnings("ignore")

OPTIONS = {"n_boot": 39, "rng": 0, "n_jobs": 1}
N, RNG = 360, np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.normal(size=N), "e": RNG.normal(size=N)})
D = D.assign(unit=np.arange(N) // 12, t=np.arange(N) % 12, u=RNG.uniform(1, 2, N))
D = D.assign(hours=RNG.lognormal(size=N), k=RNG.integers(1, 5, N), g=RNG.choice(list("abc"), N))
D = D.assign(y=D.x**2 + D.z + np.sin(D.unit) + D.e, wave=3 * np.sin(3 * D.x) + D.e)
D = D.assign(visits=RNG.poisson(D.u * np.exp(1 + 0.5 * D.x * D.z.clip(-1, 1))))
D = D.assign(linear=RNG.poisson(200 + 30 * (D.x + D.z).clip(-6)), gap=D.x.mask(D.index % 13 == 0))
D = D.assign(pay=np.exp(0.5 * (D.x + D.z) + 0.3 * D.e))
PANEL = D.set_index(["unit", "t"])
KNOWN = D.dropna()
POISSON = sm.families.Poisson()


def search(model, data=None, **options):
    """Search, and check that a test of the new fit repeats the last p-value."""
    found = wr.suggest_model(model, data, **OPTIONS | options)
    assert len(found.steps)
    options = {} if isinstance(found.fit, wr.Model) else options  # A `Model` keeps them.
    assert wr.spec_test(found.fit, **OPTIONS | options).pvalue == found.steps.pvalue.iloc[-1]
    return found


def ar(formula):
    return smf.glsar(formula, D, rho=2).iterative_fit()


def gee(formula):
    structure = sm.cov_struct.Exchangeable()
    model = smf.gee(formula, "unit", D, family=POISSON, exposure=D.u, cov_struct=structure)
    return model.fit(cov_type="bias_reduced")


# Each makes a fit from a formula, so the user's own way can be compared with the refit.
BY_HAND = {
    "clusters": (
        "y ~ gap + z",
        lambda f: smf.wls(f, D, weights=D.u).fit(
            cov_type="cluster", cov_kwds={"groups": KNOWN.unit, "use_correction": False}, use_t=True
        ),
    ),
    "subset": ("y ~ x + z", lambda f: smf.ols(f, D, subset=D.t > 1).fit(cov_type="HC3")),
    "lag": (
        "y ~ x + z.shift()",
        lambda f: smf.ols(f, D).fit(cov_type="HAC", cov_kwds={"maxlags": 3}),
    ),
    "missing values in a spline": ("wave ~ gap", lambda f: smf.ols(f, D).fit()),
    "response": ("pay ~ x + z", lambda f: smf.ols(f, D).fit(cov_type="HC1")),
    "GLSAR": ("y ~ x + z", ar),
    "GLM": (
        "visits ~ x + z",
        lambda f: smf.glm(f, D, family=POISSON, exposure=D.u, freq_weights=D.k).fit(scale="X2"),
    ),
    "NegativeBinomial": (
        "I(visits * k) ~ x + z",
        lambda f: smf.negativebinomial(f, D, offset=np.log(D.u)).fit(disp=0, cov_type="HC0"),
    ),
    "GEE": ("visits ~ x + z", gee),
    "MixedLM": (
        "y ~ x + z",
        lambda f: smf.mixedlm(f, D, groups="unit", re_formula="~ z").fit(reml=False),
    ),
    "feols": (
        "y ~ gap + z | unit",
        lambda f: pf.feols(f, D, {"CRV1": "unit"}, weights="u", ssc=pf.ssc(G_adj=False)),
    ),
    "a spline with missing values in feols": ("wave ~ gap", lambda f: pf.feols(f, D)),
    "fepois": ("visits ~ x + z | t", lambda f: pf.fepois(f, D, "hetero", offset="u")),
    "PanelOLS": (
        "y ~ x + np.log(hours) + g + 1 + EntityEffects",
        lambda f: panel.PanelOLS.from_formula(f, PANEL, weights=PANEL.u).fit(
            cov_type="clustered", cluster_entity=True, group_debias=True
        ),
    ),
    "PooledOLS": (
        "wave ~ 1 + x",
        lambda f: panel.PooledOLS.from_formula(f, PANEL).fit(cov_type="robust", debiased=False),
    ),
}


def estimates(fit):
    if hasattr(fit, "coef"):
        return pd.concat([fit.coef(), fit.se(), fit.pvalue()], axis=1)
    errors = fit.bse if hasattr(fit, "bse") else fit.std_errors
    return pd.concat([fit.params, errors, fit.pvalues], axis=1)


@pytest.mark.parametrize("name", BY_HAND)
def test_the_refit_is_what_the_user_would_have_fitted(name):
    formula, make = BY_HAND[name]
    first = make(formula)
    before = estimates(first)
    found = search(first)
    expected = make(found.formula)
    assert type(found.fit) is type(first)
    pd.testing.assert_frame_equal(estimates(found.fit), estimates(expected), rtol=2e-3, atol=1e-4)
    pd.testing.assert_frame_equal(estimates(first), before)
    reopened = pickle.loads(pickle.dumps(found))
    assert_allclose(estimates(reopened.fit), estimates(found.fit))


@pytest.mark.parametrize(
    "make",
    [
        lambda: smf.glm("linear ~ x + z", D, family=POISSON).fit(),
        lambda: smf.poisson("linear ~ x + z", D).fit(disp=0),
    ],
)
def test_the_refit_has_the_suggested_link(make):
    found = search(make())
    identity = sm.families.Poisson(sm.families.links.Identity())
    assert found.link == "identity" and type(POISSON.link).__name__ == "Log"
    assert_allclose(found.fit.params, smf.glm(found.formula, D, family=identity).fit().params, 1e-5)


def test_a_link_that_the_library_lacks_is_explained():
    found = wr.suggest_model(pf.fepois("linear ~ x + z", D), **OPTIONS)
    assert "none, because pyfixest's fepois has no identity link" in repr(found)
    with pytest.raises(ValueError, match="fepois has no identity link"):
        pickle.loads(pickle.dumps(found)).fit  # noqa: B018


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda f: smf.wls(f, D, weights=D.k).fit(), "other fitted values"),
        (lambda f: smf.wls(f, D[1:], weights=D.u[1:]).fit(), "359 rows"),
        (lambda f: smf.wls(f + " + k", D, weights=D.u).fit(), "parameters"),
        (lambda f: smf.wls(f, D.assign(y=D.y + 1), weights=D.u).fit(), "another response"),
        (
            lambda f: smf.wls(f, D, weights=D.u).fit(cov_type="cluster", cov_kwds={"groups": D.t}),
            "other clusters",
        ),
    ],
)
def test_a_wrong_refit_is_not_returned(monkeypatch, wrong, message):
    monkeypatch.setitem(_refitter._REFITS, "statsmodels", lambda _, mended: wrong(mended.formula))
    found = wr.suggest_model(smf.wls("y ~ x + z", D, weights=D.u).fit(), **OPTIONS)
    with pytest.raises(ValueError, match=message):
        found.fit  # noqa: B018


def test_a_formula_gives_a_model_with_its_weights_and_clusters():
    data = D[["wave", "x", "z", "u"]]
    found = search("wave ~ .", data, weights="u", cluster=D.unit, max_steps=1)
    assert re.fullmatch(r"wave ~ \. - x \+ cr\(x, df=\d+, constraints='center'\)", found.formula)
    by_hand = smf.wls(found.formula.replace(". - x", "z"), D, weights=D.u).fit()
    assert_allclose(found.fit.params, by_hand.params, atol=1e-8)
    assert "cluster" in wr.spec_test(found.fit, **OPTIONS).variant


def test_a_model_of_arrays_keeps_its_exposure():
    found = search(
        wr.generalized_linear_model(D[["x", "z"]], D.visits, family="poisson", exposure=D.u)
    )
    by_hand = smf.glm(found.formula, D, family=POISSON, exposure=D.u).fit()
    assert_allclose(found.fit.params, by_hand.params, atol=1e-6)


def test_a_model_that_passes_is_its_own_fit():
    first = smf.ols("wave ~ z", D).fit()
    assert wr.suggest_model(first, **OPTIONS).fit is first


@pytest.mark.parametrize("covariates", [D[["x", "z"]][::-1], D.x])
def test_a_variable_that_came_with_covariates_is_found(covariates):
    first = smf.ols("y ~ z", D[["y", "z"]]).fit()
    found = wr.suggest_model(first, covariates=covariates, **OPTIONS)
    assert_allclose(found.fit.params, smf.ols(found.formula, D).fit().params)


def test_a_users_function_is_kept():
    def first():
        def twice(values):
            return 2 * values

        return smf.ols("y ~ x + twice(z)", D).fit()

    assert "twice(z)" in search(first()).fit.params


def test_a_variable_that_the_fit_has_lost_is_asked_for():
    first = panel.PooledOLS.from_formula("y ~ 1 + x + np.sin(z)", PANEL).fit()
    with pytest.raises(ValueError, match="does not keep z"):
        wr.suggest_model(first, **OPTIONS).fit  # noqa: B018
    assert "np.sin(z)" in wr.suggest_model(first, PANEL, **OPTIONS).fit.params


@pytest.mark.parametrize("terms", ["np.log(hours)", "x + np.log(hours)", "np.log(hours) + x * g"])
def test_a_term_of_linearmodels_is_not_quoted_as_a_name(terms):
    data = PANEL.assign(y=np.log(PANEL.hours) ** 2 + PANEL.e)
    first = panel.PanelOLS.from_formula(f"y ~ 1 + {terms} + EntityEffects", data).fit()
    assert wr.spec_test(first, **OPTIONS).suggestion.endswith(" + I(np.log(hours)**2)")


def test_a_fit_from_r_is_refitted_in_r():
    r = embedded()
    found = search(r("lm(mpg ~ wt + hp, mtcars, weights = gear)"))
    by_hand = r(f"lm({found.formula}, mtcars, weights = gear)")
    assert_allclose(r["coef"](found.fit), r["coef"](by_hand))


def test_tidy_has_a_row_for_each_model():
    found = wr.suggest_model("y ~ x + z", D, **OPTIONS)
    table = found.tidy()
    assert list(table.step) == [0, 1] and list(table.formula) == ["y ~ x + z", found.formula]
    assert list(table.pvalue) == [found.initial_pvalue, *found.steps.pvalue]
    assert table.change[1] == "add I(x**2)" and pd.isna(table.change[0])


def test_a_result_from_before_fits_were_kept_has_none():
    old = replace(wr.suggest_model("y ~ x + z", D, **OPTIONS))
    del vars(old)["_refit"], vars(old)["_initial_formula"]
    old = pickle.loads(pickle.dumps(old))
    assert len(old.tidy()) == 2 and "Fit" not in repr(old)
    assert old.fit is None


@pytest.mark.parametrize("cov_type", ["HC1", "HAC"])
def test_an_autoregression_keeps_its_lags_and_its_covariance(cov_type):
    options = {"cov_type": cov_type, "cov_kwds": {"maxlags": 3} if cov_type == "HAC" else None}
    y = D.x**2 + D.e
    found = search(sm.tsa.AutoReg(y, 1, exog=D[["x"]]).fit(**options))
    by_hand = sm.tsa.AutoReg(y, 1, exog=D[["x"]].assign(square=D.x**2)).fit(**options)
    assert_allclose(estimates(found.fit), estimates(by_hand), atol=1e-10)


def test_absorbed_effects_and_first_differences_are_kept():
    effects = D[["unit"]].astype("category")
    for make, table in [
        (
            lambda X: iv.AbsorbingLS(D.y, X, absorb=effects).fit(
                cov_type="clustered", clusters=D.unit
            ),
            D,
        ),
        (
            lambda X: panel.FirstDifferenceOLS(PANEL.y, X).fit(
                cov_type="clustered", cluster_entity=True
            ),
            PANEL,
        ),
    ]:
        X = table[["x", "z"]]
        expected = make(X.assign(square=X.x**2))
        assert_allclose(estimates(search(make(X)).fit), estimates(expected), atol=1e-8)


@pytest.mark.parametrize("response", ["wave", "pay"])
def test_scikit_learn_gets_a_pipeline_that_takes_the_same_table(response):
    X, y = D[["x", "z"]], D[response]
    first = LinearRegression().fit(X, y, sample_weight=D.u)
    options = {"data": (X, y), "weights": D.u, "weight_type": "precision"}
    found = wr.suggest_model(first, **options | OPTIONS)
    assert wr.spec_test(found.fit, **options | OPTIONS).pvalue == found.steps.pvalue.iloc[-1]
    by_hand = smf.wls(found.formula, D, weights=D.u).fit()
    reopened = pickle.loads(pickle.dumps(found)).fit
    assert_allclose(reopened.predict(X[:5]), by_hand.fittedvalues[:5])


@pytest.mark.parametrize("seed", range(3))
def test_a_knot_has_few_digits_even_if_most_values_are_nearly_equal(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(600, 8))
    X[:, 0] = np.where(rng.random(600) < 0.6, 1e-13 * X[:, 0], 3 * np.abs(X[:, 0]))
    y = X[:, 1] - 2 * X[:, 0] + 8 * np.maximum(X[:, 0] - 1.5, 0) + rng.normal(size=600)
    result = wr.spec_test(wr.lasso_model(X, y), **OPTIONS)
    knots = re.findall(r"x1 - ([\d.]+)", " ".join(result.alternatives.formula))
    assert knots and max(map(len, knots)) <= 5
