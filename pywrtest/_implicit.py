"""A tall matrix that is kept as a recipe, since a second copy of the data doubles the memory.

The orthonormal basis of a design is the design times a small matrix. Products with it cost the same
either way, and that is nearly all that a test of many rows asks of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pywrtest._types import Array, read_only

_ELEMENTS = 2**16  # of the rows that are written out at a time


@dataclass(frozen=True, eq=False)
class Implicit(NDArrayOperatorsMixin):
    """``scale[:, None] * (values @ mixing)``, or its transpose. It stands in for that array.

    Products and slices are worked out from the parts. Any other use writes it out, once.
    """

    values: Array
    mixing: Array
    scale: Array | None = None
    transposed: bool = False
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        n, width = len(self.values), self.mixing.shape[1]
        return (width, n) if self.transposed else (n, width)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Implicit":
        return replace(self, transposed=not self.transposed)

    def scaled(self, factors: Array) -> "Implicit":
        """With each of the many rows multiplied by its factor."""
        return replace(self, scale=factors if self.scale is None else self.scale * factors)

    def mixed(self, columns: Array) -> "Implicit":
        """The tall matrix times a small one."""
        return replace(self, mixing=self.mixing @ columns)

    def __getitem__(self, key: Any) -> Array:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        sliced = isinstance(rows, slice) or (np.ndim(rows) == 1 and isinstance(columns, slice))
        if self.transposed or not sliced:
            return np.asarray(self)[key]
        part = self.values[rows] @ self.mixing[:, columns]
        if self.scale is not None:
            np.multiply(part.T, self.scale[rows], out=part.T)
        return part

    @cached_property
    def squared_row_norms(self) -> Array:
        step = max(_ELEMENTS // len(self.mixing), 256)
        parts = (self[start : start + step] for start in range(0, len(self), step))
        return read_only(np.concatenate([np.einsum("ik,ik->i", part, part) for part in parts]))

    @cached_property
    def _whole(self) -> Array:
        return read_only(self.T[:].T if self.transposed else self[:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._whole.astype(dtype or float, copy=bool(copy))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        own = [isinstance(item, Implicit) for item in inputs]
        if ufunc is np.matmul and not options and sum(own) == 1:
            other = np.asarray(inputs[own[0]])
            if other.ndim <= 2 and own[0]:
                return self._times(other.T, not self.transposed).T
            if other.ndim <= 2:
                return self._times(other, self.transposed)
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def _times(self, left: Array, transposed: bool) -> Array:
        """`left` times the tall matrix, or times its transpose."""
        if transposed:
            product = (left @ self.mixing.T) @ self.values.T
            return product if self.scale is None else np.multiply(product, self.scale, out=product)
        return ((left if self.scale is None else left * self.scale) @ self.values) @ self.mixing

    def after(self, left: Any) -> Array:
        """A sparse matrix times the tall one, which SciPy would write out."""
        left = left if self.scale is None else left.multiply(self.scale)
        return (left @ self.values) @ self.mixing

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
