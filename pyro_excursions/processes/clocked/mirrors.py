"""Mirror modes: without signs, turning an axis over changes the drift but not the events."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.distributions import Distribution

# The parameters that change sign when their axis is turned over.
_ODD = ("w", "weights", "bias", "centre")


def _is_symmetric(value: Any) -> bool:
    """Whether a parameter is 0, or has a prior that is the same at x and -x."""
    if not isinstance(value, Distribution):
        return not bool(value.any())
    shape = value.batch_shape + value.event_shape
    support: Any = value.support
    for size in (1e-9, 1e-3, 0.7):
        point = torch.full(shape, size, dtype=torch.float64)
        inside = support.check(point), support.check(-point)
        if (inside[0] != inside[1]).any():
            return False
        if inside[0].all() and not value.log_prob(point).allclose(value.log_prob(-point)):
            return False
    return True


def _odd_parameters(terms: Iterable[Any]) -> list[Any]:
    return [term.parameters[key] for term in terms for key in _ODD if key in term.parameters]


def breaks_mirror(terms: Iterable[Any]) -> bool:
    """Whether a known value or a lopsided prior tells these terms from their mirror image."""
    return not all(map(_is_symmetric, _odd_parameters(terms)))


def has_mirror_modes(terms: Iterable[Any]) -> bool:
    """Whether the priors leave a sign open, so that the posterior has two equal modes."""
    odd = _odd_parameters(terms)
    return any(isinstance(value, Distribution) for value in odd) and all(map(_is_symmetric, odd))
