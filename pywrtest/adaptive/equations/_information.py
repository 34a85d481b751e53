"""The variance and the skewness that the model itself gives each sum.

Where a function rests on a few events, its score statistic is far from normal. The signed root of
the likelihood ratio is much nearer, and the first term of the difference between the two needs no
refit. Without it, a true Cox model of 50 events is rejected too often
("straightened sums" in validation/corrections.py).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pywrtest._types import Array
from pywrtest.adaptive.basis._along_fit import N_ALONG_FIT
from pywrtest.adaptive.statistic._search import Search
from pywrtest.models.interface._equations import Equations

_SPANNED = 1e-6  # If the estimates leave less than this share of its variance, a sum has none.


class Information(NamedTuple):
    """That of each test function, and its `bends`.

    A bend times the sum is the share by which the information would rise if the function were
    fitted. Effects that change with a modifier rest on many events, and are given none.
    """

    variances: Array
    bends: Array

    @classmethod
    def of(cls, search: Search, equations: Equations, values: Sequence[Any]) -> "Information":
        """`values` has the functions of each pattern, in every row."""
        known, left = np.hstack([equations.information(v, k) for k, v in enumerate(values)])
        is_left = left > _SPANNED * known.clip(0) + 1e-10
        model = search.model
        third = np.zeros(len(left))
        for k, slopes in enumerate(np.atleast_2d(equations.information_slopes())):
            new = np.vstack([model.residualize(values[k][:N_ALONG_FIT]), search.dictionary.values])
            cubes = new * new
            cubes *= new
            third[k * len(new) : (k + 1) * len(new)] = cubes @ (slopes / model.sensitivity**3)
        return cls(left * is_left, third / np.where(is_left, left, np.inf) ** 2)


def straightened(t: Array, bends: Array) -> Array:
    """Turn score statistics, along the last axis, into nearly the roots of likelihood ratios.

    The `bends` are for one standard deviation. The information cannot fall by more than itself.
    """
    return t / np.sqrt(1 + np.maximum(t * bends, -1) / 3)
