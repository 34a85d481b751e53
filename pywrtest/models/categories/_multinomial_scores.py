"""A multinomial model, as the default test sees it, and the probabilities that give its effects."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pywrtest._linalg import factorize
from pywrtest._types import Array, Indices
from pywrtest.models._columns import Columns
from pywrtest.models.categories._equations import root_information
from pywrtest.models.categories._logits import MultinomialEquations, log_chances
from pywrtest.models.interface._joint_scores import JointScores
from pywrtest.models.interface._likelihood import Maximum
from pywrtest.models.interface._means import Means
from pywrtest.models.interface._plotted import PlottedResiduals
from pywrtest.models.interface._score_model import ScoreModel


class MultinomialScores(JointScores):
    """Its `sd` is from the information of all the categories. Its `scores` and its `index` are
    those of the category whose log odds vary most."""

    subject = "category probabilities"
    bootstrap_name = "draws from the fitted probabilities"
    whole = "the unexplained variation in the categories"
    equations: MultinomialEquations

    def __init__(self, maximum: Maximum, equations: MultinomialEquations) -> None:
        order, indices = equations.drawing_order, equations.predictors.indices
        leading = order[np.log(indices[order].var(axis=1) + 1e-12).round(6).argmax()]
        information = np.sum([equations.moment(k, 2) for k in order], axis=0)
        root = root_information(information, equations.weights)
        basis = factorize(equations.columns * root[:, None], overwrite=True).q
        scores = equations.scores(leading) / root
        super().__init__(maximum, equations, equations.columns, 1 / root, scores, basis)
        self.index = indices[leading]
        self.response = order.argsort()[equations.codes].astype(float)
        self.means = _Probabilities(maximum, len(maximum.design.names))

    def has_signal(self, rows: Indices | slice) -> bool:
        return any(view.has_signal(rows) for view in self.views)

    def hypotheses(self) -> tuple[str, str]:
        return (
            "the log odds of every category have the form of the model",
            "the categories depend on the covariates in some other way",
        )

    @cached_property
    def views(self) -> list[ScoreModel]:  # type: ignore[override]
        levels = self.maximum.likelihood.levels  # type: ignore[attr-defined]
        return [_OneCategory(self.equations, k, levels[k]) for k in self.equations.drawing_order]


class _OneCategory(ScoreModel):
    """Whether each row is in one category, as if that were a binary response."""

    def __init__(self, equations: MultinomialEquations, number: int, level: str) -> None:
        root = root_information(equations.moment(number, 2), equations.weights)
        basis = factorize(equations.columns * root[:, None], overwrite=True).q
        index = equations.predictors.indices[number]
        super().__init__(equations.scores(number) / root, index, 1 / root, basis)
        self.level = level
        self.has_known_variance = equations.can_draw

    def plotted_residuals(self) -> PlottedResiduals:
        return replace(
            super().plotted_residuals(),
            label=f"residual in bins (log odds of {self.level})",
            index_label=f"fitted log odds of {self.level}",
            has_known_variance=self.has_known_variance,
            hypothesis="if the model is right",
        )


class _Probabilities(Means):
    """The columns of the design after the first `width` are those that were added."""

    def __init__(self, maximum: Any, width: int) -> None:
        self.maximum = maximum
        self.labels = tuple(f"on the probability of {level}" for level in maximum.likelihood.levels)
        own, self.added = np.hsplit(maximum.coefficients[1:], [width])
        self.indices = own @ maximum.design.values[:, :width].T

    def at(self, changes: Array) -> tuple[Array, Array]:
        logits = self.maximum.equations.logs + np.vstack([np.zeros(changes.shape[1]), changes])
        chances = np.exp(log_chances(logits))
        is_own = np.eye(len(chances))[:, 1:, None]
        return chances, chances[:, None] * (is_own - chances[1:])

    def errors(self, predictor: int) -> tuple[Array, Array]:
        return self.maximum.equations.columns, self._influence[predictor]

    @cached_property
    def _influence(self) -> list[Array]:
        return np.hsplit(self.maximum.equations.influence(), len(self.indices))

    def with_columns(self, columns: Mapping[str, Array]) -> Means:
        own, values = self.maximum, np.vstack(list(columns.values())).T
        labels = ("",) * values.shape[1]
        design = own.design.beside(Columns(values, labels, labels))
        refitted = own.likelihood.maximise(design, own.weights, own.offset)
        return _Probabilities(refitted, len(own.design.names))
