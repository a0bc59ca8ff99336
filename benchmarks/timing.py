"""How the benchmarks time a piece of work, and weigh its memory."""

import resource
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

Row = tuple[str, str, float, str]
Work = Callable[[], object]


def seconds(work: Work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_seconds(work: Work, repeats: int) -> float:
    """The least wall time, after one call that compiles and warms up."""
    work()
    return min(seconds(work) for _ in range(repeats))


def times_as_long(work: Work, other: Work, repeats: int) -> float:
    """The median ratio of calls made in turn, since a shared machine's speed drifts."""
    work(), other()
    return median(seconds(work) / seconds(other) for _ in range(repeats))


def peak_megabytes() -> float:
    """This process's greatest resident memory so far, on Linux or macOS."""
    status = Path("/proc/self/status")
    # On Linux, a new process's `ru_maxrss` starts at its parent's.
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
