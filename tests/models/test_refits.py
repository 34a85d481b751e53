"""Nonlinear and joint fits against general optimisers, and what happens when they fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pywrtest as wr
from pywrtest.inputs._options import variance_function
from pywrtest.models.least_squares._null import fit_null

N = 80
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 2, (N, 2))
W = RNG.uniform(0.5, 2, N)
Y = 3 * np.exp(X @ [0.6, -0.3]) + 0.3 * np.exp(0.5 * X[:, 0]) * RNG.normal(size=N)
DESIGN = np.column_stack([np.ones(N), X])


def broadcasting(X, b):
    return b[0] * np.exp(X @ b[1:])


def one_at_a_time(X, b):
    return b[0] * np.exp(b[1] * X[:, 0] + b[2] * X[:, 1])


def slopes(X, b):
    return np.exp(X @ b[1:])[:, None] * np.column_stack([np.ones(len(X)), b[0] * X])


def misleading(X, b):
    """Takes a matrix of parameters without complaint, and mixes its columns."""
    return np.mean(b[0]) * np.exp(X @ b[1:])


def by_scipy(y, w):
    def errors(b):
        return (broadcasting(X, b) - y) * np.sqrt(w)

    return optimize.least_squares(errors, [3, 0.6, -0.3], xtol=1e-14, ftol=1e-14, gtol=1e-14).x


@pytest.mark.parametrize("jacobian", [None, slopes])
@pytest.mark.parametrize("mean", [broadcasting, one_at_a_time, misleading])
def test_the_fit_and_its_batched_refits_match_scipy(mean, jacobian):
    model = wr.nonlinear_model(mean, X, Y, start=[1, 0, 0], jacobian=jacobian, weights=W)
    assert_allclose(model.params, by_scipy(Y, W), rtol=1e-6)
    null, errors = fit_null(model._fit, None), np.random.default_rng(1).normal(size=(8, N))
    responses = null.fitted + null.sd * errors
    expected = [(y - broadcasting(X, by_scipy(y, W))) / null.sd for y in responses]
    # A hundredth of a standard error moves no residual by more than this.
    assert_allclose(null.refit(errors).residuals, expected, atol=0.005)


def linear_mean(X, b):
    return DESIGN @ b


@np.errstate(invalid="ignore")
def quasi_likelihood(mean, log_variance, y, w, start):
    """Solve the estimating equations of the mean and of theta, as one system."""

    def equations(values):
        b, theta = values[:3], values[3:]
        fitted = mean(X, b)
        precision = w * np.exp(-log_variance(theta, fitted))
        of_mean = [mean(X, b + 1e-20j * step).imag for step in np.eye(3)]
        of_theta = [log_variance(theta + 1e-20j * step, fitted).imag for step in np.eye(2)]
        e = y - fitted
        return 1e20 * np.r_[of_mean @ (precision * e), of_theta @ (precision * e**2 - 1)]

    found = optimize.least_squares(equations, start, x_scale=np.abs(start), xtol=1e-14, gtol=None)
    assert np.abs(found.fun).max() < 1e-6
    return found.x[:3], found.x[3:]


VARIANCES = {
    "log-linear": ({"variance": X[:, 0]}, lambda t, m: t[0] + t[1] * X[:, 0]),
    "power": ({"variance": "power"}, lambda t, m: t[0] + t[1] * np.log(m)),
    "function": (
        {"variance": lambda X, t: t[0] + t[1] * X[:, 0] ** 2, "variance_start": [1, 1]},
        lambda t, m: np.log(t[0] + t[1] * X[:, 0] ** 2),
    ),
    "function of the mean": (
        {"variance": lambda X, t, fitted: t[0] * fitted ** t[1], "variance_start": [1, 0]},
        lambda t, m: np.log(t[0] * m ** t[1]),
    ),
}


def model_of(mean, weights=None):
    if mean is linear_mean:
        return wr.linear_model(X, Y, weights=weights)
    return wr.nonlinear_model(mean, X, Y, start=[1, 0, 0], weights=weights)


@pytest.mark.parametrize("mean", [linear_mean, broadcasting])
@pytest.mark.parametrize("kind", VARIANCES)
def test_joint_fits_and_refits_solve_the_estimating_equations(kind, mean):
    (options, log_variance), model = VARIANCES[kind], model_of(mean, W)
    result = wr.tcvm_test(model, **options)
    found = np.r_[result.params, result.theta]
    assert_allclose(found, np.r_[quasi_likelihood(mean, log_variance, Y, W, 1.02 * found)], 1e-5)

    variance = variance_function(options["variance"], options.get("variance_start"), model)
    null, errors = fit_null(model._fit, variance), np.random.default_rng(2).normal(size=(3, N))
    refits = null.refit(errors).residuals
    for y, residuals in zip(null.fitted + null.sd * errors, refits, strict=True):
        b, theta = quasi_likelihood(mean, log_variance, y, W, found)
        sd = np.sqrt(np.exp(log_variance(theta, mean(X, b))) / W)
        assert_allclose(residuals, (y - mean(X, b)) / sd, atol=0.02)


@pytest.mark.parametrize("mean", [linear_mean, broadcasting])
def test_a_log_linear_variance_maximises_the_normal_likelihood(mean):
    def deviance(values):
        log_variance = DESIGN @ values[3:]
        return np.sum(log_variance + (Y - mean(X, values[:3])) ** 2 * np.exp(-log_variance))

    model = model_of(mean)
    best = optimize.minimize(deviance, np.r_[model.params, 0, 0, 0], jac="3-point", tol=1e-8).x
    result = wr.tcvm_test(model, variance=X)
    assert_allclose(np.r_[result.params, result.theta], best, atol=1e-5)
    assert result.theta_names == ("Intercept", "x1", "x2")


@pytest.mark.parametrize(
    ("positive", "start"), [(np.square, [0.8, 0.5]), (np.exp, [0, -1])], ids=["square", "exp"]
)
def test_a_coefficient_that_falls_to_zero_is_a_fit(positive, start):
    x, rng = X[:, 0], np.random.default_rng(3)
    model = wr.linear_model(x, x + rng.normal(size=N) / (1 + x**2))  # the variance falls with x^2
    options = {"variance": lambda X, t: positive(t) @ X.T ** [[0], [2]], "variance_start": start}
    result = wr.cvm_test(model, **options, n_boot=199, rng=0)
    assert_allclose(positive(result.theta), [model.residuals.var(), 0], atol=1e-6)
    assert result.n_failed == 0
    variance = variance_function(*options.values(), model)
    null, errors = fit_null(model._fit, variance), rng.normal(size=(1, N)) * (1 + x**2)
    y = null.fitted + null.sd * errors[0]  # a refit can leave the edge
    again = fit_null(wr.linear_model(x, y)._fit, variance)
    assert_allclose(null.refit(errors).residuals[0], again.residuals, atol=0.02)


def fenced_model(standard_errors):
    """A line whose slope may not pass its estimate by more than this."""
    x, y = X[:, 0] - X[:, 0].mean(), Y - Y.mean()
    line = wr.linear_model(x, y, intercept=False)
    fence = line.params[0] + standard_errors * line.residuals.std() / np.linalg.norm(x)
    return wr.nonlinear_model(lambda x, b: x * np.where(b < fence, b, np.nan), x, y, start=[0])


@pytest.mark.parametrize("test", [wr.cvm_test, wr.dcov_test])
def test_failed_refits_are_counted_reported_and_left_out(test):
    result = test(fenced_model(1.8), n_boot=499, rng=0)
    assert 5 <= result.n_failed <= 35  # P(Z > 1.8) = 0.036, so 18 +- 3 standard deviations
    assert len(result.null_distribution) == result.n_boot - result.n_failed == 499 - result.n_failed
    larger = np.sum(result.null_distribution >= result.statistic)
    assert result.pvalue == (1 + larger) / (500 - result.n_failed)
    assert f"{result.n_failed} failed" in " ".join(str(result).split())


def test_too_many_failed_refits_are_an_error():
    with pytest.raises(ValueError, match="Too many bootstrap refits failed"):
        wr.cvm_test(fenced_model(0.3), n_boot=99, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": lambda X, t: t[0] * (X[:, 0] - 1), "variance_start": 1}, "not positive"),
        ({"variance": np.column_stack([X[:, 0], 2 * X[:, 0]])}, "not identified: 'x2'"),
        ({"variance": np.ones(N)}, "not identified"),
        ({"variance": lambda X, t: t[0] * t[1], "variance_start": [1, 1]}, "not identified"),
        ({"variance": lambda X, t: t[0]}, "needs starting values"),
        ({"variance": "power", "variance_start": [1]}, "`variance_start` is for"),
        ({"variance": "exponential"}, "`variance` must be"),
        ({"variance": "~ x1 - 1"}, "needs its intercept"),
        ({"variance": "x2 ~ x1"}, "one-sided"),
    ],
)
@pytest.mark.parametrize("target", ["mean", "variance"])
def test_a_bad_variance_function_says_what_is_wrong(target, options, message):
    with pytest.raises(ValueError, match=message):
        wr.tcvm_test(wr.linear_model(X, Y), target=target, **options)


def test_a_variance_that_heads_for_zero_does_not_converge():
    group = np.arange(N) < 3
    model = wr.linear_model(group, np.where(group, 1, Y))
    with pytest.raises(ValueError, match="did not converge"):
        wr.tcvm_test(model, variance=group, covariates=X)


def test_a_power_of_a_mean_that_crosses_zero_is_not_positive():
    with pytest.raises(ValueError, match="not positive"):
        wr.tcvm_test(wr.linear_model(X, Y - Y.mean()), variance="power")


def test_a_power_of_a_constant_mean_is_not_identified():
    with pytest.raises(ValueError, match="not identified"):
        wr.tcvm_test("y ~ 1", {"y": Y}, variance="power", covariates=X)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"start": [1, 1e4, 0]}, ValueError, "not finite at `start`"),
        ({"start": [1, np.nan, 0]}, ValueError, "`start` has missing"),
        ({"start": []}, ValueError, "`start` is empty"),
        ({"mean": "a * x"}, TypeError, "must be functions"),
        ({"mean": lambda X, b: None}, TypeError, "returned None"),
        ({"mean": lambda X, b: b[0] * X}, TypeError, r"shape \(80,\)"),
        ({"jacobian": lambda X, b: slopes(X, b) * [1, 1, 2]}, ValueError, "Column 2 of `jacobian`"),
        ({"jacobian": lambda X, b: slopes(X, b).T}, TypeError, r"shape \(80, 3\)"),
        ({"mean": lambda X, b: -np.exp(b[0] * X[:, 0]), "start": [1]}, ValueError, "not converge"),
        ({"X": X[:2], "y": Y[:2]}, ValueError, "Too few rows"),
    ],
)
def test_a_bad_nonlinear_model_says_what_is_wrong(changes, error, message):
    with pytest.raises(error, match=message):
        wr.nonlinear_model(**{"mean": broadcasting, "X": X, "y": Y, "start": [1, 0, 0], **changes})


def test_a_redundant_parameter_is_reported_and_changes_nothing():
    def mean(X, b):
        return b[0] * np.exp(X @ b[1:3] + b[3])

    model = wr.nonlinear_model(mean, X, Y, start={"a": 1, "b": 0, "c": 0, "d": 0})
    assert (model.aliased, model.rank) == (("d",), 3)
    expected = wr.tcvm_test(model_of(broadcasting)).statistic
    assert wr.tcvm_test(model).statistic == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("test", [wr.cvm_test, wr.zheng_test])
def test_a_linear_mean_written_as_a_function_gives_the_same_test(test):
    as_function = wr.nonlinear_model(linear_mean, X, Y, start=[0, 0, 0])
    first, second = (test(m, n_boot=39, rng=0) for m in (as_function, model_of(linear_mean)))
    assert_allclose(first.null_distribution, second.null_distribution, rtol=1e-4, atol=1e-5)
