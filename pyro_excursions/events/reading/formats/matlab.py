"""MATLAB files: arrays, structs, and cell arrays with a trial in each cell."""

import io
import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import IO, Any

import numpy as np

from pyro_excursions.events.reading.formats.variables import Unreadable, is_sparse
from pyro_excursions.events.reading.options import check_size

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_INT8, _INT32, _UINT32, _UTF8 = 1, 5, 6, 16
_CELL, _STRUCT, _CHAR, _SPARSE, _LAST_NUMERIC, _FUNCTION, _OPAQUE = 1, 2, 4, 5, 15, 16, 17
_COMPLEX = 0x800
# Text that begins like this takes the place of an array that SciPy must not be given.
_STAND_IN = "\x01unreadable "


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
    return _flattened({name: v for name, v in loaded.items() if name and name[:2] != "__"})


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


def _stand_in(name: memoryview, what: str, order: str) -> bytes:
    text = (_STAND_IN + what).encode("ascii", "replace")
    pieces = [
        _tagged(_UINT32, struct.pack(order + "II", _CHAR, 0), order),
        _tagged(_INT32, struct.pack(order + "ii", 1, len(text)), order),
        _tagged(_INT8, name, order),
        _tagged(_UTF8, text, order),
    ]
    return _tagged(_MATRIX, b"".join(pieces), order)


def _plain_matrix(content: memoryview, order: str) -> bytes:
    """A checked array element, or a stand-in for objects, functions and complex arrays."""
    parts = list(_elements(content, order))
    if not parts:
        return b""
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class = flags & 0xFF
    if array_class == _OPAQUE:
        return _stand_in(parts[1][1], bytes(parts[3][1]).decode("ascii", "replace"), order)
    if array_class in (0, 3) or array_class > _LAST_NUMERIC:
        what = "function_handle" if array_class == _FUNCTION else "object"
        return _stand_in(parts[2][1], what, order)
    count = prod(np.frombuffer(parts[1][1], order + "u4").tolist())
    if flags & _COMPLEX:
        return _stand_in(parts[2][1], "complex array" if count > 1 else "complex number", order)
    if array_class == _SPARSE:
        count = 0
    check_size(count, "fields")
    leading = {_CELL: 3, _STRUCT: 5, _SPARSE: 6}.get(array_class, 4)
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


def _flattened(variables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Arrays, lists of vectors and what is `Unreadable`, by name."""
    flat: dict[str, Any] = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = list(value.ravel(order="F"))
        if isinstance(value, list) and value and all(isinstance(cell, dict) for cell in value):
            value = {key: [cell.get(key) for cell in value] for key in value[0]}
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            flat[prefix + name] = _single(value)
        elif value:
            flat[prefix + name] = _cell_array([_single(cell) for cell in value])
    return flat


def _single(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(_STAND_IN):
        return Unreadable(value.removeprefix(_STAND_IN))
    if is_sparse(value):
        # SciPy does not check the positions, and would write outside the array.
        value.check_format(full_check=True)
    if isinstance(value, Unreadable) or is_sparse(value):
        return value
    if isinstance(value, list | dict) or np.asarray(value).dtype.kind not in "iufbU":
        return Unreadable("nested cell array")
    return np.asarray(value)


def _cell_array(cells: list[Any]) -> Any:
    """Labels if the cells hold text, and trials if they hold vectors."""
    for cell in cells:
        if not isinstance(cell, np.ndarray):
            return cell if isinstance(cell, Unreadable) else Unreadable("cell array of matrices")
    filled = [cell for cell in cells if cell.size]
    if filled and all(cell.dtype.kind == "U" and cell.size == 1 for cell in filled):
        return np.array([cell.item() if cell.size else "" for cell in cells])
    if any(cell.dtype.kind == "U" for cell in filled):
        return Unreadable("cell array with text")
    if any(cell.ndim > 1 for cell in filled):
        return Unreadable("cell array of matrices")
    return [cell.ravel() if cell.size else np.empty(0) for cell in cells]


def load_hdf5_mat(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of the file. A struct's fields get dotted names."""
    import h5py
    from scipy.sparse import csc_array

    size = 0

    def array_of(item: Any) -> Any:
        nonlocal size
        size += item.nbytes
        check_size(size, "bytes")
        check_size(item.size, "fields")
        return item[()]

    def members(group: Any) -> list[str]:
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return [name for name in own if not name.startswith("#")]

    def sparse_of(group: Any) -> Any:
        parts = {name: array_of(group[name]).ravel() for name in members(group)}
        # An array of zeros has neither values nor rows.
        values, rows = parts.get("data", np.empty(0)), parts.get("ir", np.empty(0))
        if values.dtype.names:
            return Unreadable("complex array")
        shape = int(group.attrs["MATLAB_sparse"]), parts["jc"].size - 1
        return csc_array((values, rows.astype(np.int64), parts["jc"].astype(np.int64)), shape)

    def value_of(item: Any) -> Any:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        # What is stored for an object is a handle, and not its content.
        if "MATLAB_object_decode" in item.attrs or kind == "function_handle":
            return Unreadable(kind)
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                return sparse_of(item)
            return {name: value_of(item[name]) for name in members(item)}
        if item.attrs.get("MATLAB_empty"):
            return "" if kind == "char" else np.empty(0)
        if h5py.check_ref_dtype(item.dtype):
            check_size(item.size, "trials")
            return [value_of(file[reference]) for reference in array_of(item).ravel()]
        if item.dtype.names:
            return Unreadable("complex array" if item.size > 1 else "complex number")
        array = array_of(item).T
        if kind == "char":
            lines = [
                row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)
            ]
            return lines[0] if len(lines) == 1 else np.array(lines)
        return np.squeeze(array)

    with h5py.File(stream, "r") as file:
        return _flattened(value_of(file))
