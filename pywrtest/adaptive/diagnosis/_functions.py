"""The test functions in every row, as the diagnosis needs them.

The diagnosis is of the model as the user fitted it, even if the test was of a weighted fit.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pywrtest._linalg import project_out, squared_norms
from pywrtest._types import Array, Indices
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT, along_fit
from pywrtest.adaptive.statistic._search import Search
from pywrtest.models.interface._score_model import ScoreModel


class FunctionCache:
    """It makes each test function when it is first asked for, orthogonal to the user's `model`."""

    def __init__(self, model: ScoreModel, search: Search) -> None:
        self.model = model
        self.search = search
        self._made: dict[int, Array] = {}
        self.squares: dict[int, float] = {}  # of a function from equations, before it was scaled

    def __call__(self, numbers: Iterable[int]) -> Array:
        """Return the functions with these numbers, as rows of length one or less."""
        wanted = list(numbers)
        new = np.array([k for k in wanted if k not in self._made], dtype=np.intp)
        if self.model.equations and len(new):
            self._made.update(zip(new.tolist(), self._from_equations(new), strict=True))
            new = new[:0]
        along, others = new[new < N_ALONG_FIT], new[new >= N_ALONG_FIT]
        if len(along):
            functions = self.model.residualize(self._along_fit[0, along]) / np.sqrt(self.model.n)
            self._made.update(zip(along.tolist(), functions, strict=True))
        if len(others):
            functions = self._from_dictionary(others - N_ALONG_FIT)
            self._made.update(zip(others.tolist(), functions, strict=True))
        return np.array([self._made[k] for k in wanted]).reshape(-1, self.model.n)

    @cached_property
    def _along_fit(self) -> Array:
        return np.array(list(map(along_fit, self.model.indices)))

    def _from_equations(self, numbers: Indices) -> Array:
        """Return functions as the model's `remainder` takes them, which is not in its rows."""
        model, dictionary, modified = self.model, self.search.dictionary, self.search.modified
        patterns, plain = np.zeros_like(numbers), numbers
        if len(model.indices) > 1:
            patterns, plain = np.divmod(numbers, self.search.n_plain)
        own = plain - N_ALONG_FIT
        is_along, is_fixed = own < 0, own < len(dictionary.values)
        is_listed = is_fixed & ~is_along
        functions = np.empty((len(numbers), model.n))
        if is_along.any():
            functions[is_along] = self._along_fit[patterns[is_along], plain[is_along]]
        if dictionary.has_every_row:
            functions[is_listed] = dictionary.unprojected[own[is_listed]]
        elif is_listed.any():
            functions[is_listed] = dictionary.evaluate(own[is_listed])
        if len(model.indices) > 1:
            for pattern in np.unique(patterns).tolist():
                is_own = patterns == pattern
                functions[is_own] = model.modified(functions[is_own], pattern)
        elif is_fixed.any():
            functions[is_fixed] = model.remainder.residualize(functions[is_fixed])
        if modified:
            for k in np.flatnonzero(~is_fixed):
                base, pattern = modified.split(numbers[k])
                functions[k] = model.modified(base[None], pattern)
        squares = squared_norms(functions) + 1e-300
        self.squares.update(zip(numbers.tolist(), squares.tolist(), strict=True))
        return functions / np.sqrt(squares)[:, None]

    def _from_dictionary(self, numbers: Indices) -> Array:
        model, dictionary, weighting = self.model, self.search.dictionary, self.search.weighting
        if not dictionary.has_every_row:
            return model.remainder.new_part(dictionary.evaluate(numbers)) / np.sqrt(model.n)
        functions = dictionary.values[numbers]
        if weighting is None:
            return functions
        functions = model.transform(functions * weighting.relative_sd)
        functions = project_out(functions, model.nuisance, model.regressors)
        return functions / np.sqrt(squared_norms(functions) + 1e-300)[:, None]
