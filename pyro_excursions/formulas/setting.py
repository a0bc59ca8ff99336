"""The handler through which a model's parameters are found, and set from outside."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to
from torch.distributions.constraints import Constraint

from pyro_excursions.compat.pyro import is_deterministic
from pyro_excursions.distributions.past import subsample_of
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.program.coordinates import onto_support
from pyro_excursions.program.plain import observed_law, process_of


def public_name(site: str) -> str:
    """The states of a regime each have a site for one reported parameter."""
    return site.rpartition("/")[2] if site.startswith("_") else site


def shaped(name: str, prior: Any, shape: torch.Size, event_dim: int | None = None) -> Any:
    """A prior or a number, repeated for each entry of a parameter. By default it has no batch."""
    try:
        if isinstance(prior, Tensor):
            return prior.expand(shape)
        whole = prior.expand(shape[: len(shape) - prior.event_dim])
        if whole.shape() == shape:
            return whole.to_event(
                (len(shape) if event_dim is None else event_dim) - whole.event_dim
            )
    except (RuntimeError, ValueError, AssertionError):
        pass
    raise InputError(f"What is given for {name} does not suit its shape, {tuple(shape)}.")


@dataclass
class Site:
    """What one run shows of a parameter.

    Attributes:
        prior: Its own, unless the model computes it from other sites.
        support: Its range, if the model says.
    """

    value: Tensor
    prior: Distribution | None = None
    support: Constraint | None = None
    unit: str | None = None

    @property
    def link(self) -> Transform | None:
        """From the real line to the parameter; None if its range is unknown."""
        if self.prior is not None:
            return onto_support(self.prior)
        return None if self.support is None else biject_to(self.support)


@dataclass(eq=False)
class Setting(Messenger):
    """Gives some parameters other `priors`, by their public names, and some sites `values`.

    Attributes:
        named: The parameters that a user has set in any way.
        replaying: Whether all the latent sites have values, and none is to be seen from outside.
        sites: What the run showed.
        held: The values to give a replay. They leave out what merely follows from other sites.
        process: That of a plain Pyro model, which observes the intervals.
    """

    events: Events
    named: frozenset[str]
    priors: Mapping[str, Any] = field(default_factory=dict)
    values: Mapping[str, Tensor] = field(default_factory=dict)
    replaying: bool = False
    sites: dict[str, Site] = field(default_factory=dict)
    held: dict[str, Tensor] = field(default_factory=dict)
    process: Any = None

    def _given(self, name: str, like: Tensor) -> Tensor | None:
        """For a site that the model computes: the value to use instead."""
        if name in self.values:
            return self.values[name]
        if (prior := self.priors.get(public_name(name))) is None:
            return None
        prior = shaped(name, prior, like.shape)
        return prior if isinstance(prior, Tensor) else pyro.sample(name, prior).double()

    def set_parameter(
        self, name: str, value: Tensor, support: Constraint | None, unit: str
    ) -> tuple[Tensor, bool]:
        """For `builtin.priors`: the value to use, and whether to report it.

        Without a `support` it follows from other parameters, and a replay computes it again.
        """
        self._refuse_twice(name)
        given = self._given(name, value)
        value = value if given is None else given
        prior = self.sites[name].prior if name in self.sites else None
        self.sites[name] = Site(value, prior, support, unit)
        if support is not None or given is not None:
            self.held[name] = value
        return value, given is None and not self.replaying

    def _refuse_twice(self, name: str) -> None:
        if name in self.sites:
            raise InputError(f"Two parameters are named {name!r}: give the added part a name=.")

    def _pyro_sample(self, site: Any) -> None:
        # A handler farther out may yet rename it.
        name = site["own_name"] = site["name"]
        law = site["fn"]
        site["stop"] = site["stop"] or self.replaying
        if observed_law(site) is not None:
            self.process = process_of(site, self.events, subsample_of(self.events.intervals.size))
            site["stop"] = site["done"] = True
            return
        if is_deterministic(site):
            # A regime reports its states' sites once more, together.
            if any(name == public_name(other) for other in self.sites):
                return
            given = self._given(name, site["value"])
            self.sites.setdefault(name, Site(site["value"] if given is None else given))
        elif site["is_observed"]:
            return
        else:
            # A handler farther out, such as a condition, may yet make it look observed.
            site["own_latent"] = True
            given = self.values.get(name)
            if given is None and (prior := self.priors.get(public_name(name))) is not None:
                prior = shaped(name, prior, law.shape(), law.event_dim)
                given, site["fn"] = (prior, law) if isinstance(prior, Tensor) else (None, prior)
        if given is not None:
            site["value"] = self.held[name] = given
            site["stop"] = site["done"] = site["is_observed"] = True

    def _pyro_post_sample(self, site: Any) -> None:
        name = site["own_name"]
        if "own_latent" not in site:
            return
        self.held[name] = site["value"]
        if not site_is_subsample(site):
            self._refuse_twice(name)
            self.sites[name] = Site(site["value"], site["fn"])
