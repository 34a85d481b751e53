"""R's mixed fits: ours must be the same model, with the same conditional modes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from problems import problem_of
from r_hosts import embedded

import pywrtest as wr
from pywrtest.inputs._validation import as_model
from pywrtest.models.mixed._laplace import fit_laplace, mixed_likelihood

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    rng, rows = np.random.default_rng(0), np.arange(120)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 120), "g": rows % 12, "h": rows // 24})
    data = data.assign(t=rows // 12, r=data.g // 3, e=rng.uniform(1, 3, 120), m=1 + rows % 5)
    index = 0.4 * data.x**2 + 0.7 * rng.normal(size=12)[data.g] + 0.2 * data.h - 1
    data["c"] = rng.negative_binomial(5, 5 / (5 + data.e * np.exp(index)))
    data["k"] = rng.binomial(data.m, 1 / (1 + np.exp(-index)))
    data = data.assign(y=index + rng.normal(size=120), twice=2 * data.x, w=rows % 7)
    path = tmp_path_factory.mktemp("mixed") / "data.csv"
    data.to_csv(path, index=False)
    r = embedded()
    r(f'mixed_rows <- read.csv("{path}"); mixed_gaps <- mixed_rows; mixed_gaps$x[3] <- NA')

    def fitted(code):
        code = code.replace("FULL", "mixed_rows").replace("GAPS", "mixed_gaps")
        return r(f"mixed_fit <- suppressWarnings(suppressMessages({code})); mixed_fit")

    return fitted


@pytest.mark.parametrize(
    "code",
    [
        "lme4::glmer(c ~ x + twice + offset(log(e)) + (1 | g) + (1 | h), GAPS, poisson)",
        "lme4::glmer(cbind(k, m - k) ~ x + (x | g), FULL, binomial)",
        "lme4::glmer(k > 0 ~ x + (1 | g), FULL, binomial, weights = w)",
        "glmmTMB::glmmTMB(c ~ x + (1 | g), GAPS, glmmTMB::nbinom2, offset = log(e))",
        "glmmTMB::glmmTMB(k / m ~ x + (1 | g) + (1 | h), FULL, binomial, weights = m)",
    ],
)
def test_laplace_fits_are_reproduced_with_their_modes(fit, code):
    model = as_model(fit(code))
    likelihood = mixed_likelihood(model._fit, model._metadata.dependence.random_terms)
    ours = fit_laplace(likelihood.fit(np.zeros(0)))
    theirs = np.array(embedded()("predict(mixed_fit)"))
    if "weights = w" in code:
        theirs = theirs[np.arange(120) % 7 > 0]
    assert_allclose(ours.linear_predictor, theirs, atol=0.03)


@pytest.mark.parametrize(
    "code",
    [
        "lme4::lmer(y ~ x + (1 | g) + (x | h), GAPS, weights = m)",
        "nlme::lme(y ~ x, FULL, ~ 1 | r / g)",
        "glmmTMB::glmmTMB(y ~ x + (1 | g), FULL, dispformula = ~ e)",
        "plm::plm(y ~ x, FULL, index = c('g', 't'), model = 'random', effect = 'twoways')",
        "plm::plm(y ~ x, FULL, index = c('g', 't', 'r'), model = 'random', effect = 'nested')",
    ],
)
def test_linear_fits_are_reproduced_by_whitening(fit, code):
    model = as_model(fit(code))
    problem = problem_of(model)
    design = model._fit.mean.design.values
    assert_allclose(problem.model.index, design @ problem.summary.params, atol=1e-4)


@pytest.mark.parametrize(
    "code",
    [
        "lme4::glmer(c ~ x + offset(log(e)) + (1 | g), GAPS, poisson)",
        "glmmTMB::glmmTMB(c ~ x + (1 | g), FULL, glmmTMB::nbinom2)",
        "MASS::glmmPQL(c ~ x + offset(log(e)), ~ 1 | g, poisson, GAPS, verbose = FALSE)",
    ],
)
def test_the_suggested_model_is_refitted_by_the_same_function(fit, code):
    first = fit(code)
    suggested = wr.suggest_model(first, n_boot=39, rng=1, n_jobs=1, max_steps=1)
    assert suggested.formula.endswith("I(x^2)")
    assert tuple(suggested.fit.rclass) == tuple(first.rclass)


def test_a_singular_fit_is_tested(fit):
    singular = fit("lme4::glmer(t %% 2 ~ x + (1 | g), FULL, binomial)")
    assert embedded()("lme4::isSingular(mixed_fit)")[0]
    assert "12 clusters of g" in wr.spec_test(singular, n_boot=19, n_jobs=1).variant


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (
            "lme4::lmer(y ~ x + (x | g), FULL, "
            "control = lme4::lmerControl(optCtrl = list(maxeval = 2)))",
            "did not converge",
        ),
        (
            "glmmTMB::glmmTMB(c ~ x + (1 | g), FULL, poisson, "
            "control = glmmTMB::glmmTMBControl(optCtrl = list(iter.max = 2)))",
            "did not converge",
        ),
        (
            "{ f <- lme4::glmer(c ~ x + (1 | g), FULL, poisson); f@beta[2] <- 0.5; f }",
            "not the maximum-likelihood fit",
        ),
        ("nlme::lme(y ~ x, FULL, ~ 1 | h, nlme::corAR1())", "Too few clusters"),
    ],
)
def test_refusals(fit, code, message):
    with pytest.raises(ValueError, match=message):
        wr.spec_test(fit(code), n_boot=19)
