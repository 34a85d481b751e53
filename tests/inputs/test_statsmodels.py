"""Which statsmodels fits are taken, and which are refused."""

import pickle

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pywrtest as wr

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

FORMULA = "y ~ x + z"


def design(data):
    return sm.add_constant(data[["x", "z"]])


PLAIN = {
    "formula": lambda d: smf.ols(FORMULA, d).fit(),
    "frames": lambda d: sm.OLS(d.y, design(d), missing="drop").fit(),
    "arrays": lambda d: sm.OLS(d.y.to_numpy(), design(d).to_numpy(), missing="drop").fit(),
    "qr": lambda d: smf.ols(FORMULA, d).fit(method="qr"),
    "HC3": lambda d: smf.ols(FORMULA, d).fit(cov_type="HC3"),
    "robust results": lambda d: smf.ols(FORMULA, d).fit().get_robustcov_results(),
    "unit weights": lambda d: smf.wls(FORMULA, d).fit(),
    "unpickled": lambda d: pickle.loads(pickle.dumps(smf.ols(FORMULA, d).fit())),
}


@pytest.mark.parametrize("kind", PLAIN)
def test_least_squares_fits_give_the_test_of_their_formula(gappy, kind):
    fit = PLAIN[kind](gappy)
    result, expected = (
        wr.cvm_test(fit, n_boot=19, rng=0),
        wr.cvm_test(FORMULA, gappy, n_boot=19, rng=0),
    )
    assert (result.nobs, result.n_dropped) == (57, 3)
    assert_allclose(result.params, fit.params)
    assert_allclose(result.null_distribution, expected.null_distribution)


def test_weights_are_honoured_and_a_missing_or_zero_one_drops_its_row(gappy):
    weights = gappy.k.mask(gappy.index == 0, 0)
    fit, rows = smf.wls(FORMULA, gappy, weights=weights).fit(), gappy.drop(index=[0, 3, 7, 9, 11])
    result = wr.tcvm_test(fit, covariates=["x", "other"])
    model = wr.linear_model(rows[["x", "z"]], rows.y, weights=rows.k)
    assert result.n_dropped == 5
    assert_allclose(result.params, fit.params)
    assert result.pvalue == pytest.approx(
        wr.tcvm_test(model, covariates=rows[["x", "other"]]).pvalue
    )


def test_a_subset_stays_aligned(gappy):
    fit, options = (
        smf.ols(FORMULA, gappy, subset=gappy.z > 1.3).fit(),
        {"covariates": "~ x + other"},
    )
    expected = wr.tcvm_test(FORMULA, gappy[gappy.z > 1.3], **options).statistic
    assert wr.tcvm_test(fit, **options).statistic == pytest.approx(expected)
    assert wr.tcvm_test(fit, gappy, **options).statistic == pytest.approx(expected)


def test_no_intercept_is_added(frame):
    assert wr.tcvm_test(sm.OLS(frame.y, frame[["x", "z"]]).fit()).param_names == ("x", "z")


REFUSED = {
    "GLS": lambda d: smf.gls(FORMULA, d).fit(),
    "regularised OLS": lambda d: smf.ols(FORMULA, d).fit_regularized(alpha=0.1),
    "regularised WLS": lambda d: smf.wls(FORMULA, d).fit_regularized(alpha=0.1, L1_wt=0),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_fits_are_refused_by_name(frame, name):
    with pytest.raises(TypeError, match=f"statsmodels {name} "):
        wr.cvm_test(REFUSED[name](frame))


def test_a_lasso_that_comes_back_as_plain_results_is_refused(frame):
    fit = smf.ols("y ~ x + other", frame).fit_regularized(alpha=0.5, refit=True)
    with pytest.raises(ValueError, match="regularised"):
        wr.cvm_test(fit)


def test_a_model_without_a_fit_or_without_its_data_is_refused(frame):
    model = smf.ols(FORMULA, frame)
    with pytest.raises(TypeError, match="not fitted yet"):
        wr.cvm_test(model)
    fit = model.fit()
    fit.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        wr.cvm_test(fit)


def test_a_data_frame_reordered_since_the_fit_is_not_read(frame):
    fit, original = smf.ols(FORMULA, frame).fit(), frame.copy()
    expected = wr.tcvm_test(fit, covariates=["x", "other"]).statistic
    frame.iloc[:] = original.iloc[::-1].set_axis(frame.index)
    with pytest.raises(ValueError, match="'other'.*Pass `data`"):
        wr.tcvm_test(fit, covariates=["x", "other"])
    assert wr.tcvm_test(fit, original, covariates=["x", "other"]).statistic == expected


def test_a_regularised_fit_is_told_to_drop_its_penalty(frame):
    model = sm.MNLogit(frame.index.to_numpy() % 3, sm.add_constant(frame.x))
    with pytest.raises(TypeError, match=r"regularised MNLogit \S+ fit. Fit it with `fit` in"):
        wr.spec_test(model.fit_regularized(alpha=0.1, disp=0))
