"""Writing files that are whole, and safe to open."""

import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from pyro_excursions.errors import InputError


class AlreadyThere(InputError):
    """A file that was not to be replaced."""


_ALREADY_THERE = "{} exists: choose another name, or --overwrite (overwrite=True in Python)."


def check_writable(path: Path) -> None:
    """Refuse now a file that could not be written after a long wait. No folder is made yet."""
    try:
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")
        nearest = next(one for one in path.absolute().parents if one.exists() or one.is_symlink())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write to {path.parent}: {error.strerror or error}.") from error


def _move_unless_taken(temporary: Path, path: Path) -> None:
    """In one step, so that of two writers only one wins."""
    try:
        os.link(temporary, path)
    except OSError as error:
        # Some file systems have no links.
        if isinstance(error, FileExistsError) or path.exists():
            raise AlreadyThere(_ALREADY_THERE.format(path)) from None
        temporary.replace(path)


@contextmanager
def written_whole(path: str | PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends well."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise AlreadyThere(_ALREADY_THERE.format(path))
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        (Path.replace if overwrite else _move_unless_taken)(temporary, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def printable(text: str) -> str:
    """`text` with its control characters spelt out, so that none can steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def inert(cell: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula. Numbers and bare signs are kept."""
    harmless = re.fullmatch(r"[-+][0-9]*\.?[0-9]*", cell)
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not harmless else cell
