"""Chains in parallel processes."""

import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import numpy as np

from pyro_excursions.infer.nuts import Chain, Sampler, State
from pyro_excursions.workers import worker_pool


def _run_counted(sampler: Sampler, seed: int, state: State | None, path: Path, slot: int) -> Chain:
    counts = np.memmap(path, np.int64, "r+")
    return sampler.run(seed, lambda done: counts.__setitem__(slot, done), state)


def run_chains(
    sampler: Sampler,
    jobs: Sequence[tuple[int, State | None]],
    processes: int,
    reach: Callable[[int], None],
    finished: dict[int, Chain],
) -> None:
    """Run one chain for each seed and state.

    Put each in `finished` as it ends, so that an interrupt loses none of those.
    """
    length = sampler.warmup + sampler.draws
    if processes == 1:
        for slot, (seed, state) in enumerate(jobs):
            finished[slot] = sampler.run(
                seed, lambda done: reach(len(finished) * length + done), state
            )
        return
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        worker_pool(processes) as pool,
    ):
        path = Path(folder) / "steps"
        counts = np.memmap(path, np.int64, "w+", shape=len(jobs))
        waiting, pending = list(enumerate(jobs)), dict[Future[Chain], int]()
        while waiting or pending:
            # With jobs still queued, an interrupted pool prints a traceback as it shuts down.
            while waiting and len(pending) < processes:
                slot, job = waiting.pop(0)
                pending[pool.submit(_run_counted, sampler, *job, path, slot)] = slot
            for future in wait(pending, 0.2, FIRST_COMPLETED).done:
                finished[pending.pop(future)] = future.result()
            reach(int(counts.sum()))
