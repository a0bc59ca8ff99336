"""Pyro sites for the built-in models, which run at every step of a sampler."""

from functools import cache
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor


@cache
def _standard_normal(size: int) -> Any:
    zero = torch.zeros(size, dtype=torch.float64)
    return dist.Independent(dist.Normal(zero, 1, validate_args=False), 1, validate_args=False)


def standard(name: str, size: int) -> Tensor:
    """Sample `size` standard normal values."""
    return pyro.sample(name, _standard_normal(size))


def report(name: str, value: Tensor) -> Tensor:
    """Put `value` in the posterior."""
    return pyro.deterministic(name, value)
