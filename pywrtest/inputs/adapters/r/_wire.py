"""Plain values in R's own binary format (R Internals, "Serialization Formats", version 2).

Only bytes cross between the languages. So the two hosts cannot differ, and nothing depends on how
a version of reticulate or rpy2 converts a missing value or an array.
"""

import struct
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_SYMBOL, _PAIR, _TEXT, _LOGICAL, _INTEGER, _DOUBLE, _STRINGS, _LIST = 1, 2, 9, 10, 13, 14, 16, 19
_NULL, _REFERENCE = 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_NA_INTEGER = -(2**31)
_INT = struct.Struct("=i")
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x040000, 0x020300)  # format, writer, oldest reader


def decode(message: Any) -> Any:
    """Read ``serialize(x, NULL, xdr = FALSE, version = 2)``.

    A vector of length one with no `dim` becomes a scalar, a named list a dict, and NA a NaN.
    """
    return _Reader(message).value()


class _Reader:
    def __init__(self, message: Any) -> None:
        self.buffer, self.position = memoryview(message).cast("B"), len(_HEADER)
        self.symbols: list[str] = []

    def take(self, size: int) -> memoryview:
        self.position += size
        return self.buffer[self.position - size : self.position]

    def integer(self) -> int:
        return _INT.unpack(self.take(4))[0]

    def text(self) -> Any:
        _, size = self.integer(), self.integer()
        return np.nan if size < 0 else str(self.take(size), "utf-8", "replace")

    def value(self, simplify: bool = True) -> Any:
        flags = self.integer()
        kind = flags & 255
        if kind == _NULL:
            return None
        items = self.items(kind, self.integer())
        attributes = self.attributes() if flags & _HAS_ATTRIBUTES else {}
        if kind == _LIST:
            return _as_container(items, attributes)
        if "levels" in attributes:
            return pd.Categorical.from_codes(
                np.nan_to_num(items).astype(int) - 1, attributes["levels"]
            )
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
        while self.integer() & 255 == _PAIR:
            tag = self.integer()
            if tag & 255 != _REFERENCE:
                self.symbols.append(self.text())
            name = self.symbols[(tag >> 8) - 1 if tag & 255 == _REFERENCE else -1]
            found[name] = self.value(simplify=False)
        return found


def _as_container(items: list[Any], attributes: dict[str, Any]) -> Any:
    if "names" not in attributes:
        return items
    named = dict(zip(attributes["names"], items, strict=True))
    return pd.DataFrame(named) if "row.names" in attributes else named


def encode(value: Any) -> bytearray:
    """Write what R's `unserialize` reads: None as NULL, and a dict as a named list."""
    out = bytearray(_HEADER)
    _write(out, value)
    return out


def _write(out: bytearray, value: Any) -> None:
    if value is None:
        out += _INT.pack(_NULL)
    elif isinstance(value, pd.DataFrame):
        rows = np.array([_NA_INTEGER, -len(value)], dtype=np.int32)  # R's compact 1:n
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
    """A tuple holds names, or the sizes of an array."""
    values = list(values)
    numeric = values and all(isinstance(value, int) for value in values)
    return np.array(values, dtype=int if numeric else object)


def _column(column: pd.Series) -> Any:
    if any(isinstance(item, tuple) for item in column.head(1)):
        return column.tolist()
    return column.to_numpy(dtype=None if column.dtype.kind in "biuf" else object)


def _write_vector(out: bytearray, items: Any, attributes: dict[str, Any]) -> None:
    kind = _LIST if isinstance(items, list) else _kind(items)
    flags = kind | _HAS_ATTRIBUTES * bool(attributes) | _IS_OBJECT * ("class" in attributes)
    out += struct.pack("=2i", flags, len(items))
    if kind in (_LIST, _STRINGS):
        for item in items:
            (_write if kind == _LIST else _write_text)(out, item)
    else:
        out += items.astype(np.float64 if kind == _DOUBLE else np.int32, copy=False).tobytes()
    for name, value in attributes.items():
        out += struct.pack("=2i", _PAIR | _HAS_TAG, _SYMBOL)
        _write_text(out, name)
        _write(out, value)
    if attributes:
        out += _INT.pack(_NULL)


def _kind(array: Any) -> int:
    if array.dtype.kind in "iu":
        fits = array.dtype == np.int32 or (np.abs(array) < 2**31).all()
        return _INTEGER if fits else _DOUBLE
    return {"b": _LOGICAL, "f": _DOUBLE}.get(array.dtype.kind, _STRINGS)


def _write_text(out: bytearray, text: Any) -> None:
    if pd.isna(text):
        out += struct.pack("=2i", _TEXT, -1)
    else:
        data = str(text).encode(errors="replace")
        out += struct.pack("=2i", _TEXT | _UTF8, len(data)) + data
