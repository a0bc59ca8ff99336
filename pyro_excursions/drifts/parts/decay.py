"""Sums of decaying exponentials over past events, in time linear in their number."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, broadcast_shapes
from pyro_excursions.drifts.parts.recursion import Recursion
from pyro_excursions.drifts.parts.scales import Scale
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError

# So few events cost less to sum directly than by a recursion.
_FEW_EVENTS = 16


class EventKernel(Drift):
    """A kernel of the lag that is a sum of exponentials, summed over the `last` events."""

    event_dims = {"factors": 1}

    def __init__(
        self, last: int | None, scale: Scale | None, name: str | None, **parameters: Any
    ) -> None:
        if not (scale is None or isinstance(scale, Scale)):
            raise InputError("scale must be a drifts.ByValue or a drifts.ByMark.")
        super().__init__(name=name, **parameters, **(scale.parameters if scale else {}))
        self.last, self.scale, self.uses = last, scale, uses_of_last(last)
        # Copies that `take` makes share it, and with it the sums that a simulation carries along.
        self._identity = object()

    def draw(self) -> Self:
        drawn: Any = super().draw()
        drawn._identity = object()
        return drawn

    def _sums(self, past: Past, rates: Tensor, key: Hashable = None) -> Tensor:
        """Each event's factor times `exp(-rate * lag)`, summed at each `start`: [..., rates].

        Rates that depend on no parameter have a `key` that tells them from others.
        """
        if self.last is None and past.carried is not None:
            return self._carried(past, rates, key)
        if recursion := self._recursion(past, rates, key):
            sums, lag = recursion.sums(), past.lags(1)
            if not lag.any():
                return sums
            return sums * torch.exp(-lag.nan_to_num(posinf=0) * rates) * lag.isfinite()
        count = self.last or max(int(past.count.max()), 1)
        return self._directly(past, rates, key, count, past.count)

    def _directly(self, past: Past, rates: Tensor, key: Hashable, k: int, most: Tensor) -> Tensor:
        """Over the last k events, or the last `most` where that is fewer."""

        def decays() -> Tensor:
            known = torch.arange(k) < most[..., None]
            lags = past.lags(k).where(known, 0)
            return torch.exp(-lags[..., None] * rates[..., None, :]) * known[..., None]

        table = past.remembered(key and most is past.count and ("recent", k, key), decays)
        if self.scale is not None:
            encoded = past.last_entries(self.scale, k)
            table = table * self.scale.factors(self, encoded)[..., None]
        return table.squeeze(-2) if k == 1 else table.sum(-2)

    def _carried(self, past: Past, rates: Tensor, key: Hashable) -> Tensor:
        """In a simulation, from the sums at an earlier call and the events since."""
        assert past.carried is not None
        if (self._identity, key) not in past.carried:
            size = len(past.times), rates.shape[-1]
            blank = np.zeros(size), np.zeros(size), np.zeros(size[0]), np.zeros(size[0], int)
            past.carried[self._identity, key] = blank
        sums, earlier, starts, counts = past.carried[self._identity, key]
        row, start, count, now = (one.numpy() for one in (past.row, past.start, past.count, rates))
        # A formula may give the next interval other rates, for which all is summed afresh.
        valid = (earlier[row] == now).all(-1) & (counts[row] <= count)
        fresh, lag = count - counts[row] * valid, np.maximum(start - starts[row], 0)
        total = sums[row] * valid[..., None] * np.exp(-lag[..., None] * now)
        if newest := int(fresh.max()):
            total += self._directly(past, rates, None, newest, torch.as_tensor(fresh)).numpy()
        sums[row], earlier[row], starts[row], counts[row] = total, now, start, count
        return torch.from_numpy(total)

    def _recursion(self, past: Past, rates: Tensor, key: Hashable) -> Recursion | None:
        """For all of many recorded events, unless two intervals of a sequence differ in law."""
        if self.last is not None or past.carried is not None or past.times.shape[1] <= _FEW_EVENTS:
            return None
        kernel: Drift = self
        if self.batch_shape:
            shape = broadcast_shapes(self.batch_shape, past.row.shape)
            rows, every = past.row.expand(shape).flatten(), torch.arange(shape.numel())
            chosen = torch.zeros(len(past.times), dtype=torch.long).index_put((rows,), every)
            own, shared = (self.take(shape, index) for index in (every, chosen[rows]))
            if not all(own[name].equal(shared[name]) for name in self.parameters):
                return None
            kernel = self.take(shape, chosen)
            by_row = rates.expand(*shape, -1).reshape(shape.numel(), -1)[chosen, None]
        else:
            by_row = rates

        def decays() -> Tensor:
            gaps = past.times.diff(prepend=past.times[:, :1]).clamp(min=0)
            table = torch.exp(-gaps[..., None] * by_row)
            return (table * (torch.arange(gaps.shape[1]) > 0)[:, None]).flatten(0, 1)

        jumps = torch.ones_like(past.times)
        if self.scale is not None:
            jumps = self.scale.factors(kernel, past.entries(self.scale))
        latest = past.row * past.times.shape[1] + (past.count - 1).clamp(min=0)
        return Recursion(jumps.flatten(), past.remembered(key and ("decays", key), decays), latest)


def uses_of_last(last: int | None) -> frozenset[str]:
    """What a kernel of the lag depends on, when it is summed over the `last` events."""
    if last is not None and last < 1:
        raise InputError(f"last must be at least 1, or None for all events, not {last}.")
    return frozenset({"age"} if last == 1 else {"age", "past"})
