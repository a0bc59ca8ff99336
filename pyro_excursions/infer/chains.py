"""Chains that grow side by side in short segments, here or in worker processes.

So at any moment they are about equally long, and little is lost with an interrupt or a worker. A
segment's seed and length are counted out, so the draws do not depend on who ran it or when.
"""

import pickle
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from joblib.externals.loky.backend.reduction import dumps

from pyro_excursions.infer.nuts import Chain, Sampler, State
from pyro_excursions.workers import in_workers

# A worker is sent the sampler with each segment, and keeps it with all that its target has cached.
_unpacked = lru_cache(maxsize=1)(pickle.loads)


@dataclass(frozen=True)
class _Segment:
    """The draws of chain `slot` that follow its `first`. Without a `state`, it warms up."""

    slot: int
    first: int
    draws: int
    seed: int
    state: State | None

    def run(self, sampler: Sampler, reach: Callable[[int], None]) -> Chain:
        warmup = sampler.warmup if self.state is None else 0
        return replace(sampler, warmup=warmup, draws=self.draws).run(self.seed, reach, self.state)

    def run_packed(self, sampler: bytes, counts: Path | None) -> Chain:
        steps = np.memmap(counts, np.int64, "r+") if counts else np.zeros(self.slot + 1)
        return self.run(_unpacked(sampler), partial(steps.__setitem__, self.slot))


def _extended(chain: Chain | None, more: Chain) -> Chain:
    if chain is None:
        return more
    stats = {name: np.concatenate([chain.stats[name], more.stats[name]]) for name in chain.stats}
    return Chain(np.concatenate([chain.vectors, more.vectors]), stats, more.end)


class Chains:
    """Each is None until its first draws.

    Args:
        segment: How many draws are made at a time.
        warmup_cost: That of a step of the warm-up, in draws.
        wanted: Once all have the sampler's draws, it is given them, and says how many to have.
    """

    def __init__(
        self,
        sampler: Sampler,
        chains: Sequence[Chain | None],
        seed: int,
        segment: int,
        warmup_cost: float = 1.0,
        wanted: Callable[[list[Chain]], int] | None = None,
    ) -> None:
        self.sampler, self.chains, self.seed = sampler, list(chains), seed
        self.segment, self.warmup_cost, self.wanted = segment, warmup_cost, wanted
        self._running: set[int] = set()
        self._steps = np.zeros(len(chains), np.int64)

    def _length(self, slot: int) -> int:
        return 0 if (chain := self.chains[slot]) is None else len(chain.vectors)

    def work_left(self) -> float:
        """In draws."""
        left = 0.0
        for slot, chain in enumerate(self.chains):
            steps = int(self._steps[slot])
            warmup = self.sampler.warmup if chain is None else 0
            left += max(warmup - steps, 0) * self.warmup_cost
            left += self.sampler.draws - self._length(slot) - max(steps - warmup, 0)
        return left

    def of_one_length(self) -> list[Chain]:
        """The most draws that there are in chains of one length."""
        lengths = np.array([self._length(slot) for slot in range(len(self.chains))])
        size = min(lengths, key=lambda size: (-size * (lengths >= size).sum(), size))
        return [
            Chain(
                one.vectors[:size],
                {name: values[:size] for name, values in one.stats.items()},
                one.end._replace(vector=one.vectors[size - 1]),
            )
            for one in self.chains
            if one is not None and len(one.vectors) >= size
        ]

    def _next(self) -> _Segment | None:
        """Of the shortest chain that is not running."""
        if self.wanted and not (self._running or self.work_left() > 0):
            draws = self.wanted(self.of_one_length())
            self.wanted = self.wanted if draws > self.sampler.draws else None
            self.sampler = replace(self.sampler, draws=draws)
        idle = (slot for slot in range(len(self.chains)) if slot not in self._running)
        slot = min(idle, key=self._length, default=None)
        if slot is None or (first := self._length(slot)) >= self.sampler.draws:
            return None
        self._running.add(slot)
        seed = int(np.random.default_rng([self.seed, slot, first]).integers(2**62))
        chain, draws = self.chains[slot], min(self.segment, self.sampler.draws - first)
        return _Segment(slot, first, draws, seed, chain.end if chain else None)

    def _finish(self, slot: int, more: Chain) -> None:
        self.chains[slot], self._steps[slot] = _extended(self.chains[slot], more), 0
        self._running.remove(slot)

    def run(self, processes: int, reach: Callable[[float], None]) -> None:
        """Bring each to the sampler's `draws`. `reach` is told how much of the work is done."""
        begun = self.work_left() - len(self.chains) * self.sampler.draws

        def done() -> float:
            return begun + len(self.chains) * self.sampler.draws - self.work_left()

        if processes > 1:
            self._run_in_workers(processes, lambda: reach(done()))
            return

        def stepped(slot: int, steps: int) -> None:
            self._steps[slot] = steps
            reach(done())

        while segment := self._next():
            self._finish(segment.slot, segment.run(self.sampler, partial(stepped, segment.slot)))

    def _run_in_workers(self, processes: int, waiting: Callable[[], None]) -> None:
        packed, counts = bytes(dumps(self.sampler)), None

        def next_call() -> tuple[tuple[int, int], Callable[[], Chain]] | None:
            if (one := self._next()) is None:
                return None
            return (one.slot, one.first), partial(one.run_packed, packed, counts)

        with ExitStack() as stack:
            # The workers count their steps in a file. On a full disk, progress comes by segments.
            with suppress(OSError):
                folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                path = Path(stack.enter_context(folder)) / "steps"
                path.write_bytes(self._steps.tobytes())
                self._steps, counts = np.memmap(path, np.int64, "r+"), path
            in_workers(next_call, processes, lambda key, more: self._finish(key[0], more), waiting)
