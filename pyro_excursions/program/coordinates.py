"""For each prior: the map from the real line to its support, and its middle and spread there."""

from typing import Any, cast

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    ExpTransform,
    Independent,
    LogNormal,
    MixtureSameFamily,
    Normal,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)
from torch.distributions.transforms import identity_transform

_EXP = ExpTransform()
_LEVELS = torch.tensor([0.16, 0.5, 0.84], dtype=torch.float64)
# A constrained prior whose spread exceeds this, on a scale like a log, says nothing of the size.
_VAGUE, _SPREAD_IF_VAGUE = 5.0, 2.0
# Priors go by their exact types, since a subclass may have another density or support.
_NORMAL, _LOG_NORMAL = (Normal, dist.Normal), (LogNormal, dist.LogNormal)
_INDEPENDENT = Independent, dist.Independent


def _by_element(prior: Distribution) -> Any:
    return _by_element(cast(Independent, prior).base_dist) if type(prior) in _INDEPENDENT else prior


def underlying_normal(prior: Distribution) -> Normal | None:
    """The prior on the real line, if it is normal there; else None."""
    base = _by_element(prior)
    base = base.base_dist if type(base) in _LOG_NORMAL else base
    return base if type(base) in _NORMAL else None


def _hull(mixture: MixtureSameFamily) -> Any:
    """A support that holds those of all the components."""
    parts = mixture.component_distribution
    support = parts.support
    if parts.event_shape:
        return support
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    low, high = (
        bound if bound is None else extreme(torch.as_tensor(bound).expand(parts.batch_shape), -1)
        for bound, extreme in zip(bounds, (torch.amin, torch.amax), strict=True)
    )
    if low is None:
        return support if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def onto_support(prior: Distribution) -> Transform:
    """Torch gives a transformed prior the support of its last map, which may be the whole line."""
    base = _by_element(prior)
    if type(base) in _NORMAL + _LOG_NORMAL:
        return identity_transform if type(base) in _NORMAL else _EXP
    support_of_type = getattr(type(base), "support", None)
    if support_of_type is MixtureSameFamily.support:
        return biject_to(_hull(base))
    if support_of_type is TransformedDistribution.support:
        inner = onto_support(base.base_dist)
        if inner is not identity_transform and all(one.bijective for one in base.transforms):
            return ComposeTransform([inner, *base.transforms])
    support = prior.support
    real = getattr(support, "base_constraint", support) is constraints.real
    return identity_transform if real else biject_to(support)


def middle_and_spread(prior: Distribution, transform: Transform) -> tuple[Tensor, Tensor]:
    base, shape = _by_element(prior), prior.batch_shape + prior.event_shape
    if normal := underlying_normal(prior):
        middle, spread = (one.double().expand(shape) for one in (normal.loc, normal.scale))
        if normal is not base:
            spread = spread.where(spread < _VAGUE, _SPREAD_IF_VAGUE)
        return middle.clone(), spread.clone()
    try:
        low, middle, high = transform.inv(prior.sample((400,)).double()).quantile(_LEVELS, 0)
    except NotImplementedError:
        middle = torch.zeros(transform.inverse_shape(shape), dtype=torch.float64)
        return middle, middle + 1
    spread = (high - low) / 2
    # The draws of a very vague prior underflow, and their median is absurd anyway.
    vague = ~((spread > 0) & (spread < _VAGUE))
    if transform is identity_transform or base.event_shape or not vague.any():
        return middle.nan_to_num(0, 0, 0), spread.nan_to_num(1, 1, 1)
    free = torch.linspace(-30, 30, 241, dtype=torch.float64).reshape(-1, *(1,) * middle.dim())
    free = free.expand(-1, *middle.shape)
    elementwise = onto_support(base)
    values = elementwise(free)
    density = base.log_prob(values) + elementwise.log_abs_det_jacobian(free, values)
    peak = free.gather(0, density.nan_to_num(-1e300).argmax(0, keepdim=True))[0]
    return peak.where(vague, middle), spread.masked_fill(vague, _SPREAD_IF_VAGUE)
