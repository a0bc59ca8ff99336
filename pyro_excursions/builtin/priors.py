"""Pyro sites for the built-in models, which run at every step of a sampler."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from pyro_excursions.compat.pyro import active_handlers
from pyro_excursions.events import Events


@cache
def _standard_normal(size: int) -> Any:
    zero = torch.zeros(size, dtype=torch.float64)
    return dist.Independent(dist.Normal(zero, 1, validate_args=False), 1, validate_args=False)


def standard(name: str, size: int) -> Tensor:
    """Sample `size` standard normal values."""
    return pyro.sample(name, _standard_normal(size))


def _setting() -> Any:
    """The handler of the `Model` that is changing this one, if any."""
    return next((one for one in active_handlers()[::-1] if hasattr(one, "set_parameter")), None)


def keep(name: str, value: Tensor) -> Tensor:
    """Put `value` in the posterior."""
    # A fit's own handler needs no Pyro site, which would take a sixth of a light likelihood's time.
    handlers = [one for one in active_handlers() if not hasattr(one, "set_parameter")]
    if handlers and (keep_reported := getattr(handlers[-1], "keep_reported", None)):
        return keep_reported(name, value)
    return pyro.deterministic(name, value)


def report(name: str, value: Tensor, unit: str = "", support: Any = constraints.real) -> Tensor:
    """State a parameter. A `Model` may set it, so only the result may be used from here on.

    T in `unit` stands for the events' unit of time. `support` is that of this prior, and decides a
    formula's link; it is None if the value merely follows from other parameters.
    """
    if (setting := _setting()) is None:
        return keep(name, value)
    value, shown = setting.set_parameter(name, value, support, unit)
    return keep(name, value) if shown else value


def positive(name: str, value: Tensor, unit: str = "") -> Tensor:
    return report(name, value, unit, constraints.positive)


def is_set(name: str) -> bool:
    """Whether a `Model` gives this parameter a prior, a number or a formula."""
    return (setting := _setting()) is not None and name in setting.named


def optional(name: str, prior: Any) -> Tensor | None:
    """A parameter that exists only if it is set. This prior is for a formula without its own."""
    return pyro.sample(name, prior) if is_set(name) else None


@lru_cache(maxsize=8)
def typical_interval(events: Events) -> float:
    return float(np.median(events.intervals[events.intervals > 0]))
