"""MATLAB files: vectors, matrices, structs, and cell arrays with a trial in each cell."""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import IO, Any

import numpy as np

from pyro_excursions.events.reading.limits import check_size

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _CHAR, _LAST_NUMERIC = 1, 2, 4, 15
_COMPLEX = 0x800


def load_mat(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of a MAT file of version 5 to 7. A struct's fields get dotted names."""
    from scipy.io import loadmat

    data = memoryview(stream.read())
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    # SciPy trusts a file's sizes and types, and crashes on wrong ones. It gets checked ones only.
    checked, size = [bytes(data[:_HEADER])], 0
    for kind, content in _elements(data[_HEADER:], order):
        if kind == _COMPRESSED:
            kind, length = struct.unpack(order + "II", zlib.decompressobj().decompress(content, 8))
            check_size(size + length, "bytes")
            content = memoryview(zlib.decompressobj().decompress(content, 8 + length))[8:]
        size += len(content)
        if kind != _MATRIX:
            raise ValueError("a variable is not an array")
        if plain := _plain_matrix(content, order):
            checked.append(plain)
    loaded = loadmat(io.BytesIO(b"".join(checked)), simplify_cells=True)
    return _flattened({name: v for name, v in loaded.items() if not name.startswith("__")})


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and content of each tagged element."""
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            kind, length, begin, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            begin = at + 8
            at = at + 8 + length + (0 if kind == _COMPRESSED else -length % 8)
        if begin + length > min(at, len(data)):
            raise ValueError("an element is cut short")
        yield kind, data[begin : begin + length]


def _tagged(kind: int, content: bytes | memoryview, order: str) -> bytes:
    tag = struct.pack(order + "II", kind, len(content))
    return b"".join([tag, content, bytes(-len(content) % 8)])


def _plain_matrix(content: memoryview, order: str) -> bytes:
    """A checked array element, or nothing for objects, functions, sparse and complex arrays."""
    parts = list(_elements(content, order))
    if not parts:
        return b""
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class = flags & 0xFF
    if flags & _COMPLEX or array_class in (0, 3, 5) or array_class > _LAST_NUMERIC:
        return b""
    count = prod(np.frombuffer(parts[1][1], order + "u4").tolist())
    check_size(count, "cells")
    leading = {_CELL: 3, _STRUCT: 5}.get(array_class, 4)
    head, children = parts[:leading], parts[leading:]
    if len(head) < leading or any(kind not in _DATA_TYPES for kind, _ in head):
        raise ValueError("an array has no valid type")
    if array_class == _STRUCT:
        check_size(count, "trials")
        expected = count * (len(head[4][1]) // struct.unpack(order + "I", head[3][1])[0])
    else:
        expected = count if array_class == _CELL else 0
    too_short = array_class >= _CHAR and len(head[3][1]) < count
    if too_short or len(children) != expected or any(kind != _MATRIX for kind, _ in children):
        raise ValueError("an array does not match its size")
    pieces = [_tagged(kind, part, order) for kind, part in head]
    pieces += [_plain_matrix(part, order) or _tagged(_MATRIX, b"", order) for _, part in children]
    return _tagged(_MATRIX, b"".join(pieces), order)


def load_hdf5_mat(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of a MAT file of version 7.3."""
    import h5py

    size = 0

    def value_of(item: Any) -> Any:
        nonlocal size
        if isinstance(item, h5py.Group):
            return {
                name: value_of(item[name])
                for name in item
                if not name.startswith("#")
                and isinstance(item.get(name, getlink=True), h5py.HardLink)
            }
        if item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        size += item.nbytes
        check_size(size, "bytes")
        check_size(item.size, "cells")
        if h5py.check_ref_dtype(item.dtype):
            check_size(item.size, "trials")
            return [value_of(file[reference]) for reference in item[()].ravel()]
        if item.attrs.get("MATLAB_class") == b"char":
            return item[()].astype("<u2").tobytes().decode("utf-16-le")
        return np.squeeze(item[()].T)

    with h5py.File(stream, "r") as file:
        return _flattened(value_of(file))


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Arrays, and lists of vectors, by name. Anything else is left out."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.ravel(order="F"))
        if isinstance(value, list) and value and all(isinstance(cell, dict) for cell in value):
            value = {key: [cell.get(key) for cell in value] for key in value[0]}
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            if np.asarray(value).dtype.kind in "iufU":
                flat[prefix + name] = np.asarray(value)
        elif value and all(isinstance(cell, str) for cell in value):
            flat[prefix + name] = np.array(value)
        elif value and all(map(_is_train, value)):
            flat[prefix + name] = [np.ravel(cell) for cell in value]
    return flat


def _is_train(cell: Any) -> bool:
    return not isinstance(cell, list) and np.ndim(cell) < 2 and np.asarray(cell).dtype.kind in "iuf"
