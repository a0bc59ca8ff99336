"""A polynomial for how the centre of many weights moves with a few leading parameters."""

from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import pad

_DEGREE = 4
# Before the data, a coefficient of the next degree is expected to be this many times as large.
_DECAY = 0.2
_PENALTIES = torch.logspace(-7, 3, 41, dtype=torch.float64)


@cache
def _factors(count: int) -> Tensor:
    return torch.tensor(list(combinations_with_replacement(range(count + 1), _DEGREE)))


def monomials(leading: Tensor) -> Tensor:
    """[points, terms], each scaled by its expected size."""
    first, *others = pad(_DECAY * leading, (1, 0), value=1)[:, _factors(leading.shape[1])].unbind(2)
    for other in others:
        first = first * other
    return first


def regressed(leading: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """The coefficients of `monomials`, by weighted ridge regression.

    A ridge bends in few directions, and in the rest a polynomial would only follow noise. So each
    principal axis of the targets has its own penalty, chosen by leave-one-out error.
    """
    root = (weights / weights.mean()).sqrt()[:, None]
    left, values, right = torch.linalg.svd(root * monomials(leading), full_matrices=False)
    projected = left.T @ (root * targets)
    axes = torch.linalg.svd(projected)[2]
    targets, projected = root * targets @ axes.T, projected @ axes.T
    kept = values.square() / (values.square() + _PENALTIES[:, None])
    residuals = targets - left @ (kept[..., None] * projected)
    leverages = kept @ left.square().T
    best = (residuals / (1 - leverages[..., None])).square().sum(1).argmin(0)
    gains = values / (values.square() + _PENALTIES[best, None])
    return right.T @ (gains.T * projected) @ axes
