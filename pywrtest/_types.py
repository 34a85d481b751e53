"""The kinds of array that the rooms of the package hand to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = Any  # whatever numpy.random.default_rng takes


def read_only(values: Any) -> Array:
    """A view that cannot be written through."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
