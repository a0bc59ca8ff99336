"""The point process of one diffusion's returns."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import (
    Drift,
    as_parameter,
    broadcast_shapes,
    check_positive,
    draw_parameter,
)
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import GEOMETRIES, geometry_named
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past, pick
from pyro_excursions.drifts.recurrence import check_recurrence
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.errors import InputError, check_choice
from pyro_excursions.events import Events
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.laws.stationary import Stationary
from pyro_excursions.processes.groups import Groups
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.simulation.values import Laws, checked_laws
from pyro_excursions.simulation.windows import STEP_STIFFNESS

_FIRST = ("condition", "reset", "stationary")


class ExcursionProcess(IntervalProcess):
    """Events at the returns to 0 of `dZ = drift dt + dW`, each after the path has reached `delta`.

    Args:
        drift: A `Drift`, whose parameters may be priors, or a function `drift(x, t)`.
        delta: A number or a prior.
        geometry: "cycle"; "signed" for two marks, by the side that reaches delta; "reflected" for
            a path held above 0; "passage" for an event at delta, followed by a reset.
        marks: For "signed", the marks of the upper and the lower side.
        first: What precedes a trial's first event. "condition" leaves it unscored. "reset" starts
            a cycle at the trial's start. "stationary" has the train running long before.
        outliers: A share of missed or extra events.
        groups: Lets each parameter hold one value for each group of trials.
        tolerance: The grid's typical error, in nats. By default 0.005 where intervals share a law,
            and 0.04 where each has its own.
        values: To simulate a kernel with a `scale`: the law of each of the events' values by name,
            and of their marks under "mark". Each is a distribution, or a list to draw from, such
            as the observed ones. The likelihood takes the values as given, and does not score them.

    Raises:
        InputError: If `delta` may be negative, or an option is not one of its choices.

    Example:
        >>> leak = px.drifts.OrnsteinUhlenbeck(theta=dist.LogNormal(5.0, 1.0))
        >>> px.ExcursionProcess(leak, delta=dist.LogNormal(-3.0, 0.5)).renewal
        True
    """

    _parameters = {"drift": 0, "delta": 0, "outliers": 0}
    _by_quantiles = False

    def __init__(
        self,
        drift: Any,
        delta: Any,
        *,
        geometry: str = "cycle",
        marks: tuple[str, str] = ("+", "-"),
        first: str = "condition",
        outliers: Outliers | None = None,
        groups: Groups | None = None,
        tolerance: float | None = None,
        values: Laws | None = None,
    ) -> None:
        check_choice("first", first, _FIRST)
        if len(set(marks)) != 2:
            raise InputError(
                "marks must name two different marks: the upper side's, then the lower's."
            )
        self.drift: Drift = as_drift(drift)
        self.delta: Any = as_parameter("delta", delta)
        check_positive("delta", self.delta)
        self.geometry = geometry_named(geometry)
        self.first = first
        self.outliers = outliers
        self.groups = groups
        self.values = checked_laws(values)
        self.marks, self.tolerance = (str(marks[0]), str(marks[1])), tolerance
        if tolerance is not None and not tolerance > 0:
            raise InputError(f"tolerance must be positive, not {tolerance}.")

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.drift = self.drift.draw()
        drawn.delta = draw_parameter("delta", self.delta)
        drawn.outliers = self.outliers and self.outliers.draw()
        return drawn

    @property
    def diffusions(self) -> Sequence[Self]:
        return [self]

    def interval_law(self, intervals: Intervals, solvers: Sequence[Solvers]) -> IntervalLaw:
        groups, [own] = self.groups, solvers
        diffusion = Diffusion.of(self.drift, self.delta, self.geometry, intervals, groups, own)
        law = self._wrapped(diffusion, intervals, own)
        if self.outliers is not None:
            law = self.outliers._around(law, intervals, groups, self._either_sign)
        if self.first == "stationary":
            law = Stationary(law, intervals.past.count == 0, _longest_wait(intervals.events))
        return law

    def _wrapped(self, law: Diffusion, intervals: Intervals, solvers: Solvers) -> IntervalLaw:
        """The diffusion's law as the events show it, before any outliers are mixed in."""
        return law

    def _from_start(self) -> Self:
        opened = copy.copy(self)
        opened.first = "reset" if self.first == "condition" else self.first
        return opened

    def _grouped(self, groups: Groups) -> Self:
        grouped = copy.copy(self)
        grouped.groups = groups
        return grouped

    def _adding(self, part: Drift) -> Self:
        wider = copy.copy(self)
        wider.drift = self.drift + part
        return wider

    def _check_parts(self) -> None:
        shapes = [drift.batch_shape for drift in self.drifts] + [self.delta.shape]
        check_batch(shapes, self.outliers, self.groups)
        if self.first == "stationary" and not self.renewal:
            raise InputError(
                "first='stationary' needs a drift of the state, leg and age alone; use 'reset' or "
                "'condition'."
            )

    def group_of(self, events: Events) -> np.ndarray:
        """Each trial's group."""
        self._check_parts()
        return (
            np.zeros(len(events.trials), int) if self.groups is None else self.groups.index(events)
        )

    def law(self, past: Past, group: Tensor) -> Law:
        """One law for each interval of `past`, which belongs to `group`."""
        drift, delta = self.drift, self.delta
        if self.groups is not None:
            shape = torch.Size([len(self.groups)])
            drift, delta = drift.take(shape, group), pick(delta, shape, group)
        return Law(drift, delta.reshape(-1), past, len(group), self.geometry)

    def _typical_past(self, events: Events) -> tuple[Past, Tensor]:
        """That of the last interval of the longest trial, and its group."""
        index = max(range(len(events.trials)), key=lambda i: events.trials[i].times.size)
        trial, signs = events.trials[index], self.signs_of(events)
        start = np.append(trial.start or 0.0, trial.times[:-1])[-1:]
        count = np.array([max(trial.times.size - 1, 0)])
        past = Past.within(events.trials, np.array([index]), count, start, signs)
        return past, torch.tensor([self.group_of(events)[index]])

    def _typical(self, events: Events) -> float:
        """The mean interval, if there is one. A cell of a population may have none."""
        return events.mean_interval if events.intervals.size else 1.0

    def typical_law(self, events: Events) -> Law:
        """The law of one interval, the last of the longest trial."""
        return self.law(*self._typical_past(events))

    def fingerprint(self, events: Events) -> list[float]:
        law = self.typical_law(events)
        share = torch.tensor([[0.1], [0.4], [1.3]], dtype=torch.float64)
        drifts = (
            law(share * law.delta, share * self._typical(events), leg).mean()
            for leg in (True, False)
        )
        return [GEOMETRIES.index(self.geometry), float(law.delta), *map(float, drifts)]

    def caveats(self, events: Events) -> list[str]:
        if self.geometry.two_sided:
            return [f"Events cannot tell up from down, so {self.marks[0]!r} is taken as up."]
        if self.groups is not None or self.geometry.bounded or not self.geometry.returns:
            return []
        found = check_recurrence(self.drift, float(self.delta))
        return (
            [f"The fitted drift is not recurrent. {found.reason}"]
            if found.recurrent is False
            else []
        )

    def simulation_steps(self, events: Events) -> float:
        law = self.typical_law(events)
        if self._by_quantiles or ClosedFormEngine.applies(law):
            return 1.0
        x, age = (
            law.delta * torch.tensor([[0.0], [1.0]]),
            law.delta.new_full((1, 1), self._typical(events)),
        )
        rise = max(float((law(x, age, leg) + 0 * x).diff(dim=0).abs()) for leg in (True, False))
        return 1 + rise / float(law.delta) * float(events.intervals.sum()) / STEP_STIFFNESS


def check_batch(shapes: list[torch.Size], outliers: Outliers | None, groups: Groups | None) -> None:
    """Raise unless parameters of these shapes have one value, or one for each group."""
    shape = broadcast_shapes(*shapes, outliers.probability.shape if outliers else torch.Size())
    if shape.numel() > 1 and (groups is None or shape != (len(groups),)):
        raise InputError(
            f"The drift, delta or the outliers' share has the shape {tuple(shape)}, but a process "
            "needs one value of each parameter, or with groups= one for each group."
        )


@lru_cache(maxsize=8)
def _longest_wait(events: Events) -> float:
    """The longest stretch without an event."""
    edges = ([t.start or 0.0, *t.times, t.end or 0.0] for t in events.trials)
    return float(max(np.diff(one).max(initial=0) for one in edges))
