"""Writing files that are whole, and safe to open."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from pyro_excursions.errors import InputError


@contextmanager
def written_whole(path: str | PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends well."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} exists: choose another name, or --overwrite (overwrite=True in Python)."
        )
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def inert(cell: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula. Numbers and bare signs are kept."""
    harmless = re.fullmatch(r"[-+][0-9]*\.?[0-9]*", cell)
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not harmless else cell
