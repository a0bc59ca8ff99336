"""How the reader's time and memory grow with the number of events, in each kind of file.

Run with `python -m benchmarks reading`. Each read happens in a new process, on Linux or macOS.
"""

import json
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy.io import savemat
from scipy.sparse import csc_array

from benchmarks.timing import Row, peak_megabytes
from pyro_excursions.events import describe, read_events

SMALL, LARGE = 1_000_000, 10_000_000
LINEAR = "at most 13; linear is 10"


def write_events(path: Path, count: int) -> None:
    """A CSV file of times on a 1 ms clock, with two marks."""
    random = np.random.default_rng(0)
    times = random.integers(1, 200, count).cumsum() / 1000
    marks = pa.array(["buy", "sell"]).take(random.integers(2, size=count))
    table = pa.table({"time": times, "mark": marks})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


def ticks(count: int) -> np.ndarray:
    """Rising whole numbers."""
    return np.random.default_rng(0).integers(1, 200, count).cumsum()


def write_pieces(path: Path, count: int) -> None:
    """A catalogue with an id, and a column for each piece of its timestamps."""
    moments = pd.to_datetime(ticks(count), unit="s")
    pieces = ("year", "month", "day", "hour", "minute", "second")
    columns = {"id": np.arange(count), **{piece: getattr(moments, piece) for piece in pieces}}
    csv.write_csv(pa.table(columns), path)


def write_dropouts(path: Path, count: int) -> None:
    """Times and intervals, with one row in a thousand lost."""
    times = ticks(count + 1)
    frame = pd.DataFrame({"time": times[1:], "rr": np.diff(times)})
    csv.write_csv(pa.table(frame[frame.index % 1000 > 0].reset_index(drop=True)), path)


def write_phy(path: Path, count: int) -> None:
    """A folder with 100 clusters."""
    path.mkdir()
    np.save(path / "spike_times.npy", ticks(count))
    np.save(path / "spike_clusters.npy", np.random.default_rng(0).integers(100, size=count))
    (path / "params.py").write_text("sample_rate = 30000.0")


def write_json(path: Path, count: int) -> None:
    """EasyTPP's records, of 1,000 events each."""
    record = {"time_since_start": (ticks(1000) / 8).tolist(), "type_event": [0, 1] * 500}
    path.write_text(json.dumps([record] * (count // 1000)))


def write_raster(path: Path, count: int) -> None:
    """A sparse MATLAB raster with a column for each trial of 1,000 events."""
    trials, bins = count // 1000, ticks(1000)
    places = np.tile(bins, trials), np.repeat(np.arange(trials), 1000)
    savemat(path, {"spikes": csc_array((np.ones(count), places))}, appendmat=False)


KINDS: dict[str, Callable[[Path, int], None]] = {
    "timestamps in six columns": write_pieces,
    "beats with dropouts": write_dropouts,
    "a phy folder": write_phy,
    "JSON": write_json,
    "a sparse raster": write_raster,
}


def measure(path: Path, with_pandas: bool) -> tuple[float, float]:
    """The CPU seconds and the added peak megabytes of reading, and describing, a file."""
    before, began = peak_megabytes(), time.process_time()
    if with_pandas:
        pd.read_csv(path, float_precision="round_trip")
    else:
        describe(read_events(path))
    return time.process_time() - began, peak_megabytes() - before


def rows() -> list[Row]:
    """The work, what it is compared against, the ratio, and the target."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):

        def growth(what: str, write: Callable[[Path, int], None]) -> tuple[list[Row], float]:
            results = []
            for count in (SMALL, LARGE):
                path = Path(folder) / f"{write.__name__}_{count}"
                pool.submit(write, path, count).result()
                results.append(pool.submit(measure, path, False).result())
            (small_time, small_memory), (large_time, large_memory) = results
            timed = f"Read and describe 10 million events{what} ({large_time:.1f} s)"
            sized = f"Peak memory for 10 million events{what} ({large_memory:,.0f} MB)"
            ratios = {timed: large_time / small_time, sized: large_memory / small_memory}
            return [(work, "1 million events", r, LINEAR) for work, r in ratios.items()], large_time

        found, large_time = growth("", write_events)
        plain_time, _ = pool.submit(measure, Path(folder) / f"write_events_{LARGE}", True).result()
        found.append((found[0][0], "pandas.read_csv alone", large_time / plain_time, "none"))
        for what, write in KINDS.items():
            found += growth(f": {what}", write)[0]
    return found
