"""A plain Pyro model, one that observes an `ExcursionLength`, seen as a process."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Breaks, Composite, Drift
from pyro_excursions.drifts.functions.callables import Gathered
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.excursions import ExcursionProcess


class _FromFixedStart(Composite):
    """A drift whose clock shows `start` at every event."""

    def __init__(self, drift: Drift, start: Tensor) -> None:
        super().__init__([drift])
        self.past = Past.alone(start.double().reshape(()))

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset("age" if use == "time" else use for use in super().uses) - {
            "past",
            "trial",
        }

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x, Now(now.age, now.rising, self.past, now.step))

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        return self.parts[0]._breakpoints(self.past, horizons)


class _ByPosition(Composite):
    """A batch of drifts with one member for each interval of the fitted recording, in order."""

    uses = frozenset({"x", "age", "leg", "past"})

    def __init__(self, drift: Drift, start: Tensor, events: Events) -> None:
        super().__init__([drift])
        self.start = start.double()
        self.sizes = torch.tensor([t.intervals.size for t in events.trials])

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        return self

    def stack(self, drifts: Any) -> Drift:
        return Gathered(drifts, torch.arange(len(drifts)))

    def _members(self, past: Past) -> tuple[Drift, Past]:
        trial, count, sizes = past.trial, past.count, self.sizes
        if len(past.trials) != len(sizes) or (count > sizes[trial]).any():
            raise InputError(
                "This Pyro model gives each interval parameters of its own, so it says nothing "
                "about other intervals. To score or forecast, return an ExcursionProcess instead."
            )
        shape = torch.Size([int(sizes.sum())])
        index = (sizes.cumsum(0) - sizes)[trial] + count - 1
        return self.parts[0].take(shape, index), Past.alone(pick(self.start, shape, index))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        drift, past = self._members(now.past)
        return drift.forward(x, Now(now.age, now.rising, past, now.step))

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        drift, own = self._members(past)
        return drift._breakpoints(own, horizons)


def process_of(site: Any, events: Events) -> ExcursionProcess:
    """The process that a Pyro site implies, if it observes the intervals of `events`."""
    law, observed = site["fn"], site["value"].detach().double().numpy()
    lengths = events.intervals
    if observed.shape != lengths.shape or not np.allclose(observed, lengths, 1e-5, 0):
        raise InputError(
            "The model's ExcursionLength must observe the intervals that the model is given, "
            "all of them and in order."
        )
    if (
        law.delta.numel() > 1
        or site["mask"] is not None
        or torch.as_tensor(site["scale"]).ne(1).any()
    ):
        raise InputError(
            "fit takes a model with one delta, and no mask or subsampling. For a delta by group, "
            "return an ExcursionProcess with groups=."
        )
    drift, start = law.drift, law.start
    if start.numel() > 1 and drift.batch_shape.numel() == 1:
        starts = np.concatenate([trial.times[:-1] for trial in events.trials])
        if not np.allclose(start.detach().numpy(), starts, 0, 1e-3 * events.mean_interval):
            drift = _ByPosition(drift, start, events)
    elif drift.batch_shape.numel() > 1:
        drift = _ByPosition(drift, start, events)
    elif drift.uses & {"time", "past", "trial"}:
        drift = _FromFixedStart(drift, start)
    return ExcursionProcess(drift, law.delta.double().reshape(()), geometry=law.geometry)
