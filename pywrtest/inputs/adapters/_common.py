"""The error messages and the small helpers that several adapters share."""

from typing import Any

import numpy as np

DRISCOLL_KRAAY = (
    "The test does not support {}: Driscoll-Kraay errors may be correlated both across series and "
    "over time. Give `cluster` yourself; two-way clustering by series and by time comes nearest."
)


def varying_weights(weights: Any) -> Any:
    """Return None for the weights of one that a library stores when it was given none."""
    return None if weights is None or np.all(np.asarray(weights) == 1) else weights
