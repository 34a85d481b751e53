"""Ordinal and multinomial models: their equations, and what the test says of them."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.inputs.fitting._tables_of_counts import is_table_of_categories
from pywrtest.models._columns import Columns
from pywrtest.models.categories import _ordinal
from pywrtest.models.categories._multinomial import Multinomial
from pywrtest.models.categories._ordinal import Ordinal
from pywrtest.models.categories._thresholds import CumulativeLikelihood, OrdinalEquations

ORDINAL, MULTINOMIAL = {"family": "ordinal"}, {"family": "multinomial"}


def sample(n=400, square=0.0, spread=0.0, seed=0):
    """`y` is ordinal and `k` multinomial. `spread` makes the effect of g differ by threshold."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    d["g"] = rng.choice(["a", "b"], n)
    curve = square * (d.z**2 - 1)
    d["latent"] = d.x + 0.5 * d.z + curve + rng.logistic(size=n) * (1 + spread * (d.g == "b"))
    d["y"] = np.searchsorted([-1.5, 0, 1.5], d.latent) + 1
    utilities = np.array([0 * d.x, d.x, 0.5 * d.z + curve]) + rng.gumbel(size=(3, n))
    return d.assign(k=np.array(["bus", "car", "train"])[utilities.argmax(axis=0)])


def quick(formula, data, **options):
    return wr.spec_test(formula, data, n_boot=99, rng=1, **options)


def columns(d, *names):
    return Columns(d[list(names)].to_numpy(float), names, ("",) * len(names))


D = sample()


# ---- The equations, beside literal versions ----


def general_fit(link):
    """A fit with every kind of parameter, and weights."""
    spacing = np.column_stack([np.ones(3), np.arange(3)])
    model = Ordinal(D.y.to_numpy() - 1, tuple("1234"), link, spacing, columns(D, "z"))
    model = replace(model, scale=columns(D, "x"), scale_offset=0.1 * D.z.to_numpy())
    weights = 1.0 + (D.g == "a").to_numpy()
    return model.maximise(columns(D, "x", "z"), weights, 0.2 * D.x.to_numpy() ** 2)


def derivatives(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + m) - function(point - m) for m in moves]) / (2 * step)


@pytest.mark.parametrize("link", list(_ordinal.LAWS))
def test_the_ordinal_derivatives_are_those_of_the_probabilities(link):
    fit = general_fit(link)
    equations, law = fit.equations, _ordinal.LAWS[link]
    objective = CumulativeLikelihood(fit.parts, equations.codes, law, equations.weights)
    with np.errstate(all="ignore"):
        gradient, hessian = objective.derivatives(fit.point)
        literal = derivatives(lambda point: objective.derivatives(point)[0], fit.point)
        assert_allclose(derivatives(lambda p: objective.loss(p).sum(), fit.point), 0, atol=1e-5)
    assert_allclose(gradient, 0, atol=1e-7)
    assert_allclose(hessian, literal, rtol=1e-5, atol=1e-5)

    def chances(point, parts=fit.parts):
        return OrdinalEquations(parts, point, equations.codes, law, equations.weights).chances

    slopes = derivatives(chances, fit.point)
    factors = equations.weights * equations.inverse_chances
    information = np.einsum("pkn,qkn,kn->pq", slopes, slopes, factors)
    assert_allclose(equations.hessian, information, rtol=1e-5, atol=1e-5)
    (in_index,) = derivatives(
        lambda shift: chances(fit.point, fit.parts._replace(offset=fit.parts.offset + shift)),
        np.zeros(1),
    )
    literal = np.einsum("kn,pkn,kn->np", in_index, slopes, factors)
    assert_allclose(equations.slopes(0), literal, atol=1e-6)


def multinomial_fit():
    model = Multinomial(pd.factorize(D.k)[0], ("a", "b", "c"))
    return model.maximise(columns(D, "x", "z").with_intercept(), np.ones(len(D)), np.zeros(len(D)))


def test_the_multinomial_shortcuts_are_the_general_equations():
    equations = multinomial_fit().equations
    general = type(equations).__mro__[1]
    assert_allclose(equations.hessian, general.hessian.func(equations), atol=1e-12)
    assert_allclose(equations.gradients(1, 2.0), general.gradients(equations, 1, 2.0), atol=1e-12)
    assert_allclose(equations.scores(2), general.scores(equations, 2))


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_the_draws_have_the_variance_that_the_information_states(family):
    left = "y" if family == "ordinal" else "k"
    equations = as_model(f"{left} ~ x + z", D, family)._fit.maximum.equations
    scores, steps = equations.draw(np.random.default_rng(0), 2000)
    function = np.tanh(D.x * D.z + D.x).to_numpy()
    for pattern, drawn in enumerate(scores):
        sums = drawn @ function - steps @ (function @ equations.slopes(pattern))
        variance = equations.information(function[None], pattern)[1]
        assert abs(sums.mean()) < 0.1 * sums.std()
        assert sums.var() == pytest.approx(variance[0], rel=0.1)


def test_the_sparse_fit_of_many_categories_is_the_dense_one(monkeypatch):
    few = D[:100]
    sparse = as_model("latent ~ x + z", few, "ordinal")._fit.maximum
    monkeypatch.setattr(_ordinal, "_MAX_DENSE", 1000)
    dense = as_model("latent ~ x + z", few, "ordinal")._fit.maximum
    assert_allclose([*sparse.params, *sparse.theta], [*dense.params, *dense.theta], atol=1e-8)


def test_two_categories_are_a_logistic_regression():
    two = D.assign(y=D.y > 2)
    logistic = as_model("y ~ x + z", two, "binomial").params
    assert_allclose(as_model("y ~ x + z", two, "multinomial").params, logistic, atol=1e-7)
    assert_allclose(quick("y ~ x + z", two, **ORDINAL).params, logistic[1:], atol=1e-7)


# ---- The findings ----


def test_true_models_pass():
    assert quick("y ~ x + z + g", D, **ORDINAL).pvalue > 0.05
    assert quick("k ~ x + z + g", D, **MULTINOMIAL).pvalue > 0.05


@pytest.mark.parametrize(("left", "options"), [("y", ORDINAL), ("k", MULTINOMIAL)])
@pytest.mark.parametrize("n", [400, 10_100])
def test_a_square_is_found_and_mended(left, options, n):
    data = sample(n, square=16 / np.sqrt(n))
    result = pickle.loads(pickle.dumps(quick(f"{left} ~ x + z", data, **options)))
    assert result.components.component[0] == "curvature in z"
    assert result.suggestion == f"{left} ~ x + z + I(z**2)"
    assert len(result.impact) == (2 if left == "y" else 6)


def test_an_effect_that_differs_between_thresholds_gets_a_nominal_term():
    data = sample(600, spread=1.2)
    result = quick("y ~ x + z + g", data, **ORDINAL)
    assert result.components.component[0] == "the effect of g differs between thresholds"
    assert result.suggestion == "y ~ x + z + nominal(g)"
    (curve,) = result._departure.series
    assert result._departure.ticks == ("1", "2", "3")
    # The wider spread of b puts more of it at both ends.
    assert curve.smooth_upper[0] < result._departure.reference < curve.smooth_lower[2]
    found = wr.suggest_model("y ~ x + z + g", data, n_boot=99, rng=1, max_steps=1, **ORDINAL)
    assert found.formula == result.suggestion
    assert_allclose(found.fit.fitted, as_model(found.formula, data, "ordinal").fitted)
    assert "effect of g" not in " ".join(quick(found.fit, None).components.component)


def test_a_model_that_is_saturated_in_its_covariates_can_fail_proportional_odds():
    data = sample(600, spread=1.5)
    result = quick("y ~ g", data, **ORDINAL)
    assert result.pvalue == 0.01 and list(result.components.kind) == ["thresholds"]
    for formula, options in [("y ~ nominal(g)", ORDINAL), ("y ~ g", MULTINOMIAL)]:
        with pytest.raises(ValueError, match="nothing to test"):
            quick(formula, data, **options)


def test_a_wrong_link_gets_advice():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    latent = x.sum(axis=1) + stats.gumbel_l.ppf(rng.random(1500))
    data = pd.DataFrame(x, columns=["x", "z"]).assign(y=np.searchsorted([-3, -1, 0, 1], latent))
    assert "cloglog link fits" in quick("y ~ x + z", data, link="loglog", **ORDINAL).advice
    # The wrong link may look like one effect that differs, which a nominal term would hide.
    result = quick("y ~ x", data.assign(x=data.x + data.z), **ORDINAL)
    assert result.suggestion == "y ~ nominal(x)" and "cloglog link fits" in result.advice


def test_many_categories_are_tested_in_groups_and_fitted_in_full():
    result = quick("latent ~ x + z", sample(300, square=0.8), **ORDINAL)
    assert "300 categories" in result.variant and "tested in 12 groups" in result.variant
    assert len(result.theta) == 299 and "293 more in `theta`" in " ".join(str(result).split())
    assert result.components.component[0] == "curvature in z"
    assert result.impact.estimate[0] == pytest.approx(result.params[0])


def test_a_category_of_one_row_does_not_spoil_the_diagnosis():
    data = sample(square=0.8)
    rare = data.assign(y=data.y.where(data.index != 0, 2.5))
    usual, result = (quick("y ~ x + z", one, **ORDINAL) for one in (data, rare))
    assert result.suggestion == usual.suggestion
    assert result.effect_size == pytest.approx(usual.effect_size, rel=0.1)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.permutations(["bus", "car", "train"]), st.booleans())
def test_nothing_depends_on_the_reference_category(order, has_clusters):
    data = sample(200, square=0.8).assign(id=np.arange(200) // 4)
    options = MULTINOMIAL | ({"cluster": "id"} if has_clusters else {})
    first = quick("k ~ x + z", data, **options)
    second = quick("k ~ x + z", data.assign(k=pd.Categorical(data.k, order)), **options)
    assert second.statistic == pytest.approx(first.statistic, rel=1e-5)
    assert_allclose(second.null_distribution, first.null_distribution, atol=1e-3)
    assert (second.pvalue, second.suggestion) == (first.pvalue, first.suggestion)
    assert second.effect_size == pytest.approx(first.effect_size)
    assert second._departure.y_label == first._departure.y_label
    assert "log odds of train" in first._departure.y_label
    impacts = [one.impact.set_index("variable").sort_index() for one in (first, second)]
    pd.testing.assert_frame_equal(*impacts, rtol=1e-4)


def test_the_order_may_be_reversed():
    data = sample(square=0.5)
    first, second = (quick("y ~ x + z", data.assign(y=s * data.y), **ORDINAL) for s in (1, -1))
    assert second.statistic == pytest.approx(first.statistic, rel=1e-6)


def test_the_multinomial_impact_is_the_average_slope_of_each_probability():
    data = sample(square=0.8)
    result = quick("k ~ x + z", data, **MULTINOMIAL)
    mended = as_model(result.suggestion, data, "multinomial").params.reshape(2, 4)

    def shares(step):
        z = data.z + step[0]
        logits = mended @ [np.ones(len(z)), data.x, z, z**2]
        return special.softmax(np.vstack([0 * z, logits]), axis=0).mean(axis=1)

    of_z = result.impact[result.impact.variable.str.startswith("z on the probability")]
    assert_allclose(of_z.mended, derivatives(shares, np.zeros(1))[0], rtol=1e-3)


# ---- The input ----


@pytest.mark.parametrize(("left", "options"), [("y", ORDINAL), ("k", MULTINOMIAL)])
def test_a_table_of_counts_is_its_rows(left, options):
    rows = D.assign(x=np.sign(D.x), z=np.sign(D.z))[[left, "x", "z", "g"]]
    table = rows.value_counts().rename("count").reset_index()
    with pytest.warns(UserWarning, match="table of counts"):
        counted = quick(f"{left} ~ x + z + g", table, weights="count", **options)
    assert counted.nobs == len(rows)
    whole = quick(f"{left} ~ x + z + g", rows, **options)
    assert counted.statistic == pytest.approx(whole.statistic, rel=1e-6)


def test_a_sample_is_not_taken_for_a_table():
    rng = np.random.default_rng(0)
    for patterns in (2, 10, 100):
        assert not is_table_of_categories(np.arange(200) % patterns, rng.integers(4, size=200))
    # The model has left out a variable of this table, so each cell is listed three times.
    assert is_table_of_categories(np.arange(24) // 12, np.arange(24) % 4)


def test_missing_values_aliased_columns_and_empty_categories_are_left_out():
    labels = np.array(["none", "mild", "bad", "worst"])[D.y - 1]
    order = ["none", "mild", "unused", "bad", "worst"]
    data = D.assign(y=pd.Categorical(labels, order, ordered=True), twice=2 * D.x)
    data.loc[0, "y"] = np.nan
    result, plain = (
        quick("y ~ x + twice + z", data, **ORDINAL),
        quick("y ~ x + z", D[1:], **ORDINAL),
    )
    assert (result.aliased, result.n_dropped) == (("twice",), 1)
    assert result.theta_names == ("none|mild", "mild|bad", "bad|worst")
    assert_allclose(result.theta, plain.theta)


def test_a_level_that_lacks_a_category_leaves_the_rest_to_test():
    data = sample(square=0.8)
    data["rare"] = (data.index < 30) & (data.k != "train")
    results = []
    for order in (["bus", "car", "train"], ["train", "bus", "car"]):
        with pytest.warns(UserWarning, match="estimates for rare.* infinite.*rules out train"):
            ordered = data.assign(k=pd.Categorical(data.k, order))
            results.append(quick("k ~ x + z + rare", ordered, **MULTINOMIAL))
    assert results[0].suggestion == "k ~ x + z + rare + I(z**2)"
    assert results[0].statistic == pytest.approx(results[1].statistic, rel=1e-4)


def test_a_level_in_the_top_group_of_many_categories_is_no_separation():
    data = D[:100].assign(rare=lambda d: d.latent.rank().isin([97, 98]))
    assert "tested in 14 groups" in quick("latent ~ x + z + rare", data, **ORDINAL).variant


def test_crossing_thresholds_get_a_warning():
    rng = np.random.default_rng(0)
    x = np.append(rng.uniform(-1, 1, 300), [4.0, 5.0])
    y = np.sum(rng.logistic(size=302) > [-1 + 0.8 * x, 1 - 0.8 * x], axis=0)
    y[-2:] = 0, 2
    with pytest.warns(UserWarning, match="out of order in [1-9]"):
        result = quick("y ~ nominal(x)", pd.DataFrame({"x": x, "y": y}), **ORDINAL)
    assert np.isfinite(result.statistic)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("k ~ x", ORDINAL, "does not guess it"),
        ("C(k) ~ x", ORDINAL, "does not guess it"),
        ("y ~ x", ORDINAL | {"link": "log"}, "`link`"),
        ("k ~ x", MULTINOMIAL | {"link": "probit"}, "only the logit link"),
        ("k ~ x + offset(z)", MULTINOMIAL, "one offset"),
        ("k ~ nominal(x)", MULTINOMIAL, "cannot have nominal"),
        ("k ~ x - 1", MULTINOMIAL, "without an intercept"),
        ("y ~ nominal(x):z", ORDINAL, "term of its own"),
        ("y ~ x + strata(g)", ORDINAL, "cannot have strata"),
        ("y + z ~ x", MULTINOMIAL, "one column"),
        ("latent ~ x", MULTINOMIAL, "400 categories"),
        ("I(0 * y) ~ x", ORDINAL, "hardly varies"),
        ("y ~ latent", ORDINAL, "Monotone.*latent|did not converge"),
        ("y ~ latent", MULTINOMIAL, "Monotone.*latent|did not converge"),
        ("y ~ x + nominal(I(latent > 1.5))", ORDINAL, "Monotone.*latent"),
        ("y ~ x", ORDINAL | {"quantile": 0.5}, "quantile"),
        ("y ~ x", ORDINAL | {"target": "variance"}, "does not support a cumulative logit"),
    ],
)
def test_what_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        quick(formula, D, **options)
