"""Open a file by what its first bytes say it is."""

import gzip
import io
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from zipfile import ZipFile

from pyro_excursions.errors import InputError, quoted
from pyro_excursions.events.reading.formats import annotations, phy, records, sections, variables
from pyro_excursions.events.reading.formats.catalogues import read_catalogue
from pyro_excursions.events.reading.formats.delimited import decode, read_delimited
from pyro_excursions.events.reading.formats.matlab import load_hdf5_mat, load_mat
from pyro_excursions.events.reading.formats.nwb import read_nwb
from pyro_excursions.events.reading.formats.variables import load_npy
from pyro_excursions.events.reading.names import only, pick
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.table import Table

_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as .xlsx or CSV",
    b"\x80\x04\x95": "a pickle, which is never loaded; save the events as CSV or .npy",
    b"\x80\x05\x95": "a pickle, which is never loaded; save the events as CSV or .npy",
    b"%PDF": "a PDF document; save the events as CSV",
    b"BZh9": "compressed with bzip2; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
}


def table_of_file(path: Path, options: Options) -> Table:
    """The table in a file of any supported format."""
    if "\0" in str(path):
        raise InputError(f"{quoted(path)} is not a file's name.")
    try:
        path = path.expanduser() if path.parts[:1] == ("~",) else path
        status = path.stat()
        if folder := phy.phy_folder(path):
            with _reading("phy"):
                return phy.read_phy(folder, options)
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{quoted(path, 200)} is a folder, and not one of phy; give a file.")
        with path.open("rb") as file:
            if not stat.S_ISREG(status.st_mode):
                return _table_of_stream(_drained(file), options)
            if file.read(len(_HDF5)) == _HDF5:
                # Only the spike times are read, so an NWB file may be of any size.
                with _reading("NWB"):
                    return read_nwb(path, options)
            check_size(status.st_size, "bytes")
            if annotations.is_wfdb(path, file):
                with _reading("WFDB annotation"):
                    return annotations.read_wfdb(path, options)
            return _table_of_stream(file, options)
    except FileNotFoundError as error:
        raise InputError(f"The file {quoted(path, 200)} does not exist.") from error
    except OSError as error:
        raise InputError(f"Cannot read {quoted(path, 200)}: {error.strerror}.") from error


@contextmanager
def _reading(form: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, which may be of any type, as ours."""
    try:
        # The libraries warn of styles, schema versions and other things that hold no events.
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = quoted(str(error) or type(error).__name__, 80)
        raise InputError(
            f"The file is damaged or is not a valid {form} file ({reason})."
        ) from error


def _drained(stream: IO[bytes] | gzip.GzipFile) -> io.BytesIO:
    """The rest of a stream whose length is not known beforehand."""
    content = io.BytesIO()
    while block := stream.read(2**24):
        check_size(content.tell() + len(block), "bytes")
        content.write(block)
    return content


def _table_of_stream(stream: IO[bytes], options: Options, *, unpacked: bool = False) -> Table:
    stream.seek(0)
    head = stream.read(128)
    stream.seek(0)
    for signature, what in _REFUSED.items():
        if head.startswith(signature):
            raise InputError(f"The file is {what}.")
    if head.startswith(b"\x1f\x8b") and not unpacked:
        with _reading("gzip"):
            content = _gunzipped(stream)
        return _table_of_stream(content, options, unpacked=True)
    if head.startswith(b"PK\x03\x04"):
        return _table_of_archive(stream, options, unpacked)
    if head.startswith(b"\x93NUMPY"):
        with _reading("npy"):
            return variables.table_of_array(load_npy(stream), options)
    if head.startswith(b"PAR1") and b"\x15" in head:
        with _reading("Parquet"):
            return records.read_parquet(stream, options)
    if head.startswith(b"MATLAB") and head[124:] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):
        with _reading("MATLAB"):
            load = load_hdf5_mat if head[124:126] == b"\0\2" else load_mat
            return variables.table_of_variables(load(stream), options)
    notes: list[str] = []
    text = decode(stream.read(), options.encoding, notes)
    if sections.is_polar(text):
        return sections.read_polar(text, notes)
    if annotations.is_listing(text, options):
        return annotations.read_listing(text, options, notes)
    if sections.is_spike2(text):
        return sections.read_spike2(text, options, notes)
    if sections.is_wrapped(text):
        return sections.read_wrapped(text, options, notes)
    with _reading("catalogue"):
        if table := read_catalogue(text, options):
            return table
    if records.is_json(text):
        with _reading("JSON"):
            return records.read_json(text, options, notes)
    return read_delimited(text, options, notes)


def _gunzipped(stream: IO[bytes]) -> io.BytesIO:
    # The last four bytes declare the size, unless the file is cut short. Deflate's best ratio
    # is about 1,032, so a larger claim is such an accident.
    packed = stream.seek(-4, io.SEEK_END)
    declared = int.from_bytes(stream.read(4), "little")
    if declared < 1_100 * packed:
        check_size(declared, "bytes")
    stream.seek(0)
    with gzip.GzipFile(fileobj=stream, mode="rb") as content:
        return _drained(content)


def _table_of_archive(stream: IO[bytes], options: Options, unpacked: bool) -> Table:
    """A workbook, an npz file, or one zipped file. A member never outgrows its declared size."""
    with _reading("xlsx, npz or zip"), ZipFile(stream) as archive:
        names = archive.namelist()
        size = sum(member.file_size for member in archive.infolist())
        check_size(size, "bytes")
        check_size(len(names), "trials")
        if "[Content_Types].xml" in names:
            check_size(size, "bytes of spreadsheet")
            return _read_workbook(stream, options)
        if all(name.endswith(".npy") for name in names):
            arrays = {name.removesuffix(".npy"): load_npy(archive.open(name)) for name in names}
            return variables.table_of_variables(arrays, options)
        if unpacked or "mimetype" in names or any(name.endswith(".pkl") for name in names):
            raise InputError("This kind of archive cannot be read; save the events as CSV.")
        files = [n for n in names if not n.endswith("/") and not n.startswith("__MACOSX/")]
        wanted = options.sheet or only(files, "zipped files", "sheet")
        chosen = pick(files, str(wanted), "sheet") if len(files) > 1 else files[0]
        with archive.open(chosen) as member:
            content = _drained(member)
    if len(files) == 1:
        return _table_of_stream(content, options, unpacked=True)
    table = _table_of_stream(content, options.without("sheet"), unpacked=True)
    table.settled.add("sheet")
    return table


def _read_workbook(stream: IO[bytes], options: Options) -> Table:
    """openpyxl is slow to import, and a change in its private parser must cost only workbooks."""
    try:
        from pyro_excursions.events.reading.formats.spreadsheets import read_workbook
    except ImportError as error:
        raise InputError(f"Workbooks need openpyxl 3.1 ({error}); or save as CSV.") from error
    return read_workbook(stream, options)
