"""One run of a model, under a handler that is much lighter than a Pyro trace."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.compat.pyro import is_deterministic, mask_of
from pyro_excursions.distributions.past import subsample_of
from pyro_excursions.drifts.handlers import HandlerLog
from pyro_excursions.errors import InputError, refuses_values
from pyro_excursions.events import Events
from pyro_excursions.program.coordinates import onto_support, underlying_normal
from pyro_excursions.program.plain import Site, observed_law, process_of

_ROOT_OF_2_PI = math.sqrt(2 * math.pi)

# From a latent site's name and prior: its value, and for scoring its place on the real line.
Choose = Callable[[str, Distribution], tuple[Tensor, Tensor | None]]


class OutsideSupport(InputError):
    """A site's distribution refused its value."""


def outside_support(error: Exception) -> bool:
    """Whether a distribution refused a value, or its own parameters."""
    return isinstance(error, OutsideSupport) or type(error) is ValueError and refuses_values(error)


@dataclass
class Run:
    """
    Attributes:
        free: Each latent site's place on the real line.
        densities: Each site's log-density, but for the events'. A latent one's is on the real line.
        log_jacobian: Of any map that came before the sites' own.
    """

    process: Any = None
    latent: dict[str, Tensor] = field(default_factory=dict)
    derived: dict[str, Tensor] = field(default_factory=dict)
    free: dict[str, Tensor] = field(default_factory=dict)
    densities: dict[str, Tensor] = field(default_factory=dict)
    log_jacobian: Tensor | None = None

    @property
    def log_prior(self) -> Tensor:
        """All of the log-posterior but the events' likelihood."""
        first, *others = self.densities.values()
        return sum(others, first if self.log_jacobian is None else first + self.log_jacobian)


class Runner(HandlerLog):
    """Sets each latent site by `choose`. The plates in `held` take their first rows every time."""

    def __init__(
        self, choose: Choose, events: Events, scoring: bool, held: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.choose, self.events, self.scoring, self.held = choose, events, scoring, held
        self.run = Run()
        self._around_events: set[str] = set()
        self._around_others: set[str] = set()
        self._given_rows: set[str] = set()

    @property
    def plates_of_events(self) -> set[str]:
        """Those that hold no other site."""
        return self._around_events - self._around_others

    def keep_reported(self, name: str, value: Tensor) -> Tensor:
        self.run.derived[name] = value
        return value

    def _pyro_param(self, site: Site) -> None:
        raise InputError(
            f"Give {site['name']} a prior with pyro.sample; fit does not train pyro.param."
        )

    def _pyro_sample(self, site: Site) -> None:
        name, run = site["name"], self.run
        if site_is_subsample(site):
            self._subsample(site)
            return
        site["stop"] = site["done"] = True
        if is_deterministic(site):
            run.derived[name] = site["value"]
            return
        plates = {frame.name for frame in site["cond_indep_stack"]}
        if observed_law(site) is not None:
            self._observe_events(site, plates)
            return
        self._around_others |= plates
        if not site["is_observed"]:
            if name in run.latent:
                raise InputError(f"Two priors are named {name!r}: give one of the parts a name=.")
            site["value"], free = self.choose(name, site["fn"])
            run.latent[name] = site["value"]
            if free is not None:
                run.free[name] = free
        if self.scoring:
            self._score(site)

    def _subsample(self, site: Site) -> None:
        if site["value"] is not None:
            if len(site["value"]) < site["fn"].size:
                self._given_rows.add(site["name"])
        elif site["name"] in self.held:
            size = site["fn"].size
            site["value"] = torch.arange(min(site["fn"].subsample_size or size, size))
            site["stop"] = site["done"] = True

    def _observe_events(self, site: Site, plates: set[str]) -> None:
        if self.run.process is not None:
            raise InputError("The model must observe its intervals at one site, in a plate.")
        if plates & self._given_rows:
            raise InputError(
                "fit scores all the intervals, so their plate may have a subsample_size, but no "
                "subsample of its own."
            )
        self._around_events = plates
        self.run.process = process_of(site, self.events, subsample_of(self.events.intervals.size))

    def _score(self, site: Site) -> None:
        name, run = site["name"], self.run
        try:
            latent = not site["is_observed"]
            density = _free_log_density(site, run.free[name]) if latent else _log_density(site)
        except ValueError as error:
            if not outside_support(error):
                raise
            raise OutsideSupport(f"The site {name!r} has no density. {error}") from error
        run.densities[name] = run.densities[name] + density if name in run.densities else density


def _unscaled(site: Site) -> bool:
    return isinstance(site["scale"], float) and site["scale"] == 1


def _free_log_density(site: Site, free: Tensor) -> Tensor:
    """Of a latent site, on the real line."""
    if site["mask"] is None and _unscaled(site) and (normal := underlying_normal(site["fn"])):
        # The usual priors, in a quarter of the operations of `log_prob` and a Jacobian.
        miss = (free - normal.loc) / normal.scale
        return torch.addcmul(-(normal.scale * _ROOT_OF_2_PI).log(), miss, miss, value=-0.5).sum()
    return _log_density(site) + log_jacobian(site, free)


def log_jacobian(site: Site, free: Tensor) -> Tensor:
    return onto_support(site["fn"]).log_abs_det_jacobian(free, site["value"]).sum()


def _log_density(site: Site) -> Tensor:
    law, mask = _unmasked(site)
    if mask is not None and not mask.any():
        return torch.zeros(())
    density = law.log_prob(scorable_value(site))
    density = density if _unscaled(site) else density * site["scale"]
    return (density if mask is None else density.where(mask, 0)).sum()


def _unmasked(site: Site) -> tuple[Any, Tensor | None]:
    """A site's distribution, and all its masks as one."""
    law, mask = site["fn"], site["mask"]
    while isinstance(law, MaskedDistribution):
        law, mask = law.base_dist, mask_of(law) & (True if mask is None else mask)
    return law, None if mask is None else torch.as_tensor(mask)


def scorable_value(site: Site) -> Tensor:
    """A site's value as a tensor, with a point of the support wherever it is masked.

    A hidden NaN would otherwise fail validation, and spoil the gradient.
    """
    (law, mask), value = _unmasked(site), site["value"]
    if not isinstance(value, Tensor):
        value = torch.as_tensor(value, dtype=torch.float64)
    if mask is None or not site["is_observed"]:
        return value
    value, kept = torch.broadcast_tensors(value, mask.reshape(mask.shape + (1,) * law.event_dim))
    return value.where(kept, _stand_in(law, value, kept))


def _stand_in(law: Any, value: Tensor, kept: Tensor) -> Tensor:
    # No map leads onto a discrete support, and a user's distribution may declare none.
    with suppress(NotImplementedError, AttributeError):
        onto = onto_support(law)
        return onto(value.new_zeros(onto.inverse_shape(value.shape))).detach()
    with suppress(NotImplementedError, AttributeError):
        return torch.as_tensor(law.support.lower_bound).to(value.dtype)
    return value[kept][: law.event_shape.numel()].reshape(law.event_shape) if kept.any() else value
