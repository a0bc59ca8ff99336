"""A wider hunt for the highest peak, where the data pull far against the priors.

A model that does not suit its data has several poor ways to mimic them, and so several peaks.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

Peak = tuple[float, Tensor]

# In the priors' spreads.
_STRAINED, _WIDE = 2.5, 1.5
_PAIRS, _ROUNDS, _CONFIRMED = 4, 3, 3
_GAIN = 1.0


def explore(
    best: Peak,
    peak_from: Callable[[Tensor], Peak],
    fine_height: Callable[[Tensor], float],
    rng: np.random.Generator,
) -> tuple[Peak, list[Peak]]:
    """The highest peak, and all that were seen on the way.

    `peak_from` climbs on a rough grid, whose errors can pass for a gain, so `fine_height` decides.
    """
    seen = list[Peak]()
    if best[1].abs().max() < _STRAINED:
        return best, seen
    size, record = len(best[1]), fine_height(best[1])
    for _ in range(_ROUNDS):
        wide = _WIDE * torch.from_numpy(rng.standard_normal((_PAIRS, size)))
        mirrored = best[1] * (1 - 2 * torch.eye(size, dtype=torch.float64))
        found, before = list[Peak](), best
        for start in torch.cat([mirrored, wide, -wide]):
            # A far start may be outside what the model or its grid accepts.
            with suppress(ValueError, OverflowError):
                found.append(peak_from(start))
        for peak in sorted(found, key=lambda peak: -peak[0])[:_CONFIRMED]:
            if peak[0] > before[0] + _GAIN and (height := fine_height(peak[1])) > record + _GAIN:
                best, record = peak, height
        seen += found
        if best is before:
            break
    return best, seen
