"""No fit from another library is tested unless ours is the same fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVLIML, FirstDifferenceOLS, PanelOLS, PooledOLS, RandomEffects
from linearmodels.iv.absorbing import AbsorbingLS
from panels import make_panel
from r_hosts import embedded
from sklearn import linear_model as sk
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.api import ARDL, UECM, AutoReg

from pywrtest.inputs import _validation
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.adapters._same_fit import Conversion, checked_model
from pywrtest.inputs.adapters.r import _fits as r_fits

pytestmark = pytest.mark.filterwarnings("ignore")

F = "y ~ x + z"
D = make_panel().assign(t=lambda d: d.year - d.year.min())
RNG = np.random.default_rng(0)
D["c"] = RNG.poisson(np.exp(1 + 0.3 * D.x))
D["b"] = (RNG.logistic(size=len(D)) < D.x).astype(int)
INDEXED = D.set_index(["firm", "year"])
X = D[["x", "z"]]
POISSON = sm.families.Poisson
structures = sm.cov_struct
NOT_THE_SAME = "fit of its formula to its data|does not match `data`"

PYTHON = {
    "OLS": lambda: smf.ols(F, D).fit(),
    "WLS": lambda: smf.wls(F, D, weights=D.w).fit(),
    "GLSAR": lambda: smf.glsar(F, D, rho=2).iterative_fit(),
    "MixedLM": lambda: smf.mixedlm(F, D, groups="firm").fit(),
    "GLM": lambda: smf.glm("c ~ x", D, family=POISSON()).fit(),
    "GEE": lambda: smf.gee("c ~ x", "firm", D, family=POISSON(), offset=D.w).fit(),
    "Logit": lambda: smf.logit("b ~ x", D).fit(disp=0),
    "Probit": lambda: smf.probit("b ~ x", D).fit(disp=0),
    "Poisson": lambda: smf.poisson("c ~ x", D).fit(disp=0),
    "NegativeBinomial": lambda: smf.negativebinomial("I(c * c) ~ x", D).fit(disp=0),
    "ZeroInflatedPoisson": lambda: sm.ZeroInflatedPoisson.from_formula("I(c * b) ~ x", D).fit(
        disp=0
    ),
    "MNLogit": lambda: smf.mnlogit("I(c % 3) ~ x", D).fit(disp=0),
    "OrderedModel": lambda: OrderedModel(D.c % 3, X).fit(method="bfgs", disp=0),
    "feols": lambda: pf.feols(f"{F} | firm", D),
    "fepois": lambda: pf.fepois("c ~ x | firm", D),
    "PanelOLS": lambda: PanelOLS.from_formula(f"{F} + EntityEffects", INDEXED).fit(),
    "PooledOLS": lambda: PooledOLS.from_formula(F, INDEXED).fit(),
    "feglm": lambda: pf.feglm("b ~ x", D, family="logit"),
    "RandomEffects": lambda: RandomEffects.from_formula(F, INDEXED).fit(),
    "weighted RandomEffects": lambda: RandomEffects(INDEXED.y, INDEXED.x, weights=INDEXED.w).fit(),
    "FirstDifferenceOLS": lambda: FirstDifferenceOLS.from_formula(F, INDEXED).fit(),
    "AbsorbingLS": lambda: AbsorbingLS(D.y, X, absorb=D[["firm"]].astype("category")).fit(),
    "IV2SLS": lambda: IV2SLS.from_formula(F, D).fit(),
    "instruments": lambda: IV2SLS.from_formula("y ~ 1 + x + [z ~ w]", D).fit(),
    "LIML": lambda: IVLIML.from_formula("y ~ 1 + x + [z ~ w + c]", D).fit(),
    "feols with instruments": lambda: pf.feols("y ~ x | firm | z ~ w", D),
    "AutoReg": lambda: AutoReg(D.y, 2).fit(),
    "ARDL": lambda: ARDL(D.y, 1, X, 1).fit(),
    "UECM": lambda: UECM(D.y, 1, X, 1).fit(),
    "LinearRegression": lambda: (sk.LinearRegression().fit(X, D.y), (X, D.y)),
    "PoissonRegressor": lambda: (sk.PoissonRegressor(alpha=0).fit(X, D.c), (X, D.c)),
    "LogisticRegression": lambda: (sk.LogisticRegression(C=np.inf).fit(X, D.b), (X, D.b)),
    "Ridge": lambda: (sk.Ridge(30).fit(X, D.y), (X, D.y)),
    "penalised LogisticRegression": lambda: (sk.LogisticRegression().fit(X, D.b), (X, D.b)),
    "GLMGam": lambda: sm.GLMGam(D.y, D[["z"]], sm.gam.BSplines(D.x, 6, 3), 1).fit(),
    "Lasso": lambda: (sk.Lasso(0.01).fit(X, D.y), (X, D.y)),
}
R = [
    f"lm({F}, d)",
    "glm(c ~ x, poisson, d)",
    "pscl::hurdle(c ~ x, d)",
    "MASS::polr(ordered(c %% 3) ~ x, d)",
    "nnet::multinom(c %% 3 ~ x, d, trace = FALSE)",
    "nls(y ~ a + b * exp(x / 3), d, list(a = 0, b = 1))",
    f"estimatr::lm_robust({F}, d, fixed_effects = ~firm)",
    f"plm({F}, d, index = ix)",
    f"plm({F}, d, index = ix, weights = w)",
    f"plm({F}, d, index = ix, model = 'pooling', weights = w)",
    f"plm({F}, d, index = ix, model = 'random')",
    f"plm({F}, d, index = ix, model = 'random', weights = w)",
    f"lme4::lmer({F} + offset(w) + (1 | firm), d)",
    "lme4::glmer(c ~ x + (1 | firm), d, poisson, nAGQ = 0)",
    "MASS::glmmPQL(c ~ x, ~ 1 | firm, poisson, d, verbose = FALSE)",
    f"nlme::lme({F}, d, ~ 1 | firm)",
    "mgcv::gam(c ~ s(x) + z, poisson, d)",
    "survival::coxph(survival::Surv(w, b) ~ survival::pspline(x) + z, d)",
    f"nlme::gls({F}, d, weights = nlme::varExp(form = ~w))",
    f"nlme::gls({F}, d, nlme::corAR1(form = ~ t | firm))",
]


def assert_checked(monkeypatch, *arguments):
    """The fit is taken as it is, and refused once the library's fitted values are other ones."""
    as_model(*arguments)

    def with_other_values(conversion):
        assert isinstance(conversion, Conversion)
        return checked_model(replace(conversion, fitted=np.roll(conversion.fitted, 7)))

    monkeypatch.setattr(_validation, "checked_model", with_other_values)
    with pytest.raises(ValueError, match=f"{NOT_THE_SAME}|variance function"):
        as_model(*arguments)


@pytest.mark.parametrize("name", PYTHON)
def test_every_python_fit_is_checked(monkeypatch, name):
    fit = PYTHON[name]()
    assert_checked(monkeypatch, *(fit if isinstance(fit, tuple) else [fit]))


def test_those_fits_come_from_every_adapter():
    fits = [make() for make in PYTHON.values()]
    for library in _validation._ADAPTERS.keys() - {"rpy2"}:
        assert any(_validation.comes_from(fit, library) for fit in fits), library


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, path = embedded(), tmp_path_factory.mktemp("same") / "d"
    D.to_csv(path, index=False)
    r(f'd <- read.csv("{path}"); ix <- c("firm", "year"); plm <- plm::plm')
    return r


@pytest.mark.parametrize("fit", R)
def test_every_r_fit_is_checked(monkeypatch, r, fit):
    assert_checked(monkeypatch, r(fit))


def test_the_r_package_passes_through_the_same_check(monkeypatch, r):
    convert = r_fits.convert_parts
    call = f"tryCatch(spec_test(lm({F}, d))$method, wrtest_error = conditionMessage)"
    for fitted, message in ((D.y.to_numpy(), "not the least-squares"), (None, "no fitted values")):
        monkeypatch.setattr(
            r_fits, "convert_parts", lambda p, w, fitted=fitted: convert(p | {"fitted": fitted}, w)
        )
        assert message in r(call)[0]


def gee(structure=None, **options):
    return smf.gee("c ~ x + z", "firm", D, family=POISSON(), cov_struct=structure, **options)


OTHER_FITS = {
    "constrained GEE": lambda: gee(constraint=(np.array([[0.0, 1, 0]]), np.array([0.2]))).fit(),
    "regularised GEE": lambda: gee(structures.Exchangeable()).fit_regularized(0.5),
    "regularised MixedLM": lambda: sm.MixedLM(
        D.y.to_numpy(), X.to_numpy(), D.firm.to_numpy()
    ).fit_regularized(alpha=20),
    "stopped GLM": lambda: smf.glm("c ~ x", D, family=POISSON()).fit(maxiter=1),
}


@pytest.mark.parametrize("name", OTHER_FITS)
def test_a_penalised_or_constrained_fit_is_refused(name):
    fit = OTHER_FITS[name]()
    with pytest.raises(ValueError, match=NOT_THE_SAME):
        as_model(fit)


@pytest.mark.parametrize("make", [smf.glm, lambda f, d, **k: smf.gee(f, "firm", d, **k)])
def test_another_variance_function_is_refused_although_the_estimates_are_the_same(make):
    family = POISSON()
    family.variance = sm.families.varfuncs.NegativeBinomial(alpha=0.5)
    with pytest.raises(ValueError, match="variance function of this fit"):
        as_model(make("c ~ flag", D, family=family).fit())


@pytest.mark.parametrize(
    "structure",
    [structures.Exchangeable(), structures.Autoregressive(grid=True), structures.Unstructured()],
    ids=lambda structure: type(structure).__name__,
)
def test_a_gee_is_taken_with_its_weights_and_a_structure_that_was_used_again(structure):
    fit = gee(structure, time=D.t.to_numpy(), weights=D.w).fit()
    smf.gee(F, "firm", D, cov_struct=structure, time=D.t.to_numpy()).fit(maxiter=2)
    assert pd.Series(as_model(fit)._metadata.params).tolist() == fit.params.tolist()
