"""Heartbeat files: Polar's .hrm exports and WFDB annotations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError
from pyro_excursions.events.reading.limits import check_size
from pyro_excursions.events.reading.table import TEXT, Table
from pyro_excursions.events.reading.wording import counted, listed, quoted

WFDB_SUFFIXES = frozenset({".atr", ".qrs", ".wqrs", ".gqrs", ".sqrs", ".ecg", ".ari", ".ann"})
_BEAT_LABELS = list("NLRBAaJSVrFejnE/fQ?")
# In Polar's format this recording interval stands for one value to a beat.
_BEAT_TO_BEAT = "238"


def is_polar(text: str) -> bool:
    """Whether text opens with the section that starts an .hrm file."""
    return bool(re.match(r"\s*\[(params|hrdata)\]", text, re.IGNORECASE))


def read_polar(text: str, notes: list[str]) -> Table:
    """The R-R intervals of an .hrm file."""
    check_size(text.count("\n"), "rows")
    section = re.search(r"(?im)^[ \t]*\[hrdata\].*\n", text)
    if section is None:
        raise InputError("The Polar file has no [HRData] section with beats.")
    mode = re.search(r"(?im)^[ \t]*interval *= *(\d+)", text[: section.start()])
    if mode and mode[1] != _BEAT_TO_BEAT:
        raise InputError(
            f"The Polar file holds averaged heart rates (Interval={mode[1][:9]}), not beats; "
            "record in R-R mode."
        )
    first = text.count("\n", 0, section.end()) + 1
    lines = text[section.end() :].partition("[")[0].split("\n")
    cells = pd.Series(lines, pd.RangeIndex(first, first + len(lines)), TEXT).str.strip()
    cells = cells[cells != ""].str.replace(r"\t.*", "", regex=True)
    notes = [*notes, "Read the section [HRData] of a Polar export."]
    return Table(cells.to_frame("HRData"), "line", kind="intervals", unit="ms", notes=notes)


def read_wfdb(path: Path) -> Table:
    """The beats in an annotation file, marked with their labels."""
    try:
        import wfdb
    except ImportError as error:
        raise InputError(
            "WFDB annotations need an extra: pip install 'pyro-excursions[wfdb]'."
        ) from error

    data = path.read_bytes()
    check_size(len(data) // 2, "rows")
    if not data.endswith(b"\0\0"):
        raise ValueError("it has no end mark")
    # The library never returns from a leading "## " note that it does not know.
    known = rb"time resolution: \d|annotation type definitions|end of definitions"
    if re.search(rb"[\xfc-\xff]## (?!%s)" % known, data) or data.count(b"## time res") > 1:
        raise ValueError("it has an unknown definition")
    annotations = wfdb.rdann(str(path.absolute().with_suffix("")), path.suffix[1:])
    labels = np.array(annotations.symbol, dtype=str)
    beats = np.isin(labels, _BEAT_LABELS)
    notes = []
    if not beats.any():
        beats = ~beats
    elif not beats.all():
        others = counted(int((~beats).sum()), "annotation")
        notes.append(
            f"Left out {others} of other things than beats: {listed(np.unique(labels[~beats]))}."
        )
    if not annotations.fs:
        header = quoted(path.with_suffix(".hea").name)
        notes.append(f"Times are sample numbers, because no {header} gives the sampling rate.")
    times = annotations.sample / (annotations.fs or 1)
    frame = pd.DataFrame({"time": times, "mark": labels}, pd.RangeIndex(1, times.size + 1))
    return Table(frame[beats], "annotation", unit="s" if annotations.fs else "samples", notes=notes)
