"""The kinds of array that the rooms of the package hand to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = Any  # whatever numpy.random.default_rng takes

# For the long sums of products in draws and in a pass over many rows. It doubles their speed, and
# its error is a millionth of a standard deviation.
FAST: Any = np.float32


def precision_for(factors: Array | float = 1.0) -> Any:
    """`FAST`, unless rows are scaled by `factors`, of about one, that are too unequal for it."""
    return FAST if np.max(factors) < 1e3 else np.float64


def read_only(values: Any) -> Array:
    """A view that cannot be written through."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
