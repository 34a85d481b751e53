"""Where predictions fail, and by how much: the observed mean beside the predicted one."""

from dataclasses import replace
from typing import Any

import numpy as np

from pywrtest._checks import silenced
from pywrtest._types import Array
from pywrtest.adaptive.basis._joint_tests import Component
from pywrtest.adaptive.diagnosis._bins import Bands, Bins
from pywrtest.adaptive.diagnosis._picture import Painter
from pywrtest.adaptive.diagnosis._report import Diagnosis
from pywrtest.adaptive.impact._regions import Region, ends_of, worst_region
from pywrtest.models.interface._changes import Change
from pywrtest.models.interface._predictions import Predictions
from pywrtest.models.interface._problem import Problem
from pywrtest.results._impact import Effect, Impact, write_pair
from pywrtest.results._result import SpecResult


def with_gaps(
    result: SpecResult, problem: Problem, diagnosis: Diagnosis, with_impact: bool
) -> SpecResult:
    """Add to a result the comparison of the response with its predictions, if it has any."""
    predictions = problem.predictions
    if predictions is None:
        return result
    gaps = _Gaps(problem, predictions)
    overall = gaps.measure(Region("all rows", np.ones(problem.model.n, bool)))
    summary = f"the mean is {_compared(overall)}"
    if predictions.slope:
        summary += "; the slope is {:.2f} (95% interval {:.2f} to {:.2f})".format(
            *predictions.slope
        )
    effects, sizes = [overall], []
    for component in diagnosis.found:
        regions = gaps.regions_of(component)
        measured = [gaps.measure(region) for region in regions]
        phrases = [
            f"{_compared(effect)} {region.phrase}"
            for region, effect in zip(regions, measured, strict=True)
        ]
        if component.kind == "constant":
            phrases = [_compared(overall)]
        sizes.append(gaps.direction(component) + "; ".join(phrases))
        effects += measured
    fields: dict[str, Any] = {
        "_calibration": summary,
        "_sizes": tuple(sizes),
        "_curve": Painter(problem, None).calibration_curve(),
    }
    if with_impact and diagnosis.found:
        fields["_impact"] = replace(gaps.impact(diagnosis.change), effects=tuple(effects))
    return replace(result, **fields)


def _compared(effect: Effect) -> str:
    observed, predicted = write_pair(effect.mended, effect.estimate, effect.std_error)
    return f"{observed} observed against {predicted} predicted"


class _Gaps:
    """The errors of the predictions, and their means in any part of the rows."""

    def __init__(self, problem: Problem, predictions: Predictions) -> None:
        self.problem = problem
        self.predictions = predictions
        self.errors = problem.model.plotted_residuals()
        self.bands = Bands(problem.model, self.errors)

    def measure(self, region: Region) -> Effect:
        """Return the mean prediction as the estimate, and the mean response as its correction."""
        bins = Bins.of((~region.rows).astype(np.intp), self.errors.precision)
        predicted = float(bins.means(self.errors.index)[0])
        observed = float(bins.means(self.problem.model.response)[0])
        error = max(float(self.bands.standard_errors(bins)[0]), 1e-12 * abs(observed), 1e-300)
        return Effect(region.label, region.label, predicted, observed, error)

    def regions_of(self, component: Component) -> list[Region]:
        """Return both ends of a trend. Of another finding, the worst rows and all the others."""
        if not component.variables:
            return []
        if component.is_trend:
            return ends_of(component.variables[0], self.problem)
        worst = worst_region(component.variables, self.problem, self._scores_for(component))
        return [worst, Region(f"not ({worst.label})", ~worst.rows, "elsewhere")]

    def _scores_for(self, component: Component) -> Array:
        """Take out a wrong level and slope, which would show in every variable."""
        model = self.problem.model
        if self._is_slope(component):
            return model.remainder.scores
        return model.remainder.after(model.remainder.directions_of(model.index[None])).scores

    def _is_slope(self, component: Component) -> bool:
        return component.kind == "trend" and component.names == (self.problem.model.index_name,)

    def direction(self, component: Component) -> str:
        """Say what a wrong slope means, as the start of a sentence."""
        if not self._is_slope(component) or self.predictions.slope is None:
            return ""
        slope = self.predictions.slope[0]
        if slope <= 0:
            return "the response does not rise with the predictions, with "
        return f"the predictions vary too {'much' if slope < 1 else 'little'}, with "

    def impact(self, change: Change | None) -> Impact:
        """Say how far the suggested recalibration would move the predictions."""
        try:
            with np.errstate(all="ignore"), silenced():
                moves = np.abs(
                    self.predictions.recalibrated(change or Change()) - self.errors.index
                )
        except ValueError:
            return Impact(failure="the recalibration could not be fitted")
        mean = np.average(moves, weights=self.errors.precision)
        return Impact(
            verdict=f"the suggestion would move a prediction by {_rounded(mean)} on average, and "
            f"by {_rounded(np.quantile(moves, 0.9))} or more in a tenth of the rows"
        )


def _rounded(value: Any) -> str:
    return f"{value:,.0f}" if 10 <= value < 1e12 else f"{value:.2g}"
