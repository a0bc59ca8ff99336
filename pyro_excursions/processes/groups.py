"""Partial pooling: one value of a parameter for each trial, cell or subject."""

from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions.drifts.base import as_parameter, draw_parameter
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial


class Groups:
    """Groups of trials, such as cells or subjects, each with its own value of some parameters.

    Pass it to `ExcursionProcess`, whose parameters may then hold one value for each of `names`.

    Args:
        events: The recording.
        by: The covariate that names each trial's group, or "trial" to have each trial alone.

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

    def __init__(self, events: Events, by: str = "trial") -> None:
        self.by = by
        self.names = tuple(dict.fromkeys(self._keys(events)))

    def __len__(self) -> int:
        return len(self.names)

    def _key(self, position: int, trial: Trial) -> str:
        if self.by == "trial":
            return trial.label or str(position)
        if self.by not in trial.covariates:
            raise InputError(f"Every trial needs the covariate {self.by!r} to be grouped by it.")
        return str(trial.covariates[self.by])

    def _keys(self, events: Events) -> list[str]:
        return [self._key(position, trial) for position, trial in enumerate(events.trials)]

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
        standard = dist.Normal(torch.zeros(len(self), dtype=torch.float64), 1).to_event(1)
        values = mean + spread * pyro.sample(f"_{name}_offsets", standard)
        return pyro.deterministic(name, values.exp() if log else values)
