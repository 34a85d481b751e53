"""The test of generalized, crossed and small mixed models, with their variances given."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from problems import problem_of

import pywrtest as wr
from pywrtest.adaptive.blocks import _layout
from pywrtest.adaptive.blocks._sweep import sweep
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.inputs._model import with_metadata
from pywrtest.inputs.fitting._columns import refit_rows
from pywrtest.models._groups import Groups
from pywrtest.models.dependence._structure import Dependence


def table(n=240, square=0.0, seed=0):
    rng, rows = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, n), "z": rng.normal(size=n)})
    data = data.assign(person=rows % 20, item=rows // 20 % 12, site=rows % 4)
    index = 0.5 + 0.3 * data.x + square * data.x**2
    for name in ("person", "item"):
        index += 0.5 * rng.normal(size=20)[data[name]]
    return data.assign(count=rng.poisson(np.exp(index)), y=index + rng.normal(size=n))


def mixed(data, *names):
    model = wr.generalized_linear_model(data[["x", "z"]], data["count"], family="poisson")
    terms = [(np.full((len(data), 1), 0.5), Groups.of(g, data[g].to_numpy())) for g in names]
    return with_metadata(model, Dependence.of_random_effects(terms), len(data))


def quick(model, **options):
    return wr.spec_test(model, n_boot=39, rng=1, n_jobs=1, **options)


@pytest.mark.parametrize(
    ("names", "bootstrap", "trusted"),
    [
        (["person"], "of 20 clusters of person;", ""),
        (["person", "item"], "12 clusters of item and 20 clusters of person, two-way", ""),
        (["person", "site"], "of 20 clusters of person;", "site"),
        (["site"], "wild bootstrap;", "site"),
    ],
)
def test_a_square_is_found_and_the_result_says_what_it_supposes(names, bootstrap, trusted):
    result = pickle.loads(pickle.dumps(quick(mixed(table(square=0.4), *names))))
    assert result.pvalue <= 0.05
    assert result.components.component[0] == "curvature in x"
    assert bootstrap in result.variant
    assert (f"supposing that the random effects of {trusted}" in str(result.null_hypothesis)) == (
        bool(trusted)
    )
    assert np.isfinite(result.impact.mended).all()
    assert not len(result.theta)


def test_the_order_of_the_rows_and_the_labels_change_nothing():
    data = table()
    other = data.sample(frac=1, random_state=0).assign(item=lambda d: -d.item)
    first, second = (quick(mixed(d, "person", "item")) for d in (data, other))
    assert_allclose(first.null_distribution, second.null_distribution, atol=1e-6)
    assert first.statistic == pytest.approx(second.statistic)


def test_overdispersed_counts_are_whitened_alike_within_and_between_groups():
    rng, data = np.random.default_rng(3), table(2000).assign(person=np.arange(2000) % 200)
    mean = np.exp(3 + 0.5 * rng.normal(size=200)[data.person])
    data["count"] = 6 * rng.poisson(mean / 6)
    model = problem_of(mixed(data, "person")).model
    between = np.mean(model.units.ways[0].sums(model.scores) ** 2) / 10
    assert 0.75 < between < 1.3  # With the family's own dispersion it would be about 0.2.


def test_many_rows_get_the_sums_of_single_rows(monkeypatch):
    model = mixed(table(square=0.4), "person", "item")
    (search,) = plan_searches(problem_of(model), slice(None))
    (sums,) = sweep(search, [search.model.scores[:, None]], np.arange(240), None)
    assert_allclose(sums[:, 0], search.dictionary.values @ search.model.scores, atol=1e-8)
    monkeypatch.setattr(_layout, "MAX_ROWS_DRAWN_SINGLY", 100)
    assert quick(model).components.component[0] == "curvature in x"


def test_the_model_without_some_rows_keeps_the_random_effects_of_the_others():
    data = table()
    smaller = refit_rows(mixed(data, "person", "item"), np.arange(5, 240))
    assert quick(smaller).statistic == pytest.approx(
        quick(mixed(data[5:], "person", "item")).statistic
    )


def test_options_that_it_cannot_honour_are_refused():
    data = table()
    with pytest.raises(ValueError, match="`time` supports only"):
        quick(mixed(data, "person"), time=np.arange(240))
    with pytest.raises(ValueError, match="must keep them together"):
        quick(mixed(data, "person", "item"), cluster=data.person.to_numpy())
    with pytest.raises(ValueError, match="does not support random effects"):
        quick(mixed(data, "site"), errors="iid")


@pytest.mark.filterwarnings("ignore")
def test_crossed_variance_components_of_statsmodels():
    data, components = table(120), {"person": "0 + C(person)", "item": "0 + C(item)"}
    fit = sm.MixedLM.from_formula("y ~ x + z", data, groups=np.ones(120), vc_formula=components)
    fit = fit.fit()
    assert_allclose(problem_of(fit).model.index, fit.model.exog @ fit.fe_params, atol=1e-6)
    result = quick(fit)
    assert "20 clusters of person; whitened by the random effects of person and item" in (
        result.variant
    )
    assert "random effects of item are modelled rightly" in result.null_hypothesis


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("slopes", "name"), [(None, "person"), ("~ x", "person"), ("~ 0 + x", "`groups`")]
)
def test_the_groups_keep_their_name_when_rows_are_dropped(slopes, name):
    data = table()
    data.loc[3, "y"] = np.nan
    options = {"groups": "person", "re_formula": slopes, "missing": "drop"}
    fit = sm.MixedLM.from_formula("y ~ x + z", data, **options).fit()
    assert f"20 clusters of {name};" in quick(fit).variant
