"""The arguments of a part or a prior, from which a saved fit makes it again."""

from typing import Any, Self
from weakref import WeakKeyDictionary

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

# Each one's arguments, in order.
PRIORS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "StudentT": ("df", "loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "Laplace": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "Weibull": ("scale", "concentration"),
    "Beta": ("concentration1", "concentration0"),
    "Uniform": ("low", "high"),
    "Dirichlet": ("concentration",),
    "MultivariateNormal": ("loc", "covariance_matrix"),
}
# Kept apart from the objects, so that a copy with other values has none.
_ARGUMENTS: WeakKeyDictionary[object, tuple[tuple[Any, ...], dict[str, Any]]] = WeakKeyDictionary()


class KeepsArguments:
    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        made = super().__new__(cls)
        if (arguments or options) and cls.__module__.startswith("pyro_excursions."):
            _ARGUMENTS[made] = arguments, options
        return made


def arguments_of(made: KeepsArguments) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    return _ARGUMENTS.get(made)


def prior_arguments(prior: Distribution) -> list[Tensor] | None:
    """None unless it is one of `PRIORS`. A subclass may have another density."""
    name = type(prior).__name__
    usual = getattr(dist, name, None), getattr(torch.distributions, name, None)
    known = name in PRIORS and type(prior) in usual
    return [getattr(prior, key) for key in PRIORS[name]] if known else None
