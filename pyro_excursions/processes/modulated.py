"""A diffusion whose clock runs at a varying rate."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, leaves
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.operational_time import (
    ROUGH_TOLERANCE,
    TOLERANCE,
    OperationalClock,
    RateOf,
    rate_at,
)
from pyro_excursions.laws.solvers import Numerics, Solvers
from pyro_excursions.laws.time_change import TimeChanged
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.likelihood import IntervalLikelihood


class ModulatedProcess(ExcursionProcess):
    """An `ExcursionProcess` whose clock runs at a `rate` that follows inputs and past events.

    The path obeys `dZ = rate * drift dt + sqrt(rate) dW`. In operational time, which is the
    integral of the rate, it is the plain process, so one solve of the Fokker-Planck equation
    serves every interval. This is a modulated renewal process. It suits rates that range over
    orders of magnitude, as in aftershocks or place cells, and it is quick on long recordings.

    Args:
        drift: A drift of the state, the leg and the age, all in operational time. It may also
            have terms that stay fixed during an interval, such as `PreviousIntervals`.
        delta: A number or a prior.
        rate: Parts of a drift that do not read the state, and whose sum is positive. A sum of
            `Constant`, `History` and `PowerLaw` is integrated exactly. Anything else, such as
            `Exp` of a sum of inputs, is integrated by Gauss's rule.
        options: Those of `ExcursionProcess`. `first` cannot be "stationary".

    Raises:
        InputError: If the rate reads the state, or the drift reads the recording's clock.

    Example:
        >>> rate = px.drifts.Constant(50.0) + px.drifts.History(20.0, 0.05, last=None)
        >>> process = px.ModulatedProcess(px.drifts.Forward(1.0), 0.5, rate)
        >>> px.checks.residuals(process, events).values.shape
        (121,)
    """

    _parameters = {**ExcursionProcess._parameters, "rate": 0}
    _by_quantiles = True

    def __init__(self, drift: Any, delta: Any, rate: Any, **options: Any) -> None:
        super().__init__(drift, delta, **options)
        self.rate: Drift = as_drift(rate)
        if self.first == "stationary":
            raise InputError("A ModulatedProcess cannot be stationary: use first='reset'.")

    def _check_parts(self) -> None:
        super()._check_parts()
        if self.rate.uses & {"x", "leg"}:
            raise InputError("The rate must not depend on the state or the leg; the drift may.")
        for part in leaves(self.drift):
            if "time" in part.uses or part.uses >= {"age", "past"}:
                raise InputError(
                    f"The drift runs in operational time, so its {type(part).__name__} cannot "
                    "follow the recording's clock: move that part to the rate."
                )

    def draw(self) -> Self:
        drawn = super().draw()
        drawn.rate = self.rate.draw()
        return drawn

    @property
    def drifts(self) -> list[Drift]:
        return [self.drift, self.rate]

    def _likelihood(self, events: Events, numerics: Numerics) -> IntervalLikelihood:
        return super()._likelihood(events, numerics.without_paths(self))

    def _rates(self, intervals: Intervals) -> RateOf:
        return partial(intervals.values, self.rate, self.groups)

    def _wrapped(self, law: Diffusion, intervals: Intervals, solvers: Solvers) -> TimeChanged:
        scale = float(self.delta.detach().mean()) ** 2
        return TimeChanged(law, self._rates(intervals), intervals.past, solvers, scale)

    def _clock(self, intervals: Intervals, lengths: Tensor, numerics: Numerics) -> OperationalClock:
        tolerance = ROUGH_TOLERANCE if numerics.rough else numerics.tolerance or TOLERANCE
        return OperationalClock.tuned(self._rates(intervals), intervals.past, lengths, tolerance)

    def _clock_error(self, intervals: Intervals, lengths: Tensor, solvers: Solvers) -> float:
        return solvers.clock.error(self._rates(intervals), lengths) if solvers.clock else 0.0

    def rate_of(self, group: Tensor) -> Drift:
        """The rate, with the parameters of each of these groups."""
        if self.groups is None:
            return self.rate
        return self.rate.take(torch.Size([len(self.groups)]), group)

    def fingerprint(self, events: Events) -> list[float]:
        past, group = self._typical_past(events)
        ages = torch.tensor([[0.1], [0.4], [1.3]], dtype=torch.float64) * self._typical(events)
        rate = rate_at(self.rate_of(group), Now(ages, True, past))
        return [*super().fingerprint(events), float(rate.mean())]
