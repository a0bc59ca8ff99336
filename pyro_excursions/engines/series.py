"""Choices under a steady drift, between bounds that are fixed or close at a steady rate.

Fixed bounds have one series for short times and one for long (Navarro and Fuss 2009). A drift
only tilts them. Bounds of `a * r`, where `r = 1 - k t`, are fixed ones in the state `x / r` and
the time `t / r`, by Appell's transformation of the heat equation.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.compiling import inlined, kernel
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.bounds import LinearBound
from pyro_excursions.engines.closed_form import ClosedFormEngine

# In units of the squared separation: the time at which both series err by under 1e-7.
_SWITCH = 0.25
# The paths that survive lie within this many sds of where the drift alone would take them.
_REACH = 8.0
_NODES, _WEIGHTS = (torch.from_numpy(one)[:, None] for one in np.polynomial.legendre.leggauss(40))
_SHIFTS = torch.arange(-2.0, 3.0, dtype=torch.float64)[:, None, None]
_MODES = torch.arange(1.0, 5.0, dtype=torch.float64)[:, None, None]
_NEARLY_CLOSED = 1e-4
# So many survivals are integrated at once, whose tables then fit in a core's cache.
_AT_ONCE = 500


def kept_positive(value: Tensor, least: Tensor | float) -> Tensor:
    """`value`, which below `least` only tends to 0.

    A log-density that falls as its inverse then goes on falling, and shows a search the way back.
    """
    if (value >= least).all():
        return value
    return torch.where(value >= least, value, least**2 / (2 * least - value.clamp(max=least)))


@inlined
def _log_exit(near: float, time: float) -> tuple[float, float, float]:
    """The log-density of leaving (0, 1) at 0 from `near`, without drift; and its two slopes."""
    if time < _SWITCH:
        # Each image's exponent, less the first's, is a multiple of these two.
        far, twice = math.exp(-2 * (1 - near) / time), math.exp(-4 * near / time)
        first = second = third = 0.0
        for shift, weight in ((0, 1.0), (-2, far), (2, far * twice), (-4, far**4 * twice)):
            place = near + shift
            first, third = first + place * weight, third + place**3 * weight
            second += (1 - place**2 / time) * weight
        first = max(first, 1e-300)
        value = math.log(first / math.sqrt(2 * math.pi * time**3)) - near**2 / (2 * time)
        return value, second / first, (third / first / time - 3) / (2 * time)
    rate, sine, cosine = math.pi**2 / 2, math.sin(math.pi * near), math.cos(math.pi * near)
    decay = math.exp(-rate * time)
    two, three = 4 * cosine * decay**3, (12 * cosine**2 - 3) * decay**8
    modes, turn = 1 + two + three, 4 * decay**3 + 24 * cosine * decay**8
    by_near = math.pi * (cosine / sine - sine * turn / modes)
    by_time = -rate * (1 + (3 * two + 8 * three) / modes)
    return math.log(math.pi * sine * modes) - rate * time, by_near, by_time


@kernel
def _exits(near: np.ndarray, time: np.ndarray) -> np.ndarray:
    table = np.empty((3, len(near)))
    for i in range(len(near)):
        table[0, i], table[1, i], table[2, i] = _log_exit(near[i], time[i])
    return table


def _run(wanted: bool, near: np.ndarray, time: np.ndarray) -> tuple[Arrays, Pullback]:
    value, *slopes = _exits(near.ravel(), time.ravel()).reshape(3, *near.shape)
    return [value], lambda cotangent: [cotangent * slope for slope in slopes]


_LOG_EXIT = Solver(_run, lambda near, time: (1e-5 * near.minimum(1 - near), 1e-5 * time))


def _log_transition(start: Tensor, end: Tensor, time: Tensor) -> Tensor:
    """The log-density of going from `start` to `end` within (0, 1), without drift."""
    short, long, direct = time.clamp(max=_SWITCH), time.clamp(min=_SWITCH), (end - start) ** 2
    added, taken = (
        torch.exp((direct - (end + side * start + 2 * _SHIFTS) ** 2) / (2 * short))
        for side in (-1, 1)
    )
    early = (added - taken).sum(0).clamp(min=1e-300).log() - direct / (2 * short)
    decay, turns = (math.pi**2 / 2) * long, math.pi * _MODES
    modes = (turns * start).sin() * (turns * end).sin() * torch.exp((1 - _MODES**2) * decay)
    late = (2 * modes.sum(0)).clamp(min=1e-300).log() - decay
    return torch.where(time < _SWITCH, early - (2 * math.pi * short).log() / 2, late)


def log_gain_by_spread(miss: Tensor, time: Tensor, sv: Tensor) -> Tensor:
    """What a normal term of sd `sv` in the drift adds to the log-density of a path.

    It depends only on how far the path's end lies from where the mean drift would take it.
    """
    widening = 1 + sv**2 * time
    return ((sv * miss) ** 2 / widening - widening.log()) / 2


class Setting(NamedTuple):
    """For each length, or for all. The bounds shrink by the share `rate` in a unit of time."""

    drift: Tensor
    bound: Tensor
    origin: Tensor
    rate: Tensor | None

    def left_at(self, age: Tensor) -> Tensor:
        """The share of the bound that is left."""
        if self.rate is None:
            return torch.ones_like(age)
        return kept_positive(1 - self.rate * age, _NEARLY_CLOSED)


def is_straight(law: Law) -> bool:
    return law.geometry.chooses and (law.bound is None or type(law.bound) is LinearBound)


def setting_of(law: Law, which: Tensor) -> Setting:
    """With the drift at age 0."""

    def each(value: Tensor) -> Tensor:
        return value.reshape(()) if value.numel() == 1 else value.reshape(-1)[which]

    drift, bound = law.input_part(law.delta.new_zeros(1), True), law.delta.clamp(1e-20, 1e20)
    rate = None if law.bound is None else each(law.bound["slope"] / bound)
    return Setting(each(drift), each(bound), each(law.origin), rate)


def log_exit_density(setting: Setting, lengths: Tensor, signs: Tensor) -> Tensor:
    drift, bound, origin, rate = setting
    left = 1.0 if rate is None else setting.left_at(lengths)
    squared, last = 4 * bound * bound, bound * left
    near, time = 0.5 - signs * (origin / (2 * bound)), lengths / (squared * left)
    [fixed] = _LOG_EXIT(*torch.broadcast_tensors(near, time))
    result = fixed - squared.log() + drift * (signs * last - origin - drift * lengths / 2)
    if rate is None:
        return result
    return result - 1.5 * torch.as_tensor(left).log() + rate * (bound * last - origin**2) / 2


class SeriesEngine(ClosedFormEngine):
    reason = "The law of a choice under a steady drift has a series."

    @staticmethod
    def applies(law: Law) -> bool:
        return is_straight(law) and not law.drift.uses & {"x", "age", "time"}

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        setting = setting_of(law, which)
        if signs is not None:
            return log_exit_density(setting, lengths, signs)
        both = log_exit_density(setting, lengths, lengths.new_tensor([[1], [-1]]))
        return both.logsumexp(0)

    def log_survival(
        self, law: Law, lengths: Tensor, which: Tensor, sv: Tensor | None = None
    ) -> Tensor:
        """The integral over the state, whose terms are all positive, so that tails stay exact.

        `sv` is the sd of a normal term in the drift, for each length.
        """
        if len(lengths) > _AT_ONCE:
            columns = (one.split(_AT_ONCE) for one in (lengths, which, sv) if one is not None)
            return torch.cat([self.log_survival(law, *own) for own in zip(*columns, strict=True)])
        setting = setting_of(law, which)
        (drift, bound, origin, rate), left = setting, setting.left_at(lengths)
        last, middle = bound * left, origin + drift * lengths
        variance = lengths if sv is None else lengths + (sv * lengths) ** 2
        reach = ((middle.abs() - last).clamp(min=0) ** 2 + _REACH**2 * variance).sqrt()
        low, high = torch.maximum(middle - reach, -last), torch.minimum(middle + reach, last)
        half = ((high - low) / 2).clamp(min=1e-300)
        x, time = low + half * (1 + _NODES), lengths / (4 * bound**2 * left)
        logs = _log_transition((1 + origin / bound) / 2, (1 + x / last) / 2, time)
        logs = logs + drift * (x - origin - drift * lengths / 2)
        if sv is not None:
            logs = logs + log_gain_by_spread(x - middle, lengths, sv)
        if rate is not None:
            logs = logs + (rate * (x**2 / left - origin**2) - left.log()) / 2
        return (logs + (_WEIGHTS * half / (2 * bound)).log()).logsumexp(0).clamp(max=0)
