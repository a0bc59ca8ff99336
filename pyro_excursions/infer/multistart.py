"""A multi-start search for the highest mode, where the data pull far against the priors.

A model that does not suit its data has several poor ways to mimic them, and so several modes.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import refuses_values
from pyro_excursions.infer.mode import Mode

# In the priors' spreads.
_STRAINED, _WIDE = 2.5, 1.5
_PAIRS, _ROUNDS, _CONFIRMED = 4, 3, 3
_GAIN = 1.0


def explore(
    best: Mode,
    mode_from: Callable[[Tensor], Mode],
    fine_log_density: Callable[[Tensor], float],
    rng: np.random.Generator,
    axes: Tensor,
) -> tuple[Mode, list[Mode]]:
    """The highest mode, and all that were seen on the way.

    `mode_from` climbs on a rough grid, whose errors can pass for a gain. The fine one decides.
    Starts differ only along the `axes` that are true.
    """
    seen = list[Mode]()
    if (best.vector * axes).abs().max() < _STRAINED:
        return best, seen
    size, record = len(best.vector), fine_log_density(best.vector)
    for _ in range(_ROUNDS):
        wide = _WIDE * axes * torch.from_numpy(rng.standard_normal((_PAIRS, size)))
        mirrored = best.vector * (1 - 2 * torch.eye(size, dtype=torch.float64)[axes])
        found, before = list[Mode](), best
        for start in torch.cat([mirrored, wide, -wide]):
            # A far start may be outside what the model or its grid accepts.
            try:
                found.append(mode_from(start))
            except (ValueError, OverflowError) as error:
                if not refuses_values(error):
                    raise
        for mode in sorted(found, key=lambda mode: -mode.log_density)[:_CONFIRMED]:
            if (
                mode.log_density > before.log_density + _GAIN
                and (value := fine_log_density(mode.vector)) > record + _GAIN
            ):
                best, record = mode, value
        seen += found
        if best is before:
            break
    return best, seen
