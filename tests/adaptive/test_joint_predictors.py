"""Linear predictors that share a formula, in a toy multinomial model."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import softmax

from pywrtest.adaptive._run import run_test
from pywrtest.models._columns import Columns
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.interface._equations import Equations, Predictors
from pywrtest.models.interface._joint_scores import JointScores
from pywrtest.models.interface._likelihood import Likelihood, Maximum
from pywrtest.models.interface._problem import FitSummary, Problem
from pywrtest.resampling._bootstrap import Bootstrap

K = 3


class Logits(Equations):
    def __init__(self, X, y, point):
        self.X, self.outcomes = X, np.eye(K)[y].T
        self.p = softmax(np.vstack([np.zeros(len(y)), point.reshape(K - 1, -1) @ X.T]), axis=0)
        self.predictors = Predictors(self.p, K - 1)
        self.hessian = np.vstack([X.T @ self.slopes(k) for k in range(1, K)])
        self.contributions = np.hstack([X * self.scores(k)[:, None] for k in range(1, K)])

    def scores(self, pattern):
        return self.outcomes[pattern] - self.p[pattern]

    def slopes(self, pattern):
        falls = [self.p[pattern] * ((pattern == k) - self.p[k]) for k in range(1, K)]
        return np.hstack([self.X * one[:, None] for one in falls])

    def information(self, functions, pattern):
        known = functions**2 @ (self.p * (1 - self.p))[pattern]
        slopes = functions @ self.slopes(pattern)
        return known, known - np.sum(slopes.T * np.linalg.solve(self.hessian, slopes.T), axis=0)

    def information_slopes(self):
        return self.p * (1 - self.p) * (1 - 2 * self.p)

    def leverage(self):
        return np.sum(self.contributions * self.influence(), axis=1)

    def influence(self):
        return self.contributions @ np.linalg.inv(self.hessian)


@dataclass
class Loss(Objective):
    X: np.ndarray
    y: np.ndarray

    def loss(self, point):
        return -np.log(Logits(self.X, self.y, point).p[self.y, np.arange(len(self.y))])

    def derivatives(self, point):
        logits = Logits(self.X, self.y, point)
        return -logits.contributions.sum(axis=0), logits.hessian


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted(Maximum):
    logits: Logits

    @property
    def index(self):
        return self.logits.p.max(axis=0)

    def score_model(self, covariates):
        X, ones, scores = self.design.values, self.weights, self.residuals
        basis = np.linalg.qr(X)[0]
        return JointScores(self, self.logits, X, ones, scores - basis @ (scores @ basis), basis)

    def distance(self, index):
        return 0.0


@dataclass
class Multinomial(Likelihood):
    response: np.ndarray
    effect_scale = ""

    def take(self, rows):
        return Multinomial(self.response[rows])

    def maximise(self, design, weights, offset):
        factors = np.linalg.svd(design.values, full_matrices=False)
        X = factors[0][:, factors[1] > 1e-9 * factors[1][0]]
        loss = Loss(X, self.response)
        point = minimise(loss, np.zeros((K - 1) * X.shape[1]))
        logits = Logits(X, self.response, point)
        return Fitted(
            likelihood=self,
            design=design,
            weights=weights,
            offset=offset,
            params=point,
            kept=np.arange(X.shape[1]),
            log_likelihoods=-loss.loss(point),
            residuals=np.sum((logits.outcomes - logits.p) * logits.p, axis=0),
            logits=logits,
        )


def run(X, y):
    covariates = Columns(X, ("a", "b", "c"), ("",) * 3)
    maximum = Multinomial(y).maximise(covariates.with_intercept(), np.ones(len(y)), 0 * y)
    problem = Problem(maximum.score_model(covariates), covariates, FitSummary("", np.zeros(0), ()))
    return run_test(problem, Bootstrap.from_options(99, 0, 1, False, problem.model.threading))


def sample(n, square):
    generator = np.random.default_rng(n)
    X = generator.normal(size=(n, 3))
    utilities = np.array([0 * X[:, 0], X[:, 0], X[:, 2] + square * (X[:, 1] ** 2 - 1)])
    return X, np.argmax(utilities + generator.gumbel(size=(K, n)), axis=0)


@pytest.mark.parametrize("n", [400, 11_000])
def test_a_square_in_one_predictor_is_found_whichever_is_the_reference(n):
    X, y = sample(n, 0.8)
    (first, change), (second, _) = run(X, y), run(X, (y + 1) % K)
    assert first.pvalue == 0.01 and first.components.component[0] == "curvature in b"
    assert change.terms[0][0].variable == "b" and change.complexity >= K - 1
    # Blocks of rows are cut in the order of the response, and so differ a little.
    assert second.statistic == pytest.approx(first.statistic, rel=1e-6 if n < 3000 else 0.3)


def test_a_true_model_passes():
    assert run(*sample(400, 0))[0].pvalue > 0.05
