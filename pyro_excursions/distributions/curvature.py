"""Second derivatives from the grid, for an estimate from paths that must avoid a wall.

A path's chance of missing the wall has kinks, so the estimate's own curvature is mostly noise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_excursions.distributions.reading import Swapped


class _Curved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, smooth: Callable[[], Tensor], estimate: Tensor, *read: Tensor) -> Tensor:
        ctx.smooth, ctx.read = smooth, read
        return estimate.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, cotangent, *[None] * len(ctx.read)
        # Views, since one of the tensors may have been computed from another.
        views = [one.view_as(one) for one in ctx.read]
        with Swapped(ctx.read, views):
            value = ctx.smooth()
        grads = torch.autograd.grad(value, views, cotangent, create_graph=True, allow_unused=True)
        return None, None, *grads


def with_curvature_of(
    smooth: Callable[[], Tensor], estimate: Tensor, read: Sequence[Tensor]
) -> Tensor:
    """`estimate`, but differentiated as `smooth()` whenever second derivatives are asked for."""
    return _Curved.apply(smooth, estimate, *(one for one in read if one.requires_grad))
