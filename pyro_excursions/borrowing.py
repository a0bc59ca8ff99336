"""Torch's global settings, borrowed and given back."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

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
def without_validation() -> Iterator[None]:
    """Skip the distributions' argument checks, which cost as much as a small solve."""
    kind = torch.distributions.Distribution
    before = kind._validate_args
    kind.set_default_validate_args(False)
    try:
        yield
    finally:
        kind.set_default_validate_args(before)


@contextmanager
def untraced() -> Iterator[None]:
    """Pause any JIT trace, for checks and shapes that it must not record."""
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def under_vmap(value: torch.Tensor) -> bool:
    """Whether `value` stands for a whole batch, and so has no one number to check."""
    return torch._C._functorch.is_batchedtensor(value)
