"""Torch's global settings, changed for a while and then restored."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from pyro_excursions.compat.torch import validates_by_default

# Pyro has one stack of handlers for all threads, so models run in turn.
PYRO_LOCK = threading.RLock()


@contextmanager
def torch_seed(seed: int) -> Iterator[None]:
    """Pyro draws from torch's global generator, so seed that, and restore it afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def with_validation() -> Iterator[None]:
    """Switch on the distributions' checks, without which some have a density off their support."""
    kind = torch.distributions.Distribution
    before = validates_by_default()
    kind.set_default_validate_args(True)
    try:
        yield
    finally:
        kind.set_default_validate_args(before)
