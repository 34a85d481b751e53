"""A tall matrix that is stored as a product, because a second copy of the data doubles memory.

The orthonormal basis of a design matrix is the design matrix times a small matrix. Multiplying by
the basis costs the same in either form, and a test of many rows does little else with it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pywrtest._types import Array, read_only

_CHUNK_ELEMENTS = 2**16  # about this many entries are computed at a time


@dataclass(frozen=True, eq=False)
class Implicit(NDArrayOperatorsMixin):
    """The matrix ``scale[:, None] * (values @ mixing)``, or its transpose, used like an array.

    Matrix products and slices of rows are computed from the factors. Any other use computes the
    whole array, which is then cached.

    Attributes
    ----------
    values : ndarray of shape (n, p)
        The tall factor, usually a design matrix.
    mixing : ndarray of shape (p, k)
        The small factor.
    scale : ndarray of shape (n,) or None
        A multiplier for each row; None stands for ones.
    transposed : bool
        Whether this object stands for the transpose, of shape (k, n).
    """

    values: Array
    mixing: Array
    scale: Array | None = None
    transposed: bool = False
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        n = len(self.values)
        width = self.mixing.shape[1]
        return (width, n) if self.transposed else (n, width)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "Implicit":
        return replace(self, transposed=not self.transposed)

    def scaled(self, factors: Array) -> "Implicit":
        """Return the tall matrix with each of its n rows multiplied by its factor."""
        return replace(self, scale=factors if self.scale is None else self.scale * factors)

    def mixed(self, columns: Array) -> "Implicit":
        """Return the tall matrix times the small matrix `columns`, still as a product."""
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
        """The sum of squares of each row, computed one chunk of rows at a time."""
        step = max(_CHUNK_ELEMENTS // len(self.mixing), 256)
        parts = (self[start : start + step] for start in range(0, len(self), step))
        return read_only(np.concatenate([np.einsum("ik,ik->i", part, part) for part in parts]))

    @cached_property
    def _whole(self) -> Array:
        return read_only(self.T[:].T if self.transposed else self[:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._whole.astype(dtype or float, copy=bool(copy))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        is_implicit = [isinstance(item, Implicit) for item in inputs]
        if ufunc is np.matmul and not options and sum(is_implicit) == 1:
            self_is_left = is_implicit[0]
            other = np.asarray(inputs[1] if self_is_left else inputs[0])
            if other.ndim <= 2:
                if self_is_left:
                    return self._times(other.T, not self.transposed).T
                return self._times(other, self.transposed)
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def _times(self, left: Array, transposed: bool) -> Array:
        """Return `left` times the tall matrix, or times its transpose."""
        if transposed:
            product = (left @ self.mixing.T) @ self.values.T
            return product if self.scale is None else np.multiply(product, self.scale, out=product)
        if self.scale is not None:
            left = left * self.scale
        return (left @ self.values) @ self.mixing

    def premultiply_sparse(self, left: Any) -> Array:
        """Return a sparse matrix times the tall one; SciPy would compute the whole array first."""
        if self.scale is not None:
            left = left.multiply(self.scale)
        return (left @ self.values) @ self.mixing

    def __getstate__(self) -> dict[str, Any]:
        # The cached arrays are left out of a pickle.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
