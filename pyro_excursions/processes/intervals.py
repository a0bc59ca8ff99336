"""What the processes share whose events come one interval after another."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.outliers import Outliers
from pyro_excursions.processes.process import Process
from pyro_excursions.simulation.cycles import Cycles
from pyro_excursions.simulation.trains import Trains, grow_by

# Draws the next interval of some rows of the trains, from their past, up to their horizons.
Stepper = Callable[[np.ndarray, Past, np.ndarray], Cycles]


class IntervalProcess(Process):
    """A process that gives each interval a law, given all that came before it."""

    geometry: Geometry
    marks: tuple[str, str]
    first: str
    outliers: Outliers | None
    values: dict[str, Any]
    tolerance: float | None

    @property
    def renewal(self) -> bool:
        """Whether all the intervals of a trial share one law."""
        return not self.uses & {"time", "past"}

    @property
    def scores_marks(self) -> bool:
        return self.geometry == "signed"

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

    @abstractmethod
    def _from_start(self) -> Self:
        """This process with the stretch before each trial's first event scored too."""

    @classmethod
    @abstractmethod
    def _stepper(
        cls,
        draws: Sequence[Self],
        template: Events,
        trains: Trains,
        rng: np.random.Generator,
        **options: Any,
    ) -> Stepper:
        """For `trains`, which continue the template's trials under each draw in turn."""

    @classmethod
    def _grow(
        cls,
        draws: Sequence[Self],
        template: Events,
        trains: Trains,
        rng: np.random.Generator,
        **options: Any,
    ) -> None:
        step = cls._stepper(draws, template, trains, rng, **options)

        def cycles(rows: np.ndarray, several: int, first: bool) -> Cycles:
            return step(rows, trains.past(rows), (trains.end - trains.now)[rows])

        grow_by(trains, cycles, together=False, may_run_away="past" in draws[0].uses)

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
        trial = np.tile(np.arange(len(trials)), len(draws))
        trains = Trains.continuing(trials, trial, one.signs_of(template))
        trains.restrict(wanted, quiet_until)
        sides = one.marks if one.geometry == "signed" else None
        trains.describe([draw.values for draw in draws], sides, rng)
        cls._grow(draws, template, trains, rng, **options)
        if trains.stalled.any():
            warn(
                f"{trains.stalled.sum()} of {len(trial)} simulated trains were cut off, since "
                "the drift trapped the path or is too stiff to simulate. Tighten its priors."
            )
        made = [trial_of(trains, row, template.tick) for row in range(len(trial))]
        return recordings_like(template, made)


def disturber(
    draws: Sequence[IntervalProcess], rng: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
    """Replaces some lengths, each of the draw that is given for it, by outliers."""
    if (outliers := draws[0].outliers) is None:
        return None
    shares = np.array([float(d.outliers.probability) for d in draws if d.outliers])

    def disturb(lengths: np.ndarray, draw: np.ndarray) -> np.ndarray:
        odd = rng.random(len(lengths)) < shares[draw]
        return np.where(odd, outliers.sample(len(lengths), rng), lengths)

    return disturb


def with_outliers(
    step: Stepper, draws: Sequence[IntervalProcess], trains: Trains, rng: np.random.Generator
) -> Stepper:
    if (disturb := disturber(draws, rng)) is None:
        return step

    def disturbed(rows: np.ndarray, past: Past, horizons: np.ndarray) -> Cycles:
        return step(rows, past, horizons).disturbed(disturb, rows // len(trains.trials))

    return disturbed


def trial_of(trains: Trains, row: int, tick: float | None) -> Trial:
    """One simulated train, with its new times rounded to the clock."""
    trial, count = trains.trials[trains.trial[row]], trains.count[row]
    times, known = trains.times[row, :count].copy(), trial.times.size
    if tick is not None:
        origin = trial.times[-1] if known else trial.start or 0.0
        rounded = origin + np.round((times[known:] - origin) / tick) * tick
        times[known:] = np.minimum(rounded, trains.end[row])
    # A train that stopped early was not watched to the end.
    end = None if count >= trains.wanted[row] else trial.end
    marks, values = trains.marks_and_values(row)
    return replace(trial, times=times, marks=marks, values=values, end=end)


def recordings_like(template: Events, trials: Sequence[Trial]) -> list[Events]:
    """Recordings like `template`, from the simulated trials of each draw in turn."""
    size = len(template.trials)
    return [
        replace(template, trials=trials[at : at + size], source=None, notes=())
        for at in range(0, len(trials), size)
    ]
