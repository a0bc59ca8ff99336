"""What a drift can see besides the state."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.kernels.bases import running_log_sum
from pyro_excursions.errors import InputError
from pyro_excursions.events import Trial

T = TypeVar("T")

# The name under which the marks stand among the events' values.
MARK = "mark"
# exp(-40) is below the precision of a float64.
_FORGOTTEN = 40.0
# So few events cost less to sum than to search.
_SHORT = 2000
_MOST_KEPT = 24


class Reader(Protocol):
    """Turns a `column` of the events into numbers, in the way that `encoding` names."""

    column: str
    encoding: Hashable

    def encoded(self, entries: np.ndarray) -> np.ndarray: ...


class _Remembering:
    """A likelihood asks about the same moments at every step, so their tables are kept."""

    @property
    def _fixed(self) -> bool:
        raise NotImplementedError

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, which must depend on no parameter. Without a `key` it is not kept."""
        if not key or not self._fixed:
            return compute()
        kept = vars(self).setdefault("_kept", {})
        # The last asked for goes to the end, and the longest unused makes room.
        kept[key] = kept.pop(key) if key in kept else compute()
        if len(kept) > _MOST_KEPT:
            del kept[next(iter(kept))]
        return kept[key]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}


@dataclass(frozen=True, eq=False)
class Past(_Remembering):
    """All that is known when an interval begins, for a batch of intervals.

    `start`, `row`, `count` and `trial` have the batch's shape.

    Attributes:
        start: When each interval begins.
        times: Event times, one padded row for each sequence.
        row: Each interval's row of `times`.
        count: How many events of that row have happened, the one at `start` included.
        trial: Each interval's place in `trials`.
        trials: The trials, for their covariates and stimuli.
        signs: +1 or -1 for each entry of `times`, where events have two marks.
        columns: In a simulation, the values and marks for each entry of `times`. Otherwise they
            are those of `trials`.
        carried: In a simulation, where kernels keep their running sums from one event to the next.
    """

    start: Tensor
    times: Tensor
    row: Tensor
    count: Tensor
    trial: Tensor
    trials: Sequence[Trial] = ()
    signs: Tensor | None = None
    columns: Mapping[str, np.ndarray] | None = None
    carried: dict[Hashable, Any] | None = None

    @property
    def _fixed(self) -> bool:
        return not (self.start.requires_grad or self.times.requires_grad)

    @classmethod
    def alone(cls, start: Tensor) -> Self:
        """Intervals that each follow a single event, at `start`."""
        row = torch.arange(start.numel()).reshape(start.shape)
        return cls(start, start.reshape(-1, 1), row, torch.ones_like(row), torch.zeros_like(row))

    @classmethod
    def within(
        cls,
        trials: Sequence[Trial],
        trial: np.ndarray,
        count: np.ndarray,
        start: np.ndarray,
        signs: Sequence[np.ndarray] | None = None,
    ) -> Self:
        """Intervals that begin at `start`, after the first `count` events of a `trial`."""
        index, times = torch.as_tensor(trial), padded([one.times for one in trials])
        sides = None if signs is None else torch.from_numpy(padded(signs))
        known = torch.from_numpy(times), index, torch.as_tensor(count), index
        return cls(torch.as_tensor(start), *known, trials, sides)

    def take(self, shape: torch.Size, index: Tensor) -> Self:
        """The intervals at the flat positions `index` of a batch of this `shape`."""
        fields = {name: getattr(self, name) for name in ("start", "row", "count", "trial")}
        picked: dict[str, Any] = {k: pick(v, shape, index) for k, v in fields.items()}
        return replace(self, **picked)

    def _recent(self, table: Tensor, k: int) -> tuple[Tensor, Tensor]:
        column = self.count[..., None] - 1 - torch.arange(k)
        return table[self.row[..., None], column.clamp(min=0)], column >= 0

    def lags(self, k: int) -> Tensor:
        """How long before `start` each of the last k events was, newest first; inf if none."""
        times, known = self._recent(self.times, k)
        return torch.where(known, self.start[..., None] - times, torch.inf)

    def intervals(self, k: int, fill: float) -> Tensor:
        """The last k intervals, newest first, with `fill` where one was not observed."""
        times, known = self._recent(self.times, k + 1)
        ends, starts, known = times[..., :-1], times[..., 1:], known[..., 1:]
        # One that spans a gap may hide events.
        for place in (place for place, one in enumerate(self.trials) if one.gaps.size):
            begins, stops = torch.tensor(self.trials[place].gaps).T.contiguous()
            before = torch.searchsorted(stops, starts.contiguous(), right=True)
            whole = torch.searchsorted(begins, ends.contiguous()) <= before
            known = known & (whole | (self.trial != place)[..., None])
        return torch.where(known, ends - starts, fill)

    def log_intervals(self, k: int, typical: float) -> Tensor:
        """log(interval / typical) for the last k intervals; finite for ties, 0 if unknown."""
        return (self.intervals(k, typical) / typical).clamp(min=1e-6).log()

    def last_signs(self, k: int) -> Tensor:
        """The signs of the last k events, newest first; 0 where there is none."""
        signs, known = self._recent(self.times * 0 if self.signs is None else self.signs, k)
        return signs * known

    def entries(self, reader: Reader) -> Tensor:
        """A value or the mark of each event, encoded, in the shape of `times`."""
        name, encode = reader.column, reader.encoded
        if not self.trials:
            raise InputError(f"The drift reads each event's {name!r}, so it needs a recording.")

        def table() -> Tensor:
            return torch.from_numpy(padded([encode(column_of(t, name)) for t in self.trials]))

        return self.remembered(("entries", name, reader.encoding), table)

    def last_entries(self, reader: Reader, k: int) -> Tensor:
        """As `entries`, for the last k events, newest first; 0 where there is none."""
        name, encode = reader.column, reader.encoded
        if self.columns is None:
            found, known = self._recent(self.entries(reader), k)
            return found * known
        if name not in self.columns:
            raise InputError(
                f"The drift reads each event's {name!r}, so a simulation needs a law for it: give "
                f"values={{{name!r}: ...}}, with a distribution or the observed ones."
            )
        column = (self.count[..., None] - 1 - torch.arange(k)).numpy()
        entries = self.columns[name][self.row[..., None].numpy(), column.clip(0)]
        encoded = np.zeros(column.shape)
        encoded[column >= 0] = encode(entries[column >= 0])
        return torch.from_numpy(encoded)

    def count_within(self, span: float) -> int:
        """A number of last events that holds all those within `span` of each `start`."""
        k = 1
        while k < self.times.shape[1]:
            column = self.count - 1 - k
            lag = self.start - self.times[self.row, column.clamp(min=0)]
            if not ((column >= 0) & (lag < span)).any():
                break
            k += 1 + k // 4
        return k

    def decayed(self, eta: Tensor) -> Tensor:
        """The sum of exp(-lag / eta) over all past events, in time linear in their number."""
        return self.remembered(key_of("decayed", eta), lambda: self._decayed(eta))

    def _decayed(self, eta: Tensor) -> Tensor:
        # A running sum reads the whole recording, which pays unless there are few intervals.
        if eta.numel() > 1 or self.times.numel() > _SHORT + 4 * self.start.numel():
            k = self.count_within(_FORGOTTEN * float(eta.detach().max()))
            if eta.numel() > 1 or k * self.start.numel() <= 4 * self.times.numel():
                lags = self.lags(k)
                known = lags.isfinite()
                return (torch.exp(-torch.where(known, lags, 0) / eta[..., None]) * known).sum(-1)
        origin = self.times[:, :1]
        running = running_log_sum((self.times - origin) / eta.reshape(()), 1)
        latest = running[self.row, (self.count - 1).clamp(min=0)]
        return torch.exp(latest - (self.start - origin[self.row, 0]) / eta) * (self.count > 0)


@dataclass(frozen=True, eq=False)
class Now(_Remembering):
    """The moment at which a drift is evaluated. Its tensors broadcast with the state.

    Attributes:
        age: The time since the interval began.
        rising: Whether the path has yet to reach delta.
        past: What was known when the interval began.
        step: The width of the time step that this value stands for, if there is one. A drift
            that jumps in time should return its mean over that width.

    Example:
        >>> def fading(x, now):
        ...     return torch.exp(-now.age) - x
        >>> sorted(px.drifts.Custom(fading).uses)
        ['age', 'x']
    """

    age: Tensor
    rising: bool
    past: Past
    step: Tensor | None = None

    @property
    def _fixed(self) -> bool:
        return self.past._fixed and not self.age.requires_grad

    @property
    def t(self) -> Tensor:
        """Absolute time."""
        return self.past.start + self.age

    def take(self, shape: torch.Size, index: Tensor) -> "Now":
        """The moments of the intervals at `index`, in a flat batch of this `shape`."""

        def columns(table: Any) -> Any:
            return table if table is None or table.shape[-1:] != shape else table[..., index]

        return Now(columns(self.age), self.rising, self.past.take(shape, index), columns(self.step))


def key_of(name: str, value: Tensor) -> Hashable:
    """To remember a table that depends on `value` alone; None unless that is one plain number."""
    return None if value.dim() or value.requires_grad else (name, float(value))


def pick(tensor: Tensor, shape: torch.Size, index: Tensor, event_dim: int = 0) -> Tensor:
    """Entries `index` of `tensor` broadcast to `shape` and flattened. One value stays one."""
    event = tensor.shape[tensor.dim() - event_dim :]
    if tensor.dim() == event_dim:
        return tensor
    if tensor.numel() == event.numel():
        return tensor.reshape(event)
    return tensor.expand(shape + event).reshape(-1, *event)[index]


def column_of(trial: Trial, name: str) -> np.ndarray:
    """A value or the mark of each of a trial's events."""
    found = trial.marks if name == MARK and name not in trial.values else trial.values.get(name)
    if found is None and trial.times.size:
        known = ", ".join(map(repr, trial.values)) or "none"
        raise InputError(f"The model needs a {name!r} for each event. Their values are: {known}.")
    return np.zeros(0) if found is None else found


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one table, filled out with zeros."""
    table = np.zeros((len(rows), max(1, *map(len, rows))))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table
