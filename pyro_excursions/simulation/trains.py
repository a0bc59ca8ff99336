"""Whole trains of events, each fed back into its own history."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import MARK, Past, padded
from pyro_excursions.errors import InputError
from pyro_excursions.events import Trial
from pyro_excursions.simulation.cycles import Cycles, Recorder, draw_cycles
from pyro_excursions.simulation.values import Laws, blank, draw_values
from pyro_excursions.simulation.windows import Tabulator

_MOST_EVENTS = 100_000_000
_MOST_TRIES = 10_000
# A train has run away when its last intervals are this many times shorter than its first.
_RUNAWAY, _STRETCH = 100, 200


@dataclass
class Trains:
    """Trains that grow. Train i has `count[i]` events and goes on from `now[i]` until `end[i]`.

    Attributes:
        trials, trial: The trials, and which of them each train belongs to.
        wanted: The count at which each train stops early.
        quiet_until: A time before which each train is known to have no further event.
        stalled: Trains given up before their end, because the drift had trapped the path.
        state: The hidden state of each train's last interval; -1 until it has simulated one.
        columns: The events' values and marks by name, each in the shape of `times`.
        draw_columns: Gives those of new events, from their rows and signs.
        carried: Where kernels keep their running sums.
    """

    trials: Sequence[Trial]
    trial: np.ndarray
    times: np.ndarray
    signs: np.ndarray
    count: np.ndarray
    now: np.ndarray
    end: np.ndarray
    wanted: np.ndarray
    quiet_until: np.ndarray
    stalled: np.ndarray
    state: np.ndarray
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    draw_columns: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]] | None = None
    carried: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def continuing(
        cls, trials: Sequence[Trial], trial: np.ndarray, signs: Sequence[np.ndarray] | None = None
    ) -> "Trains":
        """Trains that each continue a trial from its last event, or its start, to its end."""
        count = np.array([one.times.size for one in trials])
        times = padded([one.times for one in trials])
        sides = np.ones_like(times) if signs is None else padded(signs)
        now = np.array([one.times[-1] if one.times.size else one.start or 0.0 for one in trials])
        end = np.array([np.inf if one.end is None else one.end for one in trials], dtype=float)
        never, stalled = np.full(len(trial), _MOST_EVENTS), np.zeros(len(trial), bool)
        return cls(
            trials,
            trial,
            times[trial],
            sides[trial],
            count[trial],
            now[trial],
            end[trial],
            never,
            now[trial],
            stalled,
            np.full(len(trial), -1),
        )

    def describe(
        self, laws: Sequence[Laws], sides: tuple[str, str] | None, rng: np.random.Generator
    ) -> None:
        """Give new events their `sides`, and values from `laws`, one to an equal run of trains."""
        names = dict.fromkeys([*laws[0], *[MARK] * (sides is not None)])
        for name in names:
            table = blank(name, (len(self.trials), self.times.shape[1]))
            for row, trial in zip(table, self.trials, strict=True):
                known = trial.marks if name == MARK else trial.values.get(name)
                row[: trial.times.size] = row[0] if known is None else known
            self.columns[name] = table[self.trial]

        def draw(rows: np.ndarray, signs: np.ndarray) -> dict[str, np.ndarray]:
            drawn = draw_values(laws, rows * len(laws) // len(self.trial), rng) if laws[0] else {}
            return drawn if sides is None else drawn | {MARK: np.where(signs > 0, *sides)}

        self.draw_columns = draw if names else None

    def marks_and_values(self, row: int) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        own = {name: table[row, : self.count[row]] for name, table in self.columns.items()}
        return own.pop(MARK, None), own

    def restrict(self, wanted: np.ndarray | None, quiet_until: np.ndarray | None) -> None:
        """Set those two fields, from a value for each trial."""
        if wanted is not None:
            self.wanted[:] = wanted[self.trial]
        if quiet_until is not None:
            self.quiet_until[:] = quiet_until[self.trial]

    def past(self, rows: np.ndarray) -> Past:
        fields = self.now[rows], self.times, rows, self.count[rows], self.trial[rows]
        start, times, row, count, trial = map(torch.from_numpy, fields)
        signs = torch.from_numpy(self.signs)
        return Past(start, times, row, count, trial, self.trials, signs, self.columns, self.carried)

    def extend(self, rows: np.ndarray, lengths: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Add intervals [rows, several] as far as they fit, and return the rows that go on."""
        times = self.now[rows, None] + lengths.cumsum(1)
        columns = self.count[rows, None] + np.arange(lengths.shape[1])
        fits = (
            np.isfinite(times)
            & (times <= self.end[rows, None])
            & (columns < self.wanted[rows, None])
        )
        if columns.max() >= self.times.shape[1]:
            if len(self.times) * columns.max() > _MOST_EVENTS:
                raise InputError(
                    f"The simulation passed {_MOST_EVENTS:,} events; shorten it, or check that "
                    "the duration is in the model's time unit."
                )
            room = ((0, 0), (0, int(columns.max()) + 1))
            self.times, self.signs = np.pad(self.times, room), np.pad(self.signs, room)
            self.columns = {name: np.pad(table, room) for name, table in self.columns.items()}
        at = np.broadcast_to(rows[:, None], fits.shape)[fits], columns[fits]
        self.times[at], self.signs[at] = times[fits], signs[fits]
        for name, entries in (
            self.draw_columns(at[0], signs[fits]) if self.draw_columns else {}
        ).items():
            self.columns[name][at] = entries
        self.count[rows] += fits.sum(1)
        self.now[rows] = np.maximum(self.now[rows], np.where(fits, times, -np.inf).max(1))
        return rows[fits[:, -1] & (self.count[rows] < self.wanted[rows])]


def grow(
    trains: Trains,
    drift: Drift,
    delta: Tensor,
    geometry: Geometry,
    members: np.ndarray,
    rng: np.random.Generator,
    *,
    step: float | None = None,
    initial: np.ndarray | None = None,
    paths: tuple[np.ndarray, float] | None = None,
    most_steps: int = 10**9,
    disturb: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> None:
    """Simulate every train to its end. Train i follows member `members[i]` of a flat batch.

    `paths` is an array [trains, times] to fill and its time step. `disturb(lengths, members)`
    may replace intervals, as outliers do.
    """
    shape = torch.Size([int(members.max()) + 1])
    renewal = not drift.uses & {"time", "past", "trial"}
    batch = Law(drift, delta.reshape(-1), Past.alone(delta.new_zeros(())), shape[0], geometry)
    tabulator = Tabulator()

    def cycles(rows: np.ndarray, several: int, from_initial: bool) -> Cycles:
        law, which = batch, members[rows]
        if not renewal:
            own = batch.take(torch.from_numpy(which))
            law = Law(own.drift, own.delta, trains.past(rows), len(rows), geometry)
            which = np.arange(len(rows))
        options: dict = {"step": step, "tabulator": tabulator, "most_steps": most_steps}
        if from_initial and initial is not None:
            options["initial"] = initial[rows]
        if paths is not None:
            options["recorder"] = Recorder(paths[0], rows, trains.now[rows], paths[1])
        horizons = (trains.end - trains.now)[rows].repeat(several)
        drawn = draw_cycles(law, which.repeat(several), rng, horizons=horizons, **options)
        return drawn if disturb is None else drawn.disturbed(disturb, members[rows].repeat(several))

    grow_by(trains, cycles, together=renewal and paths is None, may_run_away="past" in drift.uses)


def grow_by(
    trains: Trains,
    cycles: Callable[[np.ndarray, int, bool], Cycles],
    *,
    together: bool,
    may_run_away: bool,
) -> None:
    """Simulate every train to its end, by `cycles(rows, how many for each, whether the first)`.

    Several intervals of a train are asked for at once only if they can be drawn `together`.
    """
    began, first_count = trains.now.copy(), trains.count.copy()
    rows = np.flatnonzero((trains.now < trains.end) & (trains.count < trains.wanted))
    rounds = 0
    while len(rows):
        several = 1
        if rounds and together:
            made = (trains.count - first_count)[rows]
            pace = np.maximum((trains.now - began)[rows], 1e-300) / made
            left = np.minimum(
                (trains.end - trains.now)[rows] / pace, (trains.wanted - trains.count)[rows]
            )
            several = int(min(np.median(left) + 1, 8 * made.min(), 2e6 / len(rows) + 1))
        drawn = cycles(rows, several, rounds == 0)
        if rounds == 0:
            _wait_out(trains, rows, drawn, lambda again: cycles(again, 1, True))
        lengths, signs, stalled = (
            one.reshape(-1, several) for one in (drawn.lengths, drawn.signs, drawn.stalled)
        )
        if drawn.states is not None:
            trains.state[rows] = drawn.states
        before = trains.count[rows]
        going = trains.extend(rows, lengths, signs)
        added = trains.count[rows] - before
        short = (added < several) & (trains.count[rows] < trains.wanted[rows])
        trains.stalled[rows] = short & stalled[np.arange(len(rows)), added.clip(max=several - 1)]
        rows, rounds = going, rounds + 1
        if may_run_away and rounds % _STRETCH == 0:
            _stop_runaway(trains, rows, began, first_count)


def _wait_out(
    trains: Trains, rows: np.ndarray, drawn: Cycles, redraw: Callable[[np.ndarray], Cycles]
) -> None:
    """Redraw first intervals that end while the train is known to have been quiet."""
    waited, tries = (trains.quiet_until - trains.now)[rows], 0
    while len(early := np.flatnonzero(drawn.lengths < waited)):
        repeats = min(2**tries, 256)
        again, tries = redraw(rows[early].repeat(repeats)), tries + 1
        late = again.lengths.reshape(-1, repeats) >= waited[early, None]
        chosen = np.arange(len(early)) * repeats + late.argmax(1)
        for name, values in vars(again).items():
            if values is not None:
                getattr(drawn, name)[early] = values[chosen]
        if tries * repeats > _MOST_TRIES:
            raise InputError(
                "The model all but rules out the silence between the last event and the end of "
                "the recording, so it cannot continue from there; leave the end unset."
            )


def _stop_runaway(trains: Trains, rows: np.ndarray, began: np.ndarray, first: np.ndarray) -> None:
    early = (trains.times[rows, first[rows] + 9] - began[rows]) / 10
    late = (trains.now[rows] - trains.times[rows, trains.count[rows] - _STRETCH]) / _STRETCH
    left = np.minimum((trains.end - trains.now)[rows] / late.clip(1e-300), trains.wanted[rows])
    # Bursts shorten intervals too, but they end: only a rate that kept rising counts.
    overall = (trains.now - began)[rows] / (trains.count - first)[rows]
    lasting = (trains.count - first)[rows] >= 5 * _STRETCH
    if (lasting & (late * _RUNAWAY < early) & (late < overall / 4) & (left > 1e5)).any():
        raise InputError(
            "The simulation ran away: each event brings on the next ones faster and faster. "
            "Weaken the history's weights, or limit it to the last few events."
        )
