"""What a drift can see besides the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.bases import running_log_sum
from pyro_excursions.events import Trial

# exp(-40) is below the precision of a float64.
_FORGOTTEN = 40.0
# So few events cost less to sum than to search.
_SHORT = 2000


@dataclass(frozen=True, eq=False)
class Past:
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
    """

    start: Tensor
    times: Tensor
    row: Tensor
    count: Tensor
    trial: Tensor
    trials: Sequence[Trial] = ()
    signs: Tensor | None = None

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
        """The last k intervals, newest first, with `fill` where the recording has none."""
        times, known = self._recent(self.times, k + 1)
        return torch.where(known[..., 1:], times[..., :-1] - times[..., 1:], fill)

    def log_intervals(self, k: int, typical: float) -> Tensor:
        """log(interval / typical) for the last k intervals; finite for ties, 0 if unknown."""
        return (self.intervals(k, typical) / typical).clamp(min=1e-6).log()

    def last_signs(self, k: int) -> Tensor:
        """The signs of the last k events, newest first; 0 where there is none."""
        signs, known = self._recent(self.times * 0 if self.signs is None else self.signs, k)
        return signs * known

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
class Now:
    """The moment at which a drift is evaluated. Its tensors broadcast with the state.

    Attributes:
        age: The time since the interval began.
        rising: Whether the path has yet to reach delta.
        past: What was known when the interval began.
        step: The width of the time step that this value stands for, if there is one. A drift
            that jumps in time should return its mean over that width.
    """

    age: Tensor
    rising: bool
    past: Past
    step: Tensor | None = None

    @property
    def t(self) -> Tensor:
        """Absolute time."""
        return self.past.start + self.age


def pick(tensor: Tensor, shape: torch.Size, index: Tensor, event_dim: int = 0) -> Tensor:
    """Entries `index` of `tensor` broadcast to `shape` and flattened. One value stays one."""
    event = tensor.shape[tensor.dim() - event_dim :]
    if tensor.numel() == event.numel():
        return tensor.reshape(event)
    return tensor.expand(shape + event).reshape(-1, *event)[index]


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Rows of any lengths as one table, filled out with zeros."""
    table = np.zeros((len(rows), max(1, *map(len, rows))))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table
