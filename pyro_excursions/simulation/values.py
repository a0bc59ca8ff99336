"""The values and marks of simulated events."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch.distributions import Distribution

from pyro_excursions.drifts.past import MARK
from pyro_excursions.errors import InputError
from pyro_excursions.global_state import torch_seed

Laws = Mapping[str, Any]


def checked_laws(values: Laws | None) -> dict[str, Any]:
    """For each name, a distribution of one number, or an array of entries to draw from."""
    if not isinstance(values, Mapping | None):
        raise InputError("values must be a dict from each name to a distribution or an array.")
    laws: dict[str, Any] = {}
    for name, law in (values or {}).items():
        if isinstance(law, Distribution):
            valid = name != MARK and not (law.batch_shape or law.event_shape)
        else:
            law = np.asarray(law, dtype=str if name == MARK else None)
            valid = law.ndim == 1 and law.size > 0 and (name == MARK or law.dtype.kind in "fiub")
        if not valid:
            kind = "a list of marks" if name == MARK else "a distribution or a list of numbers"
            raise InputError(f"The law of {name!r} in values must be {kind} to draw from.")
        laws[name] = law
    return laws


def draw_values(
    laws: Sequence[Laws], owners: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Entries for new events, each from `laws[owner]`. Arrays of one length are drawn as rows."""
    drawn = {name: blank(name, owners.shape) for name in laws[0]}
    shares = rng.random(len(owners))
    for owner in np.unique(owners):
        own = owners == owner
        for name, law in laws[owner].items():
            if isinstance(law, Distribution):
                with torch_seed(int(rng.integers(2**62))):
                    drawn[name][own] = law.sample((int(own.sum()),)).numpy()
            else:
                drawn[name][own] = law[(shares[own] * len(law)).astype(int)]
    return drawn


def blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A table for a column whose entries are not known yet."""
    return np.full(shape, "", object) if name == MARK else np.full(shape, np.nan)
