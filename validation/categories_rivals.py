"""The tests that users of ordinal and multinomial models run today. Each returns its p-value."""

import numpy as np
from scipy import special, stats

from pywrtest.models._columns import Columns
from pywrtest.models.categories._multinomial import MultinomialMaximum
from pywrtest.models.categories._ordinal import Ordinal, OrdinalMaximum


def _likelihood_ratio(fit: OrdinalMaximum | MultinomialMaximum, added: np.ndarray) -> float:
    """Test some further columns."""
    labels = ("",) * added.shape[1]
    design = fit.design.beside(Columns(added, labels, labels))
    larger = fit.likelihood.maximise(design, fit.weights, fit.offset)
    df = len(larger.equations.hessian) - len(fit.equations.hessian)
    return float(stats.chi2.sf(fit.gains(larger).sum(), df)) if df else 1.0


def lipsitz(fit: OrdinalMaximum, groups: int = 10) -> float:
    """Add a dummy for each tenth of the rows, ranked by their expected category."""
    n = len(fit.index)
    ranks = fit.index.argsort(kind="stable").argsort()
    numbers = np.ceil(ranks * groups / (n - 1) - 1e-9).clip(1)
    return _likelihood_ratio(fit, 1.0 * (numbers[:, None] == np.arange(2, groups + 1)))


def brant(fit: OrdinalMaximum) -> float:
    """Fit a logistic regression at each threshold, and compare their slopes by a Wald test."""
    own, X = fit.likelihood, fit.design.with_intercept().values
    count, width = len(own.levels) - 1, X.shape[1]
    slopes, above, moves = [], [], []
    for t in range(count):
        binary = Ordinal((own.codes > t).astype(np.intp), ("below", "above"))
        one = binary.maximise(fit.design, fit.weights, fit.offset)
        p = special.expit(one.index - one.theta[0])
        slopes.append(one.params)
        above.append(p)
        moves.append(np.linalg.solve((X.T * p * (1 - p)) @ X, X.T)[1:])
    covariance = np.block(
        [
            [
                (moves[s] * above[max(s, t)] * (1 - above[min(s, t)])) @ moves[t].T
                for t in range(count)
            ]
            for s in range(count)
        ]
    )
    contrasts = np.kron(np.diff(np.eye(count), axis=0), np.eye(width - 1))
    gaps = contrasts @ np.concatenate(slopes)
    statistic = gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T, gaps)
    return float(stats.chi2.sf(statistic, len(gaps)))


def link_test(fit: MultinomialMaximum) -> float:
    """Add the square of each fitted linear predictor."""
    return _likelihood_ratio(fit, (fit.design.values @ fit.coefficients[1:].T) ** 2)
