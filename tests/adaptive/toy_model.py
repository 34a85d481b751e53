"""A kind of model that the package has never heard of: proportional odds, for graded responses."""

import numpy as np
from scipy.special import expit, logit

from pywrtest.models._newton import Objective, minimise
from pywrtest.models.interface._score_model import ScoreModel


class ProportionalOdds(Objective):
    """P(grade <= k) = expit(threshold k - X @ beta). A point holds the thresholds, then beta."""

    def __init__(self, X, grades):
        self.X, self.grades, self.cuts = X, grades, grades.max()

    def probabilities(self, point):
        """Return those of each grade in each row, and their derivatives in every parameter."""
        below = expit(point[: self.cuts] - (self.X @ point[self.cuts :])[:, None])
        steps = np.diff(np.eye(self.cuts), axis=0, prepend=0, append=0)
        by_cut = steps * (below * (1 - below))[:, None, :]
        by_beta = -by_cut.sum(axis=2, keepdims=True) * self.X[:, None, :]
        return np.diff(below, prepend=0, append=1), np.concatenate([by_cut, by_beta], axis=2)

    def loss(self, point):
        return -np.log(self.probabilities(point)[0][np.arange(len(self.X)), self.grades])

    def derivatives(self, point):
        chances, slopes = self.probabilities(point)
        scores = slopes / chances[..., None]
        gradient = -scores[np.arange(len(self.X)), self.grades].sum(axis=0)
        return gradient, np.einsum("ikp,ikq->pq", scores, slopes)


class Ordinal(ScoreModel):
    """Its draws are new grades from the fitted probabilities."""

    bootstrap_name = "draws from the fitted probabilities"

    def __init__(self, X, grades):
        likelihood = ProportionalOdds(X, grades)
        shares = np.bincount(grades).cumsum()[:-1] / len(grades)
        self.params = minimise(likelihood, np.append(logit(shares), np.zeros(X.shape[1])))
        chances, slopes = likelihood.probabilities(self.params)
        by_grade = -slopes[..., : len(shares)].sum(axis=2) / chances  # the score of the index
        sd = np.sum(chances * by_grade**2, axis=1) ** -0.5
        self.by_grade, self.below = by_grade * sd[:, None], chances.cumsum(axis=1)[:, :-1]
        basis = np.linalg.qr(np.column_stack([np.ones(len(X)), X]) / sd[:, None])[0]
        scores = self.by_grade[np.arange(len(X)), grades]
        super().__init__(scores, X @ self.params[len(shares) :], sd, basis)

    def draw_errors(self, generator, size):
        grades = np.sum(generator.random((size, self.n, 1)) > self.below, axis=2)
        return self.by_grade[np.arange(self.n), grades]
