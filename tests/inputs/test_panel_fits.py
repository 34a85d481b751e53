"""What other libraries' fits say of their errors, each against the real library."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from linearmodels import BetweenOLS, PanelOLS, PooledOLS
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, quick
from problems import problem_of
from r_hosts import embedded

import pywrtest as wr
from pywrtest.inputs._validation import as_model

pytestmark = pytest.mark.filterwarnings("ignore")

F = "y ~ x + z"
D = make_panel().assign(id=lambda d: pd.factorize(d.firm)[0], t=lambda d: d.year - 2000)
GAPPY = D.assign(x=D.x.mask(D.index.isin([3, 50])), firm=D.firm.mask(D.index == 70, "alone"))
INDEXED = GAPPY.set_index(["firm", "year"])
ONE = D.assign(t=np.arange(len(D)))


def weighted(data, absorb, cluster):
    data = data.dropna()
    model = wr.linear_model(
        data[["x", "z"]], data.y, weights=data.w, absorb=absorb and data[absorb]
    )
    return quick(model, cluster=data[cluster])


def ols(cov_type, **options):
    return smf.ols(F, D).fit(cov_type=cov_type, cov_kwds=options)


def panel_ols(effects, **options):
    return PanelOLS.from_formula(f"{F} + 1 + {effects}", INDEXED.dropna()).fit(**options)


# The fit, the same in our own words, and what the variant must say.
PYTHON = {
    "cluster": (
        lambda: ols("cluster", groups=D.id.to_numpy()),
        (F, D, "firm", None),
        "25 clusters of firm",
    ),
    "two-way": (lambda: ols("cluster", groups=D[["id", "t"]]), (F, D, "~ id + t", None), "two-way"),
    "HAC": (lambda: ols("HAC", maxlags=3), (F, D, None, True), "time order"),
    "HAC later": (
        lambda: smf.ols(F, D).fit().get_robustcov_results("HAC", maxlags=3),
        (F, D, None, True),
        "time order",
    ),
    "hac-panel": (
        lambda: ols("hac-panel", groups=D.id, maxlags=2),
        (F, D, "id", True),
        "within each",
    ),
    "HC3": (lambda: ols("HC3"), (F, D, None, None), "wild bootstrap"),
    "GLSAR": (lambda: smf.glsar(F, D, rho=1).iterative_fit(), (F, D, None, True), "time order"),
    "feols": (
        lambda: pf.feols(f"{F} + C(flag) | firm + region^year", GAPPY, vcov={"CRV1": "firm"}),
        (f"{F} + C(flag) | firm + region:year", GAPPY, "firm", None),
        "firm (25 levels) and region:year (36 levels)",
    ),
    "feols two-way": (
        lambda: pf.feols("y ~ poly(x, 2) + z", D, vcov={"CRV1": "firm+year"}),
        ("y ~ poly(x, 2) + z", D, "~ firm + year", None),
        "two-way",
    ),
    "feols iid": (
        lambda: pf.feols(f"{F} | firm", D, vcov="iid"),
        (f"{F} | firm", D, None, None),
        "fixed effects",
    ),
    "feols NW": (
        lambda: pf.feols(F, ONE, vcov="NW", vcov_kwargs={"time_id": "t", "lag": 2}),
        (F, ONE, None, "t"),
        "time order of t",
    ),
    "PanelOLS": (
        lambda: panel_ols("EntityEffects + TimeEffects"),
        (f"{F} | firm + year", GAPPY, "firm", None),
        "clusters of firm",
    ),
    "PanelOLS two-way": (
        lambda: panel_ols(
            "EntityEffects", cov_type="clustered", cluster_entity=True, cluster_time=True
        ),
        (f"{F} | firm", GAPPY, "~ firm + year", None),
        "clusters of year and 25 clusters of firm",
    ),
    "PooledOLS": (
        lambda: PooledOLS.from_formula(f"{F} + 1", INDEXED).fit(),
        (F, GAPPY, "firm", None),
        "26 clusters",
    ),
}


@pytest.mark.parametrize("name", PYTHON)
def test_a_python_fit_gives_its_own_word(name):
    make, (formula, data, cluster, time), words = PYTHON[name]
    result = quick(fit := make())
    assert_same(result, quick(formula, data, cluster=cluster, time=time))
    assert words in result.variant
    theirs = pd.Series(fit.coef() if hasattr(fit, "coef") else fit.params)
    assert_allclose(result.params[-1], theirs.iloc[-1], rtol=1e-5)


def test_weighted_python_fits():
    expected = weighted(GAPPY, ["firm"], "firm")
    assert_same(quick(pf.feols(f"{F} | firm", GAPPY, weights="w", vcov={"CRV1": "firm"})), expected)
    assert_same(
        quick(PanelOLS.from_formula(f"{F} + EntityEffects", INDEXED, weights=INDEXED.w).fit()),
        expected,
    )


def test_options_go_before_the_fit():
    fit = ols("cluster", groups=D.id)
    assert_same(quick(fit, cluster="year"), quick(F, D, cluster="year"))
    assert wr.tcvm_test(fit, cluster=False).statistic == pytest.approx(wr.tcvm_test(F, D).statistic)
    with pytest.raises(ValueError, match="which the fit gives"):
        wr.tcvm_test(fit)
    fixest, expected = pf.feols(f"{F} | firm", GAPPY), quick(f"{F} | firm", GAPPY, cluster="year")
    for cluster in ("year", GAPPY.year, GAPPY.year.to_numpy()):
        assert_same(quick(fixest, cluster=cluster), expected)


def assert_generalised_least_squares(fit, coefficients):
    """Our whitening must lead to the library's own estimates."""
    problem = problem_of(fit, time=False)
    design = as_model(fit)._fit.mean.design.values
    assert_allclose(problem.model.index, design @ np.asarray(coefficients), atol=1e-5)
    assert_allclose(problem.summary.params, coefficients)


SLOPED = D.assign(y=D.y + D.x * D.size_ + np.sin(7 * D.id) * D.flag)


@pytest.mark.parametrize(
    "options", [{}, {"re_formula": "~ x"}, {"re_formula": "1", "vc_formula": {"f": "0 + C(flag)"}}]
)
def test_statsmodels_mixed_models(options):
    fit = smf.mixedlm(F, SLOPED.sample(frac=1, random_state=0), groups="firm", **options).fit()
    assert_generalised_least_squares(fit, fit.fe_params)
    assert "25 clusters of firm; whitened by the random effects of firm" in quick(fit).variant
    for cluster in ("year", False):
        with pytest.raises(ValueError, match="must keep them together"):
            quick(fit, cluster=cluster)


REFUSED = {
    "FixestMulti": lambda: pf.feols("y + w ~ x", D),
    "no data": lambda: pf.feols(F, D, lean=True),
    "BetweenOLS": lambda: BetweenOLS.from_formula(F, INDEXED).fit(),
    "Driscoll-Kraay": lambda: panel_ols("EntityEffects", cov_type="kernel"),
    "hac-groupsum": lambda: ols("hac-groupsum", time=D.t.to_numpy(), maxlags=2),
    '"DK"': lambda: pf.feols(
        F, D, vcov="DK", vcov_kwargs={"time_id": "t", "panel_id": "id", "lag": 2}
    ),
}


def test_a_fit_from_an_old_pyfixest_is_refused():
    fit = pf.feols(F, D)
    fit._model_spec = fit._model_spec["second_stage"]  # as version 0.40 keeps it
    with pytest.raises(TypeError, match="Update pyfixest"):
        quick(fit)


@pytest.mark.parametrize("name", REFUSED)
def test_python_fits_that_are_refused(name):
    fit = REFUSED[name]()
    with pytest.raises((TypeError, ValueError), match=name):
        quick(fit)


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, folder = embedded(), tmp_path_factory.mktemp("panels")
    for name, data in {"d": D, "gappy": GAPPY, "sloped": SLOPED, "one": ONE}.items():
        data.to_csv(folder / name, index=False)
        r(f'{name} <- read.csv("{folder / name}"); {name}$flag <- {name}$flag == "True"')
    r(
        "mixed_up <- gappy[order(gappy$w), ]; ix <- c('firm', 'year')\n"
        "library(nlme); plm <- plm::plm; lm_robust <- estimatr::lm_robust"
    )
    return r


def in_r(r, arguments):
    result = r(f"suppressWarnings(spec_test({arguments}, n_boot = 39, seed = 1))")
    return [*result.rx2("statistic"), *result.rx2("null_distribution")], result.rx2("variant")[0]


R = {
    f"lm({F}, gappy), cluster = ~firm": (F, GAPPY, "firm", None),
    f"lm({F}, gappy), cluster = gappy$firm": (F, GAPPY, "firm", None),
    f"lm({F}, d), cluster = c('firm', 'year')": (F, D, "~ firm + year", None),
    f"lm({F}, d), cluster = replace(d$firm, 1:3, NA)": (F, D[3:], "firm", None),
    f"{F} | firm + region^year, mixed_up, cluster = 'firm'": (
        f"{F} | firm + region:year",
        GAPPY,
        "firm",
        None,
    ),
    "y ~ . | firm, d[c('y', 'x', 'z', 'firm')]": (f"{F} | firm", D, None, None),
    f"{F}, gappy, time = TRUE": (F, GAPPY, None, True),
    f"{F}, one, time = seq(as.Date('1990-01-01'), by = 'month', length.out = nrow(one))": (
        F,
        ONE,
        None,
        "t",
    ),
    f"{F}, one, time = as.POSIXct('2024-03-01', 'Europe/Rome') + 3600 * one$t": (F, ONE, None, "t"),
    f"{F} | firm, mixed_up, cluster = ~firm, time = ~ factor(year)": (
        f"{F} | firm",
        GAPPY,
        "firm",
        "year",
    ),
    f"plm({F}, mixed_up, index = ix, effect = 'twoways')": (
        f"{F} | firm + year",
        GAPPY,
        "firm",
        None,
    ),
    f"plm({F}, mixed_up, index = ix), cluster = ~ firm + t": (
        f"{F} | firm",
        GAPPY,
        "~ firm + t",
        None,
    ),
    f"plm({F}, mixed_up, index = ix), cluster = mixed_up$t": (f"{F} | firm", GAPPY, "t", None),
    f"plm({F}, plm::pdata.frame(gappy, ix), model = 'pooling'), time = ~t": (F, GAPPY, "firm", "t"),
    f"lm_robust({F}, gappy, clusters = firm)": (F, GAPPY, "firm", None),
    f"lm_robust({F}, gappy, subset = t > 1, clusters = id, fixed_effects = ~ id + year)": (
        f"{F} | id + year",
        GAPPY[GAPPY.t > 1],
        "id",
        None,
    ),
    f"gls({F}, one, corAR1())": (F, ONE, None, True),
    f"gls({F}, mixed_up, corAR1(form = ~ t | firm), na.action = na.omit)": (F, GAPPY, "firm", "t"),
    f"gls({F}, d)": (F, D, None, None),
}


@pytest.mark.parametrize("arguments", R)
def test_r_gives_the_numbers_of_python(r, arguments):
    formula, data, cluster, time = R[arguments]
    expected = quick(formula, data, cluster=cluster, time=time)
    numbers, variant = in_r(r, arguments)
    assert_allclose(numbers, [expected.statistic, *expected.null_distribution], atol=1e-7)
    assert variant.count(";") == expected.variant.count(";")


def test_weighted_r_fits(r):
    expected = weighted(GAPPY, ["firm"], "firm").statistic
    for fit in (
        f"lm_robust({F}, gappy, w, clusters = firm, fixed_effects = ~firm, se_type = 'stata')",
        f"plm({F}, gappy, weights = w, index = ix)",
    ):
        assert in_r(r, fit)[0][0] == pytest.approx(expected)
    assert_same(
        quick(r(f"gls({F}, d, weights = ~ I(1 / w))"), cluster="firm"), weighted(D, None, "firm")
    )


@pytest.mark.parametrize(
    "fit",
    [
        f"lme4::lmer({F} + (x | firm), sloped[order(sloped$w), ], weights = w)",
        "lme4::lmer(y ~ (1 | firm / flag) + x + region, sloped)",
        f"lme4::lmer({F} + (x || firm), gappy)",
        f"lme({F}, sloped[order(sloped$w), ], ~ x | firm, weights = varExp(form = ~w))",
        f"lme({F} + region, sloped, ~ 1 | firm / flag, subset = t > 0)",
        f"lme({F}, gappy, ~ 1 | firm, na.action = na.exclude)",
        f"gls({F}, mixed_up, corCompSymm(0, ~ 1 | firm), varExp(0, ~w), na.action = na.omit)",
        f"plm({F}, mixed_up, index = ix, model = 'random')",
    ],
)
def test_r_mixed_models(r, fit):
    r(f"fit <- suppressMessages({fit})")
    coefficients = list(r("if (inherits(fit, c('gls', 'plm'))) coef(fit) else fixef(fit)"))
    assert_generalised_least_squares(r("fit"), coefficients)
    assert "whitened by the random effects of firm" in in_r(r, "fit, covariates = ~ x + w")[1]


def test_lme_with_serial_correlation_names_its_time(r):
    variant = in_r(r, f"lme({F}, d, ~ 1 | firm, corAR1(form = ~t))")[1]
    assert "random effects of firm; time order of t within each firm" in variant


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"plm({F} | x + w, d, index = ix, model = 'fd')", "instruments in first differences"),
        (f"{F} | w ~ t | firm, d", "Cannot read the instruments"),
        (f"plm({F}, d, index = ix, model = 'between')", '"between"'),
        (f"gls({F}, one, corExp(form = ~ x + z))", "corExp"),
        (f"{F} | firm[x], d", "varying slopes"),
        (f"{F} + (1 | firm), d", "random effects"),
        (f"lm({F}, d), cluster = ~region", "Too few clusters"),
        (f"lm({F}, d), time = ~year", "repeated"),
        (f"lm({F}, d), cluster = 'frim'", "not a variable"),
        (f"local({{ e <- d; f <- gls({F}, e); e$x <- rev(e$x); f }})", "changed"),
        (f"local({{ e <- d; f <- estimatr::lm_robust({F}, e); e$x <- rev(e$x); f }})", "changed"),
    ],
)
def test_r_fits_that_are_refused(r, arguments, message):
    call = f"suppressMessages(spec_test({arguments}))$method"
    assert message in r(f"tryCatch({call}, wrtest_error = conditionMessage)")[0]


def test_r_warns_of_a_factor_at_hand(r):
    call = f"spec_test(lm({F}, mixed_up), n_boot = 19)$method"
    r("mixed_up$id <- NULL")
    assert "alike within firm" in r(f"tryCatch({call}, wrtest_warning = conditionMessage)")[0]
