"""Several copies of a model inside one: the states of a chain, or the cells of a population."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyro_excursions.compat.pyro import is_deterministic

T = TypeVar("T")
Sites = dict[str, Tensor]


def site_name(member: object, name: str) -> str:
    """The name of a member's site in the whole. Its underscore keeps it out of the posterior."""
    return f"_{member}/{name}"


def all_own(members: Sequence[object], sites: Iterable[str]) -> bool:
    """Whether every site belongs to one of the members."""
    prefixes = tuple(site_name(member, "") for member in members)
    return all(site.startswith(prefixes) for site in sites)


class _Renaming(Messenger):
    """Renames a member's sites, and keeps those that it would report."""

    def __init__(self, member: object) -> None:
        super().__init__()
        self.member, self.reported, self._given = member, Sites(), set[str]()

    def _pyro_sample(self, site: Any) -> None:
        site["name"] = site_name(self.member, site["name"])
        site["stop"] = site["stop"] or is_deterministic(site)
        # A handler further out may still hold a parameter at a value, which makes it no data.
        if site["is_observed"] and not is_deterministic(site):
            self._given.add(site["name"])

    def _pyro_post_sample(self, site: Any) -> None:
        name = site["name"].partition(site_name(self.member, ""))[2]
        if site["name"] not in self._given and not name.startswith("_"):
            self.reported[name] = site["value"]


def apart(member: object, make: Callable[[], T]) -> tuple[T, Sites]:
    """What `make` returns when its sites are the member's own, and those that it reports."""
    with _Renaming(member) as handler:
        return make(), handler.reported


def report_together(members: Sequence[object], reported: Sequence[Sites]) -> None:
    """Report a site that all members have as one, with the members in its first dimension."""
    for name in dict.fromkeys(name for sites in reported for name in sites):
        own = {m: sites[name] for m, sites in zip(members, reported, strict=True) if name in sites}
        if len(own) == len(members) and len({value.shape for value in own.values()}) == 1:
            pyro.deterministic(name, torch.stack([value.double() for value in own.values()]))
        else:
            for member, value in own.items():
                pyro.deterministic(f"{name}_{member}", value)
