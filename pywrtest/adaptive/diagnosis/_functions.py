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

    def __call__(self, numbers: Iterable[int]) -> Array:
        """Return the functions with these numbers, as rows of length one or less."""
        wanted = list(numbers)
        new = np.array([k for k in wanted if k not in self._made], dtype=np.intp)
        along, others = new[new < N_ALONG_FIT], new[new >= N_ALONG_FIT]
        if len(along):
            functions = self.model.residualize(self._along_fit[along]) / np.sqrt(self.model.n)
            self._made.update(zip(along.tolist(), functions, strict=True))
        if len(others):
            functions = self._from_dictionary(others - N_ALONG_FIT)
            self._made.update(zip(others.tolist(), functions, strict=True))
        return np.array([self._made[k] for k in wanted]).reshape(-1, self.model.n)

    @cached_property
    def _along_fit(self) -> Array:
        return along_fit(self.model.index)

    def _from_dictionary(self, numbers: Indices) -> Array:
        model, dictionary, weighting = self.model, self.search.dictionary, self.search.weighting
        if not dictionary.has_every_row:
            return model.remainder.new_part(dictionary.evaluate(numbers)) / np.sqrt(model.n)
        functions = dictionary.values[numbers]
        if weighting is None:
            return functions
        functions = project_out(model.transform(functions * weighting.relative_sd), model.nuisance)
        return functions / np.sqrt(squared_norms(functions) + 1e-300)[:, None]
