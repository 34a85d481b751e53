"""How much of the scores the findings explain. With many rows, even a trifle is significant."""

from typing import NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.statistic._sums import Summer
from pywrtest.models.interface._remainder import orthonormal
from pywrtest.models.interface._score_model import ScoreModel
from pywrtest.models.interface._units import Units

_NORMAL_QUANTILE = 1.96


class EffectSize(NamedTuple):
    """Shares of the leave-one-out error. Each finding's share allows for the findings before it."""

    of_constant: float
    of_findings: list[float]
    total: float
    interval: tuple[float, float]


def effect_size(
    model: ScoreModel, found: list[Array], with_constant: bool, is_rejected: bool
) -> EffectSize:
    """Measure the fall in leave-one-out error from an intercept, and then from each finding.

    `found` holds the directions of each finding. If the model is not rejected, the estimate is
    zero. `found` then holds those of the strongest departure, and the interval says how much could
    have been missed.
    """
    start = remainder = model.remainder
    from_constant = 0.0
    if with_constant and model.constant is not None:
        from_constant = float(model.constant @ model.scores) ** 2
    errors = [start.error + from_constant, start.error]
    for directions in found:
        remainder = remainder.after(orthonormal(remainder.orthogonalise(directions)))
        errors.append(min(remainder.error, errors[-1]))
    shares = (np.abs(np.diff(errors)) / errors[0]).tolist()
    total = float(sum(shares)) if is_rejected else 0.0

    # The interval is on Fisher's scale for a multiple correlation, with a sandwich variance.
    before = start.scores**2 + from_constant / model.n
    after = remainder.scores**2
    r_squared = float(np.clip(1 - after.sum() / before.sum(), 1e-12, 1 - 1e-12))
    influence = (before - after - r_squared * before) / before.sum()
    variance = Summer(np.ones((1, model.n)), model.units.clusters).variances(influence[None]).item()
    df = max(model.residual_df - len(remainder.added), 1)
    standard_error = np.sqrt(variance / r_squared * model.n / df) / (2 * (1 - r_squared))
    margin = _NORMAL_QUANTILE * max(standard_error, df**-0.5)
    low = _moved(total, -margin)
    high = _moved(total if is_rejected else r_squared, margin)
    return EffectSize(shares[0], shares[1:], total, (low, high))


def share_of_mean(terms: Array, units: Units) -> tuple[float, tuple[float, float]]:
    """Return the share of the squares of `terms` that their mean explains, and its interval."""
    rest = terms - terms.mean()
    share = float(1 - rest @ rest / (terms @ terms))
    variance = Summer(np.ones((1, len(terms))), units.clusters).variances(rest[None]).item()
    margin = _NORMAL_QUANTILE * float(np.sqrt(variance / (rest @ rest + 1e-300) / len(terms)))
    return share, (_moved(share, -margin), _moved(share, margin))


def _moved(share: float, margin: float) -> float:
    """Move a squared correlation by `margin` on Fisher's scale, but not below zero."""
    return float(np.tanh(max(np.arctanh(np.sqrt(min(share, 1 - 1e-12))) + margin, 0)) ** 2)
