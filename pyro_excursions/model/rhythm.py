"""The built-in model of heartbeats and other regular trains."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.events import Events
from pyro_excursions.model.modulated import ModulatedProcess
from pyro_excursions.model.outliers import Outliers
from pyro_excursions.model.priors import report, standard, typical_interval
from pyro_excursions.model.regimes import RegimeProcess

# Each state's prior offset of the log-mean, in jitters, and of the log-CV: steady, loose, early
# and late. The priors differ, so the states cannot swap their labels.
_STATES = torch.tensor([[0.0, -0.7], [0.0, 0.0], [-2.0, 0.5], [2.0, 0.5]], dtype=torch.float64)
# With fewer intervals than the first number: which states there are, and how many lags.
_SIZES = ((100, [2, 3], 2), (600, [0, 2, 3], 4), (math.inf, [0, 1, 2, 3], 16))
# The level is the median of so many last intervals, and the variability is taken over these.
_LEVEL_SPAN, _SPANS = 9, (1, 4, 16)
# Each state has weights of its own for so many last intervals.
_OWN_LAGS = 3
# Beyond this jitter the changes are between states, and no longer within one.
_MOST_JITTER = 0.1
# Where a feature levels off: a log-ratio, the level, a lag in jitters, the last in spreads.
_RATIO_LIMIT, _LEVEL_LIMIT, _ECTOPIC, _LAST_LIMIT = 0.6, 1.5, 3.0, 4.0


class _Scales(NamedTuple):
    """The median interval; and in its logarithm, the usual change and the usual deviation."""

    typical: float
    jitter: float
    spread: float


@lru_cache(maxsize=8)
def _scales(events: Events) -> _Scales:
    typical = typical_interval(events)
    logs = np.log(events.intervals[events.intervals > 0] / typical)
    change, deviation = (1.48 * float(np.median(abs(one))) for one in (np.diff(logs), logs))
    # On a coarse clock, most changes can be 0.
    jitter = min(max(change + (events.tick or 0) / typical / 2, 1e-4), _MOST_JITTER)
    return _Scales(typical, jitter, max(deviation, jitter))


def _levelled(values: Tensor, limit: float) -> Tensor:
    return values / (1 + (values / limit) ** 4) ** 0.25


def _log_size(changes: Tensor) -> Tensor:
    return (changes.square().mean(-1, keepdim=True) + 0.1).log() / 2


def _features(past: Past, scales: _Scales, lags: int) -> Tensor:
    """[..., features] of the last log-intervals.

    In order: `lags` deviations from the level, cut short so that an ectopic beat does not echo;
    the last few in full; the level; the last interval, the last change and their recent size,
    all cut short; and the log-variability over each span.
    """
    logs = past.log_intervals(max(_SPANS) + 1, scales.typical)
    level = _levelled(logs[..., :_LEVEL_SPAN].median(-1, keepdim=True).values, _LEVEL_LIMIT)
    full = _levelled(logs - level, _RATIO_LIMIT)
    cut = _levelled(logs - level, _ECTOPIC * scales.jitter)[..., :lags]
    last = _levelled((level + full[..., :1]) / scales.spread, _LAST_LIMIT)
    changes = -full.diff() / scales.jitter
    usual = _levelled(changes, _ECTOPIC)
    own = last, usual[..., :1], _log_size(usual[..., : _SPANS[1]])
    variability = (_log_size(changes[..., :span]) for span in _SPANS)
    return torch.cat([cut, full[..., :_OWN_LAGS], level, *own, *variability], -1)


class _Recent(drifts.Drift):
    """`offset` plus a weighted sum of the features."""

    uses = frozenset({"past"})
    event_dims = {"weights": 1}

    def __init__(self, offset: Tensor | float, weights: Tensor, scales: _Scales, lags: int) -> None:
        super().__init__(offset=offset, weights=weights)
        self.key = scales, lags

    def forward(self, x: Tensor, now: Now) -> Tensor:
        table = now.past.remembered(self.key, lambda: _features(now.past, *self.key))
        weights = self["weights"]
        total = table @ weights if weights.dim() == 1 else torch.linalg.vecdot(table, weights)
        return total + self["offset"]


def rhythm(events: Events) -> RegimeProcess:
    """Inverse Gaussian intervals in up to four hidden states: steady, loose, early and late.

    In each state the log-mean is regressed on the last intervals, and the log-CV on the last one
    and on the recent variability. The last interval also moves the odds of the next state.
    """
    scales = typical, jitter, _ = _scales(events)
    chosen, lags = next(size[1:] for size in _SIZES if len(events.intervals) < size[0])
    centres, count = _STATES[chosen], len(chosen)
    z = standard("_states", 5 * count).view(5, count)
    interval = report("interval", typical * (jitter * (centres[:, 0] + 2 * z[0])).exp())
    cv = report("cv", jitter * (centres[:, 1] + 0.7 * z[1]).exp())
    delta = report("delta", interval.sqrt() / (2 * cv))
    order = torch.arange(1, lags + 1, dtype=torch.float64)
    shared = 0.5 * (standard("_previous", lags) / order.sqrt() + (order == 1))
    previous = report("previous_weights", shared) * report("memory", 1 + 0.5 * z[2])[:, None]
    last = report("last_weights", 0.3 * standard("_last", count * _OWN_LAGS).view(count, -1))
    level = report("level_weight", 0.9 + 0.3 * z[3])[:, None]
    widening = report("cv_by_last", 0.2 * standard("_cv", count * 3).view(count, -1))
    variability = report("cv_by_variability", 0.3 * standard("_variability", len(_SPANS)))
    switching = report("switching", z[4])[:, None]

    pad, before = torch.nn.functional.pad, lags + _OWN_LAGS + 1
    of_mean = pad(torch.cat([previous, last, level], 1), (0, 3 + len(_SPANS)))
    of_cv = pad(torch.cat([widening, variability.expand(count, -1)], 1), (before, 0))
    of_odds = pad(switching, (before, 2 + len(_SPANS)))
    # The mean is 2 delta / (speed * rate), and the CV's square is 1 / (2 delta * speed).
    speeds = zip((2 * delta / interval).log(), -2 * of_cv, strict=True)
    states = [
        ModulatedProcess(
            drifts.Forward(drifts.Exp(_Recent(*speed, scales, lags))),
            height,
            drifts.Exp(_Recent(0.0, rate, scales, lags)),
        )
        for speed, height, rate in zip(speeds, delta, 2 * of_cv - of_mean, strict=True)
    ]
    odds = 1.5 * standard("_transitions", count**2).view(count, count) + torch.eye(count)
    return RegimeProcess(
        states,
        report("transitions", odds.softmax(1)),
        switching=[_Recent(0.0, weights, scales, lags) for weights in of_odds],
        outliers=Outliers(dist.Beta(1.0, 100.0), typical),
    )
