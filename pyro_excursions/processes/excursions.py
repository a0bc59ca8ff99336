"""The point process of one diffusion's returns."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import (
    Drift,
    as_parameter,
    broadcast_shapes,
    check_positive,
    draw_parameter,
)
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import GEOMETRIES, geometry_named
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past, pick
from pyro_excursions.drifts.recurrence import check_recurrence
from pyro_excursions.errors import InputError, check_choice
from pyro_excursions.events import Events
from pyro_excursions.processes.groups import Groups
from pyro_excursions.processes.intervals import IntervalProcess, Stepper, disturber, with_outliers
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.outliers import Outliers
from pyro_excursions.processes.stepping import cycle_stepper, stacked
from pyro_excursions.simulation.cycles import draw_cycles
from pyro_excursions.simulation.trains import Trains, grow
from pyro_excursions.simulation.values import Laws, checked_laws

_FIRST = ("condition", "reset", "stationary")


class ExcursionProcess(IntervalProcess):
    """Events at the returns to 0 of `dZ = drift dt + dW`, each after the path has reached `delta`.

    Args:
        drift: A `Drift`, whose parameters may be priors, or a function `drift(x, t)`.
        delta: A number or a prior.
        geometry: "cycle"; "signed" for two marks, by the side that reaches delta; "reflected" for
            a path held above 0; "passage" for an event at delta, followed by a reset.
        marks: For "signed", the marks of the upper and the lower side.
        first: What precedes a trial's first event. "condition" leaves it unscored. "reset" starts
            a cycle at the trial's start. "stationary" has the train running long before.
        outliers: A share of missed or extra events.
        groups: Lets each parameter hold one value for each group of trials.
        tolerance: The grid's typical error, in nats. By default 0.005 where intervals share a law,
            and 0.04 where each has its own.
        values: To simulate a kernel with a `scale`: the law of each of the events' values by name,
            and of their marks under "mark". Each is a distribution, or a list to draw from, such
            as the observed ones. The likelihood takes the values as given, and does not score them.

    Raises:
        InputError: If `delta` may be negative, or an option is not one of its choices.

    Example:
        >>> leak = px.drifts.OrnsteinUhlenbeck(theta=dist.LogNormal(5.0, 1.0))
        >>> px.ExcursionProcess(leak, delta=dist.LogNormal(-3.0, 0.5)).renewal
        True
    """

    def __init__(
        self,
        drift: Any,
        delta: Any,
        *,
        geometry: str = "cycle",
        marks: tuple[str, str] = ("+", "-"),
        first: str = "condition",
        outliers: Outliers | None = None,
        groups: Groups | None = None,
        tolerance: float | None = None,
        values: Laws | None = None,
    ) -> None:
        check_choice("first", first, _FIRST)
        if len(set(marks)) != 2:
            raise InputError(
                "marks must name two different marks: the upper side's, then the lower's."
            )
        self.drift: Drift = as_drift(drift)
        self.delta: Any = as_parameter("delta", delta)
        check_positive("delta", self.delta)
        self.geometry = geometry_named(geometry)
        self.first = first
        self.outliers = outliers
        self.groups = groups
        self.values = checked_laws(values)
        self.marks, self.tolerance = (str(marks[0]), str(marks[1])), tolerance
        if tolerance is not None and not tolerance > 0:
            raise InputError(f"tolerance must be positive, not {tolerance}.")

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.drift = self.drift.draw()
        drawn.delta = draw_parameter("delta", self.delta)
        drawn.outliers = self.outliers and self.outliers.draw()
        return drawn

    def likelihood(
        self, events: Events, *, method: str, seed: int, rough: bool = False
    ) -> IntervalLikelihood:
        return IntervalLikelihood(self, events, method, seed, rough)

    def _from_start(self) -> Self:
        opened = copy.copy(self)
        opened.first = "reset" if self.first == "condition" else self.first
        return opened

    @property
    def _batch_shape(self) -> torch.Size:
        return broadcast_shapes(self.drift.batch_shape, self.delta.shape)

    def group_of(self, events: Events) -> np.ndarray:
        """Each trial's group."""
        shape = self._batch_shape
        if shape.numel() > 1 and (self.groups is None or shape != (len(self.groups),)):
            raise InputError(
                f"The drift or delta has the shape {tuple(shape)}, but a process needs one value "
                "of each parameter, or with groups= one for each group."
            )
        return (
            np.zeros(len(events.trials), int) if self.groups is None else self.groups.index(events)
        )

    def law(self, past: Past, group: Tensor) -> Law:
        """One law for each interval of `past`, which belongs to `group`."""
        drift, delta = self.drift, self.delta
        if self.groups is not None:
            shape = torch.Size([len(self.groups)])
            drift, delta = drift.take(shape, group), pick(delta, shape, group)
        return Law(drift, delta.reshape(-1), past, len(group), self.geometry)

    def _typical_past(self, events: Events) -> tuple[Past, Tensor]:
        """That of the last interval of the longest trial, and its group."""
        index = max(range(len(events.trials)), key=lambda i: events.trials[i].times.size)
        trial, signs = events.trials[index], self.signs_of(events)
        start = np.append(trial.start or 0.0, trial.times[:-1])[-1:]
        count = np.array([max(trial.times.size - 1, 0)])
        past = Past.within(events.trials, np.array([index]), count, start, signs)
        return past, torch.tensor([self.group_of(events)[index]])

    def _typical(self, events: Events) -> float:
        """The mean interval, if there is one. A cell of a population may have none."""
        return events.mean_interval if events.intervals.size else 1.0

    def typical_law(self, events: Events) -> Law:
        """The law of one interval, the last of the longest trial."""
        return self.law(*self._typical_past(events))

    def fingerprint(self, events: Events) -> list[float]:
        law = self.typical_law(events)
        share = torch.tensor([[0.1], [0.4], [1.3]], dtype=torch.float64)
        drifts = (
            law(share * law.delta, share * self._typical(events), leg).mean()
            for leg in (True, False)
        )
        return [GEOMETRIES.index(self.geometry), float(law.delta), *map(float, drifts)]

    def caveats(self, events: Events) -> list[str]:
        if self.geometry == "signed":
            return [f"Events cannot tell up from down, so {self.marks[0]!r} is taken as up."]
        if self.groups is not None or self.geometry != "cycle":
            return []
        found = check_recurrence(self.drift, float(self.delta))
        return (
            [f"The fitted drift is not recurrent. {found.reason}"]
            if found.recurrent is False
            else []
        )

    @classmethod
    def _batch(
        cls, draws: Sequence[Self], template: Events, trains: Trains
    ) -> tuple[Law, np.ndarray, np.ndarray]:
        """A law for each group in each draw, each train's place among them, and those groups."""
        groups, group = np.unique(draws[0].group_of(template), return_inverse=True)
        nothing = Past.alone(torch.zeros((), dtype=torch.float64))
        laws = [d.law(nothing, torch.tensor([g])) for d in draws for g in groups]
        drift, delta = stacked([law.drift for law in laws]), torch.cat([law.delta for law in laws])
        members = np.arange(len(draws)).repeat(len(group)) * len(groups) + group[trains.trial]
        return Law(drift, delta, nothing, len(laws), draws[0].geometry), members, groups

    @classmethod
    def _stepper(
        cls,
        draws: Sequence[Self],
        template: Events,
        trains: Trains,
        rng: np.random.Generator,
        **options: Any,
    ) -> Stepper:
        batch, members, _ = cls._batch(draws, template, trains)
        return with_outliers(cycle_stepper(batch, members, rng, **options), draws, trains, rng)

    @classmethod
    def _grow(
        cls,
        draws: Sequence[Self],
        template: Events,
        trains: Trains,
        rng: np.random.Generator,
        **options: Any,
    ) -> None:
        """By simulating the paths themselves."""
        batch, members, groups = cls._batch(draws, template, trains)
        if (disturb := disturber(draws, rng)) is not None:
            options["disturb"] = lambda lengths, member: disturb(lengths, member // len(groups))
        if draws[0].first == "stationary":
            _open_in_mid_cycle(trains, batch, members, rng)
        grow(trains, batch.drift, batch.delta, batch.geometry, members, rng, **options)


def _open_in_mid_cycle(
    trains: Trains, law: Law, members: np.ndarray, rng: np.random.Generator
) -> None:
    """Give empty trains a first event, partway through an interval picked by its length."""
    rows, candidates = np.flatnonzero(trains.count == 0), 128
    if not len(rows):
        return
    drawn = draw_cycles(law, members[rows].repeat(candidates), rng)
    lengths = drawn.lengths.reshape(-1, candidates)
    chosen = np.arange(len(rows)) * candidates + (
        np.log(lengths) + rng.gumbel(size=lengths.shape)
    ).argmax(1)
    waits = drawn.lengths[chosen] * rng.random(len(rows))
    trains.extend(rows, waits[:, None], drawn.signs[chosen, None])
    silent = rows[trains.count[rows] == 0]
    trains.now[silent] = trains.end[silent]
