"""MATLAB files of version 7.3, which are HDF5."""

from typing import IO, Any

import numpy as np

from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.matlab import flattened
from pyro_excursions.events.reading.unreadable import Unreadable


def load_hdf5_mat(stream: IO[bytes]) -> dict[str, Any]:
    """The variables of the file. A struct's fields get dotted names."""
    import h5py
    from scipy.sparse import csc_array

    size = 0

    def array_of(item: Any) -> Any:
        nonlocal size
        size += item.nbytes
        check_size(size, "bytes")
        check_size(item.size, "cells")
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
        return flattened(value_of(file))
