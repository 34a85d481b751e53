"""Ordinal and multinomial fits from statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pywrtest as wr
from pywrtest.inputs._validation import as_model

RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.normal(size=(300, 2)), columns=["x", "z"]).assign(id=np.arange(300) // 5)
D["y"] = np.searchsorted([-0.5, 1, 2.5], D.x + D.z**2 + RNG.logistic(size=300))
D["grade"] = pd.Categorical.from_codes(D.y, ["none", "mild", "bad", "worst"], ordered=True)
X = D[["x", "z"]]
TIGHT = {"method": "newton", "disp": False}
UNPENALISED = {"C": 1e12, "solver": "newton-cg", "tol": 1e-10}


def quick(fit, data=None, test=wr.spec_test, **options):
    return test(fit, data, n_boot=39, rng=1, **options)


@pytest.mark.parametrize("distr", ["logit", "probit", stats.gumbel_l, stats.gumbel_r])
def test_the_estimates_are_those_of_ordered_model(distr):
    fit = OrderedModel(D.y, X, offset=0.1 * D.x**2, distr=distr).fit(**TIGHT)
    ours = as_model(fit)._fit.maximum
    assert_allclose(ours.params, fit.params[:2], atol=1e-6)
    assert_allclose(ours.theta, fit.model.transform_threshold_params(fit.params)[1:-1], atol=1e-6)


def test_the_estimates_are_those_of_mnlogit_and_of_scikit_learn():
    fit = sm.MNLogit(D.grade, sm.add_constant(X)).fit(disp=False)
    result = quick(fit)
    assert_allclose(result.params, fit.params.to_numpy().T.ravel(), atol=1e-6)
    assert result.param_names[:2] == ("const for mild", "x for mild")
    weights = 1 + RNG.random(300)
    fit = LogisticRegression(**UNPENALISED).fit(X, D.grade, sample_weight=weights)
    theirs = np.column_stack([fit.intercept_, fit.coef_])
    ours = quick(fit, (X, D.grade), weights=weights)
    assert_allclose(ours.params, (theirs[1:] - theirs[0]).ravel(), atol=1e-6)
    assert "sampling weights" in ours.variant


FITS = {
    "OrderedModel": lambda: OrderedModel(D.grade, X, distr="logit").fit(**TIGHT),
    "OrderedModel formula": lambda: OrderedModel.from_formula(
        "grade ~ x + z", D, distr="logit"
    ).fit(method="bfgs", disp=False),
    "MNLogit": lambda: sm.MNLogit(D.grade, sm.add_constant(X)).fit(disp=False),
    "MNLogit formula": lambda: smf.mnlogit("y ~ x + z", D).fit(disp=False),
    "scikit-learn": lambda: LogisticRegression(C=1e12).fit(X, D.grade),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_is_tested_as_its_formula_is_and_refitted_by_its_library(name):
    fit, data = FITS[name](), (X, D.grade) if name == "scikit-learn" else None
    family = "ordinal" if "Ordered" in name else "multinomial"
    expected = quick("y ~ x + z", D, family=family)
    assert quick(fit, data).statistic == pytest.approx(expected.statistic, rel=1e-6)
    found = quick(fit, data, wr.suggest_model, max_steps=1)
    assert found.formula.endswith("x + z + I(z**2)")
    mended = as_model("y ~ x + z + I(z**2)", D, family)
    assert_allclose(as_model(found.fit, data).fitted, mended.fitted, rtol=1e-6)


def test_clusters_come_from_the_covariance():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": D.id}}
    fit = smf.mnlogit("y ~ x + z", D).fit(disp=False, **options)
    assert "60 clusters of id" in quick(fit).variant


def test_a_fit_that_stopped_early_or_has_a_penalty_is_refused():
    with pytest.warns(Warning):
        early = OrderedModel(D.y, X).fit(maxiter=5, disp=False)
    with pytest.raises(ValueError, match=r"not the maximum-likelihood.*bfgs"):
        quick(early)
    with pytest.raises(ValueError, match=r"without a penalty.*C=np.inf"):
        quick(LogisticRegression().fit(X, D.y), (X, D.y))
    with pytest.raises(ValueError, match="this `distr`"):
        quick(OrderedModel(D.y, X, distr=stats.laplace).fit(method="bfgs", disp=False))


@pytest.mark.filterwarnings("ignore:the endog has ordered")
def test_an_alphabetical_order_gets_a_warning():
    fit = OrderedModel(D.grade.astype(str).astype("category"), X).fit(method="bfgs", disp=False)
    with pytest.warns(UserWarning, match="alphabetical order: bad < mild < none < worst"):
        quick(fit)
