"""The law of a choice and its response time."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_excursions.distributions.base import IntervalDistribution, Score
from pyro_excursions.distributions.batch import DriftLike, Numbers, as_tensor
from pyro_excursions.distributions.length import SignedExcursion
from pyro_excursions.distributions.past import warn_if_past_is_needed
from pyro_excursions.distributions.tracing import traceable
from pyro_excursions.distributions.tuning import TOLERANCE, Tuning, numerics_of
from pyro_excursions.drifts.base import Drift, broadcast_shapes, leaves
from pyro_excursions.drifts.geometry import CHOICE
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.bounds import Bound, first_level, moving_bound
from pyro_excursions.drifts.past import Past
from pyro_excursions.engines.summaries import mean_sign
from pyro_excursions.errors import InputError, check_choice
from pyro_excursions.laws.base import Cases


class ChoiceTime(SignedExcursion):
    """Which of two bounds a path `dZ = drift dt + dW` reaches first, and when.

    `value[..., 0]` is the response time, and `value[..., 1]` is +1 for the upper bound or -1 for
    the lower. `log_survival`, `cdf` and `icdf` are of the time alone, whatever the choice.

    Args:
        drift: A number, a torch function `drift(x, t)` or a `Drift`. Its time leaves out the delay.
        bound: The bounds are plus and minus this: a number, a continuous function `bound(t)`, or a
            part such as `drifts.LinearBound`. They may close.
        initial_state: Where the path begins, between them.
        delay: The part of each response time in which no evidence is gathered.
        method: "auto" takes the series where the drift is steady and the bound is a number or a
            `LinearBound`, and the Fokker-Planck solver elsewhere. "grid" always takes the solver.
        tolerance, tuning, breakpoints, validate_args: As for `ExcursionLength`.

    Raises:
        InputError: If the path does not begin between the bounds, or the delay is negative.

    Example:
        >>> law = px.ChoiceTime(0.8, bound=1.0, initial_state=0.2, delay=0.3)
        >>> law.log_prob(torch.tensor([[0.826, 1.0], [0.826, -1.0]])).round(decimals=2)
        tensor([-0.3200, -2.2800])
        >>> leaky = px.ChoiceTime(lambda x, t: 1 - x, bound=lambda t: 2 * torch.exp(-t))
        >>> leaky.sample((3,)).shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        drift: DriftLike,
        bound: Bound,
        initial_state: Numbers = 0.0,
        *,
        delay: Numbers = 0.0,
        method: str = "auto",
        tolerance: float = TOLERANCE,
        tuning: Tuning | None = None,
        breakpoints: Numbers | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_choice("method", method, ("auto", "grid"))
        named = {"bound": bound, "initial_state": initial_state, "delay": delay}
        for name, value in named.items():
            if isinstance(value, torch.distributions.Distribution):
                raise InputError(
                    f"{name} is a prior: draw it with pyro.sample, and pass the value."
                )
        self._use(numerics_of(method, None, None, 0, "weighted", tolerance, tuning))
        self.initial_state, self.delay = as_tensor(initial_state), as_tensor(delay)
        moving = moving_bound(bound)
        self.bound: Drift | None = moving and moving._bound()
        delta: Any = bound if self.bound is None else first_level(self.bound)
        IntervalDistribution.__init__(
            self,
            drift,
            delta,
            0.0,
            None,
            CHOICE,
            breakpoints,
            validate_args,  # type: ignore[arg-type]
        )
        given = [
            v for v in (*named.values(), drift) if torch.is_tensor(v) and v.is_floating_point()
        ]
        self._dtype = given[0].dtype if given else torch.get_default_dtype()
        shapes = [self._batch_shape, self.initial_state.shape, self.delay.shape]
        self._batch_shape = broadcast_shapes(*shapes, *[p.batch_shape for p in self._moving])
        # A sampler's proposal passes, since raising would end its run.
        for fault, room in self._margins().items():
            if not (room.requires_grad or torch.jit.is_tracing() or (room >= 0).all()):
                raise InputError(fault)

    def _margins(self) -> dict[str, Tensor]:
        inside = (1 - 1e-12) * self.delta.double() - self.initial_state.abs()
        return {
            "initial_state must lie between the bounds.": inside,
            "delay must not be negative.": self.delay,
        }

    @property
    def _moving(self) -> list[Drift]:
        return [] if self.bound is None else [self.bound]

    @torch.no_grad()
    def _trial_value(self) -> Tensor:
        own = [self.initial_state, self.delay, *(part._trial_value() for part in self._moving)]
        return super()._trial_value() + 0 * sum(one.sum() for one in own)

    def _sources(self) -> list[object]:
        parts = [leaf.parameters for part in self._moving for leaf in leaves(part)]
        return [*super()._sources(), self.initial_state, self.delay, *parts]

    def _law(self) -> tuple[Law, Tensor]:
        warn_if_past_is_needed(self.drift)
        delta, past = self.delta.double().nan_to_num(1.0).clamp(1e-30, 1e30), Past.alone(self.start)
        return Law.flatten(self.drift, delta, past, CHOICE, self.initial_state, self.bound)

    def _evaluate(
        self, value: Numbers, lengths: Tensor, signs: Tensor | None, at_zero: float, score: Score
    ) -> Tensor:
        self._warn_if_changed()
        result = self._estimate(value, lengths.double() - self.delay, signs, at_zero, score)
        for room in self._margins().values():
            result = result.masked_fill(room < 0, -torch.inf)
        return result

    def _inside(self, value: Numbers) -> tuple[torch.Size, Cases, Tensor | None]:
        return super()._inside(as_tensor(value) - self._shift)

    @property
    def _shift(self) -> Tensor:
        """The delay, as a change of a value."""
        return torch.stack([self.delay, torch.zeros_like(self.delay)], -1)

    @property
    @traceable
    def mean(self) -> Tensor:
        """The response time's and the sign's; from the grid."""
        return (super().mean + self._shift).to(self._dtype)

    @traceable
    def choice_probability(self) -> Tensor:
        """The chance of the upper bound, however long that takes; from the grid.

        Returns:
            A probability for each law of the batch.

        Example:
            >>> round(float(px.ChoiceTime(0.5, 1.0).choice_probability()), 3)
            0.731
        """
        return (1 + self._summary(lambda *given: mean_sign(*given)[:, None])[..., 0]) / 2

    @traceable
    def icdf(self, value: Numbers) -> Tensor:
        """The response time at which `cdf` reaches each of these probabilities; from the grid."""
        return (super().icdf(value) + self.delay).to(self._dtype_for(value))

    @traceable
    def sample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        horizon: float = math.inf,
        step: float | None = None,
    ) -> Tensor:
        """As `SignedExcursion.sample`. The `horizon` leaves out the delay."""
        drawn = super().sample(sample_shape, horizon=horizon, step=step)
        return (drawn + self._shift.detach()).to(self._dtype)
