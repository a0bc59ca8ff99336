"""Where NUTS stopped, as a group of a saved fit, so that it can go on without a warm-up."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import torch
import xarray as xr

from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.mixture import Mixture
from pyro_excursions.infer.nuts import State


def saved_state(whitening: Whitening, mixture: Mixture, states: Sequence[State]) -> xr.Dataset:
    arrays = dict(zip(State._fields, map(np.array, zip(*states, strict=True)), strict=True))
    arrays |= asdict(mixture) | {name: value.numpy() for name, value in vars(whitening).items()}
    return xr.Dataset({k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in arrays.items()})


def restored_state(group: xr.Dataset) -> tuple[Whitening, Mixture, list[State]]:
    arrays = {name: group[name].to_numpy().copy() for name in group}
    whitening = Whitening(torch.tensor(arrays["centre"]), torch.tensor(arrays["factor"]))
    chains = zip(*(arrays[name] for name in State._fields), strict=True)
    states = [State(vector, float(step), mass) for vector, step, mass in chains]
    return whitening, Mixture(arrays["shares"], arrays["centres"], arrays["factors"]), states
