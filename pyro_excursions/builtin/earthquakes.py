"""The built-in model of earthquakes and other events that come in bursts."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
import torch
from scipy.special import exprel
from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.builtin.escape import escaping
from pyro_excursions.builtin.priors import positive, report, standard, typical_interval
from pyro_excursions.drifts.past import MARK, column_of
from pyro_excursions.events import Events
from pyro_excursions.events.placeholders import impossible_magnitudes, placeholders
from pyro_excursions.events.reading.names import named
from pyro_excursions.events.reading.parsing.numbers import MISSING
from pyro_excursions.processes.modulated import ModulatedProcess

# The names that format 2 knew. They come first, in this order.
_PLAIN_NAMES = ("magnitude", "mag", "m", "mw", "ml")
# The time scales of the kernels beside Omori's, in mean intervals.
_SLOW = torch.tensor([3.0, 30.0, 300.0], dtype=torch.float64)
# So many of the last log-intervals count, each up to this far from the typical one.
_PREVIOUS, _LIMIT = 3, 5.0


Magnitudes = tuple[str, np.ndarray]


def _numbers(entries: np.ndarray) -> np.ndarray:
    """Values or marks as numbers, with NaN for those that are none."""
    return pd.to_numeric(entries, errors="coerce").astype(float)


def _column(events: Events, name: str) -> np.ndarray:
    return np.concatenate([column_of(trial, name) for trial in events.trials])


@lru_cache(maxsize=8)
def magnitudes_of(events: Events) -> Magnitudes | None:
    """Their column's name, and each event's or NaN. Marks with decimals count as magnitudes."""
    known = {name.lower(): name for trial in events.trials for name in trial.values}
    plain = [known[name] for name in _PLAIN_NAMES if name in known]
    marks = _numbers(np.array([mark for mark in events.mark_names if mark.lower() not in MISSING]))
    marked = [MARK] * bool(np.isfinite(marks).all() and (marks % 1).any())
    found = []
    for name in dict.fromkeys([*plain, *marked, *named(known.values(), "magnitudes")]):
        sizes = _numbers(_column(events, name))
        sizes[placeholders(sizes, "magnitudes") | np.isinf(sizes)] = np.nan
        # "Ms" is a scale of magnitude, but "ms" is more often a time.
        if name in (*plain, MARK) or not impossible_magnitudes(sizes).any():
            found += [(name, sizes)] * bool(np.isfinite(sizes).any())
    # Of several scales, the first that most events have.
    return min(found, key=lambda one: round(np.isnan(one[1]).mean(), 1), default=None)


class _ByMagnitude(drifts.ByValue):
    """An event whose magnitude is missing, or is a code for that, counts as one of the mean."""

    def __init__(self, found: Magnitudes, gain: torch.Tensor) -> None:
        name, sizes = found
        super().__init__(name, gain, reference=float(np.nanmean(sizes)))
        self.bounded = not impossible_magnitudes(sizes).any()

    def encoded(self, entries: np.ndarray) -> np.ndarray:
        sizes = _numbers(entries)
        missing = ~np.isfinite(sizes) | (self.bounded & impossible_magnitudes(sizes))
        return np.where(missing, 0.0, sizes - self.reference)


def aftershocks(events: Events) -> ModulatedProcess:
    """ETAS's rate (Ogata 1988) runs the clock of a diffusion that escapes over a barrier.

    The rate is a background, plus Omori's law scaled by each magnitude, plus kernels for swarms
    that ignore the magnitudes. The last few intervals then raise or lower all of it.
    """
    return _aftershocks(events, magnitudes_of(events))


def aftershocks_of_format_2(events: Events) -> ModulatedProcess:
    """It knew fewer names for magnitudes, dropped marks that had a blank, and knew no codes."""
    known = {name.lower(): name for trial in events.trials for name in trial.values}
    name = next((known[name] for name in _PLAIN_NAMES if name in known), None)
    marks = _numbers(np.array(events.mark_names))
    name = name or (MARK if np.isfinite(marks).all() and (marks % 1).any() else None)
    return _aftershocks(events, (name, _numbers(_column(events, name))) if name else None)


def _aftershocks(events: Events, found: Magnitudes | None) -> ModulatedProcess:
    mean, typical = events.mean_interval, typical_interval(events)
    z = standard("_omori", 4)
    background = positive("background", (z[0] - 1).exp() / mean, "1/T")
    c = positive("c", typical * (2 * z[1] - 4).exp(), "T")
    p = positive("p", (0.1 + 0.2 * z[2]).exp())
    # The data fix the kernel's height at a middling lag far better than at 0.
    lag = typical / 5
    w = positive("productivity", (z[3] - 3).exp() / lag * (1 + lag / c) ** p, "1/T")
    scale, values = None, None
    if found:
        name, sizes = found
        gain = report("gain", (0.5 + 0.4 * standard("_gain", 1)[0]) / float(np.nanstd(sizes) or 1))
        scale, values = _ByMagnitude(found, gain), {name: _column(events, name)[~np.isnan(sizes)]}
    rate = drifts.Constant(background) + drifts.PowerLaw(w, c, p, scale=scale)
    shares = positive("swarm_shares", (1.2 * standard("_swarms", len(_SLOW)) - 3.2).exp())
    for share, span in zip(shares, _SLOW * mean, strict=True):
        rate += drifts.History(share / span, span, last=None, name="swarm")
    previous = report("previous_weights", 0.1 * standard("_previous", _PREVIOUS))
    pace = drifts.Exp(drifts.PreviousIntervals(-previous, typical, limit=_LIMIT))
    return escaping(drifts.Product(pace, rate), values=values)


def branching_ratios(sites: Mapping[str, Tensor], events: Events) -> tuple[float, float]:
    """The mean number of direct aftershocks within a trial's length, under a draw's `sites`.

    The first is after typical intervals, and the second amid a burst, which raises the whole rate.
    """
    span = max(float(np.ptp(trial.times)) for trial in events.trials if trial.times.size)
    w, c, p = (float(sites[name]) for name in ("productivity", "c", "p"))
    folds = np.log1p(span / c)
    omori = w * c * folds * exprel((1 - p) * folds)
    if "gain" in sites and (found := magnitudes_of(events)):
        omori *= np.nanmean(np.exp(float(sites["gain"]) * (found[1] - np.nanmean(found[1]))))
    swarms = sites["swarm_shares"] @ -torch.expm1(-span / (_SLOW * events.mean_interval))
    ratio = float(omori + swarms)
    return ratio, ratio * float((_LIMIT * sites["previous_weights"].sum()).exp())
