"""Brownian bridges between events: the baseline, which ignores that a path keeps its side."""

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.signs.ticks import Ticks


def bridge_steps(ticks: Ticks, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Where each step leaves from and how far it goes, each [2 * count, ticks, axes].

    Paths are 0 at each trial's first tick and at their axis's events, and free after the last.
    They come in mirrored pairs.
    """
    noise = np.random.default_rng(seed).normal(0, ticks.step**0.5, (count, *ticks.counts.shape))
    paths = noise.cumsum(1)
    for first, end in zip(ticks.bounds[:-1], ticks.bounds[1:], strict=True):
        clock = np.arange(end - first)
        for axis in range(ticks.axes):
            pins = np.union1d(0, np.flatnonzero(ticks.counts[first:end, axis]))
            for path in paths[:, first:end, axis]:
                path -= np.interp(clock, pins, path[pins])
    paths = np.concatenate([paths, -paths])
    before = np.roll(paths, 1, axis=1) * ticks.moves[:, None]
    return torch.as_tensor(before), torch.as_tensor(paths - before)
