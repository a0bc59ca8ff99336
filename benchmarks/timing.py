"""How the benchmarks time a piece of work."""

import time
from collections.abc import Callable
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
