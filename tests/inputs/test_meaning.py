"""Inputs that would test another model, or other rows, than the user meant."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import assert_same, quick
from r_hosts import embedded
from scipy import stats

import pywrtest as wr
from pywrtest.inputs._validation import as_model

N, RNG = 200, np.random.default_rng(0)
D = pd.DataFrame({"x": RNG.uniform(1, 3, N), "z": RNG.normal(size=N), "u": RNG.normal(size=N)})
D = D.assign(g=RNG.choice(list("abc"), N), k=RNG.integers(0, 4, N), firm=RNG.integers(0, 25, N))
D = D.assign(w=np.exp(D.x + 0.3 * RNG.normal(size=N)), y=D.x**3 + RNG.normal(size=N))


@pytest.fixture(scope="module")
def r(tmp_path_factory):
    r, path = embedded(), tmp_path_factory.mktemp("meaning") / "d.csv"
    D.to_csv(path, index=False)
    r(f"""d <- read.csv("{path}"); sorted <- d[order(d$u), ]; rownames(sorted) <- NULL
    test <- function(...) spec_test(..., n_boot = 39, seed = 1)""")
    return r


def said(r, code):
    """The first error or warning of R code that is run on its own copy of the data."""
    handlers = "wrtest_error = conditionMessage, wrtest_warning = conditionMessage"
    return r(f'tryCatch(local({{ e <- d; {code}; "" }}), {handlers})')[0]


@pytest.mark.parametrize(
    "term", ["x + x**2", "x^2", "x*x", "x:x", "z + (x)^2", "(z + x^2) * u", "z * x^2"]
)
def test_a_power_between_terms_warns(r, term):
    with pytest.warns(UserWarning, match=r"Write I\(x\*\*2\)"):
        quick(f"y ~ {term}", D)
    with pytest.warns(UserWarning, match="adds no power of x"):
        quick(smf.ols(f"y ~ {term.replace('^', '**')}", D).fit())
    for model in (f"y ~ {term}, d", f"lm(y ~ {term}, d)", f"y ~ x, d, covariates = ~ {term}"):
        assert "Write I(x^2)" in said(r, f"test({model})")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term", ["(x + z)^2", "x * z + x", "I(x * x) + x", "g / x", "(x + z) * (x + u)"]
)
def test_a_formula_that_means_what_it_says_does_not_warn(r, term):
    assert quick(f"np.log(w) ~ {term}", D).notes == ()
    assert said(r, f"test(log(w) ~ {term}, d)") == ""


@pytest.mark.parametrize("response", ["y - z", "y * z", "y / w", "y**2", "(y - z)", "-y"])
def test_arithmetic_in_the_response_is_refused(response):
    with pytest.raises(ValueError, match=r"not arithmetic.*Write I\("):
        quick(f"{response} ~ x", D)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(day)", "holds dates or times; convert"),
        ("ns(x, 3)", "no function ns"),
        ("np.log(frim)", "'frim' is not a column.*Did you mean `firm`"),
        ("I(x[:5])", "one value for each row"),
        ("x.nothing()", "AttributeError"),
        ("log(k)", "'log.k.' is infinite in"),
    ],
)
def test_a_term_that_cannot_be_used_says_why(term, message):
    with pytest.raises(ValueError, match=message) as caught:
        quick(f"y ~ {term}", D.assign(day=pd.date_range("2020", periods=N)))
    assert "spaces" not in str(caught.value)


def test_rows_in_which_a_term_is_undefined_are_reported(r):
    count = (D.z < 0).sum()
    with pytest.warns(
        UserWarning, match=rf"log\(z\) is undefined for the values of z in {count} rows"
    ):
        assert_same(quick("y ~ x + log(z)", D), quick("y ~ x + log(z)", D[D.z > 0]))
    with pytest.raises(ValueError, match="undefined"):
        quick("y ~ x", D, covariates="~ sqrt(z)")
    assert f"log(z) is undefined in {count} rows" in said(r, "test(y ~ x + log(z), d)")
    assert "log(k) is infinite" in said(r, "test(y ~ x + log(k), d)")


@pytest.mark.parametrize("name", ["Intercept", "g[T.b]", "x:z", "v0_", "quoted_0_name"])
def test_a_column_cannot_overwrite_one_of_the_models(name):
    model = as_model(f"y ~ g + x:z + `{name}`", D.rename(columns={"u": name}))
    assert_allclose(model.fitted, as_model("y ~ g + x:z + u", D).fitted)
    assert len(set(model.names)) == model.rank == 5


def test_names_that_differ_in_one_sign_stay_apart():
    model = as_model("y ~ I(`a b` - `a-b`)", D.rename(columns={"x": "a b", "z": "a-b"}))
    assert_allclose(model.fitted, as_model("y ~ I(x - z)", D).fitted)
    assert model.names[1] == "I(`a b` - `a-b`)"


def test_a_stray_word_among_numbers_is_named(r):
    data = D.assign(k=D.firm.astype(str).mask(D.index == 17, "n/a"))
    for call in (
        lambda: quick("y ~ x + k", data),
        lambda: wr.linear_model(data[["x", "k"]], data.y),
    ):
        with pytest.warns(UserWarning, match="'k' holds numbers but for 'n/a' in row 17"):
            call()
    assert '"n/a" in row 18' in said(r, "e$firm[18] <- 'n/a'; test(lm(y ~ x + firm, e))")


def test_a_dot_leaves_out_whatever_the_response_is_made_from(r):
    data = D[["x", "z", "w"]].assign(twin=np.sqrt(D.w))
    expected = quick("np.log(w) ~ x", data, covariates="~ x + z")
    for model in (("np.log(w) ~ x", data), (smf.ols("np.log(w) ~ x", data).fit(),)):
        assert_same(quick(*model, covariates="~ ."), expected)
    assert quick("I(y - u) ~ x", D[["x", "z", "u", "y"]], covariates="~ .").searched == ("x", "z")
    assert quick("I(w / x) ~ x", data, covariates="~ . - twin").searched == ("x", "z")
    assert as_model("np.log(w) ~ .", D[["x", "w"]]).names == ("Intercept", "x")
    r("twins <- transform(d[c('x', 'z', 'w')], twin = sqrt(w))")
    code = "test(lm(log(w) ~ x, twins), covariates = ~.)$searched"
    assert list(r(code)) == ["x", "z"]


@pytest.mark.parametrize(
    ("formula", "covariates"),
    [
        ("np.log(w) ~ x", D[["x", "w"]]),
        ("np.log(w) ~ x", D[["x", "w"]].to_numpy()),
        ("np.log(w) ~ x", "~ x + sin(w)"),
        ("np.log(w) ~ x", ["z", "w"]),
        ("I(y - u) ~ x", D[["x", "y"]]),
        ("I(y - u) ~ x", D[["u", "y"]].to_numpy()),
    ],
)
def test_the_response_among_the_covariates_is_refused(formula, covariates):
    with pytest.raises(ValueError, match="holds the response|response is an exact combination"):
        quick(formula, D, covariates=covariates)


def test_r_refuses_the_response_among_the_covariates(r):
    for covariates in ("d", "~ x + sin(w)", "c('z', 'w')", "unname(as.matrix(d[c('x', 'w')]))"):
        assert "holds the response" in said(
            r, f"test(lm(log(w) ~ x, d), covariates = {covariates})"
        )


def test_a_lag_of_the_response_or_a_nearly_exact_covariate_is_no_leak():
    data = D.assign(y=D.x + 1e-7 * D.z)
    assert quick("y ~ x", data, covariates=data[["x"]].to_numpy()).nobs == N
    assert quick("y ~ x + lag(y)", D, covariates="~ x + lag(y)").nobs == N - 1


def test_a_whole_frame_as_the_x_of_a_nonlinear_model():
    def test(X):
        return quick(
            wr.nonlinear_model(lambda X, b: b[0] + b[1] * X.x, X, np.log(D.w), start=[0, 0])
        )

    assert_same(test(D[["x", "w", "z"]].assign(y=np.log(D.w))), test(D[["x", "z"]]))


def test_what_was_searched_is_printed_and_can_be_added_to(r):
    alone, added = (quick("y ~ x", D, covariates=terms) for terms in ("~ z", "~ . + z + g"))
    assert "Searched     z\n" in repr(alone) and "Searched" not in repr(quick("y ~ x", D))
    assert (added.searched, added.components.component[0][:9]) == (("x", "z", "g"), "curvature")
    assert_same(added, quick("y ~ x", D, covariates="~ x + z + g"))
    assert r("test(lm(y ~ x, d), covariates = ~ . + z + g)$statistic")[0] == pytest.approx(
        added.statistic
    )


def test_a_dot_takes_dates_and_matrices(r):
    data = D[["y", "x"]].assign(day=pd.date_range("2020", periods=N))
    assert quick("y ~ x", data, covariates="~ .").searched == ("x", "day")
    r("e <- d[c('y', 'x')]; e$day <- as.Date('2020-01-01') + 1:200; e$m <- cbind(a = d$z, b = d$u)")
    assert list(r("test(lm(y ~ day + m, e), covariates = ~.)$searched")) == ["day", "ma", "mb", "x"]
    assert "do not match" in said(
        r, "f <- lm(y ~ x, e); e <- e[e$z > 0, ]; test(f, covariates = ~.)"
    )


def test_dropped_columns_hide_no_covariate():
    fit = smf.ols("y ~ g + x + z", D, drop_cols=["g[T.b]"]).fit()
    assert quick(fit).searched == ("g", "x", "z")


def test_r_takes_no_stale_variable_for_one_of_data_that_are_gone(r):
    stale = "f <- lm(y ~ x, e); z <- rev(e$z); rm(e); test(f, covariates = ~z)"
    r("suppressWarnings(rm(e))")
    assert "gone or have changed" in said(r, stale)
    loose = "y <- d$y; x <- d$x; f <- lm(y ~ x); z <- d$z; {}; test(f, covariates = ~z)"
    assert said(r, loose.format("NULL")) == ""
    assert "gone or have changed" in said(r, loose.format("y <- rev(y)"))


SORTED = D.sort_values("u", ignore_index=True)


@pytest.mark.parametrize("terms", ["np.log(x)", "bs(x, df=4)", "np.log(x):z", "C(k)"])
@pytest.mark.parametrize(
    "options",
    [
        {"data": SORTED.drop(columns="w"), "covariates": "u"},
        {"data": pl.from_pandas(SORTED), "cluster": "firm"},
        {"data": SORTED, "time": "u"},
        {"covariates": SORTED[["x", "z", "k"]]},
        {"covariates": pl.from_pandas(SORTED[["x", "z", "k"]])},
    ],
)
def test_rows_sorted_after_the_fit_are_refused(terms, options):
    with pytest.raises(ValueError, match="not what the model was fitted to"):
        quick(smf.ols(f"np.log(w) ~ {terms}", D).fit(), **options)


def test_a_frame_sorted_in_place_is_not_read_but_one_that_keeps_its_labels_is():
    data = D.assign(x=D.x.mask(D.index < 3))
    fit = smf.ols("np.log(w) ~ np.log(x)", data).fit()
    expected = quick(fit, covariates="~ x + z", cluster="firm")
    data.sort_values("u", inplace=True)
    assert_same(quick(fit, covariates="~ x + z", cluster="firm"), expected)
    assert_same(quick(fit, covariates=data[["x", "z"]], cluster=data.firm), expected)
    data.reset_index(drop=True, inplace=True)
    for options in ({"covariates": "~ x + z"}, {"cluster": "firm"}, {"covariates": data[["x"]]}):
        with pytest.raises(ValueError, match="not a column of `data`|Cannot find|fitted to"):
            quick(fit, **options)


def test_a_transformed_column_under_its_own_name_is_not_out_of_line():
    fit = smf.ols("y ~ x + k", D).fit()
    assert quick(fit, covariates=D[["x", "k"]] ** 2).nobs == N


@pytest.mark.parametrize("terms", ["log(x)", "poly(x, 2)", "factor(k)"])
def test_r_refuses_rows_sorted_after_the_fit(r, terms):
    fit = f"f <- lm(log(w) ~ {terms}, e)"
    for options in (
        "covariates = sorted[c('x', 'k', 'z')]",
        "sorted[names(d) != 'w'], cluster = ~firm",
    ):
        assert "do not match" in said(r, f"{fit}; test(f, {options})")
    assert "do not match" in said(r, f"{fit}; e <- sorted; test(f, time = ~u)")
    assert said(r, f"{fit}; test(f, covariates = e[order(e$u), c('x', 'k', 'z')])") == ""


@pytest.mark.parametrize("kind", ["int8", "uint8", "Int16", "float32", "float16", "int64[pyarrow]"])
def test_a_nonlinear_mean_gets_wide_numbers(kind):
    X = pd.DataFrame({"a": D.firm * 4})
    y = 2 + 0.01 * X.a**2 + D.z

    def test(X):
        return quick(wr.nonlinear_model(lambda X, b: b[0] + b[1] * X.a * X.a, X, y, start=[1, 1]))

    assert_same(test(X.astype(kind)), test(X.astype(float)))


def test_a_nonlinear_mean_may_index_by_an_integer():
    model = wr.nonlinear_model(
        lambda X, b: b[X.k.to_numpy()] * X.x, D[["x", "k"]], D.y, start=np.ones(4)
    )
    assert_allclose(model.fitted, as_model("y ~ 0 + C(k):x", D).fitted)


def test_polars_and_arrow_columns_keep_their_names_and_factors():
    frame = D[["x"]].assign(k=D.k.astype(str))
    expected = wr.linear_model(frame, D.y)
    for kind in (pl.Categorical, pl.Enum(list("0123")), pl.String):
        model = wr.linear_model(
            pl.DataFrame(frame.to_dict("list")).cast({"k": kind}), pl.Series(D.y)
        )
        assert model.names == expected.names == ("Intercept", "x", "k[1]", "k[2]", "k[3]")
        assert_allclose(model.fitted, expected.fitted)
    X = pl.DataFrame({"dose": D.x.to_numpy()})
    for mean in (lambda X, b: b[0] * X["dose"] ** b[1], lambda X, b: b[0] * X[:, 0] ** b[1]):
        assert quick(wr.nonlinear_model(mean, X, D.y, start=[1, 2])).searched == ("dose",)
    labels = pa.array([None, *D.k[1:]]).dictionary_encode()
    gappy, expected = (
        D.assign(k=pd.arrays.ArrowExtensionArray(labels)),
        quick("y ~ x + C(k)", D[1:]),
    )
    for data in (gappy, pa.Table.from_pandas(D).set_column(4, "k", labels)):
        assert_same(quick("y ~ x + k", data), expected)
    with pytest.raises(ValueError, match="'k'.*missing"):
        wr.linear_model(gappy[["x", "k"]], D.y)


def test_r_reads_integer64(r):
    r("wide <- transform(d, k = bit64::as.integer64(k - 2), firm = bit64::as.integer64(firm - 9))")
    expected = r("test(y ~ x + k, d, covariates = ~ . + firm, cluster = ~firm)$statistic")[0]
    assert r("test(y ~ x + k, wide, covariates = ~ . + firm, cluster = ~firm)$statistic")[
        0
    ] == pytest.approx(expected)
    assert said(r, "test(lm(y ~ x, wide), covariates = wide$k, cluster = wide$firm)") == ""
    assert "integer64" in said(r, "test(lm(y ~ x + k, transform(wide, k = abs(k))))")


def stick(x, b):
    return b[0] + b[1] * x + b[2] * np.maximum(x - b[3], 0)


def test_a_broken_stick_is_fitted_and_holds_its_size():
    """60 replications. The bound is the 0.1% point of a rate of 0.05."""
    rejected = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 10, 200).round(seed % 3 * 2)
        y = stick(x, [1, 0.5, 1.5, 5]) + rng.normal(size=200)
        model = wr.nonlinear_model(stick, x, y, start=[0, 1, 1, 4.2])
        for knot in model.params[3] + np.array([-1e-4, 0, 1e-4]):
            held = wr.linear_model(np.column_stack([x, np.maximum(x - knot, 0)]), y)
            assert model.residuals @ model.residuals <= held.residuals @ held.residuals + 1e-6
        rejected += quick(model).pvalue <= 0.05
    assert rejected <= stats.binom.ppf(0.999, 60, 0.05)


def many(n, **levels):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(0, count, n).astype(str) for name, count in levels.items()}
    return pd.DataFrame(columns).assign(x=rng.normal(size=n), y=rng.normal(size=n), k=np.arange(n))


TOO_WIDE = {
    "an interaction": lambda: quick("y ~ x + a*b", many(20_000, a=300, b=300)),
    "a computed factor": lambda: quick("y ~ x + C(k//2)", many(50_000)),
    "computed text": lambda: quick("y ~ x + id.str.lower()", many(50_000, id=10**6)),
    "many factors": lambda: wr.linear_model(
        many(20_000, **dict.fromkeys("abcdefghijlmopq", 1500)), np.ones(20_000)
    ),
    "an option": lambda: quick("y ~ x", many(20_000, a=300, b=300), covariates="~ a:b"),
    "a variance": lambda: quick(
        "y ~ x", many(5000), variance=np.broadcast_to(np.arange(2001.0), (5000, 2001))
    ),
}


@pytest.mark.parametrize("case", TOO_WIDE)
def test_columns_are_counted_before_any_is_built(case):
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 2,000.*fixed effect"):
        TOO_WIDE[case]()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7e7


def test_r_counts_columns_too(r):
    data = "e <- data.frame(y = rnorm(2e4), a = gl(300, 1, 2e4), b = gl(300, 7, 2e4))"
    for call in (
        "y ~ a * b, e",
        "y ~ a * b, e, family = 'gaussian'",
        "y ~ 1, e, covariates = ~ a:b",
    ):
        assert "Absorb it as a fixed effect" in said(r, f"{data}; test({call})")
