"""The pilot fit from which a hierarchy's coordinates are chosen."""

import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.fitting.target import Target
from pyro_excursions.program.centring import Centring, Walk

_STEP = 1e-6


@torch.no_grad()
def centring_at(target: Target, vector: Tensor) -> Centring | None:
    """From the outer products of the terms' scores. None if a spread or a score is unusable."""
    program = target.program
    program.at(vector, scoring=False, walk=(walk := Walk(program.centring)))
    at = torch.cat(walk.seen)

    def terms(natural: Tensor) -> Tensor:
        run = program.at(natural, scoring=False, walk=Walk(None, natural=True))
        return target.likelihood(run.process)

    if not all(spread.all() for spread in walk.spreads.values()):
        return None
    here = terms(at)
    scores = torch.stack([terms(one) - here for one in at + _STEP * torch.eye(len(at))]) / _STEP
    # The other coordinates' priors are about standard normal.
    others = torch.ones_like(at)
    for first, spread in walk.spreads.items():
        others[first : first + len(spread)] = 0
    information, gradient = scores @ scores.T + others.diag(), scores.sum(1) - others * at
    usable = information.isfinite().all()
    return Centring.of(information, gradient, at, walk.spreads) if usable else None


def centring_dataset(centring: Centring) -> xr.Dataset:
    """A fit keeps it, since its chains can go on only in the same coordinates."""
    precision, shift = centring.precision.numpy(), centring.shift.numpy()
    return xr.Dataset({"precision": (("row", "column"), precision), "shift": ("row", shift)})


def saved_centring(saved: xr.Dataset | None) -> Centring | None:
    if saved is None:
        return None
    return Centring(*(torch.tensor(saved[name].to_numpy()) for name in ("precision", "shift")))
