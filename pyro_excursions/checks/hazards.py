"""The rate, the CV and the recovery time: of solved interval laws, or of simulated recordings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pyro_excursions.events import Trial
from pyro_excursions.laws.base import IntervalLaw

# Cumulative hazards. The late hazard is the mean from the 90th to the 99th percentile.
_LATE = np.log([10, 100])
# A law is tabulated between these, and one that never reaches the second has no mean.
_BEGUN, _ENDED = 1e-5, 11.0
_SEARCHED, _POINTS = 40, 160
# In typical intervals: where the search for that range begins, and each place where it may end.
_SHORTEST, _LONGEST = 1e-5, (15.0, 300.0, 1e5)
# Simulated intervals give the hazard between these, which are closest where it rises.
_LEVELS = np.append(np.linspace(0, 1.4, 15) ** 2, _LATE)
_FEWEST_INTERVALS = 50


def _recovery_time(ages: np.ndarray, spent: np.ndarray) -> float:
    """When the hazard first reaches half of its late value, from its integral at some ages."""
    with np.errstate(divide="ignore", invalid="ignore"):
        hazards = np.diff(spent) / np.diff(ages)
        half = np.diff(_LATE)[0] / np.diff(np.interp(_LATE, spent, ages))[0] / 2
    first = int(np.argmax(hazards >= half))
    around = slice(max(first - 1, 0), first + 1)
    return float(np.interp(half, hazards[around], ((ages[1:] + ages[:-1]) / 2)[around]))


def of_laws(law: IntervalLaw, count: int, typical: float) -> np.ndarray:
    """[count, 3], for the first `count` intervals of `law`."""
    rows = np.arange(count)

    def spent_at(ages: np.ndarray) -> np.ndarray:
        which = torch.arange(count).repeat(len(ages))
        logs = law.log_survival(torch.from_numpy(ages.flatten()), which)
        return np.maximum.accumulate(-logs.numpy().reshape(ages.shape))

    for longest in _LONGEST:
        ages = typical * np.geomspace([_SHORTEST] * count, longest, _SEARCHED)
        if (ends := (spent := spent_at(ages))[-1] > _ENDED).all():
            break
    first = ((spent < _BEGUN).sum(0) - 1).clip(0, _SEARCHED - 2)
    last = (spent < _ENDED).sum(0).clip(first + 1, _SEARCHED - 1)
    spent = spent_at(ages := np.geomspace(ages[first, rows], ages[last, rows], _POINTS))
    chances, middles = -np.diff(np.exp(-spent), axis=0), np.sqrt(ages[1:] * ages[:-1])
    mean = (chances * middles).sum(0)
    variance = (chances * (middles - mean) ** 2).sum(0)
    found = np.tile([0, np.nan, np.nan], (count, 1))
    for row in np.flatnonzero(ends):
        recovery = _recovery_time(ages[:, row], spent[:, row])
        found[row] = 1 / mean[row], np.sqrt(variance[row]) / mean[row], recovery
    return found


def of_trials(trials: Sequence[Trial]) -> tuple[float, float, float]:
    """Of simulated trials, each of which has a `start`."""
    spans: Any = [(t.times[-1] if t.end is None else t.end) - (t.start or 0) for t in trials]
    rate = sum(t.times.size for t in trials) / sum(spans)
    if len(lengths := np.concatenate([np.diff(t.times) for t in trials])) < _FEWEST_INTERVALS:
        return rate, np.nan, np.nan
    ages = np.quantile(lengths, -np.expm1(-_LEVELS))
    return rate, lengths.std() / lengths.mean(), _recovery_time(ages, _LEVELS)
