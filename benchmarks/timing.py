"""How the benchmarks time a piece of work."""

import time
from collections.abc import Callable

Row = tuple[str, str, float, str]


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    """The least wall time, after one call that compiles and warms up."""
    work()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)
