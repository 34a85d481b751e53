"""The fits, sums and draws of survival models, beside literal versions of them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from pywrtest._parallel import Workers
from pywrtest.adaptive.equations._functions import function_groups
from pywrtest.adaptive.equations._information import Information, straightened
from pywrtest.adaptive.equations._scorers import _parts
from pywrtest.adaptive.statistic._search import plan_searches
from pywrtest.inputs._validation import as_model, build_problem
from pywrtest.inputs.checks._request import Request
from pywrtest.models._groups import Groups
from pywrtest.models.survival._risk_sets import RiskSets

FORMULA = "Surv(start, stop, event) ~ x + z + strata(g)"


def sample(n=120, seed=0):
    """Late entry, ties and strata at once."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    start = rng.integers(0, 3, n)
    stop = start + np.ceil(4 * rng.exponential(size=n) * np.exp(-0.5 * x)).clip(0, 9)
    event = (rng.random(n) < 0.7) & (stop < 8)
    return pd.DataFrame(
        {"x": x, "z": z, "start": start, "stop": stop, "event": event, "g": np.arange(n) % 3}
    )


def problem_of(formula, data, **options):
    request = Request("spec_test", "mean", None, None, None, None, None)
    return build_problem(as_model(formula, data, **options), request)[0]


def literal_risk_sets(start, stop, failed, strata, events):
    """Return the matrix of events by rows, with Efron's fractions."""
    matrix = np.zeros((len(events), len(stop)))
    for k, row in enumerate(events):
        same = strata == strata[row]
        tied = same & failed & (stop == stop[row])
        matrix[k] = same & (start < stop[row]) & (stop >= stop[row])
        matrix[k, tied] = 1 - tied[events[:k]].sum() / tied.sum()
    return matrix


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 30), st.sampled_from([2, 5, 1000]))
def test_cumulative_sums_equal_the_matrix_of_events_by_rows(seed, n, times):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, times, n).astype(float)
    stop, strata = start + rng.integers(1, times + 1, n), rng.integers(0, 3, n)
    failed = np.append(True, rng.random(n - 1) < 0.6)
    sets = RiskSets(start, stop, failed, strata, efron=True)
    matrix = literal_risk_sets(start, stop, failed, strata, sets.events)
    values, weights = rng.normal(size=(n, 2)), rng.uniform(1, 2, n)
    assert_allclose(sets.over_rows(values, weights), matrix * weights @ values, atol=1e-12)
    of_events = values[sets.events]
    assert_allclose(sets.over_events(of_events), matrix.T @ of_events, atol=1e-12)


@pytest.fixture(scope="module")
def cox():
    """The equations, the design, and the chance of each row at each event."""
    data = sample()
    model = problem_of(FORMULA, data).model
    columns = (data[name].to_numpy() for name in ("start", "stop", "event", "g"))
    chances = literal_risk_sets(*columns, model.equations.risk_sets.events) * np.exp(model.index)
    return model.equations, data[["x", "z"]].to_numpy(), chances / chances.sum(axis=1)[:, None]


def literal_test(cox, w, pattern):
    """Return the score of w times a pattern in time, and its variance given the estimates."""
    equations, X, chances = cox
    score, information = 0, np.zeros((3, 3))
    for k, row in enumerate(equations.risk_sets.events):
        columns = np.column_stack([w * equations.patterns[pattern][k], X])
        score += columns[row, 0] - chances[k] @ columns[:, 0]
        information += np.cov(columns.T, aweights=chances[k], bias=True)
    return score, 1 / np.linalg.inv(information)[0, 0]


@pytest.mark.parametrize("pattern", [0, 1, 2])
def test_the_sums_the_information_and_the_draws_are_those_of_the_score_test(cox, pattern):
    equations, X, _ = cox
    w = np.tanh(X[:, 0]) * X[:, 1] + X[:, 0]
    score, variance = literal_test(cox, w, pattern)
    assert_allclose(w @ equations.scores(pattern), score, atol=1e-9)
    assert_allclose(equations.information(w[None], pattern)[1], variance)
    scores, steps = equations.draw(np.random.default_rng(0), 10_000)
    drawn = scores[pattern] @ w - steps @ (w @ equations.slopes(pattern))
    drawn /= equations.small_sample_factor * np.sqrt(variance)
    assert abs(drawn.mean()) < 0.04 and abs(drawn.var() - 1) < 0.06


def test_the_parts_of_the_rows_are_nearly_their_score_residuals():
    """They differ only in that the baseline hazard has a level for each of a few periods."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=300), "z": rng.normal(size=300)})
    data["time"] = rng.exponential(size=300) * np.exp(-data.x)
    problem = problem_of("Surv(time) ~ x + z", data)
    equations, (search,) = problem.model.equations, plan_searches(problem, slice(None))
    groups = function_groups(search, Workers.from_options(1, False))[:1]
    parts = _parts(equations, groups, Groups("rows", np.arange(300)))
    time, functions = data.time.to_numpy(), groups[0].values
    chances = (time >= time[:, None]) * np.exp(problem.model.index)
    chances /= chances.sum(axis=1)[:, None]
    steps = np.eye(300) - chances  # of each row's martingale, at each event
    residuals = functions * steps.sum(axis=0) - (functions @ chances.T) @ steps
    literal = residuals - (functions @ equations.slopes(0)) @ equations.influence().T
    assert_allclose(parts.sum(axis=1), literal.sum(axis=1), atol=1e-7)
    errors = np.linalg.norm(parts - literal, axis=1) / np.linalg.norm(literal, axis=1)
    assert np.median(errors) < 0.15


def test_the_pass_over_many_rows_gives_the_same_sums():
    problem = problem_of(FORMULA, sample(400))
    equations, units = problem.model.equations, Groups("units", np.arange(400) % 50)
    workers = Workers.from_options(1, False)
    held, swept = (
        _parts(equations, function_groups(plan_searches(problem, rows)[0], workers), units)
        for rows in (slice(None), np.arange(400))
    )
    # The functions are learnt without the strata in the second, and so are mixed differently.
    assert_allclose(swept[:9], held[:9], atol=1e-9)
    (search,) = plan_searches(problem, np.arange(400))
    sums = search.dictionary.unprojected @ equations.scores(0)
    assert_allclose(swept[9 : 9 + len(sums)].sum(axis=1), sums, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "law"),
    [("weibull", stats.gumbel_l), ("lognormal", stats.norm), ("loglogistic", stats.logistic)],
)
def test_a_censored_fit_maximises_the_literal_likelihood(family, law):
    rng = np.random.default_rng(2)
    x = rng.normal(size=80)
    time = np.exp(x + law.rvs(size=80, random_state=rng))
    kind = np.arange(80) % 4  # exact, right censored, left censored, and in an interval
    low = np.choose(kind, [time, time / 2, np.nan, time / 2])
    high = np.choose(kind, [time, np.nan, 2 * time, 2 * time])
    data = pd.DataFrame({"x": x, "low": low, "high": high})
    maximum = as_model("Surv(low, high, type='interval2') ~ x", data, family)._fit.maximum

    def loss(point):
        errors = law(point[0] + point[1] * x, np.exp(point[2]))
        below = np.nan_to_num(errors.cdf(np.log(low)))
        between = np.nan_to_num(errors.cdf(np.log(high)), nan=1) - below
        return -np.log(np.where(kind == 0, errors.pdf(np.log(time)), between)).sum()

    point = np.append(maximum.params, maximum.theta)
    assert_allclose(-loss(point), maximum.log_likelihoods.sum())
    assert_allclose(optimize.approx_fprime(point, loss, 1e-7), 0, atol=1e-4)
    step = np.array([0, 0, 1e-4])
    curvature = (loss(point + step) + loss(point - step) - 2 * loss(point)) / 1e-8
    assert_allclose(maximum.equations.hessian[-1, -1], curvature, rtol=1e-4)


@pytest.mark.parametrize("family", [None, "exponential"])
def test_a_straightened_sum_is_near_the_root_of_its_likelihood_ratio(family):
    """A few rows fail far too early, which makes some score statistics far too large."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.lognormal(size=80), "z": rng.normal(size=80)})
    data["time"] = rng.exponential(size=80) * np.where((data.x > 2) & (data.z > 0), 0.1, 1)
    problem = problem_of("Surv(time) ~ x + z", data, family=family)
    model, (search,) = problem.model, plan_searches(problem, slice(None))
    values = [group.values for group in function_groups(search, Workers.from_options(1, False))]
    variances, bends = Information.of(search, model.equations, values)
    own = slice(9, len(values[0]))
    sd = np.sqrt(variances[own])
    t = values[0][own] @ model.equations.scores(0) / sd
    refits = (model._refit_with(function[None]) for function in values[0][own])
    roots = np.sign(t) * np.sqrt([model.maximum.gains(refit).sum() for refit in refits])
    errors = straightened(t, bends[own] * sd) - roots
    assert np.linalg.norm(errors) < 0.5 * np.linalg.norm(t - roots)
