"""Where NUTS stopped, as a group of a saved fit, so that it can go on without a warm-up."""

from collections.abc import Sequence
from dataclasses import asdict, fields

import numpy as np
import torch
import xarray as xr

from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.mixture import Mixture
from pyro_excursions.infer.nuts import State
from pyro_excursions.infer.transport import Transport

_TRANSPORT = {f"transport_{one.name}": one.name for one in fields(Transport)}


def saved_state(
    whitening: Whitening, mixture: Mixture, transport: Transport | None, states: Sequence[State]
) -> xr.Dataset:
    """With no `states`, it still holds the posterior's shape, which was costly to learn."""
    arrays = dict(zip(State._fields, map(np.array, zip(*states, strict=True)), strict=False))
    arrays |= asdict(mixture) | {name: value.numpy() for name, value in vars(whitening).items()}
    if transport is not None:
        parts = {key: getattr(transport, name) for key, name in _TRANSPORT.items()}
        arrays |= {key: part.numpy() for key, part in parts.items() if part is not None}
    return xr.Dataset({k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in arrays.items()})


def restored_state(group: xr.Dataset) -> tuple[Whitening, Mixture, Transport | None, list[State]]:
    arrays = {name: group[name].to_numpy().copy() for name in group}
    whitening = Whitening(torch.tensor(arrays["centre"]), torch.tensor(arrays["factor"]))
    mixture = Mixture(arrays["shares"], arrays["centres"], arrays["factors"])
    parts = {name: torch.tensor(arrays[key]) for key, name in _TRANSPORT.items() if key in arrays}
    chains = zip(*(arrays.get(name, ()) for name in State._fields), strict=True)
    states = [State(vector, float(step), mass) for vector, step, mass in chains]
    return whitening, mixture, Transport(**parts) if parts else None, states
