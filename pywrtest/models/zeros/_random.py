"""Random effects in either part, which are integrated out by Laplace's approximation.

They are penalised columns B, whose covariance is given. A row's score is then the derivative of the
approximate marginal likelihood in its predictor. The scores of a group are correlated, so they are
either summed within clusters, or written in terms of whitened scores.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pywrtest._types import Array
from pywrtest.models._groups import GroupedColumns
from pywrtest.models._newton import Objective, minimise
from pywrtest.models.zeros._equations import Derivatives, PartEquations
from pywrtest.models.zeros._jets import Jet
from pywrtest.models.zeros._laws import Law

_MAX_LINKED = 2000  # effects that are tied together by their rows, and so inverted together
_MAX_ENTRIES = 2 * 10**7  # rows times effects that may be whitened
_STEP = 1e-4  # in a predictor, for the third derivatives


class RandomEffects:
    """The columns B, from the `terms` of each predictor. A row has the same few entries in each.

    Attributes
    ----------
    values, places : ndarray of shape (n, m)
        Those entries, and the numbers of their effects. Linked effects are numbered together.
    owners : ndarray of shape (m,)
        The predictor to which each entry belongs.
    """

    def __init__(self, terms: Mapping[int, Sequence[GroupedColumns]]) -> None:
        listed = [(k, x, g) for k, own in terms.items() for columns, g in own for x in columns.T]
        self.owners = np.array([k for k, _, _ in listed])
        self.values = np.column_stack([x for _, x, _ in listed])
        starts = np.cumsum([0, *(groups.count for _, _, groups in listed)])
        places = np.column_stack([groups.codes for _, _, groups in listed]) + starts[:-1]
        self.count = count = int(starts[-1])
        links = (np.ones(places.size), (places[:, 0].repeat(len(listed)), places.ravel()))
        sets = connected_components(sparse.csr_matrix(links, (count, count)), directed=False)[1]
        sizes = np.bincount(sets)[sets]
        if sizes.max() > _MAX_LINKED:
            raise ValueError(
                f"This model has {sizes.max():,} random effects that are crossed or nested, and "
                f"with a zero part the limit is {_MAX_LINKED:,}. Test it with fewer of them."
            )
        order = np.lexsort((sets, sizes))
        self.places, self.sets, sizes = order.argsort()[places], sets[order], sizes[order]
        # A matrix of the effects has a square block for each set, and is stored row by row.
        self._ends = np.append(0, sizes.cumsum())
        firsts = np.maximum.accumulate(np.arange(count) * (np.diff(self.sets, prepend=-1) != 0))
        origins = self._ends[:-1] - firsts
        self._indices = np.arange(self._ends[-1]) - origins.repeat(sizes)
        self._cells = origins[self.places][:, :, None] + self.places[:, None]
        self._diagonal = origins + np.arange(count)
        self._sizes, from_effect = np.unique(sizes, return_index=True)
        self._cuts = self._ends[from_effect[1:]]

    def shifts(self, effects: Array, k: int) -> Array:
        """Return what some values of the effects add to each of k predictors."""
        return (self.owners == np.arange(k)[:, None]) @ (self.values * effects[self.places]).T

    def sums(self, by_predictor: Array) -> Array:
        """Multiply by B'."""
        products = self.values * by_predictor[self.owners].T
        return np.bincount(self.places.ravel(), products.ravel(), self.count)

    def scaled(self, by_predictor: Array) -> Any:
        """Return the sum of each predictor's B, with its rows multiplied by these factors."""
        entries = (self.values * by_predictor[self.owners].T).ravel()
        starts = np.arange(0, entries.size + 1, len(self.owners))
        stored = (entries, self.places.flatten(), starts)
        return sparse.csr_array(stored, (len(self.values), self.count))

    def precision(self, information: Array) -> "Precision":
        """Return I + B'WB, where W is each row's `information` on its predictors."""
        own = information[self.owners[:, None], self.owners].transpose(2, 0, 1)
        products = own * self.values[:, :, None] * self.values[:, None]
        entries = np.bincount(self._cells.ravel(), products.ravel(), self._ends[-1])
        entries[self._diagonal] += 1
        inverses, logs = [], []
        for size, blocks in zip(self._sizes, np.split(entries, self._cuts), strict=True):
            values, vectors = np.linalg.eigh(blocks.reshape(-1, size, size))
            values = np.abs(values).clip(1e-6)  # Away from the mode it need not be positive.
            inverses.append((vectors / values[:, None] @ vectors.swapaxes(1, 2)).ravel())
            logs.append(np.log(values).ravel())
        inverse = np.concatenate(inverses)
        matrix = sparse.csr_array((inverse, self._indices, self._ends), (self.count, self.count))
        in_rows = inverse[self._cells] * self.values[:, :, None] * self.values[:, None]
        return Precision(matrix, np.concatenate(logs), in_rows)


@dataclass(frozen=True, eq=False)
class Precision:
    """Its `inverse`; the logarithms of its eigenvalues; and the covariance of each row's terms."""

    inverse: Any
    logs: Array
    in_rows: Array


class Mode(Objective):
    """The likeliest values of the effects. Each search starts where the last one ended."""

    max_iterations = 200

    def __init__(self, random: RandomEffects, law: Law, y: Array, weights: Array) -> None:
        self.random, self.law, self.y, self.weights = random, law, y, weights
        self._effects = np.zeros(random.count)
        self._fixed = self._point = np.empty(0)

    def _at(self, point: Array) -> Jet:
        if not np.array_equal(point, self._point):
            self._point = point
            self._predictors = self._fixed + self.random.shifts(point, len(self._fixed))
            self._rows = self.law.log_likelihoods(self.y, self._predictors)
        return self._rows

    def loss(self, point: Array) -> Array:
        return np.append(-self.weights * self._at(point).value, point @ point / 2)

    def derivatives(self, point: Array) -> tuple[Array, Array]:
        """The Hessian is given by each row's information."""
        rows = self._at(point)
        return point - self.random.sums(self.weights * rows.gradient), -self.weights * rows.hessian

    def newton_step(self, point: Array, gradient: Array, hessian: Array) -> Array:
        return np.asarray(-(self.random.precision(hessian).inverse @ gradient))

    def integrated(self, fixed: Array, columns: list[Array]) -> "MixedDerivatives":
        """Return the derivatives of the marginal likelihood at some `fixed` predictors."""
        random, weights = self.random, self.weights
        self._fixed, self._point = fixed, np.empty(0)
        self._effects = effects = minimise(self, self._effects)
        rows, predictors = self._at(effects), self._predictors
        precision = random.precision(-weights * rows.hessian)
        # The determinant moves with each predictor, both directly and by way of the mode.
        direct = np.zeros_like(predictors)
        for k in np.unique(random.owners):
            step = _STEP * np.eye(len(fixed))[k, :, None]
            above, below = (self.law.log_likelihoods(self.y, predictors + x) for x in (step, -step))
            third = (above.hessian - below.hessian)[random.owners] / (2 * _STEP)
            direct += (
                np.einsum("im,mki->ki", precision.in_rows[:, random.owners == k].sum(1), third) / 2
            )
        moves = random.shifts(precision.inverse @ random.sums(weights * direct), len(fixed))
        gradient = rows.gradient + direct + np.einsum("kli,li->ki", rows.hessian, moves)
        # The rows of a set of linked effects share its terms in the log likelihood.
        sets, costs = random.sets[random.places[:, 0]], (effects**2 + precision.logs) / 2
        value = (
            rows.value - np.bincount(random.sets, costs)[sets] / np.bincount(sets, weights)[sets]
        )
        marginal = Jet(value, gradient, rows.hessian)
        return MixedDerivatives(self.law, columns, weights, fixed, predictors, marginal, random)


@dataclass(frozen=True, eq=False)
class MixedDerivatives(Derivatives):
    """The `predictors` include the likeliest random effects."""

    random: RandomEffects

    def falls(self, information: Array) -> list[Array]:
        """Allow for the mode of the effects, which moves with the parameters."""
        weighted = self.weights * information
        moves = self.random.precision(weighted).inverse @ self._cross(weighted)
        pairs = zip(super().falls(information), weighted, strict=True)
        return [own - self.random.scaled(row) @ moves for own, row in pairs]

    def variances(self, functions: Array, own: Array, covariances: Array) -> tuple[Array, Array]:
        information = self.weights * self.moments.information
        cross = self.random.scaled(self.weights * covariances).T @ functions.T
        moves = self.random.precision(information).inverse @ cross
        slopes = functions @ self.by_parameter(covariances) - moves.T @ self._cross(information)
        taken = np.sum(cross * moves, axis=0) + np.sum(slopes * (slopes @ self.expected_inverse), 1)
        known = functions**2 @ (self.weights * own)
        return known, known - taken

    def _cross(self, information: Array) -> Array:
        """Return the information between the effects and the parameters."""
        pairs = zip(information, self.columns, strict=False)
        return np.hstack([self.random.scaled(row).T @ columns for row, columns in pairs])

    def cubes(self, k: int) -> Array:
        """A sum that rests on the groups does not have the skewness of the rows."""
        return np.zeros(len(self.weights))

    @cached_property
    def whitened(self) -> tuple[Array, list[Array], Array]:
        """Write the scores of both parts as ``own - slopes @ influence.sum(axis=0)``.

        The rows of `own` and of `influence` are uncorrelated, if the random effects are right.
        """
        n, information = len(self.weights), self.weights * self.moments.information
        if n * self.random.count > _MAX_ENTRIES:
            raise ValueError(
                "This model is too large to test unless its random effects lie within at least 10 "
                "clusters. Test it with only those that do."
            )
        ridge = np.diag(1e-3 * np.einsum("kki->k", information) / n + 1e-300)
        roots = np.linalg.cholesky(information.transpose(2, 0, 1) + ridge)
        columns = sparse.vstack([self.random.scaled(roots[:, :, k].T) for k in range(2)])
        values, vectors = np.linalg.eigh((columns.T @ columns).toarray())
        directions = columns @ (vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)))
        scores = np.linalg.solve(roots, (self.weights * self.rows.gradient[:2]).T[..., None])
        scores, stretch = scores[..., 0].T.ravel(), np.sqrt(1 + values.clip(0))
        white = (scores + directions @ ((stretch - 1) * (scores @ directions))).reshape(2, n)
        directions = directions.reshape(2, n, -1)
        slopes = list(np.einsum("ikl,liq->kiq", roots, directions))
        influence = np.einsum("li,liq->iq", white, directions) * (1 - 1 / stretch)
        return np.einsum("ikl,li->ki", roots, white), slopes, influence


class WhitenedEquations(PartEquations):
    """The equations for rows that are not clustered by their random effects."""

    derivatives: MixedDerivatives

    def scores(self, pattern: int) -> Array:
        return self.derivatives.whitened[0][self.part]

    def slopes(self, pattern: int) -> Array:
        return np.hstack([super().slopes(pattern), self.derivatives.whitened[1][self.part]])

    def influence(self) -> Array:
        d = self.derivatives
        own, slopes, of_effects = d.whitened
        contributions = d.contributions.copy()
        for k in range(2):
            taken = of_effects @ (slopes[k].T @ d.columns[k])
            contributions[:, d.block(k)] = d.columns[k] * own[k, :, None] - taken
        return np.hstack([contributions @ d.covariance, of_effects])
