"""The array types that the subpackages pass to each other, and the precision of long sums."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = Any  # whatever numpy.random.default_rng takes

# The precision of the long sums of products in bootstrap draws and in a pass over many rows. The
# error of single precision is a millionth of a standard deviation. In double precision, a test of
# 3,000 rows or of a million takes a third longer.
FAST: Any = np.float32


def precision_for(factors: Array | float = 1.0) -> Any:
    """Return `FAST`, or double precision if the rows are scaled too unequally for `FAST`.

    `factors` are the multipliers of the rows, scaled so that a typical one is about one.
    """
    return FAST if np.max(factors) < 1e3 else np.float64


def read_only(values: Any) -> Array:
    """Return a read-only view of an array."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
