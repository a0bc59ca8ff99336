"""Choices and response times: one first passage to either of two bounds after another."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.compat.torch import under_vmap
from pyro_excursions.drifts.base import (
    Drift,
    Parameter,
    as_parameter,
    check_positive,
    draw_parameter,
)
from pyro_excursions.drifts.functions.callables import Custom
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.bounds import Bound, first_level, moving_bound
from pyro_excursions.drifts.parts.columns import what_differs
from pyro_excursions.drifts.parts.transforms import has_priors
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.drifts.printing import Row
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.events.choices import NO_RESPONSE
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.choices import Delayed, GoNoGo, Varying
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.processes.excursions import ExcursionProcess, check_batch
from pyro_excursions.processes.groups import Groups

_OWN = ("z", "delay", "sv", "sz", "st")


class ChoiceProcess(ExcursionProcess):
    """For each row of a table of choices, a path `dZ = drift dt + dW` runs until it meets a bound.

    A row without a response is scored by the chance that none came before its deadline. A
    simulation draws new responses for the rows of a table, with their conditions and deadlines.

    Args:
        drift: A `Drift`, a number, a prior, or a function `drift(x, t)`, whose time starts afresh
            with each choice and leaves out the delay.
        bound: The bounds are plus and minus this: a number, a prior, a continuous function
            `bound(t)`, or a part such as `drifts.LinearBound`.
        z: Where the path begins, from 0 at the lower bound to 1 at the upper. Like the next four,
            a number or a prior.
        delay: The part of each response time in which no evidence is gathered.
        sv: The sd of a normal term that is added to the drift, anew for each choice.
        sz, st: The full widths of even spreads around `z` and around `delay`.
        marks: The responses at the upper and at the lower bound. With "none" for the lower, it
            gives no response, as in a go/no-go task.
        outliers: A share of guesses, as `Lapses`.
        groups, tolerance: As for `ExcursionProcess`.

    Raises:
        InputError: If `z` is not between 0 and 1, or the bound, delay or a spread is negative.

    Example:
        >>> table = px.datasets.choices(40)
        >>> process = px.ChoiceProcess(px.drifts.Column("coherence", 6.0), 1.0, delay=0.2)
        >>> px.checks.residuals(process, table).values.shape
        (40,)
    """

    _parameters = {**ExcursionProcess._parameters, "bound": 0, **dict.fromkeys(_OWN, 0)}
    replays_rows = True
    z: Tensor
    delay: Tensor
    sv: Tensor | None
    sz: Tensor | None
    st: Tensor | None

    def __init__(
        self,
        drift: Drift | Callable[[Tensor, Tensor], Tensor] | Parameter,
        bound: Bound,
        z: Parameter = 0.5,
        *,
        delay: Parameter = 0.0,
        sv: Parameter | None = None,
        sz: Parameter | None = None,
        st: Parameter | None = None,
        marks: tuple[str, str] = ("1", "-1"),
        outliers: Outliers | None = None,
        groups: Groups | None = None,
        tolerance: float | None = None,
    ) -> None:
        if callable(drift) and not isinstance(drift, Distribution):
            drift = Custom(partial(_of_state_and_age, drift))
        self.bound = moving_bound(bound)
        if self.bound is None:
            level = as_parameter("bound", bound)
        else:
            # Until its priors are drawn, a bound has no level.
            level = torch.ones(()) if has_priors(self.bound) else first_level(self.bound)
        check_positive("bound", level)
        options = {"marks": marks, "outliers": outliers, "groups": groups, "tolerance": tolerance}
        super().__init__(drift, level, geometry="choice", **options)  # type: ignore[arg-type]
        for name, value in zip(_OWN, (z, delay, sv, sz, st), strict=True):
            setattr(self, name, None if value is None else _checked(name, value))

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.drift, drawn.bound = self.drift.draw(), self.bound and self.bound.draw()
        drawn.delta = (
            first_level(drawn.bound) if drawn.bound else draw_parameter("bound", self.delta)
        )
        for name in _OWN:
            setattr(drawn, name, draw_parameter(name, getattr(self, name)))
        drawn.outliers = self.outliers and self.outliers.draw()
        return drawn

    def _wrapped(self, law: Diffusion, intervals: Intervals, solvers: Solvers) -> IntervalLaw:
        uses, columns = what_differs(self.drift)
        some = intervals.distinct(uses, self.groups, columns)[0]

        def of(value: Tensor | None, rows: Intervals = some) -> Tensor | None:
            return None if value is None else rows.values(value, self.groups)

        delta, bound = law.law.delta, self.bound and some.values(self.bound, self.groups)
        initial = delta * (2 * some.values(self.z, self.groups) - 1)
        made: IntervalLaw
        made = law = replace(law, law=replace(law.law, initial=initial, bound=bound))
        if self.sv is not None or self.sz is not None:
            made = Varying(
                law, of(self.sv), None if (sz := of(self.sz)) is None else 2 * delta * sz
            )
        if self.marks[1] == NO_RESPONSE:
            made = GoNoGo(made)
        delay = intervals.values(self.delay, self.groups)
        return Delayed(made, delay, of(self.st, intervals), law.which)

    def _rows(self) -> Iterator[Row]:
        for row in super()._rows():
            if row.parameter != "delta":
                yield row
            elif self.bound is None:
                yield row._replace(parameter="bound")

    def _own_values(self) -> Sequence[Tensor]:
        return [value for name in _OWN if (value := getattr(self, name)) is not None]

    def _check_parts(self) -> None:
        super()._check_parts()
        shapes = [value.shape for value in self._own_values()]
        check_batch(shapes + ([self.bound.batch_shape] if self.bound else []), None, self.groups)

    def law(self, past: Past, group: Tensor) -> Law:
        law, shape = super().law(past, group), torch.Size([len(self.groups or "1")])
        initial = law.delta * (2 * pick(self.z, shape, group) - 1)
        return replace(law, initial=initial, bound=self.bound and self.bound.take(shape, group))

    def fingerprint(self, events: Events) -> list[float]:
        later = self.typical_law(events).bound_at(torch.tensor(self._typical(events)).double())
        own = (float(value.detach().mean()) for value in (later, *self._own_values()))
        return [*super().fingerprint(events), *own]

    def caveats(self, events: Events) -> list[str]:
        return []

    def simulation_steps(self, events: Events) -> float:
        return 100.0 * events.intervals.size


def _of_state_and_age(function: Callable[[Tensor, Tensor], Tensor], x: Tensor, now: Now) -> Tensor:
    return function(x, now.age)


def _checked(name: str, given: Parameter) -> Tensor | Distribution:
    """A sampler's proposal passes, since raising would end its run."""
    value = as_parameter(name, given)
    if isinstance(value, Distribution):
        check_positive(name, value)
        wrong = name == "z" and value.support.check(torch.tensor(1.001)).any()  # type: ignore[union-attr]
    else:
        inside = (value > 0) & (value < 1) if name == "z" else (value >= 0) & value.isfinite()
        wrong = value.grad_fn is None and not under_vmap(value) and not inside.all()
    if wrong:
        raise InputError(f"{name} must be {'between 0 and 1' if name == 'z' else '0 or more'}.")
    return value
