"""Drifts that depend on the train's own past."""

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, Parameter, check_positive
from pyro_excursions.drifts.kernels.bases import interpolate, raised_cosines
from pyro_excursions.drifts.parts.decay import EventKernel, uses_of_last
from pyro_excursions.drifts.parts.scales import Scale
from pyro_excursions.drifts.past import Now, Past, key_of


class History(EventKernel):
    """`w * exp(-lag / eta)`, summed over past events.

    With the default, the last event alone, this is `w * exp(-age / eta)`.

    Args:
        w: The push just after an event. Like `eta`, a number, a tensor or a Pyro prior.
        eta: How long the push lasts.
        last: How many of the last events count, or None for all, in linear time.
        scale: A `ByValue` or `ByMark`, which gives each event a factor of its own.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `eta` may be negative, or `last` is below 1.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.History(w=2.0, eta=dist.LogNormal(0, 1))
        OrnsteinUhlenbeck(theta, centre) + History(w, eta)
    """

    positive = ("eta",)
    _units = {"w": "{}", "eta": "T"}

    def __init__(
        self,
        w: Parameter,
        eta: Parameter,
        *,
        last: int | None = 1,
        scale: Scale | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(last, scale, name, w=w, eta=eta)
        if scale is not None:
            self.uses |= {"past"}

    def _height(self, past: Past) -> Tensor:
        """At each interval's start."""
        w, eta = self["w"], self["eta"]
        if self.scale is None and self.last is None and past.carried is None:
            return w * past.decayed(eta)
        if self.scale is None and self.last == 1:
            return w
        return w * self._sums(past, 1 / eta[..., None])[..., 0]

    def forward(self, x: Tensor, now: Now) -> Tensor:
        eta = self["eta"]
        fading = now.remembered(key_of("fading", eta), lambda: torch.exp(now.age * (-1 / eta)))
        return self._height(now.past) * fading

    def _integral(self, now: Now) -> Tensor:
        return self._height(now.past) * -self["eta"] * torch.expm1(now.age * (-1 / self["eta"]))


class HistoryFilter(Drift):
    """A free curve of the lag, summed over the `last` events, or over all if `last` is None.

    The curve is `weights` on raised cosines, which are narrow at short lags and end at `span`.

    Args:
        weights: One for each raised cosine: numbers, a tensor or a Pyro prior.
        span: The longest lag.
        last: How many of the last events count. By default all within `span` do.
        name: A prefix for the weights' name in a fit.

    Raises:
        InputError: If `span` is not positive.

    Example:
        >>> px.drifts.HistoryFilter([2.0, -1.0, 0.5], span=1.0).curve(torch.tensor([0.0, 1.0]))
        tensor([2., 0.], dtype=torch.float64)
    """

    event_dims = {"weights": 1}
    _STRETCH, _TABLE = 8.0, 512
    _units = {"weights": "{}"}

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
        self.span, self.last, self.uses = float(span), last, uses_of_last(last)

    def curve(self, lag: Tensor) -> Tensor:
        """The drift that one event adds, `lag` later."""
        weights = self["weights"]
        count = weights.shape[-1]
        if weights.dim() > 1 or lag.numel() < 4 * self._TABLE:
            return (raised_cosines(lag, count, self.span, self._STRETCH) * weights).sum(-1)
        lags = torch.linspace(0, self.span, 2 * self._TABLE, dtype=torch.float64)
        return interpolate(self.curve(lags), lag * ((len(lags) - 1) / self.span))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        weights = self["weights"]
        if self.last == 1 and weights.dim() == 1:
            shape = len(weights), self.span, self._STRETCH
            return now.remembered(shape, lambda: raised_cosines(now.age, *shape)) @ weights
        if self.last == 1:
            return self.curve(now.age)
        count = now.past.count_within(self.span)
        lags = now.past.lags(min(count, self.last or count)).clamp(max=self.span).unbind(-1)
        return sum((self.curve(now.age + lag) for lag in lags[1:]), self.curve(now.age + lags[0]))


class PreviousIntervals(Drift):
    """`sum(weights[k] * log(interval[k] / typical))`, over the last intervals, newest first.

    With a `limit`, each log-ratio levels off smoothly there, so that one missed event does not
    upset the next predictions. Intervals from before the recording count as `typical`.

    Args:
        weights: One for each interval: numbers, a tensor or a Pyro prior.
        typical: The interval that adds nothing.
        limit: The largest log-ratio that counts in full.
        name: A prefix for the weights' name in a fit.

    Raises:
        InputError: If `typical` is not positive.

    Example:
        >>> px.drifts.PreviousIntervals(dist.Normal(torch.zeros(3), 0.5), typical=0.8).uses
        frozenset({'past'})
    """

    uses = frozenset({"past"})
    event_dims = {"weights": 1}
    _units = {"weights": "{}"}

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
        count, limit = self["weights"].shape[-1], self.limit

        def ratios() -> Tensor:
            logs = now.past.log_intervals(count, self.typical)
            return logs if limit is None else logs / (1 + (logs / limit) ** 4).sqrt().sqrt()

        table = now.past.remembered(("previous", count, self.typical, limit), ratios)
        return torch.linalg.vecdot(table, self["weights"])


class PreviousSigns(Drift):
    """`sum(weights[k] * sign[k])`, over the signs of the last events, newest first.

    Args:
        weights: One for each event: numbers, a tensor or a Pyro prior.
        name: A prefix for the weights' name in a fit.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.PreviousSigns([0.5, 0.2])
        OrnsteinUhlenbeck(theta, centre) + PreviousSigns(weights)
    """

    uses = frozenset({"past"})
    event_dims = {"weights": 1}

    def __init__(self, weights: Parameter, *, name: str | None = "signs") -> None:
        super().__init__(name=name, weights=weights)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return torch.linalg.vecdot(now.past.last_signs(self["weights"].shape[-1]), self["weights"])
