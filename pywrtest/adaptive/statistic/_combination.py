"""The statistic S, from the evidence of every kind in every search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pywrtest._types import Array, Indices
from pywrtest.adaptive.statistic._calibration import Calibration
from pywrtest.adaptive.statistic._evidence import KINDS, Summary, constant_evidence
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.resampling._bootstrap import bootstrap_pvalue

# A model with no intercept is presumably right at the origin. A departure that vanishes there
# shifts the mean in the direction in which it curves, so the prior favours like signs by 1 + this
# to 1 - this. Without that the power is lower ("like signs" in validation/corrections.py).
_LIKE_SIGNS = 0.67
_EXTRA = 0.25  # the prior of an extra parameter, in a model that has one


class ConstantPrior(NamedTuple):
    """The chances that only the constant is wrong, that only something else is, and that both are.

    `as_component` is its prior beside the other components, in the diagnosis.
    """

    alone: float
    others: float
    both: float
    as_component: float

    @classmethod
    def of(cls, model: ScoreModel) -> "ConstantPrior | None":
        """A fit without an intercept shows most departures in its level. Predictions need not."""
        if model.constant is None:
            return None
        return cls(0.15, 0.55, 0.3, 0.2) if model.index_name else cls(0.055, 0.02, 0.925, 1.0)

    def log_evidence(self, t: Array) -> Array:
        """Return the constant's evidence as a component, from its t statistic."""
        return np.asarray(constant_evidence(t) + np.log(self.as_component))


class Combined(NamedTuple):
    """One search's evidence. Each array has an entry for the data, and then one for each draw.

    Attributes
    ----------
    total
        The logarithm of the prior mean of all the Bayes factors, after their calibration.
    largest
        The largest calibrated log evidence of any component.
    plain_total
        What `total` would be for the data without any calibration.
    calibrations
        That of each kind.
    """

    total: Array
    largest: Array
    plain_total: float
    calibrations: list[Calibration]


def combine(
    summary: Summary, priors: Array, constant: ConstantPrior | None, has_extra: bool = False
) -> Combined:
    """Calibrate each kind, whose `priors` are given, and add them up."""
    calibrations = [Calibration(summary.totals[k], priors[k]) for k in range(len(KINDS))]
    totals = [limit(values) for limit, values in zip(calibrations, summary.totals, strict=True)]
    peaks = [limit(values) for limit, values in zip(calibrations, summary.largest, strict=True)]
    total, largest = np.logaddexp.reduce(totals), np.max(peaks, axis=0)
    plain = np.logaddexp.reduce(summary.totals)
    if constant:
        total, plain = (_with_constant(one, summary, constant) for one in (total, plain))
        largest = np.maximum(largest, constant.log_evidence(summary.constant))
    if has_extra:
        total, plain = with_extra(total, summary.extra), with_extra(plain, summary.extra)
        largest = np.maximum(largest, constant_evidence(summary.extra))
    return Combined(total, largest, float(plain[0]), calibrations)


def with_extra(total: Array, t: Array) -> Array:
    """Add the evidence for a model's extra parameter, from its t statistic."""
    return np.logaddexp(np.log1p(-_EXTRA) + total, np.log(_EXTRA) + constant_evidence(t))


def _with_constant(total: Array, summary: Summary, prior: ConstantPrior) -> Array:
    """Most departures shift the mean too. So the evidence for a missing intercept also multiplies
    the evidence for all the others."""
    for_constant = constant_evidence(summary.constant)
    agreement = np.tanh(1.5 * summary.constant) * np.tanh(1.2 * summary.curvature)
    both = np.log(prior.both * (1 + _LIKE_SIGNS * agreement)) + for_constant
    with_others = total + np.logaddexp(np.log(prior.others), both)
    return np.asarray(np.logaddexp(np.log(prior.alone) + for_constant, with_others))


class NullEvidence(NamedTuple):
    """What the draws say of the components of one search.

    `maxima` holds the largest log evidence of any component of any search, in each draw. It is on
    the scale of this search.
    """

    calibrations: Sequence[Calibration]
    maxima: Array

    def pvalues(self, log_evidence: Array, kind_numbers: Indices) -> Array:
        """Return p-values for components that allow for having looked at them all.

        Each is calibrated as its kind is. The kind of the constant is given as -1.
        """
        calibrated = np.array(log_evidence)
        for k, limit in enumerate(self.calibrations):
            calibrated[kind_numbers == k] = limit(log_evidence[kind_numbers == k])
        return np.asarray(bootstrap_pvalue(calibrated, self.maxima))


class Verdict(NamedTuple):
    """The statistic S and its draws, the number of the search to diagnose, and each one's null."""

    statistic: float
    draws: Array
    strongest: int
    nulls: list[NullEvidence]


def verdict(searches: Sequence[Combined], priors: Sequence[float]) -> Verdict:
    """Add up the searches.

    S is reported without its calibration, so that it does not depend on the seed. The draws are
    moved by as much, which keeps its place among them.
    """
    log_priors = np.log(priors)
    totals = log_priors[:, None] + [one.total for one in searches]
    plain = log_priors + [one.plain_total for one in searches]
    calibrated, statistic = np.logaddexp.reduce(totals), float(np.logaddexp.reduce(plain))
    strongest = int(np.lexsort((-plain, bootstrap_pvalue(totals[:, 0], calibrated[1:])))[0])
    maxima = np.max(log_priors[:, None] + [one.largest for one in searches], axis=0)[1:]
    nulls = [
        NullEvidence(one.calibrations, maxima - log_priors[k]) for k, one in enumerate(searches)
    ]
    return Verdict(statistic, statistic + (calibrated[1:] - calibrated[0]), strongest, nulls)
