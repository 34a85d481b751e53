"""Generalized linear models: against statsmodels and R, in every spelling, and bad fits."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import assert_same, quick
from problems import problem_of
from r_hosts import embedded
from scipy import special, stats

import pywrtest as wr
from pywrtest.models.families._links import LINKS
from pywrtest.models.glm._bias import link_bias

glm, families, links = wr.generalized_linear_model, sm.families, sm.families.links


def make_data(seed=0, n=300):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {"x": rng.uniform(-1, 1, n), "z": rng.uniform(-1, 1, n), "w": rng.uniform(0.5, 2, n)}
    )
    index = 0.6 * d.x - 0.4 * d.z
    d = d.assign(g=np.arange(n) // 10, m=rng.integers(1, 9, n), k=rng.integers(0, 4, n))
    d["b"], d["s"] = (rng.binomial(m, special.expit(index - 0.5)) for m in (1, d.m))
    d["c"] = rng.poisson(np.exp(1 + index) * rng.gamma(2, 0.5, n))
    return d.assign(f=d.m - d.s, p=d.s / d.m, v=(3 + index) * rng.gamma(8, 1 / 8, n))


D = make_data()
X = D[["x", "z"]]


def scores_of(model, target="mean"):
    return problem_of(model, target=target, cluster=False, time=False).model


@pytest.mark.parametrize("name", LINKS)
@given(st.floats(0.01, 0.99))
def test_a_link_inverts_and_has_its_slope(name, mean):
    link = LINKS[name]
    index = link.index(np.array([mean]))
    step = 1e-6 * max(abs(index[0]), 0.01)
    assert link.mean(index) == pytest.approx(mean)
    assert link.slope(index) == pytest.approx(
        (link.mean(index + step) - link.mean(index - step)) / (2 * step), 1e-5
    )


# The response, our family and link, statsmodels' and R's.
FITS = [
    ("b", "binomial", None, families.Binomial(), "binomial"),
    ("b", "binomial", "probit", families.Binomial(links.Probit()), "binomial('probit')"),
    ("b", "binomial", "cloglog", families.Binomial(links.CLogLog()), "binomial('cloglog')"),
    ("b", "binomial", "cauchit", families.Binomial(links.Cauchy()), "binomial('cauchit')"),
    ("b", "binomial", "log", families.Binomial(links.Log()), "binomial('log')"),
    ("c", "poisson", None, families.Poisson(), "poisson"),
    ("c", "poisson", "sqrt", families.Poisson(links.Sqrt()), "poisson('sqrt')"),
    (
        "c",
        "quasipoisson",
        "identity",
        families.Poisson(links.Identity()),
        "quasi('identity', 'mu')",
    ),
    ("v", "gamma", None, families.Gamma(), "Gamma"),
    ("v", "gamma", "log", families.Gamma(links.Log()), "Gamma('log')"),
    ("v", "inverse_gaussian", None, families.InverseGaussian(), "inverse.gaussian"),
    ("v", "gaussian", "log", families.Gaussian(links.Log()), "gaussian('log')"),
]


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, path = embedded(), tmp_path_factory.mktemp("glm") / "d.csv"
    D.to_csv(path, index=False)
    r(f'd <- read.csv("{path}"); tight <- glm.control(1e-14, 200)')
    return r


def numbers_in_r(r, arguments):
    result = r(f"suppressWarnings(spec_test({arguments}, n_boot = 39, seed = 1))")
    return [*result.rx2("statistic"), *result.rx2("null_distribution")]


def assert_same_in_r(r, arguments, expected):
    assert_allclose(
        numbers_in_r(r, arguments), [expected.statistic, *expected.null_distribution], atol=1e-6
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("y", "family", "link", "theirs", "in_r"), FITS, ids=[fit[-1] for fit in FITS]
)
def test_fits_agree_with_statsmodels_and_r(r, y, family, link, theirs, in_r):
    ours = glm(X, D[y], family=family, link=link, weights=D.w)
    fit = smf.glm(f"{y} ~ x + z", D, family=theirs, var_weights=D.w).fit(
        tol=1e-13, tol_criterion="params"
    )
    r(
        f"fit <- suppressWarnings(glm({y} ~ x + z, {in_r}, d, w, "
        f"mustart = 0 * w + mean({y}), control = tight))"
    )
    assert_allclose(ours.params, fit.params, atol=1e-6)
    assert_allclose(ours.params, list(r("coef(fit)")), atol=1e-6)
    assert_allclose(ours.fitted, fit.fittedvalues, atol=1e-6)
    assert_allclose(ours.fitted + ours.residuals, ours.response)
    expected = quick(ours)
    assert_same(quick(fit), expected)
    assert_same(quick(pickle.loads(pickle.dumps(ours))), expected)
    assert_same_in_r(r, "fit", expected)
    assert_same_in_r(
        r, f"{y} ~ x + z, d, family = {in_r}", quick(f"{y} ~ x + z", D, family=family, link=link)
    )


def test_the_negative_binomial_agrees_with_statsmodels_and_r(r):
    ours = glm(X, D.c, family="negative_binomial", exposure=D.w)
    fit = smf.negativebinomial("c ~ x + z", D, exposure=D.w).fit(method="newton", disp=0)
    r("fit <- MASS::glm.nb(c ~ x + z + offset(log(w)), d, control = tight)")
    expected = quick(ours, target="variance")
    found = [*ours.params, np.exp(expected.theta[-1])]
    assert_allclose(found, fit.params, atol=1e-6)
    assert_allclose(found, list(r("c(coef(fit), 1 / fit$theta)")), atol=1e-6)
    assert_same(quick(fit, target="variance"), expected)
    assert_same_in_r(r, "fit, target = 'variance'", expected)
    fixed = quick(smf.glm("c ~ x + z", D, family=families.NegativeBinomial(alpha=0.25)).fit())
    assert_same_in_r(r, "glm(c ~ x + z, MASS::negative.binomial(4), d)", fixed)


def binomial(formula, data=D, **options):
    return quick(formula, data, family="binomial", **options)


def test_every_spelling_of_a_binary_response(r):
    expected, words = binomial("b ~ x + z"), D.b.map({0: "no", 1: "yes"})
    for y in (D.b == 1, words, pd.Categorical.from_codes(D.b, ["well", "ill"]), D.b.astype("Int8")):
        assert_same(binomial("b ~ x + z", D.assign(b=y)), expected)
        assert_same(quick(glm(X, y, family="binomial")), expected)
    assert_same(binomial("cbind(b, 1 - b) ~ x + z"), expected)
    assert_same(quick(smf.logit("b ~ x + z", D).fit(disp=0)), expected)
    assert_same(quick(smf.probit("b ~ x + z", D).fit(disp=0)), binomial("b ~ x + z", link="probit"))
    for y in ("b == 1", "factor(b, labels = c('well', 'ill'))", "cbind(b, 1 - b)"):
        assert_same_in_r(r, f"glm({y} ~ x + z, binomial, d), covariates = ~ x + z", expected)
        assert_same_in_r(r, f"{y} ~ x + z, d, family = 'binomial'", expected)


@pytest.mark.parametrize("target", ["mean", "variance"])
def test_every_spelling_of_successes_in_trials(r, target):
    expected, test = binomial("s + f ~ x + z", target=target), partial(quick, target=target)
    assert_same(binomial("cbind(s, m - s) ~ x + z", target=target), expected)
    assert_same(test(glm(X, D[["s", "f"]], family="binomial")), expected)
    assert_same(test(glm(X, D.p, family="binomial", weights=D.m)), expected)
    assert_same(test(smf.glm("s + f ~ x + z", D, family=families.Binomial()).fit()), expected)
    assert_same(
        test(smf.glm("p ~ x + z", D, family=families.Binomial(), var_weights=D.m).fit()), expected
    )
    for fit in (
        "glm(cbind(s, f) ~ x + z, binomial, d)",
        "glm(p ~ x + z, binomial, d, weights = m)",
    ):
        assert_same_in_r(r, f"{fit}, target = '{target}'", expected)


def test_every_spelling_of_an_exposure(r):
    expected = quick(glm(X, D.c, family="poisson", exposure=D.w))
    assert_same(quick(glm(X, D.c / D.w, family="poisson", weights=D.w)), expected)
    for formula in (
        "c ~ x + offset(np.log(w)) + z",
        "c ~ offset(log(2 * w)) + x + z + offset(0 * k)",
    ):
        assert_same(quick(formula, D, family="poisson"), expected)
    assert_same(quick(smf.poisson("c ~ x + z", D, exposure=D.w).fit(disp=0)), expected)
    assert_same(
        quick(smf.glm("c ~ x + z", D, family=families.Poisson(), offset=np.log(D.w)).fit()),
        expected,
    )
    assert_same(quick(pf.fepois("c ~ x + z", D.assign(o=np.log(D.w)), offset="o")), expected)
    assert_same_in_r(r, "glm(c ~ x + z, quasipoisson, d, offset = log(w))", expected)
    assert quick("c ~ offset(w) + x - 1", D).param_names == ("x",)


@pytest.mark.filterwarnings("error", "ignore:np.find_common_type")  # which pandas 2.0 calls
@pytest.mark.parametrize(("y", "family"), [("b", "binomial"), ("c", "poisson"), ("v", "gaussian")])
@pytest.mark.parametrize("options", [{}, {"cluster": "g", "covariates": "~ x + w"}])
def test_frequencies_are_repeated_rows(r, y, family, options):
    expected = quick(
        f"{y} ~ x + z", D.loc[D.index.repeat(D.k)], family=family, **{"cluster": False} | options
    )
    fit = smf.glm(
        f"{y} ~ x + z", D, family=getattr(families, family.title())(), freq_weights=D.k
    ).fit()
    result = quick(fit, **options)
    assert_same(result, expected)
    assert result.n_dropped == (D.k == 0).sum()
    assert_same(
        quick(glm(X, D[y], family=family, frequencies=D.k), D if options else None, **options),
        expected,
    )
    if y == "b":
        in_r = ", cluster = ~g, covariates = ~ x + w" * bool(options)
        in_r += ", weight_type = 'frequency'"
        assert_same_in_r(r, f"glm(b ~ x + z, binomial, d, weights = k){in_r}", expected)


def test_a_gaussian_model_with_the_identity_link_is_least_squares(r, run):
    assert repr(run("v ~ x + z", D, family="gaussian")) == repr(run("v ~ x + z", D))
    assert repr(run(smf.glm("v ~ x + z", D).fit())) == repr(run("v ~ x + z", D))
    assert_same_in_r(r, "glm(v ~ x + z, data = d)", quick("v ~ x + z", D))


@pytest.mark.filterwarnings("ignore")
def test_fixed_effects_and_the_fits_own_clusters(r):
    data = D.assign(c=D.c.mask(D.g == 3, 0))
    expected = quick("c ~ x + z | g", data, family="poisson", cluster="g")
    dummies = smf.poisson("c ~ x + z + C(g)", data[data.g != 3]).fit(disp=0)
    assert_allclose(expected.params, dummies.params[["x", "z"]], atol=1e-6)
    assert (expected.n_dropped, "29 clusters of g" in expected.variant) == (10, True)
    assert_same(quick(pf.fepois("c ~ x + z | g", data, vcov={"CRV1": "g"})), expected)
    assert_same_in_r(
        r, "c ~ x + z | g, within(d, c[g == 3] <- 0), family = poisson, cluster = ~g", expected
    )
    clustered = binomial("b ~ x + z", cluster="g")
    gee = smf.gee(
        "b ~ x + z", "g", D, family=families.Binomial(), cov_struct=sm.cov_struct.Exchangeable()
    )
    assert_same(quick(gee.fit()), clustered)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": D.g}, "disp": 0}
    assert_same(quick(smf.logit("b ~ x + z", D).fit(**robust)), clustered)
    in_order = smf.glm("c ~ x + z", D, family=families.Poisson()).fit(
        cov_type="HAC", cov_kwds={"maxlags": 2}
    )
    assert_same(quick(in_order), quick("c ~ x + z", D, family="poisson", time=True))
    gappy = D.assign(g=D.g.mask(D.index < 4))
    assert_same(
        binomial("b ~ x + z", gappy, cluster="g"), binomial("b ~ x + z", D[4:], cluster="g")
    )


def test_the_marks_are_pearson_residuals_less_their_bias():
    model = glm(X, D.b, family="binomial")
    tested, mu, design = scores_of(model), model.fitted, sm.add_constant(X).to_numpy()
    root = np.sqrt(mu * (1 - mu))
    hat = (design * root[:, None]) @ np.linalg.pinv(design * root[:, None])
    bias = -(np.eye(len(mu)) - hat) @ (0.5 * (1 - 2 * mu) * np.diag(hat) / root)
    assert_allclose(link_bias(tested, model._fit.outcome), bias, atol=1e-8)
    assert_allclose(tested.scores, model.residuals / root, atol=1e-7)


def test_the_scores_of_the_variance_are_dean_and_lawlesss():
    model = glm(X, D.c, family="poisson")
    leverage = smf.glm("c ~ x + z", D, family=families.Poisson()).fit().get_hat_matrix_diag()
    expected = (model.residuals**2 - D.c) / model.fitted + leverage
    assert_allclose(scores_of(model, "variance").scores, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("y", "family"),
    [
        (["s", "f"], "binomial"),
        (["s", "m"], "quasibinomial"),
        ("c", "poisson"),
        ("c", "quasipoisson"),
        ("c", "negative_binomial"),
        ("v", "gamma"),
        ("v", "inverse_gaussian"),
    ],
)
def test_draws_from_a_family_have_mean_zero_and_variance_one(y, family):
    model = glm(X, D[y], family=family)
    errors = scores_of(model, "variance").draw_errors(np.random.default_rng(0), 2000)
    assert_allclose([errors.mean(), errors.var()], [0, 1], atol=0.02)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("y", "family"), [("b", "binomial"), ("c", "poisson"), ("I(c * (k > 0))", "poisson")]
)
def test_a_true_mean_passes_whatever_the_variance(y, family):
    """200 replications. The bound is the 0.1% point of a rate of 0.05."""
    rejected = sum(
        quick(f"{y} ~ x + z", make_data(seed, 150), family=family).pvalue <= 0.05
        for seed in range(200)
    )
    assert 1 <= rejected <= stats.binom.ppf(0.999, 200, 0.05)


@pytest.mark.parametrize("n", [4000, 12_000])
def test_the_diagnosis_tells_a_term_from_the_link(n):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(n, 4))
    index, uniform = Z.sum(axis=1), rng.random(n)
    term = quick(
        glm(Z, uniform < special.expit(index + 0.6 * Z[:, 0] * Z[:, 2]), family="binomial")
    )
    assert (term.components.component[0], term.advice) == ("interaction of x1 and x3", "")
    link = quick(glm(Z, uniform < 0.2 + 0.8 * special.expit(2 * index), family="binomial"))
    assert "logit link itself is the suspect" in link.advice
    assert link.advice in " ".join(repr(link).split())


def test_the_variance_names_its_remedy():
    data = make_data(n=3000)
    test = partial(quick, data=data, target="variance", n_boot=99)
    over = test("c ~ x + z", family="poisson")
    assert over.components.component[0] == "overdispersion"
    assert "negative binomial" in over.advice
    assert "grows faster" in test("c ~ x + z", family="quasipoisson").advice
    steady = test("I(s + 3) ~ x + z", family="poisson")
    assert (steady.components.component[0], "negative" in steady.advice) == (
        "underdispersion",
        False,
    )
    assert test("c ~ x + z", family="negative_binomial").pvalue > 0.01


@pytest.mark.parametrize(
    ("y", "family", "target"), [("b", "binomial", "mean"), ("c", "poisson", "variance")]
)
@pytest.mark.parametrize("covariates", [None, "~ C(k)", "~ x + I(k > 1)"])
def test_the_plot_shows_bins_with_bands(r, y, family, target, covariates):
    result = quick(f"{y} ~ x + z", D, family=family, target=target, covariates=covariates)
    for series in result._departure.series:
        assert 2 <= len(series.x) == len(series.lower) <= 40
        assert np.all(series.upper > series.lower) and np.isfinite(series.smooth_y).all()
    assert "in bins" in result.plot()[0].get_ylabel()
    plt.close("all")
    call = f"spec_test(glm({y} ~ x + z, {family}, d), target = '{target}', n_boot = 19)"
    assert r(f"local({{ pdf(NULL); on.exit(dev.off()); plot({call})$nobs }})")[0] == 300


def test_the_bands_hold_most_bins_of_a_true_model():
    series = [
        quick(
            "b ~ x", make_data(seed, 1600), family="binomial", covariates="~ w"
        )._departure.series[0]
        for seed in range(10)
    ]
    inside = np.concatenate([(s.lower < s.y) & (s.y < s.upper) for s in series])
    assert 0.9 < inside.mean() < 0.99


@pytest.mark.parametrize(("y", "family"), [("b", "binomial"), ("c", "poisson")])
def test_a_separated_level_is_named_and_left_out(y, family):
    data = D.assign(rare=D.g < 2, **{y: D[y].mask(D.g < 2, 0)})
    with pytest.warns(UserWarning, match="Separation.*by rare in 20 rows"):
        result = quick(f"{y} ~ x + z + rare", data, family=family)
    assert_same(result, quick(f"{y} ~ x + z", data[20:], family=family))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        *(
            ("I(x > 0.2) ~ x + z", {"link": link}, "Separation.*by x, so")
            for link in ("logit", "probit", "cloglog")
        ),
        ("I(b * (g == 5)) ~ x", {}, "Too few events"),
        ("I(0 * c) ~ x", {"family": "poisson"}, "Too few events"),
        ("c ~ x", {}, "outside the range.*from 0 to 1"),
        ("x ~ z", {"family": "poisson"}, "outside the range.*0 or more"),
        ("c ~ x", {"family": "gamma"}, "outside the range.*above 0"),
        ("C(k) ~ x", {}, "two levels.*multinomial"),
        ("cbind(s, -f) ~ x", {}, "cannot be negative"),
        ("I((x > -0.5) | (b > 0)) ~ x", {"link": "log"}, "did not converge"),
        ("b ~ x", {"target": "variance"}, "nothing to test in the variance of a single binary"),
        ("b ~ x", {"variance": "~ x"}, "leave `variance` out"),
        ("b ~ x", {"errors": "iid"}, "leave `errors` out"),
        ("b ~ x", {"family": "binary"}, "`family` must be one of"),
        ("b ~ x", {"family": None, "link": "logit"}, "needs a `family`"),
        ("c ~ x", {"family": "poisson", "link": "logit"}, "between 0 and 1"),
        ("c ~ x:offset(w)", {"family": "poisson"}, "a term of its own"),
        ("b ~ C(k)", {}, "saturated"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        quick(formula, D, **{"family": "binomial"} | options)


def test_warnings_of_weak_fits():
    with pytest.warns(UserWarning, match="few events"):
        binomial("b ~ x + z + w + m + c", D.assign(b=D.index % 40 == 0))
    data = make_data(n=4000)
    data["b"] = np.random.default_rng(1).logistic(size=4000) < 2 * data.x
    with pytest.warns(UserWarning, match="too few rows for this family"):
        binomial("b ~ x + z | g", data.assign(g=data.index // 3))
    with pytest.raises(ValueError, match="too few rows for this family"):
        binomial("b ~ x + z | g", data.assign(g=data.index // 2))
    with pytest.warns(UserWarning, match='binary.*family="binomial"'):
        quick("b ~ x + z", D)


@pytest.mark.parametrize("name", ["cvm", "tcvm", "zheng", "pcvm", "dcov"])
def test_the_other_tests_point_to_spec_test(name):
    with pytest.raises(ValueError, match="generalized linear model.*Use `spec_test`"):
        getattr(wr, f"{name}_test")("b ~ x", D, family="binomial")


REFUSED = {
    "OrdinalGEE": lambda: smf.ordinal_gee("k ~ x", "g", D).fit(maxiter=2),
    "ZeroInflatedGeneralizedPoisson": lambda: sm.ZeroInflatedGeneralizedPoisson(D.c, X).fit(disp=0),
    "BinomialBayesMixedGLM": lambda: sm.BinomialBayesMixedGLM.from_formula(
        "b ~ x", {"k": "0 + C(k)"}, D
    ).fit_map(),
    "nb1": lambda: smf.negativebinomial("c ~ x", D, loglike_method="nb1").fit(disp=0),
    "regularised Logit": lambda: smf.logit("b ~ x", D).fit_regularized(alpha=3, disp=0),
    "not the maximum-likelihood fit": lambda: smf.glm(
        "c ~ x + z", D, family=families.Poisson()
    ).fit_constrained("x = 0"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", REFUSED)
def test_other_python_fits_are_refused_by_name(name):
    fit = REFUSED[name]()
    with pytest.raises((TypeError, ValueError), match=name):
        quick(fit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("structure(glm(b ~ x, binomial, d), class = c('brglm', 'glm', 'lm'))", '"brglm"'),
        ("glm(c ~ x, poisson, d, control = list(maxit = 1))", "did not converge"),
        ("glm(x > 0 ~ x + z, binomial, d)", "eparation"),
        ("glm(b ~ x, binomial, d), family = binomial", "a fit has its own"),
        ("factor(k) ~ x, d, family = binomial", "two levels"),
        ("b ~ x, d, family = binomial, link = 'probit'", "own link"),
    ],
)
def test_r_refusals(r, arguments, message):
    call = f"suppressWarnings(suppressMessages(spec_test({arguments})))$method"
    assert message in r(f"tryCatch({call}, wrtest_error = conditionMessage)")[0]


def test_a_linear_predictor_of_exactly_zero_converges():
    model = glm(np.tile([-1.0, 1], 10), np.tile([0, 0, 1, 1], 5), family="binomial")
    assert_allclose(model.params, 0, atol=1e-12)
