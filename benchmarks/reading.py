"""How the reader's time and memory grow up to ten million events.

Run with `python -m benchmarks reading`. Each read happens in a new process, on Linux or macOS.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.timing import Row, peak_megabytes
from pyro_excursions.events import describe, read_events

SMALL, LARGE = 1_000_000, 10_000_000


def write_events(path: Path, count: int) -> None:
    """A CSV file of times on a 1 ms clock, with two marks."""
    random = np.random.default_rng(0)
    times = random.integers(1, 200, count).cumsum() / 1000
    marks = pa.array(["buy", "sell"]).take(random.integers(2, size=count))
    table = pa.table({"time": times, "mark": marks})
    csv.write_csv(table, path, csv.WriteOptions(quoting_style="none"))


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
        path, results = Path(folder) / "events.csv", []
        for count in (SMALL, LARGE):
            pool.submit(write_events, path, count).result()
            results.append(pool.submit(measure, path, False).result())
        plain_time, _ = pool.submit(measure, path, True).result()
    (small_time, small_memory), (large_time, large_memory) = results
    timed = f"Read and describe 10 million events ({large_time:.1f} s)"
    sized = f"Peak memory for 10 million events ({large_memory:,.0f} MB)"
    return [
        (timed, "1 million events", large_time / small_time, "at most 13; linear is 10"),
        (sized, "1 million events", large_memory / small_memory, "at most 13; linear is 10"),
        (timed, "pandas.read_csv alone", large_time / plain_time, "none"),
    ]
