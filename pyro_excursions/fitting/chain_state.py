"""Where NUTS stopped, as a group of a saved fit, so that it can go on without a warm-up."""

from collections.abc import Sequence

import numpy as np
import torch
import xarray as xr

from pyro_excursions.infer.density import Coordinates, Whitening
from pyro_excursions.infer.nuts import State
from pyro_excursions.infer.transport import TransportMap


def saved_state(coordinates: Coordinates, states: Sequence[State]) -> xr.Dataset:
    arrays = dict(zip(State._fields, map(np.array, zip(*states, strict=True)), strict=True))
    if isinstance(coordinates, TransportMap):
        arrays |= {"factors": coordinates.factors, "weights": coordinates.weights}
        coordinates = coordinates.whitening
    assert isinstance(coordinates, Whitening)
    arrays |= {name: value.numpy() for name, value in vars(coordinates).items()}
    return xr.Dataset({k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in arrays.items()})


def restored_state(group: xr.Dataset) -> tuple[Whitening, Coordinates, list[State]]:
    arrays = {name: group[name].to_numpy() for name in group}
    whitening = Whitening(torch.tensor(arrays["centre"]), torch.tensor(arrays["factor"]))
    chains = zip(*(arrays[name] for name in State._fields), strict=True)
    states = [State(white, float(step), mass) for white, step, mass in chains]
    if "weights" not in arrays:
        return whitening, whitening, states
    return whitening, TransportMap(whitening, arrays["factors"], arrays["weights"]), states
