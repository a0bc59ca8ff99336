"""The built-in models of choices and response times, with HSSM's names. Times are in seconds."""

import math
from functools import lru_cache

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.builtin.priors import optional
from pyro_excursions.compat.torch import under_vmap
from pyro_excursions.errors import InputError, option
from pyro_excursions.events import Events
from pyro_excursions.events.choices import NO_RESPONSE, check_seconds, upper_and_lower
from pyro_excursions.laws.lapses import Lapses
from pyro_excursions.processes.choices import ChoiceProcess


def _prior(kind: type, *numbers: float) -> dist.TorchDistribution:
    return kind(*torch.tensor(numbers, dtype=torch.float64), validate_args=False)


_PRIORS = {
    "v": _prior(dist.Normal, 0.0, 2.0),
    "a": _prior(dist.LogNormal, 0.0, 0.6),
    "z": _prior(dist.Beta, 5.0, 5.0),
    "t": _prior(dist.LogNormal, math.log(0.25), 0.6),
    "p_outlier": _prior(dist.Beta, 1.5, 50.0),
    "theta": _prior(dist.Normal, 0.1, 0.3),
    "alpha": _prior(dist.LogNormal, math.log(1.5), 0.4),
    "beta": _prior(dist.LogNormal, math.log(3.0), 0.7),
    "g": _prior(dist.Normal, 0.0, 2.0),
    "sv": _prior(dist.HalfNormal, 1.0),
    "sz": _prior(dist.Beta, 1.5, 6.0),
    "st": _prior(dist.HalfNormal, 0.2),
}
# T stands for seconds. The others have no unit.
UNITS = {"v": "1/√T", "sv": "1/√T", "a": "√T", "g": "1/T", "t": "T", "st": "T", "beta": "T"}


def _sample(name: str) -> Tensor:
    return pyro.sample(name, _PRIORS[name])


@lru_cache(maxsize=8)
def _facts(events: Events) -> tuple[tuple[str, str], float]:
    """The two responses, and the whole number of seconds over which lapses are spread."""
    marks = upper_and_lower(events.mark_names)
    if events.unit not in (None, "s"):
        raise InputError(f"These times are in {events.unit}: give s as {option('unit')}.")
    check_seconds(events.intervals)
    omitted = any(NO_RESPONSE in t.marks[1:] for t in events.trials if t.marks is not None)
    if marks[1] == NO_RESPONSE and not omitted:
        raise InputError(
            f"Every response is {marks[0]!r}. For a go/no-go task, keep the rows without one, "
            "with a blank rt and a column 'deadline'."
        )
    # A deadline of just so many seconds must leave a lapse some chance of missing it.
    return marks, math.floor(events.intervals.max() + 1e-9) + 1.0


def _process(
    events: Events, drift: drifts.Drift | Tensor, bound: drifts.Drift | Tensor
) -> ChoiceProcess:
    marks, longest = _facts(events)
    z, delay, share = _sample("z"), _sample("t"), torch.as_tensor(_sample("p_outlier"))
    sv, sz, st = (optional(name, _PRIORS[name]) for name in ("sv", "sz", "st"))
    lapses = Lapses(share, longest) if under_vmap(share) or share.any() else None
    return ChoiceProcess(
        drift, bound, z, delay=delay, sv=sv, sz=sz, st=st, marks=marks, outliers=lapses
    )


def ddm(events: Events) -> ChoiceProcess:
    """The drift `v` between bounds at plus and minus `a`, from the start `z`, after a delay `t`."""
    return _process(events, _sample("v"), _sample("a"))


def angle(events: Events) -> ChoiceProcess:
    """`ddm`, with the bound `a - age tan(theta)`."""
    v, a, theta = _sample("v"), _sample("a"), torch.as_tensor(_sample("theta"))
    return _process(events, v, drifts.LinearBound(a, theta.clamp(-1.57, 1.57).tan()))


def weibull(events: Events) -> ChoiceProcess:
    """`ddm`, with the bound `a exp(-(age / beta)**alpha)`."""
    v, *shape = map(_sample, ("v", "a", "alpha", "beta"))
    return _process(events, v, drifts.WeibullBound(*shape))


def ornstein(events: Events) -> ChoiceProcess:
    """`ddm`, with the drift `v - g x`."""
    v, a, g = map(_sample, ("v", "a", "g"))
    return _process(events, drifts.OrnsteinUhlenbeck(g) + drifts.Constant(v), a)
