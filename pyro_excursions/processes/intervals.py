"""What the processes share whose events come one interval after another."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import leaves
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.parts.columns import OfRow
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Trial
from pyro_excursions.events.choices import NO_RESPONSE
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.intervals import Intervals, Parametric, stacked
from pyro_excursions.laws.operational_time import OperationalClock
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.laws.sampling import Simulator
from pyro_excursions.laws.solvers import Numerics, Solvers
from pyro_excursions.processes.groups import Groups
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.process import Process
from pyro_excursions.processes.replay import replayed
from pyro_excursions.simulation.cycles import Cycles
from pyro_excursions.simulation.trains import RanAway, Trains, grow

# So many intervals are drawn again at once, which bounds the memory.
_AT_ONCE = 20_000


class IntervalProcess(Process, Parametric):
    """A process that gives each interval a law, given all that came before it."""

    geometry: Geometry
    marks: tuple[str, str]
    outliers: Outliers | None
    values: dict[str, Any]
    tolerance: float | None
    scores_intervals = True
    # Whether a simulation may draw a shared law from a table of its quantiles, and not by paths.
    _by_quantiles = True

    @property
    @abstractmethod
    def diffusions(self) -> Sequence["IntervalProcess"]:
        """The processes of one diffusion each that this one is made of."""

    @abstractmethod
    def interval_law(self, intervals: Intervals, solvers: Sequence[Solvers]) -> IntervalLaw:
        """The laws of these intervals, with solvers for each of `diffusions`."""

    @abstractmethod
    def _from_start(self) -> Self:
        """This process with the stretch before each trial's first event scored too."""

    @abstractmethod
    def _check_parts(self) -> None:
        """Raise if this drawn process has parts that do not go together."""

    @abstractmethod
    def _grouped(self, groups: Groups) -> Self:
        """This drawn process, whose parameters have a value for each of `groups`."""

    @property
    def _groupings(self) -> list[Groups]:
        found = (getattr(one, "groups", None) for one in self.diffusions)
        return list({one.key: one for one in found if one is not None}.values())

    @property
    def uses(self) -> frozenset[str]:
        return super().uses | {"past" for groups in self._groupings if groups.by_event}

    def _clock(
        self, intervals: Intervals, lengths: Tensor, numerics: Numerics
    ) -> OperationalClock | None:
        """The rule that integrates the rate of a time change, if there is one."""
        return None

    def _clock_error(self, intervals: Intervals, lengths: Tensor, solvers: Solvers) -> float:
        return 0.0

    def _likelihood(self, events: Events, numerics: Numerics) -> IntervalLikelihood:
        self._check_parts()
        return IntervalLikelihood(self, events, numerics)

    @property
    def renewal(self) -> bool:
        """Whether all the intervals of a trial share one law."""
        return not self.uses & {"time", "past"}

    @property
    def scores_marks(self) -> bool:
        return self.geometry.two_sided

    def signs_of(self, events: Events) -> list[np.ndarray] | None:
        """+1 or -1 for each event of each trial, if the geometry is signed."""
        if not self.geometry.two_sided:
            return None
        marks = [np.array([]) if not t.times.size else t.marks for t in events.trials]
        if any(one is None for one in marks):
            raise InputError("A signed model needs a mark on each event: give a mark column.")
        signs = {self.marks[0]: 1.0, self.marks[1]: -1.0}
        signs |= {NO_RESPONSE: 0.0, "": 0.0} if self.replays_rows else {}
        if unknown := set(events.mark_names) - set(signs):
            raise InputError(f"The mark {min(unknown)!r} is unknown: the model has {self.marks}.")
        return [np.array([signs[mark] for mark in np.asarray(one).tolist()]) for one in marks]

    @property
    def _either_sign(self) -> bool:
        """Whether events of both signs are seen. In a go/no-go task they are not."""
        return self.geometry.two_sided and not (self.replays_rows and NO_RESPONSE in self.marks)

    def check_fittable(self, events: Events) -> None:
        unseen = set(self.marks) - set(events.mark_names) if self.signs_of(events) else None
        # A subject may make no errors, and the times still tell of the drift.
        if unseen and not self.replays_rows:
            raise InputError(
                f"The mark {min(unseen)!r} has no events to fit. For events of one kind, use a "
                "model without signs."
            )

    def _strata(self, events: Events) -> list[Hashable]:
        each = [groups.index(events).tolist() for groups in self._groupings]
        return [*zip(*each, strict=True)] or super()._strata(events)

    def identified(self, events: Events) -> Events:
        for groups in self._groupings:
            events = groups._labelled(events)
        return events

    @classmethod
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        if not draws[0].replays_rows:
            return cls.continue_each(draws, template, rng)
        draws[0]._check_parts()
        process = stacked(draws, template)
        law_of = partial(process.interval_law, solvers=process._simulators())
        parts = (leaf for drift in process.drifts for leaf in leaves(drift))
        in_turn = any(p.uses & {"past", "time"} and not isinstance(p, OfRow) for p in parts)
        states = len(process.diffusions)
        with torch.no_grad():
            return replayed(
                law_of, template, len(draws), process.marks, states, in_turn or states > 1, rng
            )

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
        and has no new event before its `quiet_until`. The `options` are those of `Simulator`.
        """
        one, trials = draws[0], template.trials
        one._check_parts()
        if one.replays_rows:
            raise InputError(
                "Choices answer the rows of a table, and cannot go on beyond them: simulate "
                "another table's with fit.simulate(like=table)."
            )
        draw, trial = np.indices((len(draws), len(trials))).reshape(2, -1)
        trains = Trains.continuing(trials, trial, one.signs_of(template))
        trains.restrict(wanted, quiet_until)
        sides = one.marks if one.geometry.two_sided else None
        trains.describe([draw.values for draw in draws], sides, rng)
        for groups in one._groupings:
            groups._describe(trains, template, rng)
        trains.state = cls._last_states(draws, template)
        stacked(draws, template)._grow(trains, template, draw, rng, **options)
        if trains.stalled.any():
            warn(
                f"{trains.stalled.sum()} of {len(trial)} simulated trains were cut off, since "
                "the drift trapped the path or is too stiff to simulate. Tighten its priors."
            )
        made = [trial_of(trains, row, template.tick) for row in range(len(trial))]
        recordings = [
            replace(template, trials=made[at : at + len(trials)], source=None, notes=())
            for at in range(0, len(made), len(trials))
        ]
        if trains.ran_away:
            raise RanAway(recordings, np.unique(draw[trains.ran_away]).tolist())
        return recordings

    @classmethod
    def _last_states(cls, draws: Sequence[Self], template: Events) -> np.ndarray | None:
        """`Trains.state` at the end of each trial under each draw, if there are hidden states."""
        return None

    def _simulators(self, **options: Any) -> list[Solvers]:
        return [Solvers(simulator=Simulator(**options)) for _ in self.diffusions]

    def _grow(
        self,
        trains: Trains,
        template: Events,
        draw: np.ndarray,
        rng: np.random.Generator,
        **options: Any,
    ) -> None:
        """Simulate every train to its end, by this `stacked` process. Train i has `draw[i]`."""
        solvers = self._simulators(quantiles=self._by_quantiles, **options)
        count, kept = int(draw.max()) + 1, dict[Any, Any]()

        def next_intervals(rows: np.ndarray) -> Cycles:
            state = None if trains.state is None else torch.from_numpy(trains.state[rows])
            batch = trains.past(rows), torch.from_numpy(draw[rows]), count, state, kept
            law = self.interval_law(Intervals(template, *batch), solvers)
            return law.sample((trains.end - trains.now)[rows], rng)

        renewal = self.renewal and options.get("paths") is None
        grow(trains, next_intervals, renewal=renewal, may_run_away="past" in self.uses)

    @classmethod
    @torch.no_grad()
    def redraw_each(
        cls,
        draws: Sequence[Self],
        likelihood: IntervalLikelihood,
        rng: np.random.Generator,
        horizon: float = np.inf,
    ) -> np.ndarray:
        """[draws, terms]: each length, given its recorded past; maybe inf beyond `horizon`."""
        size, rows = max(_AT_ONCE // len(likelihood.intervals), 1), []
        for some in (draws[at : at + size] for at in range(0, len(draws), size)):
            states = [likelihood.intervals_under(one).state for one in some]
            intervals = likelihood.intervals.under_each(len(some))
            if known := [one for one in states if one is not None]:
                intervals = replace(intervals, state=torch.cat(known))
            process = stacked(some, likelihood.events)
            law = process.interval_law(intervals, process._simulators(quantiles=True))
            rows.append(law.sample(np.full(len(intervals), horizon), rng).lengths)
        return np.concatenate(rows).reshape(len(draws), -1)[:, likelihood.places.numpy()]


def on_clock(times: np.ndarray, trial: Trial, tick: float | None) -> np.ndarray:
    """New event times that follow those of `trial`, rounded as its own are."""
    if tick is None:
        return times
    origin = trial.times[-1] if trial.times.size else trial.start or 0.0
    rounded = origin + np.round((times - origin) / tick) * tick
    return rounded if trial.end is None else np.minimum(rounded, trial.end)


def trial_of(trains: Trains, row: int, tick: float | None) -> Trial:
    """One simulated train."""
    trial, count = trains.trials[trains.trial[row]], trains.count[row]
    times = np.append(
        trial.times, on_clock(trains.times[row, trial.times.size : count], trial, tick)
    )
    # A train that stopped early was not watched to the end.
    end = None if count >= trains.wanted[row] or row in trains.ran_away else trial.end
    marks, values = trains.marks_and_values(row)
    return replace(trial, times=times, marks=marks, values=values, end=end)
