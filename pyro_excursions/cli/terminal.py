"""Output in which a user's text stays text."""

import sys
from typing import TextIO

from pyro_excursions.files import printable

INTERRUPTED = 130


def _write(stream: TextIO, lines: tuple[str, ...]) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    for line in lines:
        text = printable(line).encode(encoding, "backslashreplace").decode(encoding)
        print(text, file=stream, flush=True)


def say(*lines: str) -> None:
    """Results, on standard output."""
    _write(sys.stdout, lines)


def tell(*lines: str) -> None:
    """Progress, warnings and errors, on standard error."""
    _write(sys.stderr, lines)
