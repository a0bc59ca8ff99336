"""The drift of a price's distance from the curve that leaves its last quote."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Composite, Drift
from pyro_excursions.drifts.parts.transforms import linear_pulls
from pyro_excursions.drifts.past import Now


def follow(drift: Drift, origin: Tensor, now: Now, sigma: Tensor, steps: int) -> Tensor:
    """Where `drift` carries `origin` by the age of `now`, without noise.

    Each step solves the drift's tangent exactly, so a stiff pull or a great age does no harm.
    """
    if not drift.uses & {"age", "time"} and linear_pulls(drift) is not None:
        steps = 1
    curve, width = origin, now.age / steps
    nudge = (1e-3 * sigma * now.age.abs().sqrt() + 1e-7 * origin.abs() + 1e-12).detach()
    for step in range(steps):
        middle = replace(
            now, age=(step + 0.5) * width, step=width if now.step is not None else None
        )
        above, below = (drift.forward(curve + side * nudge, middle) for side in (1, -1))
        rate = ((above - below) * (width / (2 * nudge))).clamp(max=20)
        small = rate.abs() < 1e-6
        safe = torch.where(small, 1.0, rate)
        curve = curve + (above + below) * width / 2 * torch.where(
            small, 1 + rate / 2, safe.expm1() / safe
        )
    return curve


class _Price:
    """Reads the events' prices as they are."""

    column = "price"
    encoding: Hashable = "price"

    def encoded(self, entries: np.ndarray) -> np.ndarray:
        return entries


class LastFairPrice(Drift):
    """The last quote's price, moved by half the `spread`: up from a bid, and down from an ask.

    Before the first quote it is `initial`.
    """

    uses = frozenset({"past"})

    def __init__(self, spread: Tensor, initial: float) -> None:
        super().__init__(spread=spread, initial=initial)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        past = now.past
        quoted = past.last_entries(_Price(), 1) + past.last_signs(1) * self["spread"][..., None] / 2
        return quoted[..., 0].where(past.count > 0, self["initial"])


class FromQuote(Composite):
    """The drift of `(price - curve) / sigma`, where the curve follows `drift` from `origin`."""

    def __init__(self, drift: Drift, sigma: Drift, origin: Drift, steps: int) -> None:
        super().__init__([drift, sigma, origin])
        self.steps = steps

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return super().uses | {"x", "age", "past"}

    def forward(self, x: Tensor, now: Now) -> Tensor:
        drift = self.parts[0]
        sigma, origin = (part.forward(x, now) for part in self.parts[1:])
        curve = follow(drift, origin, now, sigma, self.steps)
        return (drift.forward(curve + sigma * x, now) - drift.forward(curve, now)) / sigma
