"""WFDB annotations: the beats, their channels, and the stretches where none were marked."""

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pyro_excursions.errors import InputError, counted, listed, option, quoted
from pyro_excursions.events.reading.objects.trains import Train, table_of_cells
from pyro_excursions.events.reading.options import Options, check_size, import_extra
from pyro_excursions.events.reading.table import TEXT, Table, integers_of, mask_of, numbered

_SUFFIXES = frozenset({".atr", ".qrs", ".wqrs", ".gqrs", ".sqrs", ".ecg", ".ari", ".ann"})
_OTHER_SUFFIXES = ("", ".dat", ".mat", ".npy", ".npz", ".xlsx", ".zip", ".gz", ".csv", ".txt")
# A note at sample 0 whose text gives the sampling rate.
_OWN_RATE = re.compile(rb"\x00\x58.\xfc## time resolution: ", re.DOTALL)
_NOTE = 22
_LISTING_HEADER = r" *Time +Sample # +Type +Sub +Chan +Num"
_LISTED = (
    r" *(?:(?P<hour>\d{1,6}):)?(?P<minute>\d\d?):(?P<second>\d\d)\.(?P<ms>\d{3}) +\d+ +"
    r"(?P<mark>[^\s\d]) +(?P<subtype>-?\d{1,3}) +(?P<channel>\d{1,3}) +-?\d+(?P<text>(?:[ \t].*)?)"
)
_BEAT_LABELS = list("NLRBAaJSVrFejnE/fQ?")
# The bits of a noise annotation's subtype that say that no signal can be read.
_UNREADABLE = 0x30
_RHYTHMS_WITHOUT_BEATS = ("(VF", "(VFL", "(VFIB", "(NOISE")
# An interval of this many usual ones has room for a beat that was not marked.
_ROOM_FOR_A_BEAT = 1.5


def is_wfdb(path: Path, file: IO[bytes]) -> bool:
    """Most annotation files have no signature, but all end in two zero bytes, unlike text."""
    suffix = path.suffix.lower()
    beside_header = suffix not in _OTHER_SUFFIXES and path.with_suffix(".hea").is_file()
    file.seek(0)
    expected = suffix in _SUFFIXES or beside_header or _OWN_RATE.match(file.read(32))
    file.seek(max(0, path.stat().st_size - 2))
    return bool(expected) and file.read() == b"\0\0"


def read_wfdb(path: Path, options: Options) -> Table:
    """The beats in an annotation file, marked with their labels."""
    (found, rate), notes = _load(path), []
    if not rate:
        header = quoted(path.with_suffix(".hea").name)
        notes.append(f"Times are sample numbers, because no {header} gives the sampling rate.")
    columns = {"time": found.sample / (rate or 1), "mark": np.array(found.symbol, dtype=str)}
    columns |= {"subtype": found.subtype, "channel": found.chan, "text": found.aux_note}
    return _beats(numbered(columns), "s" if rate else "samples", options, notes)


def is_listing(text: str, options: Options) -> bool:
    """Whether text is what `rdann` prints, and no option picks a column of it by hand."""
    by_hand = options.column or options.kind or options.trial_column or options.layout
    listing = re.match(rf"({_LISTING_HEADER}.*\n)?{_LISTED}\n", text[:500])
    return bool(listing) and not by_hand and options.mark_column in (None, "", "mark", "Type")


def read_listing(text: str, options: Options, notes: list[str]) -> Table:
    """The beats that `rdann` printed."""
    check_size(text.count("\n"), "rows")
    lines = pa.array(text.split("\n"), pa.large_string())
    skipped = mask_of(pc.match_substring_regex(lines, rf"^({_LISTING_HEADER}|\s*$)"))
    parts = pc.extract_regex(lines.filter(~skipped), f"^{_LISTED}$")
    places = np.flatnonzero(~skipped) + 1
    if parts.null_count:
        line = places[np.argmin(mask_of(parts.is_valid()))]
        raise InputError(f"The text is a list of WFDB annotations, but line {line} is none.")
    in_ms = {"hour": 3_600_000, "minute": 60_000, "second": 1000, "ms": 1}
    times = sum(length * integers_of(parts.field(name)) for name, length in in_ms.items()) / 1000
    columns = {name: integers_of(parts.field(name)) for name in ("subtype", "channel")}
    columns |= {name: parts.field(name).to_numpy(False) for name in ("mark", "text")}
    frame = pd.DataFrame({"time": times, **columns}, places)
    table = _beats(frame, "s", options, [*notes, "Read a listing of rdann."])
    table.place = table.place if table.trials else "line"
    if options.mark_column == "Type":
        table.settled.add("mark_column")
    return table


def _beats(frame: pd.DataFrame, unit: str, options: Options, notes: list[str]) -> Table:
    """The beats among annotations, parted by channel and at gaps."""
    times, channels = frame["time"].to_numpy(), frame["channel"].to_numpy()
    labels, trains = frame["mark"].to_numpy(str), []
    wanted = _wanted(labels, options, notes)
    apart = options.cell or _marked_twice(times[wanted], channels[wanted])
    for channel in np.unique(channels[wanted]) if apart else [None]:
        rows = np.flatnonzero(wanted & (channels == channel) if apart else wanted)
        whole = options.sheet or options.trial_column is not None
        resumed = np.empty(0, int) if whole else _gaps(frame, labels, rows)
        gaps = times[rows[np.column_stack([resumed - 1, resumed])]]
        cell, columns = str(channel) if apart else "", {"mark": labels[rows]}
        trains.append(Train(times[rows], cell, columns=columns, gaps=np.sort(gaps)))
    if gap_count := sum(len(train.gaps) for train in trains):
        notes.append(
            f"Split the beats at {counted(gap_count, 'gap')} of noise or flutter without "
            f"marked beats; '' as {option('trial_column')} keeps them together."
        )
    if apart or gap_count:
        return table_of_cells(trains, unit, options.without("sheet"), notes)
    beats = frame.loc[wanted, ["time", "mark"]]
    return Table(beats, "annotation", unit=unit, notes=notes, settled={"sheet"})


def _load(path: Path) -> tuple[Any, float | None]:
    """The annotations and their sampling rate."""
    wfdb = import_extra("wfdb", "wfdb", "WFDB annotations")
    check_size(path.stat().st_size // 2, "rows")
    data = path.read_bytes()
    _check_definitions(data)
    # The library needs a name with an extension, and takes some names for addresses.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "record.atr").write_bytes(data)
        annotations = wfdb.rdann(str(Path(folder, "record")), "atr")
    if not annotations.fs and path.with_suffix(".hea").is_file():
        with suppress(ValueError, IndexError):
            return annotations, wfdb.rdheader(str(path.absolute().with_suffix(""))).fs
    return annotations, annotations.fs


def _check_definitions(data: bytes) -> None:
    """wfdb loops for ever on a "## " note at sample 0 that it does not know."""
    # This is the only use of a name that wfdb does not document.
    from wfdb.io.annotation import proc_ann_bytes

    if data.count(b"## ") <= bool(re.match(_OWN_RATE.pattern + rb"[1-9]", data, re.DOTALL)):
        return
    samples, codes, *_, texts = proc_ann_bytes(np.frombuffer(data, "u1").reshape(-1, 2), None)
    count = int(((np.array(samples) == 0) & (np.array(codes) == _NOTE)).sum())
    leading = "".join(f"{text!r}\n" for text in texts[:count])
    leading = re.sub(r"(?m)^'## time resolution: \d.*\n", "", leading, count=1)
    block = r"(?ms)^'## annotation type definitions'\n.*?^'## end of definitions'\n"
    if re.search(r"(?m)^.## ", re.sub(block, "", leading)):
        raise ValueError("it has an unknown definition")


def _wanted(labels: NDArray[np.str_], options: Options, notes: list[str]) -> NDArray[np.bool_]:
    """Which annotations are events: the beats, or those whose label `sheet` gives."""
    wanted = np.isin(labels, [options.sheet] if options.sheet else _BEAT_LABELS)
    if labels.size and not wanted.any():
        missing = f"annotation {quoted(options.sheet)}" if options.sheet else "beats"
        raise InputError(
            f"The file has no {missing}, only {listed(np.unique(labels))}; "
            f"to take one of those for the events, give it as {option('sheet')}."
        )
    if not wanted.all():
        others = counted(int((~wanted).sum()), "annotation")
        kept = quoted(options.sheet) if options.sheet else "beats"
        notes.append(
            f"Left out {others} of other things than {kept}: {listed(np.unique(labels[~wanted]))}."
        )
    return wanted


def _marked_twice(times: NDArray[np.float64], channels: NDArray[np.int_]) -> bool:
    """Whether channels mark the same beats. Some annotators just name the clearest channel."""
    different, counts = np.unique(channels, return_counts=True)
    if different.size < 2:
        return False
    main = channels == different[np.argmax(counts)]
    lengths = np.diff(times[main])
    if not lengths.size:
        return True
    usual, others = np.median(lengths), times[~main]
    after = np.searchsorted(times[main], others)
    around = np.concatenate([[np.inf], lengths, [np.inf]])[after]
    nearest = np.abs(others - times[main][np.clip([after - 1, after], 0, lengths.size)]).min(axis=0)
    extra = (around < _ROOM_FOR_A_BEAT * usual) | (nearest < usual / 4)
    overlap = np.isfinite(around) | extra
    return bool(2 * extra.sum() > overlap.sum())


def _gaps(
    frame: pd.DataFrame, labels: NDArray[np.str_], beats: NDArray[np.intp]
) -> NDArray[np.intp]:
    """The positions among `beats` that follow a stretch in which beats were not marked."""
    if beats.size < 2:
        return np.empty(0, np.intp)
    noise, subtypes = labels == "~", frame["subtype"].to_numpy()
    rhythms = frame["text"].astype(TEXT).str.strip("\0 \t").isin(_RHYTHMS_WITHOUT_BEATS).to_numpy()
    certain = np.isin(labels, list("[!]")) | (noise & (subtypes & _UNREADABLE == _UNREADABLE))
    doubtful = noise | ((labels == "+") & rhythms)
    # Noise lasts until the next such annotation, and beats are often marked right through it.
    latest = np.maximum.accumulate(np.where(noise, np.arange(labels.size), -1))
    in_noise = ((latest >= 0) & (subtypes[latest] != 0))[beats[:-1]]
    lengths = np.diff(frame["time"].to_numpy()[beats])
    roomy = lengths > _ROOM_FOR_A_BEAT * np.median(lengths)

    def between_beats(flags: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.diff(np.cumsum(flags)[beats]) > 0

    return (
        np.flatnonzero(between_beats(certain) | (roomy & (in_noise | between_beats(doubtful)))) + 1
    )
