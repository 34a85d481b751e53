"""The likelihoods of zero-inflated and hurdle models, beside slow and literal versions."""

import numpy as np
import pytest
from scipy import stats

from pywrtest.models._columns import Columns
from pywrtest.models._groups import Groups
from pywrtest.models.families._links import LINKS
from pywrtest.models.zeros._equations import InflationEquations, PartEquations
from pywrtest.models.zeros._fit import TwoParts, _Loss
from pywrtest.models.zeros._laws import COUNT, ZERO, ZERO_LINKS, Counts, Law
from pywrtest.models.zeros._random import WhitenedEquations

POISSON, GEOMETRIC = Counts("Poisson"), Counts("geometric")
NB1, NB2 = Counts("negative binomial", 1), Counts("negative binomial")
LAWS = [
    *(Law(NB2, link) for link in ZERO_LINKS),
    *(Law(POISSON, link, True, False) for link in ZERO_LINKS),
    *(Law(counts, "logit") for counts in (POISSON, GEOMETRIC, NB1)),
    *(Law(NB2, zeros, True) for zeros in (POISSON, GEOMETRIC, NB1, NB2, "logit", None)),
]
PREDICTORS = np.random.default_rng(0).uniform([-1, -2, -1, -1], [1.5, -0.1, 5, 2], (6, 4)).T


def literal_counts(counts, y, index, log_theta):
    mean = np.exp(index)
    if counts is POISSON:
        return stats.poisson.pmf(y, mean)
    size = 1 if counts is GEOMETRIC else np.exp(log_theta) * mean ** (2 - counts.power)
    return stats.nbinom.pmf(y, size, size / (size + mean))


def literal_chances(law, y, predictors):
    own, own_zero = (literal_counts(law.counts, x, *predictors[[0, 2]]) for x in (y, 0))
    if isinstance(law.zeros, str):
        share = LINKS[law.zeros].mean(predictors[1])
        share = share if law.models_zeros else 1 - share
    else:
        share = literal_counts(law.zeros, 0, *predictors[[1, 3]]) if law.zeros else 0
    if law.is_hurdle:
        return np.where(y == 0, share, (1 - share) * own / (1 - own_zero))
    return share * (y == 0) + (1 - share) * own


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_the_likelihood_its_derivatives_and_its_moments(law):
    counts = np.arange(law.zeros is None, 300.0)
    y, every = counts.repeat(6), np.tile(PREDICTORS, len(counts))
    predictors, chances = every[: law.n_predictors], literal_chances(law, y, every)
    with np.errstate(all="ignore"):
        rows, usual = law.log_likelihoods(y, predictors), y < 30
        factorials = stats.poisson.logpmf(y, 1) + 1
        assert (rows.value + factorials)[usual] == pytest.approx(np.log(chances[usual]))
        for k, step in enumerate(1e-5 * np.eye(len(predictors))[..., None]):
            above, below = (law.log_likelihoods(y, predictors + x) for x in (step, -step))
            for slope, name in ((rows.gradient[k], "value"), (rows.hessian[k], "gradient")):
                change = (getattr(above, name) - getattr(below, name)) / 2e-5
                assert np.allclose(slope[..., usual], change[..., usual], 1e-5, 1e-6)

    def expected(values):
        return (values * chances).reshape(*values.shape[:-1], -1, 6).sum(axis=-2)

    own, scores = PREDICTORS[: law.n_predictors], rows.gradient[:2]
    moments = law.moments(own)
    assert law.mean(own)[0] == pytest.approx(expected(y))
    assert moments.variance == pytest.approx(expected(y**2) - expected(y) ** 2)
    if law.counts is not NB1:
        assert np.allclose(moments.information, expected(scores[:, None] * scores))
        assert np.allclose(moments.cubes, expected(scores**3))


def test_a_huge_theta_gives_the_poisson_likelihood():
    y, predictors = np.arange(6.0), PREDICTORS[:3] + [[0], [0], [35]]
    ours, poisson = (Law(c, "logit").log_likelihoods(y, predictors) for c in (NB2, POISSON))
    assert np.allclose(ours.value, poisson.value, 0, 1e-12)
    assert np.allclose(ours.gradient, poisson.gradient, 0, 1e-12)


def likelihood(is_mixed):
    rng, n = np.random.default_rng(1), 120
    x, rows = rng.normal(size=(n, 1)), np.arange(n)
    y = rng.poisson(np.exp(1 + x[:, 0] / 3 + np.sin(rows % 8))) * (rng.random(n) < 0.7)
    design = Columns(x, ("x",), ("",)).with_intercept()
    first, second = Groups("a", rows % 8), Groups("b", rows % 3)
    random = {
        COUNT: ((design.values * [0.6, 0.2], first), (np.full((n, 1), 0.3), second)),
        ZERO: ((np.full((n, 1), 0.5), first),),
    }
    designs = {COUNT: design, ZERO: design}
    return TwoParts(1.0 * y, Law(NB2, "logit"), designs, random=random if is_mixed else {})


def maximum(model):
    n = len(model.response)
    return model.maximise(model.designs[COUNT], np.ones(n), np.zeros(n))


def test_the_scores_are_the_slopes_of_the_laplace_approximation():
    loss = _Loss(likelihood(True), np.ones(120))
    point = loss.start()
    steps = 1e-5 * np.eye(len(point))
    slopes = [(loss.loss(point + x).sum() - loss.loss(point - x).sum()) / 2e-5 for x in steps]
    assert loss.derivatives(point)[0] == pytest.approx(slopes, abs=1e-5)


def parts(equations, functions):
    taken = (functions @ equations.slopes(0)) @ equations.influence().T
    return functions * equations.scores(0) - taken


@pytest.mark.parametrize("part", [COUNT, ZERO])
def test_whitened_scores_have_the_same_sums(part):
    derivatives = maximum(likelihood(True)).derivatives
    functions = np.random.default_rng(2).normal(size=(3, 120))
    sums = parts(WhitenedEquations(derivatives, part), functions).sum(axis=1)
    assert sums == pytest.approx(functions @ PartEquations(derivatives, part).scores(0), abs=1e-3)


def test_a_parts_own_columns_leave_nothing_to_test():
    model = likelihood(False)
    derivatives = maximum(model).derivatives
    own = model.designs[COUNT].values.T
    inflation = InflationEquations(derivatives, model.response == 0)
    for equations in (PartEquations(derivatives, COUNT), inflation):
        assert np.allclose(parts(equations, own), 0, atol=1e-8)
        assert np.allclose(equations.information(own, 0)[1], 0, atol=1e-8)
