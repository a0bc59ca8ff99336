"""Pyro sites for the built-in models, which run at every step of a sampler."""

from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions.compat.pyro import active_handlers
from pyro_excursions.events import Events


@cache
def _standard_normal(size: int) -> Any:
    zero = torch.zeros(size, dtype=torch.float64)
    return dist.Independent(dist.Normal(zero, 1, validate_args=False), 1, validate_args=False)


def standard(name: str, size: int) -> Tensor:
    """Sample `size` standard normal values."""
    return pyro.sample(name, _standard_normal(size))


def report(name: str, value: Tensor) -> Tensor:
    """Put `value` in the posterior."""
    # A fit's own handler needs no Pyro site, which would take a sixth of a light likelihood's time.
    if (handlers := active_handlers()) and (keep := getattr(handlers[-1], "keep_reported", None)):
        return keep(name, value)
    return pyro.deterministic(name, value)


@lru_cache(maxsize=8)
def typical_interval(events: Events) -> float:
    return float(np.median(events.intervals[events.intervals > 0]))
