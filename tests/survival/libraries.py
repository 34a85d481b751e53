"""The fits of lifelines and scikit-survival. `make survival-libraries` runs these tests, in the
environment that scripts/test-survival.sh builds."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.util import Surv

import pywrtest as wr

QUICK = {"n_boot": 39, "rng": 1, "n_jobs": 1}
AFT = {
    "weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
    "loglogistic": lifelines.LogLogisticAFTFitter,
}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 240
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)}, index=np.arange(n)[::-1])
    life = rng.exponential(size=n) * np.exp(-0.5 * d.x - 0.6 * d.z**2)
    limit = rng.uniform(0, 3, n)
    d = d.assign(time=np.ceil(1000 * np.minimum(life, limit)), event=life < limit)
    d = d.assign(arm=np.array(list("abc"))[np.arange(n) % 3], clinic=np.arange(n) % 20)
    return d.assign(w=rng.uniform(1, 2, n), entry=np.minimum(np.arange(n) % 4, d.time - 1))


def assert_same(result, formula, data, **options):
    expected = wr.spec_test(formula, data, **options, **QUICK)
    assert_allclose(result.statistic, expected.statistic, atol=1e-5)


def test_a_cox_fit_is_tested_as_its_formula_is(data):
    plain = data[["x", "z", "time", "event"]]
    fit = lifelines.CoxPHFitter().fit(plain, "time", "event")
    result = wr.spec_test(fit, plain, **QUICK)
    assert_same(result, "Surv(time, event) ~ x + z", data)
    assert_allclose(result.params, fit.params_, atol=1e-4)
    mended = lifelines.CoxPHFitter().fit(plain, "time", "event", formula=result.suggestion)
    assert mended.log_likelihood_ > fit.log_likelihood_ + 10

    options = {"strata": "arm", "weights_col": "w", "cluster_col": "clinic", "robust": True}
    fit = lifelines.CoxPHFitter().fit(data, "time", "event", formula="x + z", **options)
    formula = "Surv(time, event) ~ x + z + strata(arm) + cluster(clinic)"
    assert_same(wr.spec_test(fit, data, **QUICK), formula, data, weights="w")
    fit = lifelines.CoxPHFitter().fit(data, "time", "event", formula="x + arm", entry_col="entry")
    assert_same(wr.spec_test(fit, data, **QUICK), "Surv(entry, time, event) ~ x + arm", data)


@pytest.mark.parametrize("family", AFT)
def test_a_parametric_fit_is_tested_as_its_formula_is(data, family):
    fit = AFT[family]().fit(data, "time", "event", formula="x + z", entry_col="entry")
    result = wr.spec_test(fit, data, **QUICK)
    assert_same(result, "Surv(entry, time, event) ~ x + z", data, family=family)


def test_left_and_interval_censoring(data):
    fit = AFT["weibull"]().fit_left_censoring(data, "time", "event", formula="x + z")
    formula = "Surv(time, event, type='left') ~ x + z"
    assert_same(wr.spec_test(fit, data, **QUICK), formula, data, family="weibull")
    data = data.assign(upper=np.where(data.event, 2 * data.time, np.inf))
    fit = AFT["weibull"]().fit_interval_censoring(data, "time", "upper", formula="x + z")
    formula = "Surv(time, upper, type='interval2') ~ x + z"
    assert_same(wr.spec_test(fit, data, **QUICK), formula, data, family="weibull")


@pytest.mark.parametrize("fitter", [lifelines.CoxPHFitter, lifelines.WeibullAFTFitter])
def test_lifelines_refits_the_suggested_model(data, fitter):
    fit = fitter().fit(data, "time", "event", formula="x + z")
    found = wr.suggest_model(fit, data, max_steps=1, **QUICK)
    expected = fitter().fit(data, "time", "event", formula="x + z + I(z**2)")
    assert_allclose(found.fit.params_, expected.params_)


def test_lifelines_takes_the_suggested_strata_as_an_argument(data):
    data = data.assign(time=(data.time / 500) ** np.where(data.arm == "a", 2.5, 0.7))
    fit = lifelines.CoxPHFitter().fit(data, "time", "event", formula="x + I(z**2) + arm")
    assert wr.suggest_model(fit, data, max_steps=1, **QUICK).fit.strata == "arm"


def test_scikit_survival_is_read_and_refitted(data):
    X, y = data[["x", "z"]], Surv.from_dataframe("event", "time", data)
    fit = CoxPHSurvivalAnalysis().fit(X, y)
    result = wr.spec_test(fit, (X, y), **QUICK)
    assert_allclose(result.params, fit.coef_, atol=1e-6)
    assert_same(result, "Surv(time, event) ~ x + z", data)
    scaled = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis()).fit(X, y)
    assert_same(wr.spec_test(scaled, (X, y), **QUICK), "Surv(time, event) ~ x + z", data)
    found = wr.suggest_model(fit, (X, y), max_steps=1, **QUICK)
    expected = CoxPHSurvivalAnalysis().fit(X.assign(square=X.z**2), y)
    assert_allclose(found.fit[-1].coef_, expected.coef_)


def test_what_cannot_be_honoured_is_refused(data):
    plain = data[["x", "z", "time", "event"]]
    X, y = data[["x", "z"]], Surv.from_dataframe("event", "time", data)
    fit = lifelines.CoxPHFitter().fit(plain, "time", "event")
    cases = [
        (fit, None, "does not keep its data"),
        (fit, plain.drop(columns="z"), "lacks a column"),
        (fit, plain.assign(x=plain.z**3), "not the maximum-likelihood fit"),
        (lifelines.CoxPHFitter(), plain, "not fitted yet"),
        (lifelines.CoxPHFitter(penalizer=0.1).fit(plain, "time", "event"), plain, "penalised"),
        (AFT["weibull"]().fit(plain, "time", "event", ancillary=True), plain, "ancillary"),
        (lifelines.KaplanMeierFitter().fit(plain.time), plain, "KaplanMeierFitter"),
        (CoxPHSurvivalAnalysis(alpha=1).fit(X, y), (X, y), "penalised"),
        (CoxnetSurvivalAnalysis(), (X, y), "CoxnetSurvivalAnalysis"),
    ]
    for model, table, words in cases:
        with pytest.raises((TypeError, ValueError), match=words):
            wr.spec_test(model, table, **QUICK)
