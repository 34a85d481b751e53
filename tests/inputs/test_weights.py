"""What weights mean: `weights`, `weight_type`, what a fit says, and what the data say."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from r_hosts import embedded
from scipy.special import expit

import pywrtest as wr
from pywrtest.adaptive import _spec
from pywrtest.inputs._validation import as_model

# rpy2 warns of environment variables as it starts R.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Environment variable")
quick = partial(wr.spec_test, n_boot=39, rng=1, n_jobs=1)
F = "y ~ x + z"
B = "b ~ x + z"


def survey(seed=0, n=300):
    """True models, with weights that have nothing to do with the variance."""
    rng = np.random.default_rng(seed)
    x, z, e = rng.normal(size=(3, n))
    data = pd.DataFrame({"x": x, "z": z, "y": x - z + e, "g": rng.integers(30, size=n)})
    return data.assign(
        b=(rng.random(n) < expit(x - z)).astype(int),
        w=np.exp(1.5 * rng.normal(size=n)),
        k=rng.integers(1, 6, n),
    )


def table_of(individuals):
    return individuals.value_counts(sort=False).rename("count").reset_index()


def categories(seed, n, levels, rate=0.0):
    rng = np.random.default_rng(seed)
    x, z = rng.integers(levels, size=(2, n))
    chances = expit(rate + (x - z) / levels)
    return pd.DataFrame({"x": x, "z": z, "b": (rng.random(n) < chances).astype(int)})


def assert_same(a, b):
    assert (a.nobs, a.variant) == (b.nobs, b.variant)
    assert_allclose(*([r.statistic, *r.null_distribution] for r in (a, b)), atol=1e-3)


D = survey()
X = D[["x", "z"]]


@pytest.mark.parametrize("weight_type", ["precision", "sampling", "frequency"])
def test_every_way_to_give_weights_gives_one_result(weight_type):
    run = partial(quick, weight_type=weight_type, cluster=False)
    expected = run(F, D, weights="k")
    assert ("sampling weights" in expected.variant) == (weight_type == "sampling")
    assert_allclose(expected.params, smf.wls(F, D, weights=D.k).fit().params)
    assert_same(run(F, D, weights=D.k.to_numpy()), expected)
    assert_same(run(F, D, weights=D.k[::-1]), expected)
    assert_same(run("y ~ .", D[["y", "x", "z", "k"]], weights="~ k"), expected)
    assert_same(run(smf.wls(F, D, weights=D.k).fit()), expected)
    assert_same(run(pyfixest.feols(F, D, weights="k")), expected)
    assert_same(run(pickle.loads(pickle.dumps(wr.linear_model(X, D.y, weights=D.k)))), expected)
    curve = wr.nonlinear_model(
        lambda X, b: b[0] + X @ b[1:], X.to_numpy(), D.y, start=[0, 1, 1], weights=D.k
    )
    assert run(curve).statistic == pytest.approx(expected.statistic, abs=1e-3)


def test_frequencies_are_repeated_rows_in_every_test():
    few = D[:60]
    tables = [
        wr.compare_tests(F, data, n_boot=19, rng=1, cluster=False, **options)
        for data, options in [
            (few, {"weights": "k", "weight_type": "frequency"}),
            (few.loc[few.index.repeat(few.k)], {}),
        ]
    ]
    assert_allclose(*(table.statistic for table in tables), equal_nan=False)


def test_a_missing_or_zero_weight_leaves_its_row_out():
    weights = D.w.mask(D.index < 3).mask(D.index > 297, 0)
    result = quick(F, D, weights=weights, weight_type="sampling")
    assert result.n_dropped == 5
    assert_same(result, quick(F, D[3:298], weights="w", weight_type="sampling"))


@pytest.mark.parametrize("weights", [D.k, 500 * D.k, D.k / 3])
def test_weights_on_the_outcomes_of_individuals_are_sampling_weights(weights):
    expected = quick(B, D, family="binomial", weights="k", weight_type="sampling")
    with pytest.warns(UserWarning, match="taken as sampling weights.*weight_type"):
        result = quick(wr.generalized_linear_model(X, D.b, family="binomial", weights=weights))
    assert "weight_type" in result.notes[0]
    assert_same(result, expected)


def test_a_fit_that_says_what_its_weights_are_is_followed_in_silence():
    sampled = quick(B, D, family="binomial", weights="k", weight_type="sampling")
    glm = partial(smf.glm, B, D, family=sm.families.Binomial())
    assert_same(quick(B, D, family="quasibinomial", weights="k"), sampled)
    assert_same(quick(glm(var_weights=D.k).fit(cov_type="HC1")), sampled)
    assert quick(glm(freq_weights=D.k).fit()).nobs == D.k.sum()
    # The user's word goes before the fit's.
    assert_same(quick(glm(freq_weights=10**6 * D.k).fit(), weight_type="sampling"), sampled)
    repeated = wr.generalized_linear_model(X, D.b, family="binomial", frequencies=D.k)
    result = quick(repeated, weight_type="sampling")
    assert_same(result, sampled)
    assert result.model.count("binomial") == 1


def test_trials_stay_apart_from_the_weights():
    data = D.assign(s=D.b + (D.z > 0), f=2 - D.b)[:80]
    expected = quick(
        "s + f ~ x", data.loc[data.index.repeat(data.k)], family="binomial", time=False
    )
    model = wr.generalized_linear_model(data.x, data[["s", "f"]], family="binomial", weights=data.k)
    assert_same(quick(model, weight_type="frequency"), expected)


@pytest.mark.parametrize(("n", "levels", "rate"), [(2000, 3, 0), (600, 6, 0), (3000, 12, -4)])
def test_tables_of_counts_are_told_from_samples_of_the_same_categories(n, levels, rate):
    for seed in range(10):
        people = categories(seed, n, levels, rate)
        assert as_model(B, table_of(people), "binomial", weights="count").nobs == n
        weights = np.random.default_rng(seed).integers(1, 6, n)
        assert as_model(B, people, "binomial", weights=weights).nobs == n


def test_a_table_of_other_responses_is_read_as_one():
    people = categories(0, 900, 4)
    people["b"] = np.random.default_rng(1).poisson(1 + people.x)
    with pytest.warns(UserWarning, match="table of counts.*weight_type"):
        assert quick(B, table_of(people), family="poisson", weights="count").nobs == 900
    assert as_model(B, people, "poisson", weights=1 + people.z).nobs == 900


def test_the_residuals_tell_inverse_variances_from_sampling_weights():
    precise = D.assign(y=D.x + (D.y - D.x + D.z) / np.sqrt(D.w))
    assert_same(*(quick(F, precise, weights="w", weight_type=t) for t in (None, "precision")))
    with pytest.warns(UserWarning, match="taken as sampling weights.*weight_type"):
        assert_same(quick(F, D, weights="w"), quick(F, D, weights="w", weight_type="sampling"))
    with pytest.warns(UserWarning, match="`tcvm_test` takes the weights as inverse variances"):
        wr.tcvm_test(F, D, weights="w")
    assert quick(F, D, weights="w", target="variance").variant.count("sampling") == 0


def test_a_search_keeps_the_weights_and_warns_once():
    data = D.assign(y=D.y + 1.2 * D.x * D.z)
    with pytest.warns(UserWarning, match="weight_type") as caught:
        search = wr.suggest_model(F, data, weights="w", n_boot=39, rng=1, max_steps=1)
    assert len(caught) == 1
    assert search.formula == f"{F} + x:z"
    again = quick(search.formula, data, weights="w", weight_type="sampling")
    assert search.steps.pvalue[0] == again.pvalue


SAMPLING = {"weights": "w", "weight_type": "sampling"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "pw"}, "not a column"),
        ({"weights": D.w[:9].to_numpy()}, "lengths do not match"),
        ({"weights": -D.w}, "must be positive"),
        ({"weights": D.w * np.inf}, "infinite"),
        ({"weights": D.k.astype(str)}, "one numeric column"),
        ({"weights": "w", "weight_type": "survey"}, "must be one of"),
        ({"weight_type": "sampling"}, "this model has none"),
        ({"weights": "w", "weight_type": "frequency"}, "whole numbers"),
        ({"weights": D.k * 10**6, "weight_type": "frequency"}, "repeated rows.*sampling"),
        (SAMPLING | {"target": "variance"}, "`spec_test` of the mean"),
        (SAMPLING | {"variance": "~ x"}, "`spec_test` of the mean"),
        (SAMPLING | {"errors": "iid"}, "`spec_test` of the mean"),
        (SAMPLING | {"time": True}, "`cluster`"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(F, D, **options)


def test_only_the_default_test_takes_sampling_weights():
    table = wr.compare_tests(F, D, **SAMPLING, n_boot=19, rng=1)
    assert table.pvalue.notna().tolist() == [True] + [False] * 5
    assert table.note[1:].str.contains("Use `spec_test`").all()
    with pytest.raises(ValueError, match="goes with a formula"):
        quick(wr.linear_model(X, D.y), weights=D.w)
    with pytest.raises(ValueError, match="this model has none"):
        quick(wr.linear_model(X, D.y), weight_type="sampling")


def test_repeated_rows_are_named_when_memory_runs_out(monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(_spec, "run_test", exhaust)
    with pytest.raises(ValueError, match="repeated rows.*memory"):
        quick(F, D, weights="k", weight_type="frequency")


def test_r_surveys_and_tables():
    r = embedded()
    if not r("isTRUE(requireNamespace('survey', quietly = TRUE))")[0]:
        pytest.skip("survey is not installed")
    r("data(api, package = 'survey')")
    r("design <- survey::svydesign(~dnum, weights = ~pw, data = apiclus2)")
    fit = r("(fit <- survey::svyglm(api00 ~ ell + meals, design, subset = stype != 'H'))")
    columns = {
        name: np.array(r(f"as.double(subset(apiclus2, stype != 'H')${name})"))
        for name in ("api00", "ell", "meals", "dnum", "pw")
    }
    options = {"weights": "pw", "weight_type": "sampling", "cluster": "dnum"}
    result = quick(fit)
    assert_same(result, quick("api00 ~ ell + meals", columns, **options))
    assert_allclose(result.params, r("coef(fit)"))
    for terms in ("Class + Sex + Age", "Class + Sex", "Class + Age", "Sex + Age"):
        fit = r(f"glm(Survived ~ {terms}, binomial, as.data.frame(Titanic), weights = Freq)")
        assert as_model(fit).nobs == 2201
