"""What `spec_test` tells its user: the diagnosis, the effect size and the picture."""

import literal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pywrtest as wr
from pywrtest.adaptive.basis import _dictionary, _shapes

FEW, MANY = 500, 12_000  # on each side of the switch to blocks of rows


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), columns=["a", "b", "c", "other", "e"])
    return frame.assign(
        g=rng.choice(list("pqrs"), n),
        h=rng.choice(list("uvw"), n),
        sex=rng.choice(list("FM"), n),
        skewed=rng.lognormal(size=n),
        zeros=rng.lognormal(size=n) * (rng.random(n) < 0.15),
        many=(rng.permutation(n) % 40).astype(str),
        rare=1.0 * (np.arange(n) < 2),
        lone=np.where(np.arange(n) < 3, np.arange(n).astype(str), rng.choice(list("xyz"), n)),
    )


def spec(model, data=None, **options):
    return wr.spec_test(model, data, **{"n_boot": 99, "rng": 0, "n_jobs": 1} | options)


def strongest(result):
    return result.components.component[0] if result.components.pvalue[0] <= 0.05 else None


# What is found: the departure, the model that lacks it, and the variables to look at.
PLANTED = {
    "curvature in b": (lambda d: 0.5 * d.b**2, "a + b + c", None),
    "curvature in c": (lambda d: np.sin(3 * d.c), "a + b + c", None),
    "curvature in skewed": (lambda d: np.log(d.skewed), "a + b + skewed", None),
    "interaction of b and c": (lambda d: 0.7 * d.b * d.c, "a + b + c", None),
    "interaction of b and g": (lambda d: 1.5 * d.b * (d.g == "q"), "a + b + g", None),
    "interaction of g and h": (lambda d: 4.0 * (d.g == "q") * (d.h == "v"), "a + g + h", None),
    "trend in other": (lambda d: 1.5 * d.other, "a + b", "~ a + b + other"),
    "curvature in other": (lambda d: 0.7 * d.other**2 + 0.3 * d.other, "a", "~ a + other"),
    "differences between levels of g": (lambda d: 1.5 * (d.g == "q"), "a", "~ a + g"),
    "differences between levels of sex": (lambda d: 1.0 * (d.sex == "M"), "a", "~ a + sex"),
    "a missing intercept": (lambda d: 0.7 + 0 * d.a, "a + b - 1", None),
}


def planted(name, n):
    departure, terms, covariates = PLANTED[name]
    data = sample(n)
    data["y"] = data.a + departure(data) + data.e
    return f"y ~ {terms}", data.assign(missing=departure(data)), covariates


@pytest.mark.parametrize("n", [FEW, MANY])
@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_departure_is_named_and_measured(name, n):
    formula, data, covariates = planted(name, n)
    result = spec(formula, data, covariates=covariates)
    assert strongest(result) == name
    assert name in repr(result)
    mended = spec(formula + " + missing", data, covariates="~ a + b")
    assert result.effect_size == pytest.approx(1 - np.exp(mended.theta - result.theta)[0], abs=0.04)


@pytest.mark.parametrize("n", [FEW, MANY])
@pytest.mark.parametrize(
    ("name", "sd", "variance"),
    [
        ("trend in b", lambda d: np.exp(0.4 * d.b), None),
        ("curvature in b", lambda d: np.hypot(0.5, d.b), None),
        ("differences between levels of g", lambda d: 1 + 2 * (d.g == "q"), None),
        ("trend in c", lambda d: np.exp(0.5 * d.b + 0.4 * d.c), "~ b"),
    ],
)
def test_a_planted_variance_is_named_and_measured(name, sd, variance, n):
    data = sample(n)
    data["y"] = data.a + sd(data) * data.e
    result = spec("y ~ a + b + c + g", data, target="variance", variance=variance)
    assert strongest(result) == name
    if variance is None and n == MANY:  # in few rows, the noise of large sizes adds about 0.03
        sizes = np.abs(residuals(data, ["a", "b", "c", "g"])) ** 1.5
        share = np.corrcoef(sizes, sd(data) ** 1.5)[0, 1] ** 2
        assert result.effect_size == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("target", ["mean", "variance"])
def test_a_covariate_that_the_model_holds_is_never_called_a_trend(target):
    data = sample(FEW).eval("y = a + e")
    terms = "~ skewed + zeros"
    found = spec("y" + terms, data, target=target, variance=terms).components.component
    assert "curvature in skewed" in set(found)
    assert set(found[found.str.contains("trend")]) <= {"trend along the fit"}


def test_many_small_departures_are_called_diffuse():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 30))
    result = spec(wr.linear_model(X, 3 * X[:, 0] + 0.075 * np.sum(X**2, 1) + rng.normal(size=600)))
    assert result.components.kind[0] == "diffuse" and result.pvalue <= 0.05


@pytest.mark.parametrize(("n", "replications", "limit"), [(FEW, 20, 0.01), (MANY, 3, 0.001)])
@pytest.mark.parametrize("target", ["mean", "variance"])
def test_the_effect_is_near_zero_under_a_true_model(n, replications, limit, target):
    frames = (sample(n, seed).eval("y = a + e") for seed in range(replications))
    effects = [spec("y ~ a + b + g", d, target=target, n_boot=39).effect_size for d in frames]
    assert np.mean(effects) < limit


def test_rows_of_large_variance_are_not_an_effect():
    frames = (sample(200, seed).eval("y = a + skewed * e") for seed in range(30))
    assert np.median([spec("y ~ a + skewed", d, n_boot=39).effect_size for d in frames]) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_the_effect_in_the_tail_of_a_skewed_covariate_among_many_rows(seed):
    rng = np.random.default_rng(seed)
    X, e = rng.lognormal(size=(100_000, 2)), rng.normal(size=100_000)
    model = wr.linear_model(X, 0.01 * X[:, 0] ** 2 + e)
    share = 1 - e @ e / (model.residuals @ model.residuals)
    assert spec(model, n_boot=39).effect_size == pytest.approx(share, rel=0.1)


def test_the_components_and_the_text_agree_with_the_test():
    seen = set()
    for seed in range(40):
        data = sample(100, seed).eval("y = 0.2 + a + 0.12 * (a * b + c * c) + e")
        result = spec("y ~ a + b + c" + " - 1" * (seed % 2), data)
        table, text = result.components, " ".join(repr(result).split())
        assert table.component.is_unique and table.pvalue.is_monotonic_increasing
        assert table.pvalue.between(result.pvalue, 1).all()
        for _, own in table.groupby("kind"):  # Each kind has its own calibration.
            assert own.sort_values("statistic").pvalue.is_monotonic_decreasing
        listed = table[table.finding > 0]
        assert [name for name in table.component if name in text] == list(listed.component)
        assert list(listed.index[:1]) == [0] * (result.pvalue <= 0.05)
        assert listed.share.sum() == pytest.approx(result.effect_size)
        assert ("no departure found" in text) == (result.pvalue > 0.05) != ("Effect size" in text)
        seen.add(strongest(result) is None)
    assert seen == {True, False}


def assert_same_diagnosis(found, expected):
    def evidence(result):
        return np.sort(result.components.statistic)

    assert found.statistic == pytest.approx(expected.statistic, abs=1e-6)
    assert_allclose(evidence(found), evidence(expected), atol=1e-6)
    assert found.effect_size == pytest.approx(expected.effect_size, abs=1e-6)


@pytest.mark.parametrize("target", ["mean", "variance"])
@pytest.mark.parametrize("n", [FEW, MANY])
def test_columns_units_coding_and_workers_change_nothing(n, target):
    data = sample(n).eval("y = a + 0.3 * a * b + exp(0.2 * b) * e")
    formula = "y ~ a + b + skewed + g + sex"
    expected = spec(formula, data, target=target)
    unit = -1e6 if n == FEW else 1e6  # many ranks are rounded down, which a change of sign moves
    renamed = data.g.map({"p": "z", "q": "y", "r": "a", "s": "b"})
    for model, changed, options in [
        ("y ~ sex + g + skewed + b + a", data, {}),
        ("y ~ a + b + skewed + C(g, contr.sum) + C(sex, contr.helmert)", data, {}),
        ("y ~ a + b + skewed + C(g, contr.poly) + sex", data, {}),
        ("y ~ g + a + b + skewed + sex - 1", data, {}),
        (formula, data.assign(g=renamed), {}),
        (formula, data.assign(a=1e3 - 7 * data.a, b=data.b + 1e4, y=5 + unit * data.y), {}),
        (formula, data.assign(a=1e160 * data.a, b=1e-170 * data.b), {}),
        (formula, data, {"n_jobs": 2}),
    ]:
        found = spec(model, changed, target=target, **options)
        assert_same_diagnosis(found, expected)
        if target == "mean" or changed.y.equals(data.y):  # resampled errors follow the sign of y
            assert_allclose(found.null_distribution, expected.null_distribution, atol=1e-5)


@pytest.mark.parametrize("target", ["mean", "variance"])
@pytest.mark.parametrize("terms", ["a + b + zeros + g", "a + b + many"])
def test_the_order_of_the_rows_changes_nothing(terms, target):
    data = sample(400).eval("y = a + a * b + exp(0.7 * b) * e")
    expected, found = (spec(f"y ~ {terms}", d, target=target) for d in (data, data[::-1]))
    assert found.statistic == pytest.approx(expected.statistic, abs=1e-6)
    assert_allclose(*(np.sort(r.components.statistic) for r in (found, expected)), atol=1e-6)


AWKWARD = [
    "a",
    "g + h",
    "a + many",
    "a + lone",
    "a + rare",
    "a + skewed + zeros",
    "a + I(2 * a)",
    "a * b + a * g",
    "a + I(a**2) + I(a**3)",
    "poly(a, 4) + b",
    "bs(a, df=7) + b",
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("target", ["mean", "variance"])
@pytest.mark.parametrize("n", [200, MANY])
@pytest.mark.parametrize("terms", AWKWARD)
def test_awkward_covariates_neither_break_nor_swamp_it(terms, n, target):
    data = sample(n)
    signal = 1.0 * (data.g == "q") if terms == "g + h" else data.a
    true = spec(f"y ~ {terms}", data.assign(y=signal + data.e), target=target, n_boot=39)
    assert np.isfinite(true.components.statistic).all() and not true.n_failed
    # A mean of Bayes factors exceeds 1,000 under the null with a chance of about 1 in 1,000.
    assert true.statistic < np.log(1000) and true.null_distribution.std() > 0.05
    if n < MANY:
        wrong = data.b**2 + data.e if target == "mean" else np.exp(0.7 * data.b) * data.e
        covariates = f"~ {terms} + b"
        result = spec(
            f"y ~ {terms}", data.assign(y=signal + wrong), target=target, covariates=covariates
        )
        assert result.pvalue <= 0.05 and "b" in result.components.variables[0]


def test_with_too_many_pairs_the_influential_covariates_interact():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 70))
    y = X[:, -10:].sum(axis=1) + X[:, 68] * X[:, 69] + rng.normal(size=500)
    result, reversed_ = (spec(wr.linear_model(x, y), n_boot=39) for x in (X, X[:, ::-1]))
    assert strongest(result) == "interaction of x69 and x70"
    orders = result.components.variables.map(len)
    assert ((orders == 2).sum(), (orders == 3).sum()) == (65 * 64 / 2, 12 * 11 * 10 / 6)
    assert result.not_searched == (
        "interactions, except among the 65 most influential covariates",
        "third-order interactions, except among the 12 most influential covariates",
    )
    assert_same_diagnosis(reversed_, result)


@pytest.mark.parametrize("n", [FEW, MANY])
@pytest.mark.parametrize("target", ["mean", "variance"])
def test_a_linear_mean_written_as_nonlinear_gives_the_same(n, target):
    data = sample(n).eval("y = a + 0.2 * a * b + e")
    X = data[["a", "b"]].to_numpy()
    line = wr.nonlinear_model(lambda X, b: b[0] + X @ b[1:], X, data.y, start=[0, 0, 0])
    found, expected = (spec(m, target=target) for m in (line, wr.linear_model(X, data.y)))
    assert_same_diagnosis(found, expected)
    assert_allclose(found.null_distribution, expected.null_distribution, atol=1e-4)


@pytest.mark.parametrize("n", [FEW, MANY])
@pytest.mark.parametrize("variance", [None, "power"])
def test_a_nonlinear_mean(n, variance):
    data = sample(n)
    X, mean = data[["a", "b", "c"]], 10 * np.exp(0.2 * data.a)

    def test(y):
        model = wr.nonlinear_model(
            lambda X, b: b[0] * np.exp(np.asarray(X) @ b[1:]), X, y, start=[9, 0.1, 0, 0]
        )
        return spec(model, variance=variance, n_boot=39)

    assert test(mean * (1 + 0.1 * data.e)).statistic < np.log(1000)
    assert strongest(test(mean * (1 + 0.1 * data.e) + data.b * data.c)) == "interaction of b and c"


@pytest.mark.parametrize("n", [FEW, MANY])
def test_the_right_variance_function_removes_the_departure(n):
    data = sample(n).eval("y = 20 + 3 * a + (20 + 3 * a) ** 3 * e / 8000")
    own = {"variance": lambda X, t: np.exp(t[0] + t[1] * X[:, 0]), "variance_start": [0, 0]}
    constant, power, formula, function = (
        spec("y ~ a + b", data, target="variance", n_boot=19, **options)
        for options in ({}, {"variance": "power"}, {"variance": "~ a"}, own)
    )
    assert power.statistic < np.log(1000) < constant.statistic
    assert function.statistic == pytest.approx(formula.statistic, abs=1e-4)


def test_size_under_heteroscedasticity_holds_only_by_default():
    """The bounds leave 0.001 on each side, for any size from 0.03 to 0.07."""

    def rejections(replications, **options):
        count = 0
        for rng in np.random.default_rng(0).spawn(replications):
            X = rng.normal(size=(100, 3))
            y = X.sum(axis=1) + np.hypot(0.5, X[:, 0]) * rng.normal(size=100)
            count += spec(wr.linear_model(X, y), n_boot=39, rng=rng, **options).pvalue <= 0.05
        return count

    low, high = stats.binom.ppf([0.001, 0.999], 400, [0.03, 0.07])
    assert low <= rejections(400) <= high
    assert rejections(100, errors="iid") > stats.binom.ppf(0.999, 100, 0.07)


@pytest.mark.parametrize("n", [FEW, MANY])
def test_a_contributor_can_add_a_shape(monkeypatch, n):
    def ripples(variables):
        for v in variables:
            yield _shapes.FunctionSet(
                f"ripple in {v.name}", (v,), lambda rows, v=v: rows.cosines(v, 30)[-1:]
            )

    data = sample(n)
    ripple = np.cos(30 * np.pi * (data.b.rank() - 0.5) / n)
    data["y"] = data.a + ripple + data.e
    assert spec("y ~ a + b", data).effect_size < 0.05
    shape = _shapes.Shape("ripple", ripples, {"mean": 0.05})
    monkeypatch.setattr(_dictionary, "SHAPES", (*_shapes.SHAPES, shape))
    result = spec("y ~ a + b", data)
    assert strongest(result) == "ripple in b"
    assert result.effect_size == pytest.approx(1 / 3, abs=0.07)
    assert "ripple" not in set(spec("y ~ a + b", data, target="variance").components.kind)


@pytest.fixture
def picture():
    def left_panel(*arguments, **options):
        axes = spec(*arguments, **options).plot()
        axes[0].figure.canvas.draw()
        return axes[0]

    yield left_panel
    plt.close("all")


def residuals(data, columns):
    design = pd.get_dummies(data[columns], drop_first=True).assign(one=1).to_numpy(float)
    return literal.least_squares_residuals(design, data.y)


def solid(ax):
    """The smooths, without the level and the suggested curves."""
    return [line for line in ax.lines[1:] if line.get_linestyle() == "-"]


def test_a_curvature_is_drawn_along_its_covariate(picture):
    formula, data, _ = planted("curvature in b", FEW)
    ax = picture(formula, data)
    assert (ax.get_title(), ax.get_xlabel()) == ("Found: curvature in b", "b")
    points = np.column_stack([data.b, residuals(data, ["a", "b", "c"])])
    assert_allclose(ax.collections[0].get_offsets(), points, atol=1e-9)


def test_a_factor_is_drawn_by_level(picture):
    formula, data, covariates = planted("differences between levels of g", FEW)
    data["g"] = data.g.replace({"q": r"q $\x$"})
    ax = picture(formula, data, covariates=covariates)
    means = residuals(data, ["a"]).groupby(data.g).mean().sort_values()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(means.index)
    assert_allclose(ax.lines[-1].get_ydata(), means)


def test_a_slope_by_group_has_a_line_for_each_group(picture):
    formula, data, _ = planted("interaction of b and g", FEW)
    data["g"] = data.g.replace({"q": r"q $\x$"})
    ax = picture(formula, data)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in solid(ax)]
    assert names == ["p", r"q $\x$", "r", "s"]
    assert_array_equal(np.sign(slopes), [-1, 1, -1, -1])


def test_a_small_departure_among_many_rows_can_be_seen(picture):
    ax = picture("y ~ a + b", sample(MANY).eval("y = a + 0.1 * b * b + e"))
    assert np.ptp(solid(ax)[-1].get_ydata()) > np.ptp(ax.get_ylim()) / 3


def test_an_interaction_of_factors_is_found_although_every_fitted_value_is_tied():
    # Ranking tied rows by their own residuals would leave a power of about a third.
    rejections = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        g, h = rng.integers(4, size=200), rng.integers(3, size=200)
        y = (g == 1) + 0.5 * h + 1.5 * (g == 0) * (h == 0) + rng.normal(size=200)
        model = wr.linear_model(pd.DataFrame({"g": g.astype(str), "h": h.astype(str)}), y)
        rejections += wr.spec_test(model, n_boot=99, rng=seed).pvalue <= 0.05
    assert rejections >= 26
