"""A quick fit of a small mixed model by Laplace's approximation, variance parameters included.

R's fitters take too long for thousands of samples. This one shares no code with the package, and
`python validation/mixed.py glmer` compares it with lme4. The links are the canonical ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

Array = np.ndarray
Term = tuple[Array, Array]  # the columns of Z for one level, and each row's level


class Estimates(NamedTuple):
    """`roots` are those of each term's covariance, relative to the dispersion."""

    params: Array
    roots: list[Array]


def _moments(family: str, index: Array) -> tuple[Array, ...]:
    """Return the cumulant function, the mean, the variance, and the slope of its logarithm."""
    if family == "gaussian":
        return index**2 / 2, index, np.ones(len(index)), np.zeros(len(index))
    if family == "poisson":
        mean = np.exp(np.minimum(index, 30))
        return mean, mean, mean, np.ones(len(index))
    mean = special.expit(index)
    return np.logaddexp(0, index), mean, mean * (1 - mean), 1 - 2 * mean


class _Laplace:
    """Minus the log likelihood, and its gradient. Each row of B = Z L has few entries."""

    def __init__(
        self, family: str, y: Array, weights: Array, offset: Array, X: Array, terms: list[Term]
    ) -> None:
        self.family, self.y, self.weights, self.offset, self.X = family, y, weights, offset, X
        self.Z = np.hstack([z for z, _ in terms])
        places, self.q, self.blocks = [], 0, []
        for z, levels in terms:
            k = z.shape[1]
            self.blocks.append(slice(len(places), len(places) + k))
            places += [self.q + levels * k + j for j in range(k)]
            self.q += k * (levels.max() + 1)
        self.places = np.column_stack(places)
        self.pairs = self.places[:, :, None] * self.q + self.places[:, None, :]
        self.is_free = np.zeros((len(places),) * 2, bool)
        for block in self.blocks:
            self.is_free[block, block] = np.tri(block.stop - block.start, dtype=bool)
        self.modes = np.zeros(self.q)

    def root(self, point: Array) -> Array:
        root = np.zeros(self.is_free.shape)
        root[self.is_free] = point[self.X.shape[1] :]
        return root

    def _collect(self, B: Array, values: Array) -> Array:
        return np.bincount(self.places.ravel(), (B * values[:, None]).ravel(), self.q)

    def _solver(self, B: Array, information: Array) -> tuple[float, Callable, Callable]:
        """Return the log determinant of I + B'WB, and functions to solve by it and invert it."""
        if B.shape[1] == 1:
            d = 1 + self._collect(B * B, information)
            return np.log(d).sum(), lambda x: x / d, lambda: 1 / d[self.places][:, :, None]
        entries = (B[:, :, None] * B[:, None, :] * information[:, None, None]).ravel()
        matrix = np.bincount(self.pairs.ravel(), entries, self.q**2).reshape(self.q, -1)
        factor = lapack.dpotrf(matrix + np.eye(self.q))[0]

        def inverse() -> Array:
            upper = lapack.dpotri(factor)[0]
            return (upper + np.triu(upper, 1).T).ravel()[self.pairs]

        return 2 * np.log(factor.diagonal()).sum(), lambda x: lapack.dpotrs(factor, x)[0], inverse

    def __call__(self, point: Array) -> tuple[float, Array]:
        y, weights, places, u = self.y, self.weights, self.places, self.modes
        fixed, B = self.X @ point[: self.X.shape[1]] + self.offset, self.Z @ self.root(point)
        for _ in range(100):
            index = fixed + np.einsum("ik,ik->i", B, u[places])
            cumulant, mean, variance, slope = _moments(self.family, index)
            scores, information = weights * (y - mean), weights * variance
            log_determinant, solve, inverse = self._solver(B, information)
            step = solve(self._collect(B, scores) - u)
            if np.abs(step).max() < 1e-6:
                break
            longest = np.abs(np.einsum("ik,ik->i", B, step[places])).max()
            u = u + step / (1 if self.family == "gaussian" else max(longest, 1))
        self.modes = u
        loss, dispersion = weights @ (cumulant - y * index) + u @ u / 2, 1.0
        if self.family == "gaussian":
            dispersion = (weights @ (y - mean) ** 2 + u @ u) / len(y)
            loss = len(y) * np.log(dispersion) / 2
        dual = np.einsum("ijk,ik->ij", inverse(), B) * information[:, None]
        shift = np.einsum("ik,ik->i", dual, B) * slope / 2
        v = solve(self._collect(B, shift))[places]
        adjusted = scores / dispersion - shift + information * np.einsum("ik,ik->i", B, v)
        of_root = self.Z.T @ (adjusted[:, None] * u[places] - scores[:, None] * v - dual)
        return loss + log_determinant / 2, -np.append(adjusted @ self.X, of_root[self.is_free])


def fit_mixed(
    family: str, y: Array, weights: Array, offset: Array, X: Array, terms: list[Term]
) -> Estimates:
    """`y` is a proportion if `weights` are numbers of trials. `X` starts with the intercept."""
    basis, triangle = np.linalg.qr(X)
    laplace = _Laplace(family, y, weights, offset, basis * np.sqrt(len(y)), terms)
    average = np.average(y, weights=weights)
    level = {"gaussian": float, "poisson": np.log, "binomial": special.logit}[family](average)
    start = (level - np.mean(offset)) * basis.sum(axis=0) / np.sqrt(len(y))
    start = np.append(start, 0.6 * np.eye(len(laplace.is_free))[laplace.is_free])
    found = optimize.minimize(laplace, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-8})
    params = np.linalg.solve(triangle, found.x[: X.shape[1]] * np.sqrt(len(y)))
    return Estimates(params, [laplace.root(found.x)[block, block] for block in laplace.blocks])
