"""The average effects on means that depend on several linear predictors."""

from collections.abc import Iterator, Sequence

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.impact._additions import Additions
from pywrtest.adaptive.impact._mended import AddedColumns
from pywrtest.models.interface._means import Means
from pywrtest.models.interface._predictor import Comparison, NoEffect, Predictor, Setting
from pywrtest.models.interface._problem import Problem
from pywrtest.results._impact import Effect, Impact


def impact_on_means(
    problem: Problem, predictor: Predictor, means: Means, parts: Sequence[tuple[Problem, Additions]]
) -> Impact:
    """Add to each part what was found in it, or as much of that as can be fitted.

    The columns of `predictor` span all the linear predictors.
    """
    parts = [(part, _without_powers(part, additions)) for part, additions in parts]
    while any(additions for _, additions in parts):
        added = [AddedColumns(part, predictor, additions, part.model) for part, additions in parts]
        try:
            mended = means.with_columns({one.problem.part: one.independent for one in added})
        except ValueError:
            last = max(k for k, (_, additions) in enumerate(parts) if additions)
            parts[last] = (parts[last][0], parts[last][1].fewer())
            continue
        effects = tuple(_Effects(problem, predictor, means, mended, added).measure())
        return Impact(
            effects,
            left_out=tuple(predictor.left_out.items()),
            incomplete=tuple(dict.fromkeys(x for _, one in parts for x in one.incomplete)),
            caveat=predictor.caveat,
            curved=tuple(dict.fromkeys(name for one in added for name in one.curved)),
        )
    return Impact(failure="the model could not be fitted with the findings added")


def _without_powers(part: Problem, additions: Additions) -> Additions:
    """Predictors that are tested jointly have no one index whose powers could be added."""
    is_joint = part.model.equations and part.model.equations.predictors
    return additions.fewer() if is_joint and additions.along_fit else additions


class _Effects:
    """It measures every comparison in the user's fit, `own`, and in the `mended` one."""

    def __init__(
        self,
        problem: Problem,
        predictor: Predictor,
        own: Means,
        mended: Means,
        added: list[AddedColumns],
    ) -> None:
        self.tested, self.predictor, self.added = problem.model, predictor, added
        self.own, self.mended = own, mended
        self.coefficients = [predictor.coefficients(index) for index in own.indices]
        self.mended_coefficients = [predictor.coefficients(index) for index in mended.indices]
        self.of_parts = [predictor.coefficients(one.model.index) for one in added]
        self.errors = [own.errors(k) for k in range(len(own.indices))]
        self.responses = [predictor.responses_to(columns) for columns, _ in self.errors]

    def measure(self) -> Iterator[Effect]:
        variables = set().union(*(one.variables for one in self.added))
        for comparison in self.predictor.comparisons(variables):
            try:
                yield from self._measure(comparison)
            except NoEffect as reason:
                self.predictor.left_out[comparison.label] = str(reason)

    def _measure(self, comparison: Comparison) -> list[Effect]:
        variable, label, low, high, width = comparison
        weights = self.predictor.shares if width is None else self.predictor.shares / width
        plain = high.gradient(weights) - low.gradient(weights)
        if not self.predictor.is_identified(plain):
            raise NoEffect("the data cannot tell it from the model's other terms")
        below, above = self._column_changes(low), self._column_changes(high)
        for one, down, up in zip(self.added, below, above, strict=True):
            if not one.is_identified(plain, (up - down) @ weights):
                raise NoEffect("the data do not determine it once the findings are added")
        at_low, terms_low = self._own_average(low, weights)
        at_high, terms_high = self._own_average(high, weights)
        estimates = at_high - at_low
        mended = (self._mended_means(high, above) - self._mended_means(low, below)) @ weights
        errors = np.sqrt(self.tested.variances_of_sums(terms_high - terms_low, self.tested))
        if not np.isfinite([estimates, mended]).all():
            raise NoEffect("in some rows the mean has no value or no slope where it is needed")
        if not np.all((errors > 0) & (errors < np.inf)):
            raise NoEffect("its standard error cannot be estimated")
        rows = zip(
            self.own.labels, estimates.tolist(), mended.tolist(), errors.tolist(), strict=True
        )
        return [Effect(variable, f"{label} {mean}".strip(), *values) for mean, *values in rows]

    def _own_average(self, setting: Setting, weights: Array) -> tuple[Array, Array]:
        """Return the weighted sum of each mean at a setting, and each row's part in its error."""
        means, slopes = self.own.at(np.array(list(map(setting.index_change, self.coefficients))))
        terms = np.zeros_like(means)
        for k, (columns, influence) in enumerate(self.errors):
            weighted = slopes[:, k] * weights
            moved = np.array(list(map(setting.gradient, weighted))) @ self.responses[k]
            terms += (weighted @ columns + moved) @ influence.T
        return means @ weights, terms

    def _column_changes(self, setting: Setting) -> list[Array]:
        """Return how far a setting moves the added columns of each part."""
        changes = []
        for one, coefficients in zip(self.added, self.of_parts, strict=True):
            changes.append(np.zeros((len(one.kept), self.tested.n)))
            for place, change in one.column_changes(setting, setting.index_change(coefficients)):
                changes[-1][place] = change
        return changes

    def _mended_means(self, setting: Setting, changes: list[Array]) -> Array:
        kept = np.vstack(
            [change[one.kept] for one, change in zip(self.added, changes, strict=True)]
        )
        own = np.array(list(map(setting.index_change, self.mended_coefficients)))
        return self.mended.at(own + self.mended.added @ kept)[0]
