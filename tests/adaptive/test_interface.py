"""A new kind of model needs one module, because the test never asks what kind it has."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import toy_model
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from toy_model import Ordinal

import pywrtest as wr
from pywrtest.adaptive._run import run_test
from pywrtest.inputs.predictor._reading import read_predictor
from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence, with_dependence
from pywrtest.models.interface._changes import Piece
from pywrtest.models.interface._problem import FitSummary, Problem
from pywrtest.resampling._bootstrap import Bootstrap

NAMES = ("age", "dose", "weight")


def sample(seed, n, departure=lambda X: 0, shocks=None):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.lognormal(0, 0.5, n)])
    normal = rng.normal(size=n) if shocks is None else shocks(rng, n)
    latent = X @ [1, -0.5, 0.5] + departure(X) + stats.logistic.ppf(stats.norm.cdf(normal))
    return X, np.searchsorted([-1, 0.5, 2], latent)


def spec(X, grades, dependence=None, n_boot=199, seed=0):
    fit = Ordinal(X, grades)
    model = fit if dependence is None else with_dependence(fit, dependence, X)
    summary = FitSummary("an ordinal model", fit.params, ("1|2", "2|3", "3|4", *NAMES))
    problem = Problem(model, Columns(X, NAMES, ("",) * 3), summary)
    return run_test(problem, Bootstrap.from_options(n_boot, seed, 1, False, model.threading))


def test_the_toy_model_is_short():
    assert len(Path(toy_model.__file__).read_text().splitlines()) <= 60


def test_the_newton_solver_finds_the_estimates_of_statsmodels():
    X, grades = sample(0, 300)
    theirs = OrderedModel(grades, X, distr="logit").fit(method="newton", disp=False)
    thresholds = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(Ordinal(X, grades).params, [*thresholds, *theirs.params[:3]], atol=1e-6)


@pytest.mark.parametrize("n", [600, 12_000])
@pytest.mark.parametrize(
    ("departure", "finding", "term"),
    [
        (lambda X: 0.6 * X[:, 1] ** 2, "curvature in dose", (Piece("power", "dose", (2,)),)),
        (
            lambda X: 0.8 * X[:, 0] * X[:, 1],
            "interaction of age and dose",
            (Piece("plain", "age"), Piece("plain", "dose")),
        ),
    ],
)
def test_it_gets_a_pvalue_a_diagnosis_a_suggestion_and_a_plot(n, departure, finding, term):
    result, change = spec(*sample(1, n, departure))
    assert result.pvalue == 0.005
    assert result.components.component[0] == finding and finding in repr(result)
    assert result.effect_size > 0.05
    assert {piece.variable for piece in change.terms[0]} == {piece.variable for piece in term}
    assert result.plot()[0].has_data()
    plt.close("all")


def in_clusters(rng, n):
    return 0.6 * rng.normal(size=n) + 0.8 * rng.normal(size=n)[np.arange(n) // 6]


def in_series(rng, n):
    return signal.lfilter([0.8], [1, -0.6], rng.normal(size=n))


@pytest.mark.parametrize(
    ("shocks", "dependence", "words"),
    [
        (None, None, "fitted probabilities"),
        (in_clusters, Dependence((Groups("clinic", np.arange(240) // 6),)), "40 clusters"),
        (in_series, Dependence(times=("day", np.arange(240.0))), "filtered by"),
    ],
)
def test_it_holds_its_size_alone_and_within_any_dependence(shocks, dependence, words):
    """200 replications. The bounds leave 0.001 on each side of a rate of 0.1."""
    results = [spec(*sample(k, 240, shocks=shocks), dependence, 19, k)[0] for k in range(200)]
    assert words in results[0].variant
    low, high = stats.binom.ppf([0.001, 0.999], 200, 0.1)
    assert low <= sum(result.pvalue <= 0.1 for result in results) <= high


def test_it_gets_an_impact_on_its_linear_predictor():
    X, grades = sample(3, 800, lambda X: 0.5 * (X[:, 0] + 1) * (X[:, 1] + 1))
    fit, columns = Ordinal(X, grades), Columns(X, NAMES, ("",) * 3)
    holder = wr.linear_model(columns, grades)  # Only its columns and its data are read.
    predictor = partial(read_predictor, holder, fit, fit, Dependence(), fit.params)
    summary = FitSummary("an ordinal model", fit.params, ("1|2", "2|3", "3|4", *NAMES))
    bootstrap = Bootstrap.from_options(39, 0, 1, False, fit.threading)
    result, _ = run_test(Problem(fit, columns, summary, predictor=predictor), bootstrap, 0.05, True)
    own = OrderedModel(grades, X, distr="logit").fit(method="newton", disp=False)
    assert_allclose(result.impact.estimate, own.params[:3], atol=1e-6)
    # The default refit is one Newton step, which is a weighted regression of the working response.
    design = np.column_stack([X, X[:, 0] * X[:, 1], np.ones(len(X))]) / fit.sd[:, None]
    step = np.linalg.lstsq(design, fit.index / fit.sd + fit.scores, rcond=None)[0]
    slopes = step[:3] + step[3] * np.array([X[:, 1].mean(), X[:, 0].mean(), 0])
    assert_allclose(result.impact.mended, slopes, atol=1e-6)
    assert_allclose(result.impact.std_error, own.bse[:3], rtol=0.15)
    assert "on the linear predictor" in result._impact.sentence
