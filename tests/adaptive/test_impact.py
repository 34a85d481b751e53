"""`SpecResult.impact`, beside finite differences of the predictions of statsmodels' own refits."""

import pickle
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.special import expit

import pywrtest as wr
from pywrtest.adaptive.impact import _effects
from pywrtest.inputs.formula._writing import write_terms
from pywrtest.inputs.predictor._expressions import Expression
from pywrtest.results._impact import Effect, Impact

sm = pytest.importorskip("statsmodels.api")
smf = pytest.importorskip("statsmodels.formula.api")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
spec = partial(wr.spec_test, n_boot=39, rng=1, n_jobs=1)
COLUMNS = ["variable", "estimate", "mended", "std_error", "shift"]


def sample(n=300, seed=0):
    """The mean has a product of x and z, which the models below lack."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 4, n),
            "z": rng.normal(size=n),
            "u": rng.lognormal(size=n),
            "k": rng.integers(0, 12, n),
            "d": rng.integers(0, 2, n),
            "g": rng.choice(["a", "b", "c"], n),
            "h": rng.choice(["no", "yes"], n),
            "firm": np.arange(n) // 10,
            "w": rng.uniform(0.5, 3, n),
        }
    )
    data["z"] += 0.4 * data.x - 1 + 0.3 * data.d
    signal = 0.3 * data.x + 0.4 * data.d + 0.3 * (data.g == "b") + (data.x - 2.5) * data.z
    data["y"] = signal + 0.4 * rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(0.5 + 0.6 * signal))
    data["event"] = 1 * (rng.random(n) < expit(2.5 * (signal - 1.3)))
    return data


@pytest.fixture
def added(monkeypatch):
    """The code of the terms that the last test added, as a suggestion would write them."""
    terms, mend = [], _effects._mend

    def record(problem, predictor, additions):
        info = problem.variable_info
        terms[:] = [t for _, change in additions.terms for t in write_terms(change, info, "Python")]
        return mend(problem, predictor, additions)

    monkeypatch.setattr(_effects, "_mend", record)
    return terms


def average_effect(predict, data, label, weights=None):
    """The literal definition: change one column of the data, and predict."""
    name, _, levels = label.partition(": ")
    if levels:
        high, low = (type(data[name].tolist()[0])(level) for level in levels.split(" vs "))
        width = 1
    elif set(data[name]) == {0, 1}:
        high, low, width = 1, 0, 1
    else:
        high, low, width = data[name] + 1e-6, data[name] - 1e-6, 2e-6
    above, below = (np.asarray(predict(data.assign(**{name: value}))) for value in (high, low))
    return np.average(above - below, weights=weights, axis=0) / width


def check(result, data, fit, refit, rtol=1e-4, weights=None, has_errors=True):
    """Compare every row with the predictions of `fit` and `refit`, and with the delta method."""
    assert len(result.impact) and "Left out" not in repr(result)
    for row in result.impact.itertuples():
        effect = partial(average_effect, data=data, label=row.variable, weights=weights)
        close = partial(pytest.approx, rel=rtol, abs=rtol * row.std_error)
        assert row.estimate == close(effect(fit.predict))
        assert row.mended == close(effect(refit.predict))
        assert row.shift == pytest.approx((row.mended - row.estimate) / row.std_error)
        if has_errors:
            gradient = effect(partial(jacobian, fit))
            error = np.sqrt(gradient @ np.asarray(fit.cov_params()) @ gradient)
            assert row.std_error == pytest.approx(error, rel=10 * rtol)


def jacobian(fit, data):
    from statsmodels.base._prediction_inference import _get_exog_predict

    X = _get_exog_predict(fit, exog=data, transform=True)[0]
    if hasattr(fit, "family"):
        return X * fit.family.link.inverse_deriv(X @ fit.params.to_numpy())[:, None]
    return X


def with_terms(formula, terms):
    return " + ".join([formula, *terms])


# ---- The terms of the user's model ----


@pytest.mark.parametrize(
    ("terms", "labels"),
    [
        ("d + g", ["d", "g: b vs a", "g: c vs a"]),
        ("np.log(u) + I(x**2) + np.log(k + 1)", ["u", "k"]),
        ("bs(u, df=5) + cr(k, df=4, constraints='center')", ["u", "k"]),
        ("u * g + d * h + d:u", ["u", "d", "g: b vs a", "g: c vs a", "h: yes vs no"]),
        ("g / np.sqrt(u)", ["u", "g: b vs a", "g: c vs a"]),
        ("h + h:bs(u, df=4)", ["u", "h: yes vs no"]),
        ("C(g, Treatment('c')) * C(h, Sum)", ["g: a vs c", "g: b vs c", "h: yes vs no"]),
        ("u + I(u * z) + I(d * u) + d + I(x / (1 + u))", ["u", "d"]),
        ("standardize(u) + I(center(u) ** 2) + np.maximum(k - 4.5, 0)", ["u", "k"]),
        ("C(d) * np.sin(u) + bs(np.log(w), df=4)", ["d: 1 vs 0", "u", "w"]),
    ],
)
def test_effects_go_through_every_term(terms, labels, added):
    data, formula = sample(), f"y ~ x + z + {terms}"
    fit = smf.ols(formula, data).fit(cov_type="HC1")
    result = spec(fit)
    assert sorted(result.impact.variable) == sorted(["x", "z", *labels])
    inner = data.copy()
    for name in ("u", "w", "k"):  # The oracle's splines have no value beyond the data.
        inner[name] = data[name].clip(data[name].min() + 2e-6, data[name].max() - 2e-6)
    refit = smf.ols(with_terms(formula, added), data).fit()
    check(result, inner, fit, refit, rtol=5e-3 if "bs(" in terms else 1e-4)


def test_a_formula_a_fit_and_arrays_agree():
    data = sample()
    table = spec("y ~ x + z + I(z**2) + g", data).impact.set_index("variable")
    fit = smf.ols("y ~ x + z + I(z**2) + g", data).fit()
    pd.testing.assert_frame_equal(spec(fit).impact.set_index("variable"), table, check_like=True)
    # The square and the dummies are recognised, though they are plain columns here.
    X = data[["x", "z"]].assign(z2=data.z**2, b=1 * (data.g == "b"), c=1 * (data.g == "c"))
    for model in (wr.linear_model(X, data.y), wr.linear_model(X.to_numpy(), data.y.to_numpy())):
        np.testing.assert_allclose(spec(model).impact[COLUMNS[1:]], table, rtol=1e-6)


def test_a_design_matrix_is_read_by_the_names_of_its_columns(added):
    data = sample()
    data["y"] += 0.1 * (data.u * (data.g == "b")) ** 2
    formula = "y ~ x * z + np.log(x) + g * u"
    fit = smf.ols(formula, data).fit()
    X = pd.DataFrame(fit.model.exog, columns=fit.model.exog_names)
    table = spec(sm.OLS(data.y, X).fit()).impact.set_index("variable")
    labels = {"x": "x", "z": "z", "u": "u", "g[T.b]": "g: b vs a", "g[T.c]": "g: c vs a"}
    assert set(table.index) == set(labels)

    def columns(new):
        return new.assign(**{"g[T.b]:u": new.u * (new.g == "b"), "g[T.b]": 1 * (new.g == "b")})

    refit = smf.ols(with_terms(formula, added), columns(data)).fit()
    for name, label in labels.items():
        mended = average_effect(lambda new: refit.predict(columns(new)), data, label)
        assert table.estimate[name] == pytest.approx(average_effect(fit.predict, data, label), 1e-4)
        assert table.mended[name] == pytest.approx(mended, 1e-4)


def test_two_functions_of_a_lost_variable_are_left_out():
    data = sample()
    X = data[["x", "z"]].assign(**{"np.log(u)": np.log(data.u), "np.sqrt(u)": data.u**0.5})
    result = spec(wr.linear_model(X, data.y))
    assert list(result.impact.variable) == ["x", "z"]
    assert "np.log(u), np.sqrt(u) (the fit has not kept u)" in result._impact.sentence


def test_effects_follow_the_units_and_not_the_order_of_the_rows():
    data, formula = sample(), "y ~ x + z + d + np.log(u)"
    before = spec(formula, data).impact
    changed = data.assign(x=1e7 + 1e3 * data.x, u=1e-8 * data.u, y=1e6 + 10 * data.y)
    after = spec(formula, changed[::-1]).impact
    factors = np.array([[1e-2], [10], [10], [1e9]])
    np.testing.assert_allclose(after[COLUMNS[1:4]], factors * before[COLUMNS[1:4]], rtol=1e-4)


# ---- Kinds of model and of dependence ----


@pytest.mark.parametrize(("response", "family"), [("count", "Poisson"), ("event", "Binomial")])
def test_generalized_models_are_on_the_scale_of_the_response(response, family, added):
    data, formula = sample(500), f"{response} ~ x + z + d + g"
    glm = partial(smf.glm, data=data, family=getattr(sm.families, family)())
    fit = glm(formula).fit(cov_type="cluster", cov_kwds={"groups": data.firm})
    result = spec(fit)
    check(result, data, fit, glm(with_terms(formula, added)).fit())
    margins = fit.get_margeff(dummy=True).summary_frame().loc[["x", "z", "d"]]
    ours = result.impact.set_index("variable").loc[["x", "z", "d"], ["estimate", "std_error"]]
    np.testing.assert_allclose(ours, margins[["dy/dx", "Std. Err."]], rtol=1e-4)


@pytest.mark.parametrize("family", [None, "poisson"])
def test_absorbed_effects_give_what_dummies_do(family):
    data = sample().assign(y=lambda data: data["count"] if family else data.y)
    options = {"family": family, "cluster": False, "covariates": ["x", "z"]}
    absorbed = spec("y ~ x + z + d | firm", data, **options).impact
    dummies = spec("y ~ x + z + d + C(firm)", data, **options).impact
    pd.testing.assert_frame_equal(absorbed, dummies[:3], rtol=1e-5)


@pytest.mark.parametrize("kind", ["precision", "sampling"])
def test_only_sampling_weights_weight_the_average(kind, added):
    data, formula = sample(), "y ~ x + z + d * u"
    wls = partial(smf.wls, data=data, weights=data.w)
    result = spec(formula, data, weights="w", weight_type=kind)
    fit, refit = wls(formula).fit(cov_type="HC1"), wls(with_terms(formula, added)).fit()
    check(result, data, fit, refit, weights=data.w if kind == "sampling" else None)


def test_a_mixed_model_keeps_its_own_estimates(added):
    data = sample()
    data["y"] += np.random.default_rng(1).normal(size=30)[data.firm]
    fit = smf.mixedlm("y ~ x + z + d", data, groups="firm").fit()
    result = spec(fit)
    # The variance of the random effects is held at the user's estimate.
    ratio = fit.cov_re.iloc[0, 0] / fit.scale
    covariance = np.eye(len(data)) + ratio * np.equal.outer(*[data.firm.to_numpy()] * 2)
    refit = smf.gls(with_terms("y ~ x + z + d", added), data, sigma=covariance).fit()
    check(result, data, fit, refit, has_errors=False)


def test_the_standard_error_in_a_series_is_that_of_least_squares():
    rng, n, rho = np.random.default_rng(2), 2000, 0.7
    root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(*[np.arange(n)] * 2)))
    data = pd.DataFrame(root @ rng.normal(size=(n, 3)), columns=["x", "z", "error"])
    data = data.assign(y=data.x + 0.25 * data.z**2 + data.error, t=np.arange(n))
    fit = smf.ols("y ~ x + z", data).fit(cov_type="HAC", cov_kwds={"maxlags": 20})
    row = spec("y ~ x + z", data.sample(frac=1, random_state=0), time="t").impact.iloc[0]
    assert row.estimate == pytest.approx(fit.params["x"])
    # Both estimate a standard error that is 1.7 times that of independent rows.
    assert row.std_error == pytest.approx(fit.bse["x"], rel=0.15)


def test_a_nonlinear_mean_is_asked_for_its_own_values():
    data = sample()

    def mean(X, b):
        return b[0] * np.exp(b[1] * X.x) + b[2] * X.z + b[3] * (X.h == "yes")

    model = wr.nonlinear_model(mean, data[["x", "z", "h", "u"]], data.y, start=[1, 0.3, 0, 0])
    result = spec(model)
    params = curve_fit(lambda _, *b: mean(data, b), None, data.y, model.params)[0]
    labels = ["x", "z", "h: yes vs no"]
    expected = [average_effect(lambda X: mean(X, params), data, label) for label in labels]
    np.testing.assert_allclose(result.impact.estimate, expected, rtol=1e-4)
    truth = [0.3 + data.z.mean(), data.x.mean() - 2.5, 0]
    np.testing.assert_allclose(result.impact.mended, truth, atol=0.12)
    assert "u (the mean function does not use it)" in result._impact.sentence


def test_a_sparse_model_has_the_effects_of_its_unpenalised_fit():
    data = sample()
    X = data[["x", "z", "d"]]
    table = spec(wr.lasso_model(X, data.y)).impact
    pd.testing.assert_frame_equal(table, spec(wr.linear_model(X, data.y)).impact, rtol=1e-6)


# ---- What is added for each kind of finding ----


@pytest.mark.parametrize("shape", ["log", "hinge", "spline", "two"])
def test_each_named_finding_gets_its_terms(shape, added):
    data = sample(600)
    curves = {
        "log": np.log(data.u),
        "hinge": 3 * np.maximum(data.x - 3, 0),
        "spline": np.sin(3 * data.x),
        "two": data.z**2 + 2 * data.x * data.d,
    }
    data["y"] = curves[shape] + 0.2 * np.random.default_rng(3).normal(size=len(data))
    formula = "y ~ x + z + u + d"
    result = spec(formula, data)
    assert len(added) > (shape == "two")
    refit = smf.ols(with_terms(formula, added), data).fit()
    check(result, data, smf.ols(formula, data).fit(cov_type="HC1"), refit)


def test_a_step_or_a_factor_has_the_slope_of_its_jumps():
    data = sample(2000)
    noise = 0.1 * np.random.default_rng(4).normal(size=len(data))
    result = spec("y ~ x + d", data.assign(y=3 * (data.x > 2) + noise))
    assert ">" in result.suggestion
    assert result.impact.mended[0] == pytest.approx(1, rel=0.25)  # The density of x is a third.
    heights = np.array([0, 2, 1, 5])
    data = data.assign(k=data.k % 4, y=heights[data.k % 4] + noise)
    result = spec("y ~ k + d", data)
    assert "C(k)" in result.suggestion
    assert result.impact.mended[0] == pytest.approx(np.gradient(heights)[data.k].mean(), abs=0.02)


def test_another_scale_is_turned_back_into_that_of_the_response(added):
    data = sample()
    data["y"] = np.exp(data.x + data.d + 0.5 * data.z + 0.2 * np.sin(np.arange(300.0) ** 2))
    result = spec("y ~ x + z + d", data)
    assert result.suggestion == "np.log(y) ~ x + z + d" and not result._impact.incomplete
    refit = smf.ols(with_terms(result.suggestion, added), data).fit()
    factor = data.y.sum() / np.exp(refit.fittedvalues).sum()
    for row in result.impact.itertuples():
        expected = average_effect(lambda X: factor * np.exp(refit.predict(X)), data, row.variable)
        assert row.mended == pytest.approx(expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_another_link_is_fitted(added):
    data = sample(800)
    data["count"] = np.random.default_rng(5).poisson(30 * (data.x - 0.9) + 25 * data.d + 3 * data.k)
    formula = "count ~ x + d + k"
    result = spec(formula, data, family="poisson")
    assert result.suggested_link == "identity"
    identity = sm.families.Poisson(sm.families.links.Identity())
    refit = smf.glm(with_terms(formula, added), data, family=identity).fit()
    fit = smf.glm(formula, data, family=sm.families.Poisson()).fit()
    check(result, data, fit, refit, has_errors=False)


def test_a_departure_along_the_fit_adds_its_square_and_cube(added):
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.normal(size=(400, 8)), columns=list("abcdefgh"))
    formula, total = "y ~ " + " + ".join(data), data.sum(axis=1)
    data["y"] = total + 0.3 * total**2 + rng.normal(size=400)
    fit = smf.ols(formula, data).fit(cov_type="HC1")
    result = spec(fit)
    assert result.components.kind[0] == "fit"
    powers = with_terms(formula, [*added, "I(index**2)", "I(index**3)"])
    refit = smf.ols(powers, data.assign(index=fit.fittedvalues)).fit()
    chained = SimpleNamespace(predict=lambda new: refit.predict(new.assign(index=fit.predict(new))))
    check(result, data, fit, chained)


def test_a_missing_intercept_is_added():
    data = sample().assign(y=lambda data: 5 + data.x + np.sin(np.arange(300.0) ** 2))
    fit, refit = (smf.ols(f, data).fit(cov_type="HC1") for f in ("y ~ x + z - 1", "y ~ x + z"))
    check(spec(fit), data, fit, refit)


# ---- Known effects ----


def treatment_study(seed, is_randomised):
    """The treatment does nothing. Unless it is randomised, it goes to those with an extreme x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300)
    treated = 1 * (rng.random(300) < (0.5 if is_randomised else expit(2 * x**2 - 2)))
    data = pd.DataFrame({"x": x, "treated": treated, "y": x + 0.7 * x**2 + rng.normal(size=300)})
    return spec("y ~ treated + x", data)


def test_a_treatment_that_only_seems_to_work_moves_to_zero():
    results = [treatment_study(seed, False) for seed in range(10)]
    rows = pd.DataFrame([result.impact.iloc[0] for result in results])
    assert rows.estimate.min() > 0.5 and abs(rows.mended.mean()) < 0.15
    assert all("effect of treated moves from" in result._impact.sentence for result in results)


def test_a_randomised_treatment_stays_put():
    shifts = np.array([treatment_study(seed, True).impact["shift"][0] for seed in range(20)])
    # The square explains half of the residual variance, so a shift has the deviation 0.7.
    assert abs(shifts.mean()) < 0.5 and np.abs(shifts).max() < 2.5


# ---- What cannot be had ----


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + z + np.sqrt(k)", {}, "k (in some rows the mean has no value or no slope"),
        ("y ~ x + z + u + I(u % 1)", {}, "u (the term I(u % 1) cannot be computed"),
        ("y ~ x + z + size + size:u | firm", {}, "size (the fixed effects absorb it)"),
        ("y ~ x + z + u + twice", {}, "u, twice (the data cannot tell it from"),
        ("y ~ x + z + g * gap", {}, "(the data lack a combination of levels"),
        ("y ~ x + z + C(firm)", {"cluster": "firm"}, "one cluster alone cannot give"),
        ("y ~ x + z + u + offset(np.log(u))", {}, "u (it is in the offset too)"),
    ],
)
def test_an_effect_that_cannot_be_had_is_left_out_in_words(formula, options, words):
    data = sample()
    data = data.assign(size=data.firm**2, twice=2 * data.u, gap=data.h.where(data.g != "c", "no"))
    result = spec(formula, data, **options)
    assert words in result._impact.sentence
    assert {"x", "z"} <= set(result.impact.variable)
    assert np.isfinite(result.impact[COLUMNS[1:]]).all(axis=None)
    assert not set(result.impact.variable) & set(dict(result._impact.left_out))


def test_a_jump_and_a_lag_are_variables_of_their_own():
    data = sample().assign(jump=lambda data: 1 * (data.u > 1), lagged=lambda data: data.u.shift())
    written = spec("y ~ x + z + u + I(u > 1) + u.shift()", data).impact
    computed = spec("y ~ x + z + u + jump + lagged", data).impact
    assert list(written.variable) == ["x", "z", "u", "I(u > 1)", "u.shift()"]
    np.testing.assert_allclose(written[COLUMNS[1:]], computed[COLUMNS[1:]], rtol=1e-6)


def test_only_arithmetic_is_evaluated():
    values = {"a.b": np.array([1.0, 4.0]), "c d": np.array([2.0, 3.0])}.__getitem__
    in_r = Expression.parse("I(-a.b^0.5 + pmax(`c d` - 2.5, 0))", {"a.b", "c d"}, "R")
    np.testing.assert_allclose(in_r.evaluate(values, values), [-1, -1.5])
    assert Expression.parse("print(a.b)", {"a.b"}, "R").evaluate(values, values) is None


# ---- The result ----


def test_it_is_empty_after_a_pass_and_for_the_variance():
    data = sample()
    passed = spec("y ~ x * z + d + g", data)
    variance = spec("y ~ x", data.assign(y=data.z * data.x**3), target="variance")
    assert passed.pvalue > 0.05 >= variance.pvalue
    for result in (passed, variance):
        assert result.impact.empty and list(result.impact) == COLUMNS
        assert "Impact" not in repr(result)


def test_it_is_stored_without_the_data_and_shown_as_text():
    result = spec("y ~ x + z + g", sample().replace({"g": {"b": "<b>"}}))
    assert len(pickle.dumps(result._impact)) < 1000
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).impact, result.impact)
    hostile = replace(result, _impact=Impact((Effect("g", "g: <b> vs a", 1, 2, 0.1),)))
    assert "g: &lt;b&gt; vs a" in hostile._repr_html_()


def test_the_line_names_what_moves():
    def line(*shifts):
        return Impact(
            tuple(Effect(f"v{k}", f"v{k}", 1, 1 + s / 10, 0.1) for k, s in enumerate(shifts))
        ).sentence

    assert line(0.1, -0.42).endswith(
        "no average effect moves by much (at most 0.5 standard errors)"
    )
    assert line(0.1, -1.5).endswith("the largest move is that of v1 from 1 to 0.85 (-1.5)")
    assert line(3, 0, -5, 2.5, 2.2).endswith(
        "of v2 moves from 1 to 0.5 (-5.0 standard errors); that of v0 from 1 to 1.3 (+3.0); "
        "that of v3 from 1 to 1.25 (+2.5); 1 more moves by 2 or more"
    )


def test_the_line_names_the_variable_before_the_scale():
    impact = Impact((Effect("x", "x", 1, 2, 0.1),), scale="the log odds of a higher category")
    assert "effect of x on the log odds of a higher category moves from 1 to 2" in impact.sentence


def test_callers_that_do_not_read_it_do_not_pay_for_it(monkeypatch):
    monkeypatch.setattr(_effects, "choose_additions", None)
    data = sample()
    assert wr.compare_tests("y ~ x + z", data, tests="spec", n_boot=39, rng=1).pvalue[0] < 0.05
    assert len(wr.suggest_model("y ~ x + z", data, n_boot=39, rng=1).steps)
