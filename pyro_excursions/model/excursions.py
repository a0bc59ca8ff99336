"""The point process of one diffusion's returns."""

import copy
from collections.abc import Sequence
from dataclasses import replace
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
from pyro_excursions.drifts.callables import as_drift
from pyro_excursions.drifts.law import Geometry, Law
from pyro_excursions.drifts.past import Past, pick
from pyro_excursions.drifts.recurrence import check_recurrence
from pyro_excursions.errors import InputError, check_choice, warn
from pyro_excursions.events import Events, Trial
from pyro_excursions.model.groups import Groups
from pyro_excursions.model.likelihood import IntervalLikelihood
from pyro_excursions.model.outliers import Outliers
from pyro_excursions.model.process import Process
from pyro_excursions.simulation.cycles import draw_cycles
from pyro_excursions.simulation.euler import GEOMETRIES
from pyro_excursions.simulation.trains import Trains, grow

_FIRST = ("condition", "reset", "stationary")


class ExcursionProcess(Process):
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
    """

    def __init__(
        self,
        drift: Any,
        delta: Any,
        *,
        geometry: Geometry = "cycle",
        marks: tuple[str, str] = ("+", "-"),
        first: str = "condition",
        outliers: Outliers | None = None,
        groups: Groups | None = None,
        tolerance: float | None = None,
    ) -> None:
        check_choice("geometry", geometry, GEOMETRIES)
        check_choice("first", first, _FIRST)
        if len(set(marks)) != 2:
            raise InputError(
                "marks must name two different marks: the upper side's, then the lower's."
            )
        self.drift: Drift = as_drift(drift)
        self.delta: Any = as_parameter("delta", delta)
        check_positive("delta", self.delta)
        self.geometry = geometry
        self.first = first
        self.outliers = outliers
        self.groups = groups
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

    @property
    def renewal(self) -> bool:
        """Whether all the intervals of a trial share one law."""
        return not self.drift.uses & {"time", "past"}

    def signs_of(self, events: Events) -> list[np.ndarray] | None:
        """+1 or -1 for each event of each trial, if the geometry is signed."""
        if self.geometry != "signed":
            return None
        marks = [np.array([]) if not t.times.size else t.marks for t in events.trials]
        if any(one is None for one in marks):
            raise InputError("A signed model needs a mark on each event: give a mark column.")
        if unknown := set(events.mark_names) - set(self.marks):
            raise InputError(f"The mark {min(unknown)!r} is unknown: the model has {self.marks}.")
        return [np.where(np.isin(np.asarray(one), self.marks[:1]), 1.0, -1.0) for one in marks]

    def check_fittable(self, events: Events) -> None:
        if self.signs_of(events) and (unseen := set(self.marks) - set(events.mark_names)):
            raise InputError(
                f"The mark {min(unseen)!r} has no events to fit. For events of one kind, use a "
                "model without signs."
            )

    def group_of(self, events: Events) -> np.ndarray:
        """Each trial's group."""
        shape = broadcast_shapes(self.drift.batch_shape, self.delta.shape)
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

    def typical_law(self, events: Events) -> Law:
        """The law of one interval, the last of the longest trial."""
        index = max(range(len(events.trials)), key=lambda i: events.trials[i].times.size)
        times, signs = events.trials[index].times, self.signs_of(events)
        past = Past.within(
            events.trials, np.array([index]), np.array([len(times) - 1]), times[-2:-1], signs
        )
        return self.law(past, torch.tensor([self.group_of(events)[index]]))

    def fingerprint(self, events: Events) -> list[float]:
        law = self.typical_law(events)
        share = torch.tensor([[0.1], [0.4], [1.3]], dtype=torch.float64)
        drifts = (
            law(share * law.delta, share * events.mean_interval, leg).mean()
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
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        return cls.continue_each(draws, template, rng)

    @classmethod
    @torch.no_grad()
    def continue_each(
        cls,
        draws: Sequence[Self],
        template: Events,
        rng: np.random.Generator,
        *,
        wanted: np.ndarray | None = None,
        quiet_until: np.ndarray | None = None,
        **options: Any,
    ) -> list[Events]:
        """As `simulate_each`. Each trial stops once it has its `wanted` number of events in all,
        and has no new event before its `quiet_until`. The `options` are those of `grow`.
        """
        one, trials = draws[0], template.trials
        groups, group = np.unique(one.group_of(template), return_inverse=True)
        nothing = Past.alone(torch.zeros((), dtype=torch.float64))
        laws = [d.law(nothing, torch.tensor([g])) for d in draws for g in groups]
        drifts = [law.drift.take(torch.Size([1]), torch.tensor(0)) for law in laws]
        drift = drifts[0].stack(drifts) if len(drifts) > 1 else drifts[0]
        delta = torch.cat([law.delta for law in laws])
        trial = np.tile(np.arange(len(trials)), len(draws))
        members = np.arange(len(draws)).repeat(len(trials)) * len(groups) + group[trial]
        trains = Trains.continuing(trials, trial, one.signs_of(template))
        trains.restrict(wanted, quiet_until)
        if (outliers := one.outliers) is not None:
            shares = np.array([float(d.outliers.probability) for d in draws if d.outliers])

            def disturb(lengths: np.ndarray, member: np.ndarray) -> np.ndarray:
                odd = rng.random(len(lengths)) < shares[member // len(groups)]
                return np.where(odd, outliers.sample(len(lengths), rng), lengths)

            options["disturb"] = disturb
        if one.first == "stationary":
            _open_in_mid_cycle(
                trains, Law(drift, delta, nothing, len(laws), one.geometry), members, rng
            )
        grow(trains, drift, delta, one.geometry, members, rng, **options)
        if trains.stalled.any():
            warn(
                f"{trains.stalled.sum()} of {len(members)} simulated trains were cut off, since "
                "the drift trapped the path or is too stiff to simulate. Tighten its priors."
            )
        made = [one._trial(trains, row, template.tick) for row in range(len(members))]
        return recordings_like(template, made)

    def _trial(self, trains: Trains, row: int, tick: float | None) -> Trial:
        trial, count = trains.trials[trains.trial[row]], trains.count[row]
        times, known = trains.times[row, :count].copy(), trial.times.size
        if tick is not None:
            origin = trial.times[-1] if known else trial.start or 0.0
            rounded = origin + np.round((times[known:] - origin) / tick) * tick
            times[known:] = np.minimum(rounded, trains.end[row])
        marks = (
            np.where(trains.signs[row, :count] > 0, *self.marks)
            if self.geometry == "signed"
            else None
        )
        # A train that stopped early was not watched to the end.
        end = None if count >= trains.wanted[row] else trial.end
        return replace(trial, times=times, marks=marks, values={}, end=end)


def recordings_like(template: Events, trials: Sequence[Trial]) -> list[Events]:
    """Recordings like `template`, from the simulated trials of each draw in turn."""
    size = len(template.trials)
    return [
        replace(template, trials=trials[at : at + size], source=None, notes=())
        for at in range(0, len(trials), size)
    ]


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
