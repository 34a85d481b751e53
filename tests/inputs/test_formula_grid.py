"""Each formula's design matrix and response, beside those of statsmodels and of R.

Codings differ, so the spaces that the columns span are compared, in the same rows.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from r_hosts import embedded

from pywrtest.inputs._validation import as_model

pytestmark = pytest.mark.filterwarnings("ignore")

N, RNG = 90, np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.normal(size=N), "z": RNG.normal(size=N), "w": RNG.lognormal(size=N)})
D = D.assign(y=D.x + RNG.normal(size=N), k=RNG.integers(0, 4, N), a=RNG.integers(0, 8, N))
D = D.assign(g=RNG.choice(list("abc"), N), h=RNG.choice(["u", "v"], N), flag=RNG.random(N) < 0.4)
D = D.assign(gap=D.w.mask(D.index % 13 == 0), lost=D.g.mask(D.index % 17 == 3), big=D.a * 10**9)
D = D.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(D.index * 5, "D"), **{"my x": D.x**2})
table = np.array([1.5, 0.2, 7.0, 3.3])

SAME = """x; x + z; x + z + w; x - 1; 0 + x; x + 0; -1 + x + z; 1 + x; x + x; x + z - z; x:z; x * z
x * z * w; x * z - x:z; x + x:z; (x + z):w; (x + z) * w; (x + z) * (w + k); x / z; g / x; g / h; g
g - 1; g + h; g * h; g:h; g:h - 1; g:x; g:x - 1; g * x; g + g:x; x + g:h; g * h * x; h:x + h:z
flag; flag * x; flag + g; k; k * g; gap; gap * g; lost; lost + gap; lost:x; I(x + z); I(x * z)
I(x / w); I(x - z); I(-x); I(x > 0); I(k == 2); I(g == 'a'); I(1 / w); I(big / 7); x + I(2 * x)
I(x > 0):z; I((x > 0) & (z > 0)); I((k > 2) | flag); abs(x); x * I(k > 1) - 1"""

# Ours, which statsmodels is given too unless a third is, and R's. None where one cannot say it.
DIFFERENT = [
    ("(x + z + w)**2", "(x + z + w)^2"),
    ("(x + z + g)**3", "(x + z + g)^3"),
    ("(x + z)^2", "(x + z)^2", None),
    ("x + x**2", "x + x^2"),
    ("x * x", "x * x"),
    ("x + I(x**2)", "x + I(x^2)"),
    ("I(k**3) + I(a * k)", "I(k^3) + I(a * k)"),
    ("I(big**3)", "I(big^3)", None),
    ("np.log(np.power(big + 1, 3))", "log((big + 1)^3)", None),
    ("I((k + 1)**-1)", "I((k + 1)^-1)", None),
    ("I(a // 3) + I(a % 3)", "I(a %/% 3) + I(a %% 3)"),
    ("I(a & k)", "bitwAnd(a, k)"),
    ("I(a | k)", "bitwOr(a, k)"),
    ("flag - 1", "flag - 1"),
    ("flag:x", "flag:x"),
    ("I(~flag):x", "I(!flag):x", None),
    ("I(table[k])", "I(c(1.5, 0.2, 7, 3.3)[k + 1])"),
    ("I(k.astype(str) == '2')", "I(as.character(k) == '2')"),
    ("k.isin([1, 3])", "I(k %in% c(1, 3))"),
    ("C(k)", "factor(k)"),
    ("C(k) * x", "factor(k) * x"),
    ("C(k):x - 1", "factor(k):x - 1"),
    ("C(a // 2)", "factor(a %/% 2)"),
    ("C(flag) + C(k)", "flag + factor(k)"),
    ("C(g, Sum)", "C(factor(g), sum)"),
    ("C(k, Poly)", "ordered(k)"),
    ("C(g, Treatment('b')) + x", "relevel(factor(g), 'b') + x"),
    ("C(lost) * x", "lost * x"),
    ("factor(k)", "factor(k)", "C(k)"),
    ("C(np.where(z > 0, 'u', 'v'))", "ifelse(z > 0, 'u', 'v')"),
    ("np.where(z > 0, 'u', 'v'):x", "ifelse(z > 0, 'u', 'v'):x"),
    ("np.where(z > 0, x, 0)", "ifelse(z > 0, x, 0)"),
    ("g.str.upper()", "toupper(g)"),
    ("pd.cut(x, [-9, 0, 1, 9])", "cut(x, c(-9, 0, 1, 9))"),
    ("np.log(w) + np.exp(x)", "log(w) + exp(x)"),
    ("np.log(z)", "log(z)"),
    (
        "sqrt(w) + sin(x) + log1p(w)",
        "sqrt(w) + sin(x) + log1p(w)",
        "np.sqrt(w) + np.sin(x) + np.log1p(w)",
    ),
    ("np.maximum(x - 0.5, 0)", "pmax(x - 0.5, 0)"),
    ("center(x) - 1", "scale(x, scale = FALSE) - 1"),
    ("scale(gap) + z", "scale(gap) + z", None),
    ("scale(gap) + lag(z)", "scale(gap) + c(NA, head(z, -1))", None),
    ("scale(lag(z))", "scale(c(NA, head(z, -1)))", None),
    ("y.shift(2) + gap", "c(NA, NA, head(y, -2)) + gap"),
    ("x.diff()", "c(NA, diff(x))"),
    ("x.cumsum()", "cumsum(x)"),
    ("I(gap > np.median(gap))", "I(gap > median(gap, na.rm = TRUE))", None),
    ("poly(x, 3)", "poly(x, 3)", None),
    ("poly(x, 2):g", "poly(x, 2):g", None),
    ("bs(x, df=5)", "splines::bs(x, df = 5)"),
    ("bs(w, df=4, degree=2) + g", "splines::bs(w, df = 4, degree = 2) + g"),
    ("day.dt.dayofyear", "as.POSIXlt(day)$yday"),
    ("C(day.dt.quarter)", "quarters(day)"),
    ("Q('my x') + x", "`my x` + x"),
    ("`my x`:g", "`my x`:g", "Q('my x'):g"),
    ("np.log(`my x`)", "log(`my x`)", "np.log(Q('my x'))"),
    ("x + offset(z)", "x + offset(z)", None),
]
RESPONSES = [
    ("np.log(w)", "log(w)"),
    ("I(y - z)", "y - z"),
    ("I(y / w)", "y / w"),
    ("gap", "gap"),
    ("k", "k"),
    ("I(k / (a + 1))", "k / (a + 1)"),
    ("Q('my x')", "`my x`"),
]
TYPES = [
    *(
        {"k": kind}
        for kind in ("int8", "uint8", "uint64", "Int64", "int64[pyarrow]", "float32", object)
    ),
    *({"g": kind} for kind in (object, "string", "category", "string[pyarrow]")),
    *({"flag": kind} for kind in ("boolean", object, "int8", "category", "bool[pyarrow]")),
    *({"gap": kind} for kind in ("Float64", "double[pyarrow]", object)),
]
TYPED = "g * flag + C(k) + I((k * 60) ** 2):x + gap", "g * flag + factor(k) + I((k * 60)^2):x + gap"


def cases():
    for terms in SAME.replace("\n", "; ").split("; "):
        yield f"y ~ {terms}", f"y ~ {terms}", f"y ~ {terms}", {}
    for ours, in_r, *other in DIFFERENT:
        theirs = other[0] if other else ours
        yield f"y ~ {ours}", f"y ~ {in_r}", theirs and f"y ~ {theirs}", {}
    for ours, in_r in RESPONSES:
        yield f"{ours} ~ x + g", f"{in_r} ~ x + g", f"{ours} ~ x + g", {}
    for types in TYPES:
        yield f"y ~ {TYPED[0]}", f"y ~ {TYPED[1]}", f"y ~ {TYPED[0]}", types


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, path = embedded(), tmp_path_factory.mktemp("grid") / "d.csv"
    D.to_csv(path, index=False)
    r(f"""grid <- read.csv("{path}", check.names = FALSE, na.strings = "")
    grid$flag <- grid$flag == "True"; grid$day <- as.Date(grid$day)""")
    return r


def assert_same_model(model, rows, design, response):
    assert_array_equal(model._source.used, rows)
    assert_allclose(model.response, response, rtol=1e-9)
    theirs = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    assert np.linalg.matrix_rank(theirs, 1e-9) == model.rank
    assert_allclose(model._fit.basis @ (model._fit.basis.T @ theirs), theirs, atol=1e-8)


@pytest.mark.parametrize(("ours", "in_r", "theirs", "types"), list(cases()), ids=str)
def test_a_formula_means_what_it_does_elsewhere(r, ours, in_r, theirs, types):
    model = as_model(ours, D.astype(types))
    r(f"fit <- suppressWarnings(lm({in_r}, grid))")
    design = np.array(r("as.vector(model.matrix(fit))")).reshape(-1, int(r("nobs(fit)")[0])).T
    rows, response = (
        np.array(r(code))
        for code in ("as.integer(names(resid(fit))) - 1", "as.double(fit$model[[1]])")
    )
    assert_same_model(model, rows, design, response)
    assert_allclose(model.fitted, np.array(r("unname(fitted(fit))")), atol=1e-7)
    if theirs:
        other = smf.ols(theirs, D)
        assert_same_model(model, other.data.row_labels, other.exog, other.endog)
