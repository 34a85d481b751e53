"""Zero-inflated and hurdle fits from statsmodels."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.discrete.count_model import ZeroInflatedNegativeBinomialP, ZeroInflatedPoisson
from statsmodels.discrete.truncated_model import (
    HurdleCountModel,
    TruncatedLFNegativeBinomialP,
    TruncatedLFPoisson,
)

import pywrtest as wr
from pywrtest.inputs._model import Source
from pywrtest.inputs.fitting._two_parts import Predictor, fit_two_parts
from pywrtest.models._columns import Columns
from pywrtest.models.zeros._laws import COUNT, ZERO, Counts, Law

pytestmark = pytest.mark.filterwarnings("ignore")


def sample(n=600, count=0.0, zero=0.0, theta=1e9, level=-0.8):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "both"]).assign(const=1.0)
    mean = np.exp(1.2 + 0.3 * d.x + 0.2 * d.both + count * (d.x**2 - 1))
    is_inflated = rng.random(n) < expit(level + 0.5 * d.z + 0.4 * d.both + zero * (d.z**2 - 1))
    d["y"] = rng.poisson(mean * rng.gamma(theta, 1 / theta, n)) * ~is_inflated
    return d.assign(g=np.arange(n) % 30, u=rng.uniform(1, 2, n))


def inflated(d, kind=ZeroInflatedPoisson, terms="x + both", zero=("z", "both"), **options):
    model = kind.from_formula(f"y ~ {terms}", d, exog_infl=d[["const", *zero]], **options)
    return model.fit(disp=0, maxiter=500, gtol=1e-9)


def quick(*arguments, **options):
    return wr.spec_test(*arguments, n_boot=99, rng=1, **options)


def findings(result):
    return result.components.query("finding > 0").sort_values("finding").component.tolist()


D = sample(theta=3)
FITS = {
    "probit, exposure": lambda: inflated(D, inflation="probit", exposure=D.u, offset=D.z / 9),
    "NB2": lambda: inflated(D, ZeroInflatedNegativeBinomialP),
    "NB1": lambda: inflated(D, ZeroInflatedNegativeBinomialP, p=1),
    "hurdle": lambda: HurdleCountModel(D.y, D[["const", "x", "z"]], dist="negbin").fit(
        disp=0, maxiter=500, gtol=1e-9
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_the_estimates_are_those_of_statsmodels(name):
    fit = FITS[name]()
    result = quick(fit)
    ours = [*result.params[3:], *result.params[:3], *np.exp(-result.theta)]
    assert ours == pytest.approx(np.asarray(fit.params), abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "theta"), [(TruncatedLFPoisson, 1e9), (TruncatedLFNegativeBinomialP, 3)]
)
def test_a_zero_truncated_fit_is_tested_and_mended(kind, theta):
    d = sample(count=0.2, theta=theta).query("y > 0")
    fit, mended = (
        kind.from_formula(formula, d, offset=d.u.to_numpy() / 5).fit(disp=0, method="newton")
        for formula in ("y ~ x + both", "y ~ x + both + I(x**2)")
    )
    result = quick(fit)
    ours = [*result.params, *np.exp(-result.theta)]
    assert ours == pytest.approx(np.asarray(fit.params), abs=1e-5)
    assert result.suggestion == "y ~ x + both + I(x**2)"
    refit = wr.suggest_model(fit, n_boot=99, rng=1).fit
    assert np.asarray(refit.params) == pytest.approx(np.asarray(mended.params), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [({}, "counts of zero"), ({"truncation": 1}, "truncation=0"), ({"exposure": D.u + 2}, "twice")],
)
def test_a_truncated_fit_that_cannot_be_read_is_refused(options, words):
    fit = TruncatedLFPoisson(D.y, D[["const", "x"]], **options).fit(disp=0)
    with pytest.raises(ValueError, match=words):
        quick(fit)


def test_a_fit_that_stopped_early_is_refused():
    fit = ZeroInflatedPoisson(D.y, D[["const", "x"]]).fit(disp=0, maxiter=2)
    with pytest.raises(ValueError, match="not the maximum-likelihood fit.*maxiter"):
        quick(fit)


def test_the_remedy_for_nearly_poisson_counts_works():
    d = sample()
    model = ZeroInflatedNegativeBinomialP.from_formula("y ~ x + both", d)
    with pytest.raises(ValueError, match="start_params"):
        quick(model.fit(disp=0, maxiter=2))
    start = [*ZeroInflatedPoisson.from_formula("y ~ x + both", d).fit(disp=0).params, 0.1]
    fit = model.fit(start, method="nm", maxiter=5000, disp=0)
    assert quick(fit).params[:3] == pytest.approx(np.asarray(fit.params)[1:4], abs=1e-3)


def test_a_covariance_for_a_series_is_refused():
    model = ZeroInflatedPoisson(D.y, D[["const", "x"]])
    fit = model.fit(disp=0, cov_type="HAC", cov_kwds={"maxlags": 2})
    with pytest.raises(ValueError, match="serial correlation"):
        quick(fit)


def test_a_true_model_passes():
    result = quick(inflated(sample()))
    assert result.pvalue > 0.05 and not result.notes and result.suggested_part is None
    assert set(result.components.part) == {"count", "zero"}
    assert result.searched == ("x", "both", "z")


@pytest.mark.parametrize(
    ("part", "variable", "suggestion"),
    [("count", "x", "y ~ x + both + I(x**2)"), ("zero", "z", "~ z + both + I(z**2)")],
)
def test_a_finding_names_its_part(part, variable, suggestion):
    result = quick(inflated(sample(**{part: 0.2 if part == "count" else 0.8})))
    result = pickle.loads(pickle.dumps(result))
    assert findings(result) == [f"curvature in {variable}, in the {part} part"]
    assert (result.suggested_part, result.suggestion) == (part, suggestion)
    assert all(words.endswith(f"in the {part} part") for _, _, words in result._alternatives)
    assert ("for exog_infl" in repr(result)) == (part == "zero")
    assert result.plot()[0].get_ylabel() == f"working residual of the {part} part"
    plt.close("all")


def test_a_variable_of_one_part_is_found_missing_from_the_other():
    result = quick(inflated(sample(2000), zero=["z"]))
    assert findings(result) == ["trend in both, in the zero part"]


def average_slope(fit, d, name, columns, params=None):
    def mean(step):
        count, zero = columns(d.assign(**{name: d[name] + step}))
        own = np.asarray(fit.params) if params is None else params
        return fit.model.predict(own, np.column_stack(count), np.column_stack(zero)).mean()

    return (mean(1e-5) - mean(-1e-5)) / 2e-5


def test_both_parts_are_mended_and_the_impact_is_on_the_mean():
    d = sample(count=0.2, zero=0.8)
    fit = inflated(d)
    result, mended = quick(fit), wr.suggest_model(fit, n_boot=99, rng=1)
    assert mended.passes and mended.formula == "y ~ x + both + I(x**2) | z + both + I(z**2)"
    assert len(findings(result)) == 2

    def own(d):
        return [d.const, d.x, d.both], [d.const, d.z, d.both]

    def wider(d):
        return [*own(d)[0], d.x**2], [*own(d)[1], d.z**2]

    params = fit.params.to_numpy()
    steps = 1e-4 * np.eye(len(params))
    slopes = [fit.model.score(params - x) - fit.model.score(params + x) for x in steps]
    influence = fit.model.score_obs(params) @ np.linalg.inv(np.array(slopes) / 2e-4)
    for row in result.impact.itertuples():
        name = row.variable
        assert row.estimate == pytest.approx(average_slope(fit, d, name, own), rel=1e-4)
        assert row.mended == pytest.approx(average_slope(mended.fit, d, name, wider), rel=1e-3)
        above, below = (
            [average_slope(fit, d, name, own, params + x) for x in s] for s in (steps, -steps)
        )
        error = np.linalg.norm(influence @ np.subtract(above, below) / 2e-4)
        assert row.std_error == pytest.approx(error, rel=0.01)
    assert list(result.impact.variable) == ["x", "both", "z"]


def test_a_hurdle_model_with_one_design_gets_a_term_in_both_parts():
    fit = HurdleCountModel.from_formula("y ~ x + z + both", sample(count=0.2)).fit(disp=0)
    mended = wr.suggest_model(fit, n_boot=99, rng=1)
    assert mended.formula == "y ~ x + z + both + I(x**2)" and len(mended.fit.params) == 10


def test_the_boundaries():
    d = sample()
    d["y"] = np.random.default_rng(0).binomial(8, expit(d.x / 3 - 1))  # It varies too little.
    result = quick(own_fit(d, Law(Counts("negative binomial"), "logit")))
    assert "the inflation is estimated as zero" in result.variant
    assert "theta is infinite" in result.variant
    assert 0 < result.pvalue <= 1 and set(result.components.part) == {"count", "zero"}


def test_overdispersion_is_said():
    with pytest.warns(UserWarning, match="vary more than a Poisson"):
        assert quick(inflated(D)).notes
    assert not quick(inflated(D, ZeroInflatedNegativeBinomialP)).notes


def test_clusters_missing_values_and_the_order_of_the_rows():
    d = sample(300)
    d.loc[5, "g"] = np.nan
    first, second = (quick(inflated(rows), cluster="g") for rows in (d, d[::-1]))
    assert "30 clusters of g" in first.variant and first.nobs == 299
    assert first.null_distribution == pytest.approx(second.null_distribution, abs=1e-3)


def own_fit(d, law=None, **options):
    count, zero = (
        Predictor(Columns(d[names].to_numpy(), tuple(names), ("", "")).with_intercept())
        for names in (["x", "both"], ["z", "both"])
    )
    law, predictors = law or Law(Counts("Poisson"), "logit"), {COUNT: count, ZERO: zero}
    options |= {"source": Source(len(d)), "description": "y"}
    return fit_two_parts(d.y.to_numpy(), law, predictors, **options)


def test_many_rows():
    result = quick(own_fit(sample(11_000, zero=0.25)))
    assert "blocks" in result.variant and findings(result) == ["curvature in z, in the zero part"]


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (D.y + 0.5, "whole numbers"),
        (D.y + 1, "has no zeros"),
        (D.y.clip(0, 1), "No count exceeds one"),
        (D.y * (D.index < 10), "Too few positive counts"),
    ],
)
def test_a_bad_response_is_refused(y, message):
    with pytest.raises(ValueError, match=message):
        own_fit(D.assign(y=y))


@pytest.mark.parametrize("option", [{"time": True}, {"target": "variance"}, {"errors": "iid"}])
def test_other_options_are_refused_by_name(option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}.*zero-inflated Poisson model"):
        quick(own_fit(D), **option)
