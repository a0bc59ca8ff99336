"""Many laws, solved in chunks of like length and in bounded memory."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_excursions.drifts.features import horizons_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Plan, space_of
from pyro_excursions.engines.grid.solver import solve
from pyro_excursions.engines.grid.tiles import LANES

# Table entries in one chunk, and in all chunks before they are rebuilt for the gradient.
_CHUNK = 400_000
_HELD = 30_000_000
# Padding a chunk by fewer entries than this costs less than starting another.
_SLACK = 20_000


def solve_all(
    law: Law, plan: Plan, lengths: Tensor, which: Tensor, **options: Any
) -> tuple[Tensor, ...]:
    """The results of `solve`, for any lengths: `which` gives each length's law."""
    horizons = horizons_of(law, lengths, which)
    if law.size == 1:
        return solve(law, plan, horizons, np.array([0, len(lengths)]), lengths, **options)
    owners = which.numpy()
    counts = np.bincount(owners, minlength=law.size)
    order = np.flatnonzero(counts)
    order = order[np.argsort(-horizons[order], kind="stable")]
    rank = np.empty(law.size, np.int64)
    rank[order] = np.arange(len(order))
    by_law = np.argsort(rank[owners], kind="stable")
    values, steps = lengths[torch.from_numpy(by_law)], plan.steps_to(horizons[order])
    bounds = np.concatenate([[0], np.cumsum(counts[order])])
    per_step = 1 if law.separable else len(space_of(plan, law.geometry, 1).faces)
    rebuild = torch.is_grad_enabled() and steps.sum() * per_step > _HELD

    def run(first: int, stop: int) -> tuple[Tensor, ...]:
        edges = bounds[first : stop + 1]
        part = law.take(torch.from_numpy(order[first:stop]))
        own = values[edges[0] : edges[-1]]
        return solve(part, plan, horizons[order[first:stop]], edges - edges[0], own, **options)

    results = []
    for first, stop in _chunks(steps * per_step):
        job = partial(run, first, stop)
        rebuilt = partial(checkpoint, job, use_reentrant=False, preserve_rng_state=False)
        results.append(rebuilt() if rebuild else job())
    back = torch.from_numpy(np.argsort(by_law, kind="stable"))
    return tuple(torch.cat(parts)[back] for parts in zip(*results, strict=True))


def _chunks(sizes: np.ndarray) -> list[tuple[int, int]]:
    """Runs of laws, whose table `sizes` fall, that waste little when padded to their first."""
    chunks, first = [], 0
    while first < len(sizes):
        room = sizes[first : first + max(_CHUNK // int(sizes[first]), LANES)]
        waste = np.cumsum(room[0] - room)
        fitting = int(np.searchsorted(waste > np.maximum(np.cumsum(room) / 4, _SLACK), True))
        stop = min(first + -(-fitting // LANES) * LANES, len(sizes))
        chunks.append((first, stop))
        first = stop
    return chunks
