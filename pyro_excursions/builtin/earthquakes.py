"""The built-in model of earthquakes and other events that come in bursts."""

from functools import lru_cache

import numpy as np
import torch

from pyro_excursions import drifts
from pyro_excursions.builtin.escape import escaping
from pyro_excursions.builtin.priors import report, standard, typical_interval
from pyro_excursions.drifts.past import MARK, column_of
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.modulated import ModulatedProcess

_MAGNITUDE = ("magnitude", "mag", "m", "mw", "ml")
# The time scales of the kernels beside Omori's, in mean intervals.
_SLOW = torch.tensor([3.0, 30.0, 300.0], dtype=torch.float64)
_PREVIOUS = 3


@lru_cache(maxsize=8)
def _magnitudes(events: Events) -> tuple[str, np.ndarray] | None:
    """Their column's name and all of them. Marks count if they are numbers with decimals."""
    known = {name.lower(): name for trial in events.trials for name in trial.values}
    name = next((known[name] for name in _MAGNITUDE if name in known), None)
    if name is None:
        try:
            if all(float(mark).is_integer() for mark in events.mark_names):
                return None
        except ValueError:
            return None
    name = name or MARK
    return name, np.concatenate([column_of(trial, name) for trial in events.trials])


def aftershocks(events: Events) -> ModulatedProcess:
    """ETAS's rate (Ogata 1988) runs the clock of a diffusion that escapes over a barrier.

    The rate is a background, plus Omori's law scaled by each magnitude, plus kernels for swarms
    that ignore the magnitudes. The last few intervals then raise or lower all of it.
    """
    mean, typical = events.mean_interval, typical_interval(events)
    z = standard("_omori", 4)
    background = report("background", (z[0] - 1).exp() / mean)
    c = report("c", typical * (2 * z[1] - 4).exp())
    p = report("p", (0.1 + 0.2 * z[2]).exp())
    # The data fix the kernel's height at a middling lag far better than at 0.
    lag = typical / 5
    w = report("productivity", (z[3] - 3).exp() / lag * (1 + lag / c) ** p)
    scale, values = None, None
    if found := _magnitudes(events):
        name, sizes = found
        numbers = sizes.astype(float)
        if missing := int((~np.isfinite(numbers)).sum()):
            raise InputError(
                f"The {name!r} is missing for {missing:,} of {len(numbers):,} events: drop those "
                "events, or the whole column."
            )
        gain = report("gain", (0.5 + 0.4 * standard("_gain", 1)[0]) / (numbers.std() or 1.0))
        scale, values = drifts.ByValue(name, gain, reference=numbers.mean()), {name: sizes}
    rate = drifts.Constant(background) + drifts.PowerLaw(w, c, p, scale=scale)
    shares = report("swarm_shares", (1.2 * standard("_swarms", len(_SLOW)) - 3.2).exp())
    for share, span in zip(shares, _SLOW * mean, strict=True):
        rate += drifts.History(share / span, span, last=None, name="swarm")
    previous = report("previous_weights", 0.1 * standard("_previous", _PREVIOUS))
    pace = drifts.Exp(drifts.PreviousIntervals(-previous, typical, limit=5.0))
    return escaping(drifts.Product(pace, rate), values=values)
