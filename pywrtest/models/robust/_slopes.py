"""How fast each row's expected score falls as its fit rises; for a quantile, the density there.

A refit takes from a test function its regression on the model's columns, weighted by these slopes.
If they were taken to be equal where they are not, the variance of a sum would be understated. An
estimate that is merely noisy overstates it a little, so a rough and smooth one serves.
"""

import numpy as np
from scipy import special

from pywrtest._linalg import extend, factorize
from pywrtest._ordering import standardise
from pywrtest._types import Array

_MAX_LOG_RATIO = 3.0  # between a row's smoothed value and the usual one


def smooth_features(variables: Array) -> Array:
    """Return, as rows, the normal scores of the columns of `variables`, and a bowl in each."""
    features = []
    for column in variables.T:
        rounded = standardise(column).round(9)
        codes, counts = np.unique(rounded, return_inverse=True, return_counts=True)[1:]
        ranks = (counts.cumsum() - counts / 2) / len(column)
        scores = standardise(special.ndtri(ranks)[codes]).clip(-3, 3)
        features += [scores, np.log1p(scores**2)][: len(counts) - 1]
    return np.reshape(features, (-1, len(variables)))


def linear_spread_feature(sizes: Array, weights: Array, columns: Array) -> Array:
    """Return the standardised logarithm of a linear fit of the residuals' `sizes`.

    If several quantiles are linear, so is the spread. It may then come near zero in the rows of
    highest leverage, where its logarithm falls faster than the smooth features can follow.
    """
    # The columns of a nonlinear fit hold the constant only as exactly as its derivatives are known.
    basis = extend(factorize(columns).q, np.ones(len(sizes)))
    sizes, fitted = sizes / np.average(sizes, weights=weights), np.ones(len(sizes))
    for _ in range(3):  # Each fit gives the weights of the next.
        weighted = basis.T * (weights / fitted.clip(0.3) ** 2)
        # A column may rest on rows without weight, and their spread is then the usual one.
        fitted = 1 + basis @ np.linalg.lstsq(weighted @ basis, weighted @ (sizes - 1), 1e-10)[0]
    logs = np.log(fitted.clip(0.1))
    return np.asarray((logs - logs.mean()) / max(logs.std(), 1e-3))


def smoothed_ratios(logs: Array, weights: Array, features: Array, prior_sd: float) -> Array:
    """Return the exponential of a ridge regression of `logs`, less their mean, on the `features`.

    Each coefficient has a normal prior with the standard deviation `prior_sd`.
    """
    weights = weights / weights.mean()
    logs = logs - np.mean(weights * logs)
    centres = features @ weights / len(weights)
    weighted = features * weights
    gram = weighted @ features.T - len(weights) * np.outer(centres, centres)
    gram += (np.mean((weights * logs) ** 2) / prior_sd**2 + 1e-6) * np.eye(len(gram))
    coefficients = np.linalg.solve(gram, weighted @ logs)
    fitted = coefficients @ features - coefficients @ centres
    return np.exp(fitted.clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO))


def corrected_slopes(guess: Array, observed: Array, weights: Array, features: Array) -> Array:
    """Multiply a `guess` by a smooth function, so that it follows the rows' `observed` slopes.

    This is the first step of a Poisson regression, with the logarithm of the guess as its offset.
    """
    # In a very poor fit the observed slopes could add up to nothing.
    guess = guess * max(float((weights @ observed) / (weights @ guess)), 0.05)
    return guess * smoothed_ratios(observed / guess, weights * guess, features, prior_sd=0.1)
