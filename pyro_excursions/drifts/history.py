"""Drifts that depend on the train's own past."""

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, Parameter, check_positive
from pyro_excursions.drifts.bases import interpolate, raised_cosines
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError


def _uses(last: int | None) -> frozenset[str]:
    if last is not None and last < 1:
        raise InputError(f"last must be at least 1, or None for all events, not {last}.")
    return frozenset({"age"} if last == 1 else {"age", "past"})


class History(Drift):
    """`w * exp(-lag / eta)`, summed over the `last` events, or over all if `last` is None.

    With the default, the last event alone, this is `w * exp(-age / eta)`.
    """

    positive = ("eta",)

    def __init__(
        self, w: Parameter, eta: Parameter, *, last: int | None = 1, name: str | None = None
    ) -> None:
        super().__init__(name=name, w=w, eta=eta)
        self.last, self.uses = last, _uses(last)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        w, eta = self["w"], self["eta"]
        if self.last is None:
            w = w * now.past.decayed(eta)
        elif self.last > 1:
            lags = now.past.lags(self.last)
            known = lags.isfinite()
            w = w * (torch.exp(-torch.where(known, lags, 0) / eta[..., None]) * known).sum(-1)
        return w * torch.exp(now.age * (-1 / eta))


class HistoryFilter(Drift):
    """A free curve of the lag, summed over the `last` events, or over all if `last` is None.

    The curve is `weights` on raised cosines, which are narrow at short lags and end at `span`.
    """

    event_dims = {"weights": 1}
    _STRETCH, _TABLE = 8.0, 512

    def __init__(
        self,
        weights: Parameter,
        span: float,
        *,
        last: int | None = None,
        name: str | None = "history",
    ) -> None:
        super().__init__(name=name, weights=weights)
        check_positive("span", torch.tensor(float(span)))
        self.span, self.last, self.uses = float(span), last, _uses(last)

    def curve(self, lag: Tensor) -> Tensor:
        """The drift that one event adds, `lag` later."""
        weights = self["weights"]
        count = weights.shape[-1]
        if weights.dim() > 1 or lag.numel() < 4 * self._TABLE:
            return (raised_cosines(lag, count, self.span, self._STRETCH) * weights).sum(-1)
        lags = torch.linspace(0, self.span, 2 * self._TABLE, dtype=torch.float64)
        return interpolate(self.curve(lags), lag * ((len(lags) - 1) / self.span))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        if self.last == 1:
            return self.curve(now.age)
        count = now.past.count_within(self.span)
        lags = now.past.lags(min(count, self.last or count)).clamp(max=self.span).unbind(-1)
        return sum((self.curve(now.age + lag) for lag in lags[1:]), self.curve(now.age + lags[0]))


class PreviousIntervals(Drift):
    """`sum(weights[k] * log(interval[k] / typical))`, over the last intervals, newest first.

    With a `limit`, each log-ratio levels off smoothly there, so that one missed event does not
    upset the next predictions. Intervals from before the recording count as `typical`.
    """

    uses = frozenset({"past"})
    event_dims = {"weights": 1}

    def __init__(
        self,
        weights: Parameter,
        typical: float,
        *,
        limit: float | None = None,
        name: str | None = "previous",
    ) -> None:
        super().__init__(name=name, weights=weights)
        check_positive("typical", torch.tensor(float(typical)))
        self.typical, self.limit = float(typical), limit

    def forward(self, x: Tensor, now: Now) -> Tensor:
        ratios = now.past.log_intervals(self["weights"].shape[-1], self.typical)
        if self.limit is not None:
            ratios = ratios / (1 + (ratios / self.limit).square().square()).sqrt().sqrt()
        return torch.linalg.vecdot(ratios, self["weights"])


class PreviousSigns(Drift):
    """`sum(weights[k] * sign[k])`, over the signs of the last events, newest first."""

    uses = frozenset({"past"})
    event_dims = {"weights": 1}

    def __init__(self, weights: Parameter, *, name: str | None = "signs") -> None:
        super().__init__(name=name, weights=weights)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return torch.linalg.vecdot(now.past.last_signs(self["weights"].shape[-1]), self["weights"])
