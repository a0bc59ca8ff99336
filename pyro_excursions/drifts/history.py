"""Drifts that depend on the train's own past."""

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, Parameter
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError


class History(Drift):
    """`w * exp(-lag / eta)`, summed over the `last` events, or over all if `last` is None.

    With the default, the last event alone, this is `w * exp(-age / eta)`.
    """

    positive = ("eta",)

    def __init__(
        self, w: Parameter, eta: Parameter, *, last: int | None = 1, name: str | None = None
    ) -> None:
        super().__init__(name=name, w=w, eta=eta)
        if last is not None and last < 1:
            raise InputError(f"last must be at least 1, or None for all events, not {last}.")
        self.last = last
        self.uses = frozenset({"age"} if last == 1 else {"age", "past"})

    def forward(self, x: Tensor, now: Now) -> Tensor:
        w, eta = self["w"], self["eta"]
        if self.last is None:
            w = w * now.past.decayed(eta)
        elif self.last > 1:
            lags = now.past.lags(self.last)
            known = lags.isfinite()
            w = w * (torch.exp(-torch.where(known, lags, 0) / eta[..., None]) * known).sum(-1)
        return w * torch.exp(now.age * (-1 / eta))
