"""What only some processes offer. A check or a plot asks for one of these, never for a class."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.events import Events
from pyro_excursions.processes.intervals import IntervalProcess


@runtime_checkable
class OneDiffusion(Protocol):
    """All its intervals come from one drift and one delta, which may differ by group."""

    def group_of(self, events: Events) -> np.ndarray: ...

    def law(self, past: Past, group: Tensor) -> Law: ...


@runtime_checkable
class UserScale(Protocol):
    """Its diffusion was stated in other coordinates than those of unit noise."""

    def to_user_scale(self, x: Any, t: Any = 0.0) -> Tensor: ...


@runtime_checkable
class OwnPaths(Protocol):
    """It draws its hidden paths itself."""

    def hidden_paths(self, events: Events, draws: int, *, seed: int) -> list[xr.DataArray]: ...


@runtime_checkable
class FairPrice(Protocol):
    """Its hidden path is a price's distance from a curve."""

    def curve(self, past: Past, age: Tensor) -> Tensor: ...


@runtime_checkable
class CoupledAxes(Protocol):
    def coupling(self, events: Events) -> xr.DataArray: ...


@runtime_checkable
class Cells(Protocol):
    """It is made of a process for each mark."""

    names: tuple[str, ...]

    @property
    def models(self) -> Mapping[str, Any]: ...

    @property
    def cells(self) -> Mapping[str, IntervalProcess]: ...
