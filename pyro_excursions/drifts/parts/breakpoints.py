"""Moments at which a drift jumps, declared so that solvers need not find them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Breaks, Drift
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError


def ages_of_times(times: np.ndarray, past: Past, horizons: np.ndarray) -> Breaks:
    """The sorted `times` that fall within each law's horizon, as ages."""
    starts = np.broadcast_to(past.start.detach().numpy().ravel(), len(horizons))
    first, stop = (np.searchsorted(times, edge, "right") for edge in (starts, starts + horizons))
    counts = stop - first
    owners = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(owners)) + (stop - np.cumsum(counts))[owners]
    return owners, times[index] - starts[owners]


def _sorted(values: Any) -> np.ndarray:
    try:
        array = np.sort(torch.as_tensor(values, dtype=torch.float64).detach().numpy().ravel())
    except (TypeError, ValueError) as error:
        raise InputError(f"Breakpoints must be numbers, not {values!r}.") from error
    if not np.isfinite(array).all():
        raise InputError("Breakpoints must be finite.")
    return array


class Breakpoints(Drift):
    """Adds nothing to a drift, but says when its other terms jump, or begin or end a narrow pulse.

    Args:
        times: Moments on the recording's clock.
        ages: Moments measured from each interval's start.

    Raises:
        InputError: If a moment is not a finite number.

    Example:
        >>> step = px.drifts.Custom(lambda x, now: (now.t > 2.0).double() - x)
        >>> step + px.drifts.Breakpoints([2.0])
        Custom() + Breakpoints()
    """

    def __init__(self, times: Any = (), *, ages: Any = ()) -> None:
        super().__init__()
        self.times, self.ages = _sorted(times), _sorted(ages)
        self.uses = frozenset({"time"} if len(self.times) else ())

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return x.new_zeros(())

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        from_zero = Past.alone(torch.zeros((), dtype=torch.float64))
        return [
            ages_of_times(self.times, past, horizons),
            ages_of_times(self.ages, from_zero, horizons),
        ]
