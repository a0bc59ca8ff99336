"""NumPy's npy and npz files."""

from math import prod
from typing import IO, Any
from zipfile import ZipFile

import numpy as np

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.limits import check_size


def load_npy(stream: IO[bytes]) -> np.ndarray:
    """The array in an npy stream, whose header is checked before its data are read."""
    formats = np.lib.format
    first = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(
            "The file holds pickled Python objects, which are never loaded; "
            "save plain arrays, such as np.savez(path, *trials)."
        )
    check_size(max(shape, default=0), "rows")
    check_size(prod(shape), "cells")
    check_size(prod(shape) * dtype.itemsize, "bytes")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def load_npz(archive: ZipFile) -> dict[str, Any]:
    """The arrays of an npz archive, by name."""
    arrays = {}
    for name in archive.namelist():
        with archive.open(name) as member:
            arrays[name.removesuffix(".npy")] = load_npy(member)
    return arrays
