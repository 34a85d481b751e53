"""Random signs and bits, drawn far faster than NumPy's general methods draw them."""

from collections.abc import Callable

import numpy as np

from pywrtest._types import Array

# It takes a generator and a number of draws, and returns a vector of errors for each, as rows.
Sampler = Callable[[np.random.Generator, int], Array]


def random_words(generator: np.random.Generator, count: int, dtype: str) -> np.ndarray:
    """Return `count` unsigned integers of the type `dtype`, made of the generator's raw bits."""
    raw = generator.bit_generator.random_raw(count * np.dtype(dtype).itemsize // 8 + 1)
    return np.asarray(raw).view(dtype)[:count]


def signs(generator: np.random.Generator, size: int, n: int) -> np.ndarray:
    """Return Rademacher signs, of shape (size, n)."""
    octets = random_words(generator, -(-size * n // 8), "u1")
    return (np.unpackbits(octets, count=size * n).view(np.int8) * 2 - 1).reshape(size, n)
