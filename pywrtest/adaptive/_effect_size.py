"""How much of the residuals the findings explain: with many rows, a trifle is significant too."""

from typing import NamedTuple

import numpy as np

from pywrtest._linalg import squared_norms
from pywrtest._types import Array
from pywrtest.adaptive._remainder import Remainder, orthonormal
from pywrtest.models._groups import Groups
from pywrtest.resampling._clusters import Clusters

_NORMAL_QUANTILE = 1.96


class Effect(NamedTuple):
    shares: list[float]  # of each finding, with the earlier ones allowed for
    total: float
    interval: tuple[float, float]


def effect_of(
    start: Remainder, bases: list[Array], shift: float, found: bool, clusters: tuple[Groups, ...]
) -> Effect:
    """The fall in leave-one-out error. `shift` is the sum of squares that an intercept would take.

    If nothing was `found` the estimate is zero, and `bases` holds the strongest departure, which
    says how much could have been missed.
    """
    n, rest, errors = len(start.marks), start, [start.error + shift, start.error]
    for basis in bases:
        rest = rest.after(orthonormal(rest.beyond_found(basis), 100))
        errors.append(min(rest.error, errors[-1]))
    shares = (np.abs(np.diff(errors)) / errors[0]).tolist()
    before, after = start.marks**2 + shift / n, rest.marks**2
    seen = float(np.clip(1 - after.sum() / before.sum(), 1e-12, 1 - 1e-12))
    # Fisher's transformation of the multiple correlation, with a sandwich for its variance.
    influence = (before - after - seen * before) / before.sum()
    variance = float(
        Clusters(clusters).variances(influence) if clusters else squared_norms(influence)
    )
    df = max(start.search.residual_df - len(rest.found), 1)
    reach = _NORMAL_QUANTILE * max(np.sqrt(variance / seen * n / df) / (2 * (1 - seen)), df**-0.5)
    total = sum(shares) * found
    centre = total if found else seen
    low, high = (
        np.tanh(max(np.arctanh(np.sqrt(min(share, 1 - 1e-12))) + by, 0)) ** 2
        for share, by in ((total, -reach), (centre, reach))
    )
    return Effect(shares, float(total), (float(low), float(high)))
