"""A multi-start search for the highest mode, where the data pull far against the priors.

A model that does not suit its data has several poor ways to mimic them, and so several peaks.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import refuses_values
from pyro_excursions.infer.mode import Peak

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
    if best.vector.abs().max() < _STRAINED:
        return best, seen
    size, record = len(best.vector), fine_height(best.vector)
    for _ in range(_ROUNDS):
        wide = _WIDE * torch.from_numpy(rng.standard_normal((_PAIRS, size)))
        mirrored = best.vector * (1 - 2 * torch.eye(size, dtype=torch.float64))
        found, before = list[Peak](), best
        for start in torch.cat([mirrored, wide, -wide]):
            # A far start may be outside what the model or its grid accepts.
            try:
                found.append(peak_from(start))
            except (ValueError, OverflowError) as error:
                if not refuses_values(error):
                    raise
        for peak in sorted(found, key=lambda peak: -peak.height)[:_CONFIRMED]:
            if (
                peak.height > before.height + _GAIN
                and (height := fine_height(peak.vector)) > record + _GAIN
            ):
                best, record = peak, height
        seen += found
        if best is before:
            break
    return best, seen
