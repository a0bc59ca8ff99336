"""Partial pooling: one value of a parameter for each trial, cell or subject."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.drifts.base import as_parameter, draw_parameter
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.simulation.trains import Trains

_ENOUGH_TO_RECOGNISE = 3


class Groups:
    """Groups of trials, such as cells or subjects, each with its own value of some parameters.

    Pass it to `ExcursionProcess`, whose parameters may then hold one value for each of `names`.

    Args:
        events: The recording.
        by: The covariate that names each trial's group, or "trial" to have each trial alone.
            A trial is then known by its label, or else by its events or its position.

    Raises:
        InputError: If a trial lacks that covariate.

    Example:
        >>> trials = px.read_events({"first": [0.1, 0.4, 0.9], "second": [0.2, 0.7]})
        >>> groups = px.Groups(trials)
        >>> groups.names
        ('first', 'second')
        >>> groups.pooled("w", mean=dist.Normal(0.0, 1.0), spread=0.3, log=True).shape
        torch.Size([2])
    """

    # Whether the intervals of one trial may belong to different groups.
    by_event = False

    def __init__(self, events: Events, by: str = "trial") -> None:
        self.by, self._known_trials = by, events.trials
        self.names = tuple(dict.fromkeys(self._keys(events)))

    def __len__(self) -> int:
        return len(self.names)

    @property
    def key(self) -> Hashable:
        return self.by, self.names

    @property
    def table(self) -> pd.DataFrame:
        """A row for each group, and a column for each covariate that tells them apart."""
        return pd.DataFrame({self.by: self.names})

    def _with_levels(self, draws: xr.Dataset, sites: Collection[str]) -> xr.Dataset:
        """With the groups' names beside the numbers of each pooled parameter's entries."""
        pooled = [name for name in map(str, draws) if f"_{name}_offsets" in sites]
        return draws.assign_coords(
            {
                f"{name}_{self.by}": (f"{name}_dim_0", list(self.names))
                for name in pooled
                if draws[name].shape[2:] == (len(self),) and f"{name}_{self.by}" not in draws
            }
        )

    def _keys(self, events: Events) -> list[str]:
        if self.by == "trial":
            return [t.label or self._name_of(i, events) for i, t in enumerate(events.trials)]
        if any(self.by not in trial.covariates for trial in events.trials):
            raise InputError(f"Every trial needs the covariate {self.by!r} to be grouped by it.")
        return [str(trial.covariates[self.by]) for trial in events.trials]

    def _name_of(self, position: int, events: Events) -> str:
        """A trial without a label is known by its events, or else by its place among as many."""
        trial, known = events.trials[position], self._known_trials
        whole = len(events.trials) == len(known)
        if not (whole and _shared_events(trial, known[position])):
            # One or two events could agree by chance, which must not outweigh the position.
            least = _ENOUGH_TO_RECOGNISE if whole else 1
            same = [i for i, one in enumerate(known) if _shared_events(trial, one) >= least]
            if len(same) != 1 and not whole:
                raise InputError(
                    f"Trial {position} has no label, and is not plainly one of the {len(known)} "
                    "that the groups were made from: give it that one's position as its label."
                )
            position = same[0] if len(same) == 1 else position
        return known[position].label or str(position)

    def _labelled(self, events: Events) -> Events:
        if self.by != "trial" or all(trial.label for trial in events.trials):
            return events
        pairs = zip(events.trials, self._keys(events), strict=True)
        return replace(events, trials=[replace(trial, label=key) for trial, key in pairs])

    def index(self, events: Events) -> np.ndarray:
        """Find each trial's group.

        Args:
            events: A recording with the same groups, or some of them.

        Returns:
            The place in `names` of each trial.

        Raises:
            InputError: If a trial belongs to none of the groups.

        Example:
            >>> px.Groups(events).index(events)
            array([0])
        """
        places = {name: place for place, name in enumerate(self.names)}
        try:
            return np.array([places[key] for key in self._keys(events)])
        except KeyError as error:
            raise InputError(f"The model was not fitted to the {self.by} {error}.") from error

    def present(self, events: Events) -> np.ndarray:
        return np.unique(self.index(events))

    def finder(self, events: Events) -> Callable[[Past], Tensor]:
        return partial(_by_trial, torch.from_numpy(self.index(events)))

    def _describe(self, trains: Trains, events: Events, rng: np.random.Generator) -> None:
        """Give simulated events any values that decide their intervals' groups."""

    def pooled(self, name: str, mean: Any, spread: Any, *, log: bool = False) -> Tensor:
        """Sample one value for each group, from a normal distribution that they share.

        Args:
            name: The parameter's name in a fit.
            mean, spread: That distribution's mean and standard deviation: numbers or priors.
            log: Whether they describe the value's logarithm, which keeps the value positive.

        Returns:
            A tensor with an entry for each of `names`.

        Example:
            >>> px.Groups(events).pooled("w", mean=2.0, spread=0.0).tolist()
            [2.0]
        """
        mean = draw_parameter(f"{name}_mean", as_parameter("mean", mean))
        spread = draw_parameter(f"{name}_spread", as_parameter("spread", spread))
        values = offsets(f"_{name}_offsets", (len(self),), mean, spread)
        return pyro.deterministic(name, values.exp() if log else values)


def offsets(site: str, shape: tuple[int, ...], mean: Tensor | float, spread: Tensor) -> Tensor:
    """`mean + spread * z`, where the site z is standard normal."""
    zero = torch.zeros(shape, dtype=torch.float64)
    standard: Any = dist.Normal(zero, 1, validate_args=False).to_event(len(shape))
    # A fit chooses coordinates for z by this.
    standard.offset_spread = spread
    return mean + spread * pyro.sample(site, standard)


def _by_trial(groups: Tensor, past: Past) -> Tensor:
    return groups[past.trial]


def _shared_events(trial: Trial, other: Trial) -> float:
    """How many events the two have in common, if one is part of the other; else 0."""
    if trial is other:
        return np.inf
    if not (trial.times.size and other.times.size):
        return 0
    span = max(trial.times[0], other.times[0]), min(trial.times[-1], other.times[-1])
    own = (one[(one >= span[0]) & (one <= span[1])] for one in (trial.times, other.times))
    fewer, more = sorted(own, key=len)
    return len(fewer) * bool(np.isin(fewer, more).all())
