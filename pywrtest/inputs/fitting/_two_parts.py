"""Fitting a zero-inflated or hurdle model that another library has described."""

from typing import Any, NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.inputs._model import Model, with_metadata
from pywrtest.inputs.fitting._likelihoods import fit_likelihood
from pywrtest.inputs.tables._columns import check_finite
from pywrtest.models._columns import Columns
from pywrtest.models._groups import GroupedColumns
from pywrtest.models.dependence._structure import Dependence
from pywrtest.models.zeros._fit import TwoParts
from pywrtest.models.zeros._laws import COUNT, ZERO_THETA, Law


class Predictor(NamedTuple):
    """A predictor's design, the library's estimates for it, and any offset or random effects.

    A theta that is constant needs no design, and its one estimate is its logarithm.
    """

    design: Columns | None
    estimates: Array | None = None
    offset: Array | None = None
    random: tuple[GroupedColumns, ...] = ()

    @property
    def values(self) -> Array:
        """The predictor at the library's estimates."""
        assert self.estimates is not None
        own = self.estimates if self.design is None else self.design.values @ self.estimates
        return own + (0 if self.offset is None else self.offset)


def mean_at(law: Law, predictors: dict[int, Predictor], n: int) -> Array:
    """Return the mean that the library's estimates give, where any random effects are zero."""
    values = np.zeros((law.n_predictors, n))
    for k, one in predictors.items():
        values[k] = one.values
    with np.errstate(all="ignore"):
        return law.mean(values)[0]


def fit_two_parts(
    response: Array, law: Law, predictors: dict[int, Predictor], **options: Any
) -> Model:
    """Fit the model from the library's estimates, so as to reach the maximum that it has found."""
    designs, offsets, start = {}, {}, {}
    for k, (design, estimates, offset, _) in predictors.items():
        offsets[k] = np.zeros(len(response)) + (0 if offset is None else offset)
        if design is not None:
            check_finite(design, "model")
            designs[k] = design
        if estimates is not None and np.isfinite(estimates).all():
            start[k] = np.zeros(len(response)) + predictors[k].values
    if ZERO_THETA in predictors:
        offsets[ZERO_THETA] += predictors[ZERO_THETA].values
    random = {k: one.random for k, one in predictors.items() if one.random}
    likelihood = TwoParts(np.asarray(response, dtype=float), law, designs, offsets, start, random)
    model = fit_likelihood(likelihood, designs[COUNT], offset=offsets[COUNT], **options)
    if not random:
        return model
    clusters = Dependence.of_random_effects(sum(random.values(), ())).clusters
    return with_metadata(model, Dependence(clusters if len(clusters) == 1 else ()), len(response))
