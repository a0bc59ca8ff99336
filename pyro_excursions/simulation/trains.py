"""Whole trains of events, each fed back into its own history."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pyro_excursions.drifts.past import MARK, Past, padded
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.interrupts import poll
from pyro_excursions.simulation.cycles import Cycles
from pyro_excursions.simulation.values import Laws, blank, draw_values

_MOST_EVENTS = 100_000_000
_MOST_TRIES = 10_000
# A train has run away when its last intervals are this many times shorter than its first.
_RUNAWAY, _STRETCH = 100, 200
SILENCE_RULED_OUT = (
    "The model all but rules out the silence between the last event and the end of the recording, "
    "so it cannot continue from there; leave the end unset."
)


class RanAway(InputError):
    """`made` has a recording for each draw, where those of the `draws` that ran away end early."""

    def __init__(self, made: Sequence[Events] = (), draws: Sequence[int] = ()) -> None:
        super().__init__(
            "The simulation ran away: each event brings on the next ones faster and faster. "
            "Weaken the history's weights, or limit it to the last few events."
        )
        self.made, self.draws = made, draws


@dataclass
class Trains:
    """Trains that grow. Train i has `count[i]` events and goes on from `now[i]` until `end[i]`.

    Attributes:
        trials, trial: The trials, and which of them each train belongs to.
        wanted: The count at which each train stops early.
        quiet_until: A time before which each train is known to have no further event.
        ran_away: The rows of trains given up because their rate kept rising.
        stalled: Trains given up before their end, because the drift had trapped the path.
        state: [trains, states]: the law of the hidden state of each train's last interval.
        columns: The events' values and marks by name, each in the shape of `times`.
        describers: Each fills in some of those, for new events at given rows and places.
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
    state: np.ndarray | None = None
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    describers: list[Callable[[np.ndarray, np.ndarray], None]] = field(default_factory=list)
    carried: dict[Hashable, Any] = field(default_factory=dict)
    ran_away: list[int] = field(default_factory=list)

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
        )

    def keep(self, name: str) -> None:
        """Begin a column of the events' values or marks, with those that are known."""
        table = blank(name, (len(self.trials), self.times.shape[1]))
        for row, trial in zip(table, self.trials, strict=True):
            known = trial.marks if name == MARK else trial.values.get(name)
            row[: trial.times.size] = row[0] if known is None else known
        self.columns[name] = table[self.trial]

    def describe(
        self, laws: Sequence[Laws], sides: tuple[str, str] | None, rng: np.random.Generator
    ) -> None:
        """Give new events their `sides`, and values from `laws`, one to an equal run of trains."""

        def fill(rows: np.ndarray, places: np.ndarray) -> None:
            drawn = draw_values(laws, rows * len(laws) // len(self.trial), rng) if laws[0] else {}
            if sides is not None:
                drawn[MARK] = np.where(self.signs[rows, places] > 0, *sides)
            for name, entries in drawn.items():
                self.columns[name][rows, places] = entries

        for name in [*laws[0], *[MARK] * (sides is not None)]:
            self.keep(name)
        self.describers.append(fill)

    def marks_and_values(self, row: int) -> tuple[np.ndarray | None, dict[str, np.ndarray]]:
        own = {name: table[row, : self.count[row]] for name, table in self.columns.items()}
        return own.pop(MARK, None), own

    def restrict(self, wanted: np.ndarray | None, quiet_until: np.ndarray | None) -> None:
        """Set those two fields, from a value for each trial."""
        if wanted is not None:
            self.wanted[:] = wanted[self.trial]
        if quiet_until is not None:
            self.quiet_until[:] = quiet_until[self.trial]

    def past(self, rows: np.ndarray, after: np.ndarray | None = None) -> Past:
        """That of each row's next interval, or of the one `after` so many of its events."""
        now, known = self.now[rows], self.count[rows]
        if after is not None:
            # Until a train has an event, `now` is its start.
            now, known = np.where(after > 0, self.times[rows, after - 1], now), after
        fields = now, self.times, rows, known, self.trial[rows]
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
        for describe in self.describers:
            describe(*at)
        self.count[rows] += fits.sum(1)
        self.now[rows] = np.maximum(self.now[rows], np.where(fits, times, -np.inf).max(1))
        return rows[fits[:, -1] & (self.count[rows] < self.wanted[rows])]


def grow(
    trains: Trains, draw: Callable[[np.ndarray], Cycles], *, renewal: bool, may_run_away: bool
) -> None:
    """Simulate every train to its end. `draw(rows)` gives the next interval of each of these.

    Only in a `renewal` process may a row be asked for several intervals at once.
    """
    began, first_count = trains.now.copy(), trains.count.copy()
    rows = np.flatnonzero((trains.now < trains.end) & (trains.count < trains.wanted))
    rounds = 0
    while len(rows):
        several = 1
        if rounds and renewal:
            made = (trains.count - first_count)[rows]
            pace = np.maximum((trains.now - began)[rows], 1e-300) / made
            left = np.minimum(
                (trains.end - trains.now)[rows] / pace, (trains.wanted - trains.count)[rows]
            )
            several = int(min(np.median(left) + 1, 8 * made.min(), 2e6 / len(rows) + 1))
        drawn = draw(rows.repeat(several))
        if rounds == 0:
            _wait_out(trains, rows, drawn, draw)
        lengths, signs, stalled = (
            one.reshape(-1, several) for one in (drawn.lengths, drawn.signs, drawn.stalled)
        )
        if trains.state is not None:
            trains.state[rows] = np.eye(trains.state.shape[1])[drawn.states]
        before = trains.count[rows]
        going = trains.extend(rows, lengths, signs)
        added = trains.count[rows] - before
        short = (added < several) & (trains.count[rows] < trains.wanted[rows])
        trains.stalled[rows] = short & stalled[np.arange(len(rows)), added.clip(max=several - 1)]
        rows, rounds = going, rounds + 1
        if may_run_away and rounds % _STRETCH == 0:
            away = _running_away(trains, rows, began, first_count)
            trains.ran_away += rows[away].tolist()
            rows = rows[~away]
        poll()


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
            raise InputError(SILENCE_RULED_OUT)


def _running_away(
    trains: Trains, rows: np.ndarray, began: np.ndarray, first: np.ndarray
) -> np.ndarray:
    early = (trains.times[rows, first[rows] + 9] - began[rows]) / 10
    late = (trains.now[rows] - trains.times[rows, trains.count[rows] - _STRETCH]) / _STRETCH
    left = np.minimum((trains.end - trains.now)[rows] / late.clip(1e-300), trains.wanted[rows])
    # Bursts shorten intervals too, but they end: only a rate that kept rising counts.
    overall = (trains.now - began)[rows] / (trains.count - first)[rows]
    lasting = (trains.count - first)[rows] >= 5 * _STRETCH
    return lasting & (late * _RUNAWAY < early) & (late < overall / 4) & (left > 1e5)
