"""A suggestion runs in its own library, at full rank, and predicts new rows as it fits old ones.

The tests try terms that could be suggested, and not only the one that their data call for: all of
them beside each awkward formula, and one of each kind for each class. With WRTEST_WHOLE_GRID=1 they
try all of them for every class and formula, and for the formulas of `inputs/test_formula_grid.py`.
That takes about ten minutes.
"""

import os
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from every_mend import faults, on_few_rows
from linearmodels import iv, panel
from r_hosts import embedded
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pywrtest as wr

pytestmark = pytest.mark.filterwarnings("ignore")

IS_WHOLE = bool(os.environ.get("WRTEST_WHOLE_GRID"))
N, RNG = 240, np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.normal(size=N), "w": RNG.lognormal(size=N)})
D = D.assign(unit=np.arange(N) // 12, t=np.arange(N) % 12, k=RNG.integers(1, 5, N))
D = D.assign(g=RNG.choice(list("abc"), N), h=RNG.choice(["u", "v"], N), flag=RNG.random(N) < 0.4)
D = D.assign(y=D.x + np.sin(D.unit) + RNG.normal(size=N), year=RNG.integers(1990, 2020, N))
D = D.assign(count=RNG.poisson(np.exp(1 + 0.3 * D.x + 0.3 * RNG.normal(size=N))), pay=1e6 * D.w)
D = D.assign(event=1 * (D.y > 0), gap=D.z.mask(D.index % 13 == 0), u=RNG.uniform(1, 2, N))
D["zeros"] = D["count"] * (D.u > 1.3)
D["my x"] = RNG.normal(size=N)
FEW = np.arange(3, 40)

# Formulas beside which a term is easily singular or wrong for new rows, in Python and in R.
AWKWARD = [
    ("x * g", "x * g"),
    ("k * z", "k * z"),
    ("k + I(k**2) + h", "k + I(k^2) + h"),
    ("scale(w) + g", "scale(w) + g"),
    ("bs(x, df=3) + flag", "poly(x, 2) + flag"),
    ("year + pay", "year + pay"),
    ("0 + k + x", "0 + k + x"),
    ("np.log(w) + gap", "scale(log(w)) + gap"),
    ("Q('my x') + C(k)", "`my x` + factor(k)"),
    ("g / x", "g / x"),
    ("(x + k + h)**2", "(x + k + h)^2"),
]
PLAIN = "k + x + h"
PANEL = D.set_index(["unit", "t"])


def check(fit, data=None, predicts_alike=None, *, may_be_empty=False, few=not IS_WHOLE, **options):
    tried, found = faults(fit, data, predicts_alike, few=few, **options)
    assert not found, "\n".join(f"{formula}: {fault}" for formula, fault in found.items())
    assert tried or may_be_empty
    return tried


def in_statsmodels(fit, data=D, **options):
    predicts_alike = on_few_rows(lambda fit, new: fit.predict(new), data, FEW)
    return check(fit, None, predicts_alike, **options)


def in_pyfixest(fit):
    return check(fit, None, on_few_rows(lambda fit, new: fit.predict(new), D.dropna(), FEW))


def in_linearmodels(fit, data=PANEL):
    predicts_alike = on_few_rows(lambda fit, new: fit.predict(data=new), data, FEW)
    # It keeps only the columns of a spline or a product, and no term can be written in those.
    has_lost_x = any(code in str(fit.model.formula) for code in ("bs(", "g / x"))
    return check(fit, None, predicts_alike, may_be_empty=has_lost_x)


FAMILIES = sm.families
ROBUST = {"cov_type": "cluster", "cov_kwds": {"groups": D.unit}}
CLASSES = {
    "formula": lambda f: check(f"y ~ {f}", D, weights="u"),
    "formula with effects": lambda f: check(f"count ~ {f} | unit", D, family="poisson"),
    "ordinal formula": lambda f: check(f"I(t % 3) ~ nominal(z) + {f}", D, family="ordinal"),
    "MNLogit": lambda f: in_statsmodels(smf.mnlogit(f"I(t % 3) ~ {f}", D).fit(disp=0)),
    "OLS": lambda f: in_statsmodels(smf.ols(f"y ~ {f}", D).fit()),
    "WLS": lambda f: in_statsmodels(smf.wls(f"y ~ {f}", D, weights=D.u).fit()),
    "GLSAR": lambda f: in_statsmodels(smf.glsar(f"y ~ {f}", D, rho=1).iterative_fit()),
    "GLM": lambda f: in_statsmodels(
        smf.glm(f"count ~ {f}", D, family=FAMILIES.Poisson(), exposure=D.u).fit()
    ),
    "Logit": lambda f: in_statsmodels(smf.logit(f"event ~ {f}", D).fit(disp=0)),
    "Probit": lambda f: in_statsmodels(smf.probit(f"event ~ {f}", D).fit(disp=0)),
    "Poisson": lambda f: in_statsmodels(smf.poisson(f"count ~ {f}", D, offset=D.u).fit(disp=0)),
    "NegativeBinomial": lambda f: in_statsmodels(
        smf.negativebinomial(f"count ~ {f}", D).fit(disp=0, method="newton")
    ),
    "ZeroInflatedPoisson": lambda f: check(
        sm.ZeroInflatedPoisson.from_formula(
            f"zeros ~ {f}", D, exog_infl=sm.add_constant(D[["z"]]), exposure=D.u
        ).fit(disp=0, maxiter=500)
    ),
    "GEE": lambda f: in_statsmodels(
        smf.gee(f"y ~ {f}", "unit", D, cov_struct=sm.cov_struct.Exchangeable()).fit()
    ),
    "MixedLM": lambda f: in_statsmodels(
        smf.mixedlm(f"y ~ {f}", D, groups="unit", missing="drop").fit()
    ),
    "feols": lambda f: in_pyfixest(pf.feols(f"y ~ {f} | unit", D, vcov={"CRV1": "unit"})),
    "fepois": lambda f: in_pyfixest(pf.fepois(f"count ~ {f} | unit", D)),
    "feglm": lambda f: in_pyfixest(pf.feglm(f"event ~ {f}", D, "probit")),
    "Tweedie": lambda f: in_statsmodels(
        smf.glm(f"count ~ {f}", D, family=FAMILIES.Tweedie(var_power=1.5)).fit()
    ),
    "RandomEffects": lambda f: in_linearmodels(
        panel.RandomEffects.from_formula(f"y ~ 1 + {f}", PANEL).fit()
    ),
    "IV2SLS": lambda f: in_linearmodels(iv.IV2SLS.from_formula(f"y ~ 1 + {f}", D).fit(), D),
    "PanelOLS": lambda f: in_linearmodels(
        panel.PanelOLS.from_formula(f"y ~ 1 + {f} + EntityEffects", PANEL).fit()
    ),
    "PooledOLS": lambda f: in_linearmodels(
        panel.PooledOLS.from_formula(f"y ~ 1 + {f}", PANEL).fit(cov_type="robust")
    ),
}
R_CLASSES = {
    "lm": "lm(y ~ {}, mends, weights = u, subset = t > 0)",
    "aov": "aov(y ~ {}, mends)",
    "glm": "glm(count ~ {}, poisson, mends, offset = log(u))",
    "glm.nb": "MASS::glm.nb(count ~ {}, mends)",
    "svyglm": "survey::svyglm(y ~ {}, survey::svydesign(~unit, weights = ~u, data = mends))",
    "lm_robust": "estimatr::lm_robust(y ~ {}, mends, clusters = unit, se_type = 'stata')",
    "plm": "plm::plm(y ~ {}, mends, index = c('unit', 't'))",
    "plm, differences": "plm::plm(y ~ {}, mends, index = c('unit', 't'), model = 'fd')",
    "plm, random": "plm::plm(y ~ {}, mends, index = c('unit', 't'), model = 'random')",
    "feols": "summary(fixest::feols(y ~ {} | unit, mends, weights = ~u), cluster = ~unit)",
    "fepois": "fixest::fepois(count ~ {}, mends, split = ~ t > 5)[[1]]",
    "dynlm": "dynlm::dynlm(y ~ L(y, 1:2) + {}, series)",
    "tslm": "forecast::tslm(y ~ trend + {}, series, lambda = 1)",
    "geeglm": "geepack::geeglm(count ~ {}, poisson, na.omit(mends), id = unit, corstr = 'ar1')",
    "geese": "geepack::geese(count ~ {}, id = unit, data = mends, family = poisson)",
    "ols": "rms::ols(y ~ {}, mends)",
    "ols with a curve": "local({{pol <- rms::pol; rms::ols(y ~ pol(t, 2) + {}, mends)}})",
    "Glm": "rms::Glm(count ~ {}, poisson, mends)",
    "lrm": "rms::lrm(event ~ {}, mends)",
    "hurdle": "pscl::hurdle(zeros ~ {}, mends)",
    "clm": "ordinal::clm(ordered(t %% 3) ~ {}, nominal = ~z, data = mends)",
    "multinom": "nnet::multinom(factor(t %% 3) ~ {}, mends, trace = FALSE)",
    "lmer": "lme4::lmer(y ~ {} + (1 | unit), mends)",
    "lme": "nlme::lme(y ~ {}, mends, ~ 1 | unit, na.action = na.omit)",
    "gls": "nlme::gls(y ~ {}, mends, weights = nlme::varExp(form = ~u), na.action = na.omit)",
}


def pairs(classes, language):
    formulas = [PLAIN, *(pair[language] for pair in AWKWARD if IS_WHOLE)]
    return [(name, terms) for name in classes for terms in formulas]


def whole_grid():
    path = Path(__file__).parents[1] / "inputs" / "test_formula_grid.py"
    return runpy.run_path(str(path)) if IS_WHOLE else {"cases": tuple}


GRID = whole_grid()


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, path = embedded(), tmp_path_factory.mktemp("mends") / "d.csv"
    for name, data in (("mends", D), ("grid", GRID.get("D", D))):
        data.to_csv(path, index=False)
        r(f"""{name} <- read.csv("{path}", check.names = FALSE, na.strings = "")
        {name}$flag <- {name}$flag == "True" """)
    r("series <- ts(data.matrix(mends)); series[, 'y'] <- series[, 'y'] + 9")
    r("merge.zoo <- zoo::merge.zoo")  # dynlm looks for it here, unless zoo is attached.
    r("if (!is.null(grid$day)) grid$day <- as.Date(grid$day)")
    return r


def in_r(r, code, data="mends", **options):
    alike = r(f"""function(fit) isTRUE(try(silent = TRUE, suppressWarnings({{
        complete <- na.omit({data})
        few <- as.vector(predict(fit, complete[4:40, ]))
        all.equal(few, as.vector(predict(fit, complete))[4:40])
    }})))""")
    return check(r(f"suppressWarnings({code})"), None, lambda fit: alike(fit)[0], **options)


@pytest.mark.parametrize(("terms", "terms_in_r"), AWKWARD)
def test_every_term_beside_an_awkward_formula(r, terms, terms_in_r):
    in_statsmodels(smf.ols(f"y ~ {terms}", D).fit(), few=False)
    in_r(r, f"lm(y ~ {terms_in_r}, mends)", few=False)


@pytest.mark.parametrize(("name", "terms"), pairs(CLASSES, 0))
def test_every_class_in_python(name, terms):
    if name == "MixedLM" and "Q(" in terms:
        pytest.skip("MixedLM cannot drop missing values beside Q()")
    CLASSES[name](terms)


@pytest.mark.parametrize(("name", "terms"), pairs(R_CLASSES, 1))
def test_every_class_in_r(r, name, terms):
    code = R_CLASSES[name].format(terms)
    if "fixest" in code and not r("isTRUE(requireNamespace('fixest', quietly = TRUE))")[0]:
        pytest.skip("fixest is on CRAN only, and is not installed")
    if (
        terms != PLAIN
        and r(
            f"inherits(try(suppressWarnings(wrtest:::read_model({code}, NULL)), TRUE), 'try-error')"
        )[0]
    ):
        pytest.skip("the class itself cannot fit this formula")
    if "rms" in code and "0 +" in terms or "lme4" in code and "`" in terms:
        pytest.skip("rms always fits an intercept, and lme4 cannot predict from I(`my x`^2)")
    in_r(r, code, may_be_empty="rms" in code and "*" in terms)


if IS_WHOLE:

    @pytest.mark.parametrize(("ours", "in_r_", "theirs", "types"), list(GRID["cases"]()), ids=str)
    def test_every_formula(monkeypatch, r, ours, in_r_, theirs, types):
        for name in ("pd", "table"):  # The formulas name these.
            monkeypatch.setattr(f"every_mend.{name}", GRID[name], raising=False)
            monkeypatch.setitem(globals(), name, GRID[name])
        data = GRID["D"].astype(types)
        check(ours, data, may_be_empty=True)
        if theirs and not types:
            in_statsmodels(smf.ols(theirs, data).fit(), data, may_be_empty=True)
        if not types:
            in_r(r, f"lm({in_r_}, grid)", "grid", may_be_empty=True)


def test_arrays_get_a_formula_in_their_columns():
    X = sm.add_constant(D[["k", "my x"]])
    in_statsmodels(sm.OLS(D.y, X).fit(**ROBUST))
    check(sm.GLM(np.column_stack([D["count"], D.k]), X.to_numpy(), FAMILIES.Binomial()).fit())
    check(wr.linear_model(D[["k", "g"]], D.y, offset=D.u, absorb=D.unit))
    in_linearmodels(panel.PanelOLS(PANEL.y, PANEL[["k", "x"]], entity_effects=True).fit())


def test_classes_that_take_no_formula():
    X, some = D[["my x", "k", "w"]], PANEL[["k", "x"]]
    for estimator, y in [
        (make_pipeline(StandardScaler(), LinearRegression()), D.y),
        (LogisticRegression(C=np.inf, tol=1e-8), D.event),
        (PoissonRegressor(alpha=0, tol=1e-8), D["count"]),
    ]:
        table = X if y is D.y else X.to_numpy()[:, :2]
        predicts_alike = on_few_rows(lambda fit, new: fit.predict(new), pd.DataFrame(table), FEW)
        check(estimator.fit(table, y), (table, y), predicts_alike)
    check(sm.tsa.AutoReg(D.y, 1, exog=D[["k"]]).fit(cov_type="HAC", cov_kwds={"maxlags": 2}))
    check(sm.tsa.ARDL(D.y, 1, D[["x"]], 0, trend="c").fit())
    check(sm.tsa.UECM(D.y, 1, D[["x"]], 1).fit())
    check(panel.FirstDifferenceOLS(PANEL.y, some).fit(cov_type="clustered", cluster_entity=True))
    absorbed = pd.DataFrame({"unit": pd.Categorical(D.unit), "z": D.z})
    absorbing = iv.AbsorbingLS(D.y, D[["k"]], absorb=absorbed, weights=D.u)
    check(absorbing.fit(cov_type="clustered", clusters=D.unit))


@pytest.mark.parametrize(
    "code",
    [
        "lm(mends$y ~ mends$k + log(mends$w) + mends$h)",
        "local({X <- as.matrix(mends[c('x', 'w')]); lm(mends$y ~ X)})",
        "lm(y ~ when + g, transform(mends, when = as.POSIXct('2020-01-01') + 3600 * x))",
        "lm(y ~ day, transform(mends, day = as.Date('2020-01-01') + year))",
        "plm::plm(y ~ lag(x, 0:1), mends, index = c('unit', 't'))",
        "forecast::tslm(y ~ w, series)",
        "estimatr::lm_lin(y ~ h, ~x, mends)",
    ],
)
def test_variables_that_r_cannot_just_name(r, code):
    assert len(in_r(r, code, few=False)) >= 5
