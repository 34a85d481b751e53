"""Reading and writing R's binary format (R Internals, "Serialization Formats", version 2).

Only bytes pass between the two languages. The results therefore cannot depend on which of them is
the host, or on how some version of reticulate or rpy2 converts a missing value or an array.
"""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# Each item starts with an integer of flags, whose lowest byte is its type. R's names are alongside.
_TYPE_MASK = 255
_SYMBOL = 1  # SYMSXP
_PAIR = 2  # LISTSXP
_TEXT = 9  # CHARSXP
_LOGICAL = 10  # LGLSXP
_INTEGER = 13  # INTSXP
_DOUBLE = 14  # REALSXP
_STRINGS = 16  # STRSXP
_LIST = 19  # VECSXP
_NULL = 254  # NILVALUE_SXP
_REFERENCE = 255  # REFSXP

# The other bits of the flags.
_IS_OBJECT = 1 << 8
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_UTF8 = 1 << 15

_NA_INTEGER = -(2**31)
_INT = struct.Struct("=i")
# The version of the format, that of the R which wrote it, and that of the oldest R that reads it.
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x040000, 0x020300)


def decode(message: Any) -> Any:
    """Read ``serialize(x, NULL, xdr = FALSE, version = 2)``.

    A vector of length one with no `dim` becomes a scalar, a named list a dict, and NA a NaN.
    """
    return _Reader(message).value()


class _Reader:
    """A position in a message. Each method reads the next item of its kind, and moves past it."""

    def __init__(self, message: Any) -> None:
        self.buffer = memoryview(message).cast("B")
        self.position = len(_HEADER)
        self.symbols: list[str] = []

    def take(self, size: int) -> memoryview:
        self.position += size
        return self.buffer[self.position - size : self.position]

    def integer(self) -> int:
        return _INT.unpack(self.take(4))[0]

    def text(self) -> Any:
        self.integer()  # Skip the flags.
        size = self.integer()  # It is -1 for NA.
        return np.nan if size < 0 else str(self.take(size), "utf-8", "replace")

    def value(self, simplify: bool = True) -> Any:
        flags = self.integer()
        kind = flags & _TYPE_MASK
        if kind == _NULL:
            return None
        items = self.items(kind, self.integer())
        attributes = self.attributes() if flags & _HAS_ATTRIBUTES else {}
        if kind == _LIST:
            return _as_container(items, attributes)
        if "levels" in attributes:
            codes = np.nan_to_num(items).astype(int) - 1  # NA becomes pandas' code -1.
            return pd.Categorical.from_codes(codes, attributes["levels"])
        if "dim" in attributes:
            return items if kind == _STRINGS else items.reshape(attributes["dim"], order="F")
        if simplify and len(items) == 1:
            return items[0] if kind == _STRINGS else items.item()
        return items

    def items(self, kind: int, length: int) -> Any:
        if kind == _LIST:
            return [self.value() for _ in range(length)]
        if kind == _STRINGS:
            return [self.text() for _ in range(length)]
        if kind == _DOUBLE:
            return np.frombuffer(self.take(8 * length), np.float64).copy()
        if kind not in (_LOGICAL, _INTEGER):
            raise TypeError(f"R sent a value of type {kind}, which is not plain data.")
        values = np.frombuffer(self.take(4 * length), np.int32)
        if (values == _NA_INTEGER).any():
            return np.where(values == _NA_INTEGER, np.nan, values)
        return values.astype(bool if kind == _LOGICAL else np.intp)

    def attributes(self) -> dict[str, Any]:
        found = {}
        while self.integer() & _TYPE_MASK == _PAIR:
            tag = self.integer()
            # A name is spelt out only once. Later uses refer to it by its number, counting from 1.
            if tag & _TYPE_MASK == _REFERENCE:
                name = self.symbols[(tag >> 8) - 1]
            else:
                name = self.text()
                self.symbols.append(name)
            found[name] = self.value(simplify=False)
        return found


def _as_container(items: list[Any], attributes: dict[str, Any]) -> Any:
    """Convert an R list to a list, a dict or a data frame, according to its attributes."""
    if "names" not in attributes:
        return items
    named = dict(zip(attributes["names"], items, strict=True))
    return pd.DataFrame(named) if "row.names" in attributes else named


def encode(value: Any) -> bytearray:
    """Encode a value for R's `unserialize`. None becomes NULL, and a dict becomes a named list."""
    out = bytearray(_HEADER)
    _write(out, value)
    return out


def _write(out: bytearray, value: Any) -> None:
    """Append any value to the message `out`."""
    if value is None:
        out += _INT.pack(_NULL)
    elif isinstance(value, pd.DataFrame):
        rows = np.array([_NA_INTEGER, -len(value)], dtype=np.int32)  # R's compact form of 1:n.
        attributes = {"names": _from_tuple(value.columns), "class": "data.frame", "row.names": rows}
        _write_vector(out, [_column(column) for _, column in value.items()], attributes)
    elif isinstance(value, Mapping):
        _write_vector(out, list(value.values()), {"names": _from_tuple(value)})
    elif isinstance(value, list):
        _write_vector(out, value, {})
    else:
        array = _from_tuple(value) if isinstance(value, tuple) else np.asarray(value)
        _write_vector(out, array.ravel("F"), {"dim": array.shape} if array.ndim > 1 else {})


def _from_tuple(values: Any) -> Any:
    """Convert a sequence of names, or the shape of an array, to an array."""
    values = list(values)
    numeric = values and all(isinstance(value, int) for value in values)
    return np.array(values, dtype=int if numeric else object)


def _column(column: pd.Series) -> Any:
    """Convert a column of a data frame to an array or, if it holds tuples, to a list."""
    if any(isinstance(item, tuple) for item in column.head(1)):
        return column.tolist()
    return column.to_numpy(dtype=None if column.dtype.kind in "biuf" else object)


def _write_vector(out: bytearray, items: Any, attributes: dict[str, Any]) -> None:
    """Append a list or a one-dimensional array, followed by its attributes."""
    kind = _LIST if isinstance(items, list) else _r_type(items)
    flags = kind
    if attributes:
        flags |= _HAS_ATTRIBUTES
    if "class" in attributes:
        flags |= _IS_OBJECT
    out += struct.pack("=2i", flags, len(items))
    if kind == _LIST:
        for item in items:
            _write(out, item)
    elif kind == _STRINGS:
        for item in items:
            _write_text(out, item)
    else:
        out += items.astype(np.float64 if kind == _DOUBLE else np.int32, copy=False).tobytes()
    for name, value in attributes.items():
        out += struct.pack("=2i", _PAIR | _HAS_TAG, _SYMBOL)
        _write_text(out, name)
        _write(out, value)
    if attributes:
        out += _INT.pack(_NULL)


def _r_type(array: Any) -> int:
    """Return the R type for an array. Integers that need more than 32 bits become doubles."""
    if array.dtype.kind in "iu":
        fits = array.dtype == np.int32 or (np.abs(array) < 2**31).all()
        return _INTEGER if fits else _DOUBLE
    return {"b": _LOGICAL, "f": _DOUBLE}.get(array.dtype.kind, _STRINGS)


def _write_text(out: bytearray, text: Any) -> None:
    """Append one string in UTF-8, or NA."""
    if pd.isna(text):
        out += struct.pack("=2i", _TEXT, -1)
    else:
        data = str(text).encode(errors="replace")
        out += struct.pack("=2i", _TEXT | _UTF8, len(data)) + data
