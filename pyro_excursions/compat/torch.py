"""Torch's private names."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch.distributions import Distribution
from torch.utils._pytree import tree_leaves, tree_map_only

__all__ = ["tree_leaves", "tree_map_only"]


def validates_by_default() -> bool:
    return Distribution._validate_args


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


def all_true(condition: torch.Tensor) -> bool:
    """`condition.all()`, which under `torch.vmap` is taken over the whole batch."""
    return bool(torch._is_all_true(condition))


def subclasses_as_tensors() -> AbstractContextManager[None]:
    """Within it, a subclass of `Tensor` does not intercept torch's functions."""
    return torch._C.DisableTorchFunctionSubclass()
