"""Slow twins of the fast routines, written as the equations read. Nothing here uses pywrtest.

Equation numbers are those of Tan, Guo and Zhu (arXiv:2201.12537).
"""

import itertools

import numpy as np
from scipy import linalg, stats


def at_most(values, t):
    """1(value <= t), where values that differ by rounding alone are equal."""
    return values <= t + 1e-11 * np.std(values)


def least_squares_residuals(design, y):
    return y - design @ np.linalg.lstsq(design, y, rcond=None)[0]


def whiten(X):
    centred = X - X.mean(axis=0)
    return centred @ np.linalg.inv(linalg.sqrtm(centred.T @ centred / len(X)))


def slicing_matrix(Z, y):
    means = [Z.T @ at_most(y, threshold) / len(y) for threshold in y]
    return sum(np.outer(m, m) for m in means) / len(y)


def ridge_dimension(eigenvalues, n):
    values, c = sorted(eigenvalues, reverse=True), np.log(n) / n
    ratios = {j: (values[j] ** 2 + c) / (values[j - 1] ** 2 + c) for j in range(1, len(values))}
    return min(ratios, key=ratios.get, default=1)


def indices(X, y, dimension=None):
    Z = whiten(X)
    values, vectors = np.linalg.eigh(slicing_matrix(Z, y))
    return Z @ vectors[:, ::-1][:, : dimension or ridge_dimension(values, len(y))]


def powers(t, first=2):
    return np.column_stack([t**k for k in range(first, 5)])


def basis(jacobian, functions):
    """w_{p+1}, ..., w_{p+l}: Gram-Schmidt in L2(F_n), after the columns of the Jacobian."""
    done, added = [], []
    for j, column in enumerate([*jacobian.T, *functions.T]):
        rest = column.copy()
        for w in done * 2:
            rest -= np.mean(rest * w) * w
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(column):
            done.append(rest / np.sqrt(np.mean(rest**2)))
            added += [done[-1]] * (j >= jacobian.shape[1])
    return added


def weight(jacobian, functions, marks, fitted=0):
    """Equations (6.4) and (6.5)."""
    n = len(marks)
    mean = fitted + sum(np.mean(marks * w) * w for w in basis(jacobian, functions))
    sigma = jacobian.T @ jacobian / n
    return jacobian @ np.linalg.solve(sigma, jacobian.T @ mean / n) - mean


def process(residuals, g, t):
    """Equation (2.2)."""
    return np.sum((g - g.mean()) * at_most(residuals, t)) / np.sqrt(len(g))


def cvm(residuals, g):
    return np.mean([process(residuals, g, t) ** 2 for t in residuals]) / np.var(g)


def cvm_of_linear_fit(design, y, functions, w=1):
    """CvM with its weight in `functions`; a weighted fit is a plain fit of rescaled rows."""
    root = np.sqrt(w) * np.ones(len(y))
    design, y, functions = design * root[:, None], y * root, functions * root[:, None]
    e = least_squares_residuals(design, y)
    return cvm(e, weight(design, functions, e, y - e))


def density(points, h, t, derivative=0):
    u = (t - points) / h
    return np.mean(stats.norm.pdf(u) * (-u / h) ** derivative) / h


def score(points, h):
    floor = len(points) ** -2.0
    return np.array([density(points, h, t, 1) / max(density(points, h, t), floor) for t in points])


def cross_validation_loss(points, h):
    squared = stats.norm.pdf(points[:, None] - points, scale=h * np.sqrt(2)).mean()
    left_out = [density(np.delete(points, i), h, t) for i, t in enumerate(points)]
    return squared - 2 * np.mean(left_out)


def truncated_scores(points, phi, count, truncated=True):
    margin = np.sqrt(np.log(len(points))) if truncated else np.inf
    low, high = np.quantile(points, 0.01) - margin, np.quantile(points, 0.99) + margin
    rows = [[1, f, 1 + t * f][:count] for t, f in zip(points, phi, strict=True)]
    return np.array(rows) * ((low <= points) & (points <= high))[:, None]


def cut_back(marks, bases, priors, df):
    """The projection on the basis with the most evidence, and the factor that shortens it."""
    fitted = [marks - least_squares_residuals(functions, marks) for functions in bases]
    shares, priors = [g @ g / (marks @ marks) for g in fitted], np.divide(priors, sum(priors))
    sizes = [np.linalg.matrix_rank(functions, 1e-7) for functions in bases]
    tails = [stats.beta.sf(s, k / 2, (df - k) / 2) for s, k in zip(shares, sizes, strict=True)]
    best = np.argmin(tails / priors)
    pvalue = 1 - np.prod(1 - np.minimum(min(tails / priors) * priors, 1))
    return fitted[best], min(np.sqrt(stats.beta.isf(pvalue, 0.5, (df - 1) / 2) / shares[best]), 1)


def variance_bases(X, y, nuisance):
    """The index of the mean with its square, the covariates, and their squares."""

    def outside(functions, span):
        columns = least_squares_residuals(span, whiten(functions) / np.sqrt(len(y)))
        directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return directions[:, sizes**2 > 0.1]

    design, Z = np.column_stack([np.ones(len(y)), X]), stats.zscore(X)
    fitted = y - least_squares_residuals(design, y)
    centred, alone = X - X.mean(axis=0), []
    for i, row in enumerate(centred):
        others = np.arange(len(y)) != i
        alone.append(row @ np.linalg.lstsq(centred[others], (y - y.mean())[others], rcond=None)[0])
    index = [stats.zscore(alone).clip(-2.25, 2.25), np.minimum(stats.zscore(fitted) ** 2, 4)]
    index = least_squares_residuals(nuisance, stats.zscore(np.column_stack(index)))
    for _ in range(2):
        Z = stats.zscore(Z.clip(-2.25, 2.25))
    lines = outside(Z, nuisance)
    squares = outside(np.minimum(Z**2, 4), np.column_stack([nuisance, lines]))
    return [index[:, index.var(axis=0) > 0.1], lines, squares]


def folded_cvm(residuals, g):
    """The integral over t^2 of the squared process of |eta|, over its null mean."""
    sizes = np.sort(np.abs(residuals))
    steps, levels = np.diff(sizes**2), np.array([at_most(sizes, t).mean() for t in sizes[:-1]])
    squares = np.array([process(np.abs(residuals), g, t) ** 2 for t in sizes[:-1]])
    return squares @ steps / (np.var(g) * (levels * (1 - levels)) @ steps)


def transformed_process(residuals, g, scores):
    """Equation (3.4) at each residual."""
    n, jumps = len(g), (g - g.mean()) / np.sqrt(len(g))
    integrand = np.empty(n)
    for i, z in enumerate(residuals):
        tail = at_most(-residuals, -z)
        gamma = scores[tail].T @ scores[tail] / n
        integrand[i] = scores[i] @ np.linalg.pinv(gamma, 1e-13) @ (scores[tail].T @ jumps[tail])
    return np.array(
        [process(residuals, g, t) - integrand[at_most(residuals, t)].sum() / n for t in residuals]
    )


def tcvm(residuals, g, scores, t0):
    below = at_most(residuals, t0)
    squares = transformed_process(residuals, g, scores)[below] ** 2
    return squares.sum() / len(g) / (np.var(g) * below.mean() ** 2)


def zheng(X, e, h=None, kernel=lambda u: np.exp(-(u**2) / 2)):
    (n, d), X = X.shape, X / X.std(axis=0, ddof=1)
    h = h or 1.06 * n ** (-1 / (4 + d))
    top = bottom = 0
    for i, j in itertools.permutations(range(n), 2):
        term = np.prod(kernel((X[i] - X[j]) / h)) * e[i] * e[j]
        top, bottom = top + term, bottom + 2 * term**2
    return top / np.sqrt(bottom)


def _angle_term(a, b, centre):
    equal = [np.array_equal(*pair) for pair in ((a, b), (a, centre), (b, centre))]
    if any(equal):
        return 2 * np.pi if all(equal) else np.pi
    u, v = ((point - centre) / np.linalg.norm(point - centre) for point in (a, b))
    return np.pi - 2 * np.arctan2(np.linalg.norm(u - v), np.linalg.norm(u + v))


def pcvm(X, e):
    n, X = len(e), X / X.std(axis=0, ddof=1)
    triples = itertools.product(range(n), repeat=3)
    total = sum(e[i] * e[j] * _angle_term(X[i], X[j], X[r]) for i, j, r in triples)
    return total / (2 * np.pi * n**2)


def _u_centred(points):
    n, a = len(points), np.linalg.norm(points[:, None] - points, axis=-1)
    centred = np.zeros((n, n))
    for i, j in itertools.permutations(range(n), 2):
        margins = (a[i].sum() + a[:, j].sum()) / (n - 2)
        centred[i, j] = a[i, j] - margins + a.sum() / ((n - 1) * (n - 2))
    return centred


def dcov(X, e):
    n, X = len(e), X / X.std(axis=0, ddof=1)
    return n * np.sum(_u_centred(X) * _u_centred(e[:, None])) / (n * (n - 3))
