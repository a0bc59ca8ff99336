"""The push from many other trains at once."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Parameter
from pyro_excursions.drifts.parts.inputs import Pulses, Pushes, Signals, fading, merged_trains
from pyro_excursions.drifts.parts.recursion import accumulated
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError


class Coupling(Pushes):
    """`sum(weights[j] * exp(-(t - S[j]) / eta))`, where `S[j]` is the last event of train j.

    This is one `Pulses` for each train, at about the cost of one. Only each train's last event
    counts, so a burst cannot push without bound. An event acts only after its own moment, so two
    simultaneous ones do not explain each other.

    Args:
        weights: One for each train: numbers, a tensor or a Pyro prior.
        eta: How long a push lasts.
        trains: Their names among each trial's `inputs`. In a `Population`, the cells' names.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If there is no train; or, when it is used, if the weights are too few or many.

    Example:
        >>> px.drifts.Coupling(dist.StudentT(2.0, torch.zeros(2), 0.1), 0.02, ["a", "b"])
        Coupling(weights, eta)
    """

    event_dims = {"weights": 1}
    positive = ("eta",)
    _units = {"weights": "{}", "eta": "T"}

    def __init__(
        self,
        weights: Parameter,
        eta: Parameter,
        trains: Sequence[str],
        *,
        name: str | None = "coupling",
    ) -> None:
        super().__init__(name=name, weights=weights, eta=eta)
        if isinstance(trains, str) or not len(trains):
            raise InputError("Coupling needs a list of the names of one or more trains.")
        self._read_from(*map(str, trains))

    def _evaluate(self, signals: Signals, now: Now) -> Tensor:
        weights, eta = self["weights"], self["eta"]
        if weights.shape[-1:] != (len(signals),):
            raise InputError(f"Coupling needs one weight for each of its {len(signals)} trains.")
        if self.batch_shape:
            pairs = zip(weights.unbind(-1), signals, strict=True)
            return sum((Pulses(w, eta, one)._evaluate((one,), now) for w, one in pairs), 0 * eta)
        times, train, gaps = merged_trains(signals)
        if not len(times):
            return 0 * now.t * weights.sum()
        # An event lifts its own train's term from what is left of it to the full weight.
        jumps = weights[train] * -torch.expm1(-gaps / eta)
        decays = torch.exp(torch.from_numpy(np.diff(times, prepend=times[0]))[:, None] / -eta)
        return fading(signals, accumulated(jumps, decays), eta, now)
