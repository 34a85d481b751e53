"""The test functions of the covariates, made orthogonal to the model.

Estimating the model's parameters then does not shift the sums of the scores times these functions.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pywrtest._linalg import factorize, project_out, squared_norms
from pywrtest._types import Array, Indices, Mask
from pywrtest.adaptive.basis._narrowing import Narrowing
from pywrtest.adaptive.basis._shapes import SHAPES, FunctionSet, Shape
from pywrtest.adaptive.basis._tiles import tiles
from pywrtest.adaptive.basis._variables import Rows, Variable
from pywrtest.models.interface._score_model import ScoreModel

# A function is dropped if the model spans all but this share of its sum of squares. What is left
# then comes mostly from the clipping, and lies in a few rows.
MIN_SHARE = 0.01


class Projection(NamedTuple):
    """`ScoreModel.residualize` in its two steps, in the rows that a dictionary is learnt on."""

    score_shift: Callable[[Array], Array]
    nuisance: Array
    regressors: Array | None = None

    @classmethod
    def of(cls, model: ScoreModel, rows: Indices | slice) -> "Projection":
        if isinstance(rows, slice):
            return cls(model.score_shift, model.nuisance, model.regressors)
        sensitivity, columns = model.sensitivity[rows], model.nuisance[rows]
        if model.effects or model.whitening:
            # Scattered rows cannot be filtered or demeaned, so the plain design stands in.
            design = np.column_stack([np.ones(len(rows)), model.slopes[rows]])
            columns = design * sensitivity[:, None]
        return cls(lambda functions: functions * sensitivity, factorize(columns).q)


class Entry(NamedTuple):
    """A function set of which something is left, with the `numbers` of its test functions."""

    shape: Shape
    functions: FunctionSet
    numbers: Indices


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The test functions of the covariates. They are chosen without looking at the scores.

    Attributes
    ----------
    sets, starts
        Every function set that was tried, and the number of its first feature.
    rotation
        It turns all the features into the test functions, which are orthonormal within each set.
    rows, projection
        The rows that the functions were learnt on, and what the model does to a function there.
    values
        The test functions in those rows, after that projection, one in each row of the array.
    not_searched
        What was left out, if the search had to be narrowed.
    """

    covariates: Array
    sets: list[FunctionSet]
    starts: Indices
    rotation: sparse.csr_array
    entries: list[Entry]
    rows: Indices | slice
    projection: Projection
    values: Array
    not_searched: tuple[str, ...]

    @classmethod
    def build(
        cls, model: ScoreModel, covariates: Array, variables: list[Variable], rows: Indices | slice
    ) -> "Dictionary":
        """Learn the functions on some `rows`, or on all of them if that is a slice."""
        at_rows = Rows(rows)
        narrowing = Narrowing(variables, at_rows, model.index[rows])
        shapes = [shape for shape in SHAPES if model.target in shape.priors]
        listed = [
            (shape, one) for shape in shapes for one in shape.sets(narrowing.variables_for(shape))
        ]
        if replaced := {clock.replaces for clock in narrowing.clocks}:
            listed = [
                (shape, one)
                for shape, one in listed
                if one.is_pair or {v.name for v in one.variables} not in replaced
            ]
        sets = [one for _, one in listed]
        projection = Projection.of(model, rows)
        values, rotation, starts, counts = _orthonormalise(tiles(sets, at_rows), projection)
        numbers, bounds = np.arange(len(values)), pairwise([0, *np.cumsum(counts).tolist()])
        entries = [
            Entry(shape, one, numbers[start:end])
            for (shape, one), (start, end) in zip(listed, bounds, strict=True)
            if end > start
        ]
        left_out = narrowing.not_searched(shapes)
        return cls(covariates, sets, starts, rotation, entries, rows, projection, values, left_out)

    @property
    def has_every_row(self) -> bool:
        """Whether `values` holds the functions in all the rows."""
        return isinstance(self.rows, slice)

    @cached_property
    def unprojected(self) -> Array:
        """All the test functions in every row, before any projection. The rows must be few."""
        n = len(self.covariates)
        features = [tile.reshape(-1, n) for tile in tiles(self.sets, Rows(slice(None)))]
        return np.asarray(self.rotation @ np.concatenate(features))

    def evaluate(self, numbers: Indices) -> Array:
        """Return some test functions in every row, before any projection."""
        rotation = self.rotation[numbers]
        first_features = rotation.indices[rotation.indptr[:-1]]
        owners = np.searchsorted(self.starts, first_features, "right") - 1
        functions = np.empty((len(numbers), len(self.covariates)))
        for owner in np.unique(owners):
            features = self.sets[owner].features(Rows(slice(None)))
            columns = slice(self.starts[owner], self.starts[owner] + len(features))
            own = np.flatnonzero(owners == owner)
            functions[own] = rotation[own][:, columns].toarray() @ features
        return functions

    def features(self, rows: Indices, dtype: Any) -> Iterator[Array]:
        """Yield the features at `rows`, a few at a time, before the rotation and the projection."""
        for tile in tiles(self.sets, Rows(rows, dtype, self.covariates)):
            yield tile.reshape(-1, len(rows))


def _orthonormalise(
    features: Iterable[Array], projection: Projection
) -> tuple[Array, sparse.csr_array, Indices, Indices]:
    """Project each set off the model, and take its principal components, largest first.

    Return the test functions, the rotation that gives them, the number of each set's first
    feature, and how many functions each set keeps.
    """
    functions, starts, counts = [], [], []
    entries, columns, row_lengths = [], [], []  # of the rotation, as a compressed sparse matrix
    total = 0
    for tile in features:
        n_sets, width, _ = tile.shape
        components, loadings, kept = _principal_components(tile, projection)
        functions.append(components.reshape(n_sets * width, -1) if kept.all() else components[kept])
        feature_numbers = total + np.arange(n_sets * width).reshape(n_sets, width)
        entries.append(loadings[kept].ravel())
        columns.append(feature_numbers[kept.nonzero()[0]].ravel())
        row_lengths += [width] * len(functions[-1])
        starts.append(feature_numbers[:, 0])
        counts.append(kept.sum(axis=1))
        total += n_sets * width
    rotation = sparse.csr_array(
        (np.concatenate(entries), np.concatenate(columns), np.cumsum([0, *row_lengths])),
        shape=(len(row_lengths), total),
    )
    return np.concatenate(functions), rotation, np.concatenate(starts), np.concatenate(counts)


def _principal_components(tile: Array, projection: Projection) -> tuple[Array, Array, Mask]:
    """For a stack of sets, return the components, their loadings, and which are worth keeping."""
    before = projection.score_shift(tile)
    after = project_out(before, projection.nuisance, projection.regressors)
    is_single = tile.shape[1] == 1  # Most sets are, and they need no eigenvectors.
    if is_single:
        squares, squares_before = squared_norms(after), squared_norms(before)
        loadings = np.ones((len(tile), 1, 1))
    else:
        squares, vectors = np.linalg.eigh(after @ after.swapaxes(1, 2))
        squares, loadings = squares[:, ::-1], vectors[..., ::-1].swapaxes(1, 2)
        gram_before = before @ before.swapaxes(1, 2)
        squares_before = np.einsum("tij,tij->ti", loadings @ gram_before, loadings)
    rounding = 1e-9 * (1 + squares_before.max(axis=1, keepdims=True))
    kept = (squares > MIN_SHARE * squares_before) & (squares > rounding)
    loadings = loadings / np.sqrt(np.where(kept, squares, np.inf))[..., None]
    if is_single:
        return np.multiply(after, loadings, out=after), loadings, kept
    return loadings @ after, loadings, kept
