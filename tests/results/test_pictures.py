"""The pictures of a diagnosis: the findings, their shares, the suggested curve, the covariates."""

import io
import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pywrtest as wr
from pywrtest.models.interface._plotted import Estimate, PlottedEstimates
from pywrtest.models.interface._score_model import ScoreModel

LABEL = r"_$\notacommand{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def spec(*arguments, **options):
    return wr.spec_test(*arguments, n_boot=99, rng=0, n_jobs=1, **options)


def sample(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abce"))
    return data.assign(x=rng.uniform(0, 50, n), g=rng.choice(list("pqr"), n))


def texts(ax):
    return [text.get_text() for text in ax.texts]


@pytest.fixture(scope="module")
def two_findings():
    return spec("y ~ a + b + c + g", sample(400).eval("y = a + b * b + 0.6 * a * c + e"))


def test_the_right_panel_has_the_share_of_each_finding(two_findings):
    ax = two_findings.plot()[1]
    shares = [*two_findings.components.share[:2], two_findings.effect_size]
    assert_allclose([bar.get_width() / 100 for bar in ax.patches], shares)
    assert_allclose(ax.lines[0].get_xdata() / 100, two_findings.effect_interval)
    assert texts(ax)[0] == f"1. curvature in b: {100 * shares[0]:.3g}% (p = 0.01)"


def test_a_model_that_passes_shows_its_pvalues():
    left, right = spec("e ~ a + b", sample(100)).plot()
    assert left.get_title().startswith("Strongest, not significant")
    assert right.get_xlabel() == "adjusted p-value"


def test_any_finding_can_be_drawn(two_findings):
    ax = two_findings.plot(finding=2)[0]
    assert ax.get_title() == "Found: interaction of a and c"
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in ax.lines[1:]]
    assert slopes[0] < -0.3 < slopes[1] < 0.3 < slopes[2]


def test_one_page_has_every_covariate(two_findings):
    axes = two_findings.plot(along="all")
    assert [ax.get_xlabel() for ax in axes] == ["fitted value", "a", "b", "c", "g"]
    interaction = "interaction of a and c"
    assert [ax.get_title() for ax in axes] == ["", interaction, "curvature in b", interaction, ""]
    assert len({ax.get_ylim() for ax in axes}) == 1
    assert_allclose(axes[3].collections[0].get_offsets()[:, 0], sample(400).c)


def test_chosen_covariates_go_on_the_users_axes(two_findings):
    axes = plt.subplots(1, 2)[1]
    assert list(two_findings.plot(axes, along=["g", "a"])) == list(axes)
    assert [ax.get_xlabel() for ax in axes] == ["g", "a"]
    assert two_findings.plot(plt.subplots()[1], along="b")[0].get_xlabel() == "b"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"finding": bad}, "from 1 to 2") for bad in (0, 3, True, 1.5, "b")],
        *[({"along": bad}, "these covariates: a, b, c, g") for bad in ("x", [], 1, [["a"]])],
        ({"along": "a", "finding": 1}, "not both"),
        ({"along": "all", "ax": [None]}, "has 5 panels"),
    ],
)
def test_a_bad_option_is_refused_before_a_figure_opens(two_findings, options, message):
    with pytest.raises(ValueError, match=message):
        two_findings.plot(**options)
    assert not plt.get_fignums()


def test_an_old_result_says_which_pictures_it_lacks(two_findings):
    old = replace(two_findings, _later_departures=(), _along=())
    for options in ({"finding": 2}, {"along": "all"}):
        with pytest.raises(ValueError, match="run the test again"):
            old.plot(**options)


@pytest.mark.parametrize(("n", "family"), [(600, None), (9000, None), (2000, "poisson")])
@pytest.mark.parametrize("terms", ["x + I(x**2)", "x + I(x**2) + I(x**3)"])
def test_the_suggested_curve_is_what_a_refit_changes(n, family, terms):
    data = sample(n).eval("a = a + x / 25")
    mean = 0.2 * data.a + 3 * (1 - np.exp(-data.x / 3)) - (data.x / 40) ** 2
    data["y"] = np.random.default_rng(1).poisson(np.exp(mean)) if family else mean + 0.3 * data.e
    formula = f"y ~ a + {terms}"
    result = spec(formula, data, family=family)
    theirs = sm.families.Poisson() if family else sm.families.Gaussian()
    before, after = (smf.glm(f, data, family=theirs).fit() for f in (formula, result.suggestion))
    # To first order, this is the change on the scale of the link.
    moved = (after.mu - before.mu) * theirs.link.deriv(before.mu)
    (series,) = result._departure.series
    nearest = np.abs(data.x.to_numpy()[:, None] - series.curve_x).argmin(axis=1)
    expected = np.bincount(nearest, moved) / np.bincount(nearest)
    assert np.corrcoef(series.curve_y, expected)[0, 1] > 0.98
    assert np.polyfit(series.curve_y, expected, 1)[0] == pytest.approx(1, abs=0.15)


def test_of_many_levels_those_that_depart_most_are_drawn():
    data = sample(720).assign(year=np.arange(720) // 36 + 2000, month=np.arange(720) % 12 + 1)
    slopes = data.month.map({1: -1, 2: -1, 7: 1, 12: 1}).fillna(0)
    data["y"] = 0.3 * slopes * (data.year - 2010) + data.e
    departure = spec("y ~ year + C(month)", data)._departure
    assert departure.by == "month: the 4 of 12 levels that depart most"
    assert [series.name for series in departure.series] == ["1", "2", "7", "12"]
    found = [np.polyfit(series.curve_x, series.curve_y, 1)[0] for series in departure.series]
    assert_allclose(found, [-0.3, -0.3, 0.3, 0.3], atol=0.07)


def test_years_that_split_the_rows_are_written_in_full():
    data = sample(600).assign(year=np.arange(600) % 9 + 2001).eval("y = a * (year - 2005) + e")
    names = [series.name for series in spec("y ~ a + year", data)._departure.series]
    assert names == ["2001 to 2003", "2004 to 2006", "2007 to 2009"]


def test_an_axis_says_that_its_levels_were_sorted():
    data = sample(200).eval("y = a + 2 * (g == 'p') + e")
    assert spec("y ~ a", data, covariates="~ g")._departure.x_label == "g (sorted by mean)"


def test_a_number_that_is_mostly_zero_still_splits_the_rows():
    data = sample(1500).eval("z = (x > 48) * (x - 47)").eval("y = 3 * a * z + e")
    zero, rest = spec("y ~ a + z", data)._departure.series
    assert zero.name == "0" and rest.name.startswith("1")


@pytest.mark.parametrize("n", [50, 1500])
def test_a_constant_fit_has_one_place_on_its_axis(n):
    assert np.ptp(spec("e ~ 1", sample(n), covariates="~ a")._along[0].series[0].x) == 0


def test_a_result_stays_small_and_keeps_the_covariates_that_matter():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1100, 40))).add_prefix("x")
    result = spec(wr.linear_model(X, X.x39**2 + rng.normal(size=1100)))
    names = [panel.variable for panel in result._along]
    assert names[:2] == ["", "x39"] and len(names) == 36
    assert len(pickle.dumps(result._along)) < 150_000


@pytest.mark.parametrize("options", [{}, {"along": "all"}])
def test_labels_stay_text(options):
    data = sample(300).eval("y = 2 * a * (g == 'p') + e").replace({"g": {"p": LABEL}})
    axes = spec(f"y ~ `{LABEL}` + g", data.rename(columns={"a": LABEL})).plot(**options)
    axes[0].figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert LABEL in [ax.get_xlabel() for ax in axes]


def test_a_model_can_supply_its_own_picture(monkeypatch):
    time = np.linspace(1, 9, 30)
    curve = Estimate(time, 1 / time, 1 / time - 0.2, 1 / time + 0.3)
    own = PlottedEstimates({"": curve}, "time", "log hazard ratio", 0.4, "constant effect")
    monkeypatch.setattr(ScoreModel, "plotted_estimates", lambda *_: own)
    ax = spec("y ~ a", sample(100).eval("y = a * a + e")).plot()[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", "log hazard ratio")
    reference, line = ax.lines
    assert_allclose(reference.get_ydata(), 0.4)
    assert_allclose(line.get_ydata(), curve.y)
    ribbon = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([ribbon.min(), ribbon.max()], [curve.lower.min(), curve.upper.max()])
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["estimate", "constant effect", "95% confidence interval"]
