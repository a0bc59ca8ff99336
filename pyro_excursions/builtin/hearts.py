"""The built-in models of heartbeats and other regular trains."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from pyro_excursions import drifts
from pyro_excursions.builtin.priors import is_set, positive, report, standard, typical_interval
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.events import Events
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.modulated import ModulatedProcess
from pyro_excursions.processes.regimes import RegimeProcess

# Each state's prior offset of the log-mean, in jitters, and of the log-CV: steady, loose, early
# and late. The priors differ, so the states cannot swap their labels.
_STATES = torch.tensor([[0.0, -0.7], [0.0, 0.0], [-2.0, 0.5], [2.0, 0.5]], dtype=torch.float64)
# With fewer intervals than the first number: which states there are, and how many lags.
_SIZES = ((100, [2, 3], 2), (600, [0, 2, 3], 4), (math.inf, [0, 1, 2, 3], 16))
# The level is the median of so many last intervals, and the slow level of so many.
_LEVEL_SPAN, _SLOW_SPAN = 9, 64
# For so many last intervals: each state has its own weights on them in full, and cut short; and
# their weights vary with the level and the variability.
_FULL_LAGS, _OWN_LAGS, _VARYING_LAGS = 3, 8, 4
# Of the features that give the context: how many there are, and how many of the first move each
# state's CV in a way of its own, and the odds of the states.
_CONTEXT, _OWN_CV, _ODDS = 10, 3, 7
# Beyond this jitter the changes are between states, and no longer within one.
_MOST_JITTER = 0.1
# Where a feature levels off: a log-ratio, the level, a lag in jitters, the last in spreads.
_RATIO_LIMIT, _LEVEL_LIMIT, _ECTOPIC, _LAST_LIMIT = 0.6, 1.5, 3.0, 4.0
# That of a standard normal value.
_MEAN_SIZE = 0.8


def _delta(interval: Tensor, cv: Tensor) -> Tensor:
    """Report the CV and delta. Either may be set, and the other then follows."""
    half_root = interval.sqrt() / 2
    if not is_set("delta"):
        return report("delta", half_root / positive("cv", cv), "√T", None)
    delta = positive("delta", half_root / cv, "√T")
    report("cv", half_root / delta, "", None)
    return delta


def heartbeat(events: Events) -> ExcursionProcess:
    """Inverse Gaussian intervals, whose log-mean is regressed on the last 12, with outliers."""
    typical = typical_interval(events)
    z = standard("_rhythm", 2)
    interval = positive("interval", (0.3 * z[0]).exp() * typical, "T")
    delta = _delta(interval, (math.log(0.07) + 1.2 * z[1]).exp())
    weights = pyro.sample("previous_weights", dist.Normal(torch.zeros(12), 0.5).to_event(1))
    speed: drifts.Drift = drifts.Constant((2 * delta / interval).log())
    speed += drifts.PreviousIntervals(-weights, typical, limit=0.6)
    outliers = Outliers(dist.Beta(1.0, 30.0), typical)
    return ExcursionProcess(drifts.Forward(drifts.Exp(speed)), delta, outliers=outliers)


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
    """[..., features] of the last log-intervals: the terms of the log-mean, then the context.

    Most are cut short, so that an ectopic beat does not echo. docs/regimes.md lists them in order.
    """
    typical, jitter, spread = scales
    logs = past.log_intervals(_SLOW_SPAN + 1, typical)
    level, slow_level = (
        _levelled(logs[..., :span].median(-1, keepdim=True).values, _LEVEL_LIMIT)
        for span in (_LEVEL_SPAN, _SLOW_SPAN)
    )
    full = _levelled(logs - level, _RATIO_LIMIT)
    cut = _levelled(logs[..., :lags] - level, _ECTOPIC * jitter)
    changes = -full.diff() / jitter
    usual = _levelled(changes, _ECTOPIC)
    last = _levelled((level + full[..., :1]) / spread, _LAST_LIMIT)
    height = _levelled(level / spread, _LAST_LIMIT)
    unrest, jolt = _log_size(usual[..., :4]), usual[..., :1].abs() - _MEAN_SIZE
    of_1, of_4, of_16 = (_log_size(changes[..., :span]) for span in (1, 4, 16))
    recent = cut[..., :_VARYING_LAGS]
    by_state = cut, full[..., :_FULL_LAGS], level, jitter * unrest, jitter * jolt
    shared = slow_level - level, recent * height, recent * of_16
    of_odds = last, usual[..., :1], unrest, height, usual[..., 1:2], jolt, of_16
    return torch.cat([*by_state, *shared, *of_odds, of_1, of_4, _log_size(usual)], -1)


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


def _weights(name: str, sd: float | Tensor, *shape: int) -> Tensor:
    return report(name, sd * standard(f"_{name}", math.prod(shape)).view(shape))


def _of_the_mean(count: int, lags: int) -> Tensor:
    """[states, features]: the weights in each state's log-mean."""
    order, own = torch.arange(1, lags + 1, dtype=torch.float64), min(lags, _OWN_LAGS)
    z = standard("_memory", 2 * count).view(2, count)
    common = 0.5 * (standard("_previous", lags) / order.sqrt() + (order == 1))
    previous = report("previous_weights", common) * report("memory", 1 + 0.5 * z[0])[:, None]
    by_state = (
        previous + pad(_weights("own_weights", 0.1, count, own), (0, lags - own)),
        _weights("last_weights", 0.3, count, _FULL_LAGS),
        report("level_weight", 0.9 + 0.3 * z[1])[:, None],
        _weights("mean_by_change", 0.2, count, 2),
    )
    varying = _weights("varying_weights", 0.12, 2, min(lags, _VARYING_LAGS))
    shared = torch.cat([_weights("slow_level_weight", 0.1)[None], varying.flatten()])
    return pad(torch.cat([*by_state, shared.expand(count, -1)], 1), (0, _CONTEXT))


def rhythm(events: Events) -> RegimeProcess:
    """Inverse Gaussian intervals in up to four hidden states: steady, loose, early and late.

    In each state the log-mean is regressed on the last intervals. The last changes and the recent
    variability set the log-CV, and the odds of the next state.
    """
    scales = typical, jitter, _ = _scales(events)
    chosen, lags = next(size[1:] for size in _SIZES if len(events.intervals) < size[0])
    centres, count = _STATES[chosen], len(chosen)
    z = standard("_states", 2 * count).view(2, count)
    interval = positive("interval", typical * (jitter * (centres[:, 0] + 2 * z[0])).exp(), "T")
    delta = _delta(interval, jitter * (centres[:, 1] + 0.7 * z[1]).exp())

    of_mean = _of_the_mean(count, lags)
    before = of_mean.shape[1] - _CONTEXT
    own = _weights("cv_by_last", 0.2, count, _OWN_CV)
    shared = _weights("cv_by_context", 0.25, _CONTEXT - _OWN_CV)
    of_cv = pad(torch.cat([own, shared.expand(count, -1)], 1), (before, 0))
    # The last interval alone can decide the state, as after a premature beat.
    sd = torch.tensor([1.0] + [0.4] * (_ODDS - 1), dtype=torch.float64)
    of_odds = pad(_weights("switching", sd, count, _ODDS), (before, _CONTEXT - _ODDS))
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
        report("transitions", odds.softmax(1), "", constraints.simplex),
        switching=[_Recent(0.0, weights, scales, lags) for weights in of_odds],
        outliers=Outliers(dist.Beta(1.0, 100.0), typical),
    )
