"""Basis functions, and tables read between their entries."""

import math
from typing import Any

import torch
from torch import Tensor


def raised_cosines(lag: Tensor, count: int, span: float, stretch: float) -> Tensor:
    """`count` overlapping bumps [..., count] that begin at lag 0 and have ended by `span`.

    They are evenly spaced in log(lag + span / stretch): a larger `stretch` makes the first ones
    narrower.
    """
    place = torch.log1p(lag.clamp(0, span) * (stretch / span)) * (count / math.log1p(stretch))
    offset = (place[..., None] - torch.arange(count)).clamp(-1, 1)
    return (1 + torch.cos(math.pi * offset)) / 2


def interpolate(table: Tensor, place: Tensor) -> Tensor:
    """Rows of `table` at fractional `place`s, linearly, and level beyond its ends."""
    place = place.clamp(0, len(table) - 1)
    row = place.long().clamp_(max=len(table) - 2)
    fraction = (place - row).reshape(-1, *(1,) * (table.dim() - 1))
    rows = row.reshape(-1)
    values = torch.addcmul(
        table.index_select(0, rows), table.diff(dim=0).index_select(0, rows), fraction
    )
    return values.reshape(place.shape + table.shape[1:])


def chebyshev_nodes(count: int) -> Tensor:
    return torch.cos(math.pi * (torch.arange(count, dtype=torch.float64) + 0.5) / count)


def chebyshev_weights(value: Tensor, count: int) -> Tensor:
    """Weights [..., count] that interpolate from `chebyshev_nodes` to a `value` in [-1, 1]."""
    orders = torch.arange(count, dtype=torch.float64)
    at_nodes = torch.cos(orders[:, None] * chebyshev_nodes(count).acos()) * (2 / count)
    at_nodes[0] /= 2
    return torch.cos(value.clamp(-1 + 1e-12, 1 - 1e-12).acos()[..., None] * orders) @ at_nodes


class _RunningLogSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, dim: int) -> Tensor:
        sums = values.logcumsumexp(dim)
        ctx.dim = dim
        ctx.save_for_backward(values, sums)
        return sums

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        (values, sums), dim = ctx.saved_tensors, ctx.dim

        def spread(logs: Tensor) -> Tensor:
            return (values + running_log_sum((logs - sums).flip(dim), dim).flip(dim)).exp()

        lift = 2 * cotangent.detach().abs().amax(dim, keepdim=True) + 1e-100
        return spread((cotangent + lift).log()) - spread(lift.log()), None


def running_log_sum(values: Tensor, dim: int) -> Tensor:
    """`logcumsumexp`. Torch's own has NaN second derivatives wherever a gradient is 0."""
    return _RunningLogSum.apply(values, dim)
