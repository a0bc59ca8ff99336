"""The law of an interval, without and with a sign."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_excursions.distributions.base import IntervalDistribution
from pyro_excursions.distributions.batch import DriftLike, Numbers
from pyro_excursions.distributions.past import Marks, Recording
from pyro_excursions.distributions.tracing import traceable
from pyro_excursions.distributions.tuning import TOLERANCE, Tuning, numerics_of
from pyro_excursions.drifts.geometry import SIGNED, geometry_named
from pyro_excursions.engines.summaries import length_moments, mean_sign
from pyro_excursions.errors import InputError


class ExcursionLength(IntervalDistribution):
    """The distribution of one interval between events, for use in any Pyro model.

    It is the time that a path `dZ = drift dt + dW` takes to go from 0 up to `delta` and back to 0.

    Args:
        drift: A torch function `drift(x, t)` of the state and absolute time, or a `Drift`. Its
            parameters may have batch dimensions, which line up with the last ones of `x`.
        delta: The height that the path must reach before its return counts.
        start: The time at which the interval begins. The drift then knows of no earlier event.
        past: In place of `start`, a recording, or one trial's event times. There is then a law for
            each of its `intervals`, which knows the events, marks, values, inputs and covariates
            before it. In a plate over them that subsamples, the laws are those of the chosen rows.
        method: "importance" for importance sampling, "grid" for the Fokker-Planck solver, or
            "auto". A drift with a jump or a narrow feature always goes to the grid.
        num_paths, num_steps, seed: For importance sampling. One seed gives one smooth function.
        estimator: "weighted", or for comparison "jensen" (a bound) or "vervaat" (not a density).
        tolerance: For the grid, the error to aim for in the log-density. See also `tune`.
        tuning: The result of `tune`, which then replaces all the settings above.
        geometry: "cycle"; "reflected" for a path held above 0; "passage" for the first passage to
            `delta` alone.
        breakpoints: Times at which the drift jumps. Only those of a pulse narrower than a
            thousandth of the longest length need be given; the rest are found.
        validate_args: As for any torch distribution.

    Raises:
        InputError: If `delta` is not positive, an option is unknown, or the drift is random.

    Example:
        >>> law = px.ExcursionLength(lambda x, t: -x, delta=0.5, method="grid")
        >>> law.log_prob(torch.tensor([0.5, 2.0])).shape
        torch.Size([2])
        >>> round(float(law.cdf(law.icdf(0.5))), 2)
        0.5

        A kernel over all earlier events needs to be told of them.

        >>> drift = px.drifts.OrnsteinUhlenbeck(2.0) + px.drifts.History(1.0, 2.0, last=None)
        >>> law = px.ExcursionLength(drift, 0.5, past=[0.0, 1.0, 1.5, 3.0], method="grid")
        >>> law.log_prob(torch.tensor([1.0, 0.5, 1.5])).round(decimals=2)
        tensor([-0.7300, -0.5800, -1.1300])
    """

    support = constraints.positive

    def __init__(
        self,
        drift: DriftLike,
        delta: Numbers,
        start: Numbers = 0.0,
        *,
        past: Recording | None = None,
        method: str = "importance",
        num_paths: int | None = None,
        num_steps: int | None = None,
        seed: int = 0,
        estimator: str = "weighted",
        tolerance: float = TOLERANCE,
        tuning: Tuning | None = None,
        geometry: str = "cycle",
        breakpoints: Numbers | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if (geometry := geometry_named(geometry)).two_sided:
            raise InputError("geometry must be one without signs; for those, use SignedExcursion.")
        self._use(numerics_of(method, num_paths, num_steps, seed, estimator, tolerance, tuning))
        super().__init__(drift, delta, start, past, geometry, breakpoints, validate_args)

    @property
    @traceable
    def mean(self) -> Tensor:
        """From the grid, whatever the `method`; inf where it does not exist."""
        return self._summary(lambda *given: length_moments(*given)[0])

    @property
    @traceable
    def variance(self) -> Tensor:
        """As `mean`."""
        return self._summary(lambda *given: length_moments(*given)[1])

    @traceable
    def sample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        horizon: float = math.inf,
        step: float | None = None,
    ) -> Tensor:
        """Simulate intervals. Like any Pyro distribution, this follows torch's seed.

        Args:
            sample_shape: How many for each law of the batch.
            horizon: The longest interval to wait for.
            step: The simulator's time step. By default it suits the drift.

        Returns:
            The lengths; inf, with a warning, where no event came by `horizon`.

        Example:
            >>> px.ExcursionLength(lambda x, t: -x, delta=0.5).sample((3,)).shape
            torch.Size([3])
        """
        shape, cycles = self._cycles(sample_shape, horizon, step)
        return torch.from_numpy(cycles.lengths).reshape(shape).to(self._dtype)


class _LengthAndSign(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value[..., 0] > 0) & (value[..., 1].abs() == 1)


class SignedExcursion(IntervalDistribution):
    """The time from 0 out to `+delta` or `-delta` and back, with the side as a mark.

    `value[..., 0]` is the length and `value[..., 1]` is +1 or -1. `log_survival`, `cdf` and
    `icdf` are of lengths alone. The arguments are those of `ExcursionLength`, and `marks`, which
    names the marks of `past` that stand for +1 and for -1.

    Raises:
        InputError: If `delta` is not positive, an option is unknown, or the drift is random.

    Example:
        Under a drift that is the same on both sides, so is the density.

        >>> law = px.SignedExcursion(lambda x, t: -x, delta=0.5, method="grid")
        >>> up, down = law.log_prob(torch.tensor([[1.0, 1.0], [1.0, -1.0]]))
        >>> bool(torch.isclose(up, down))
        True
    """

    support = _LengthAndSign()

    def __init__(
        self,
        drift: DriftLike,
        delta: Numbers,
        start: Numbers = 0.0,
        *,
        past: Recording | None = None,
        method: str = "importance",
        num_paths: int | None = None,
        num_steps: int | None = None,
        seed: int = 0,
        estimator: str = "weighted",
        tolerance: float = TOLERANCE,
        tuning: Tuning | None = None,
        marks: Marks = ("+", "-"),
        breakpoints: Numbers | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self._use(numerics_of(method, num_paths, num_steps, seed, estimator, tolerance, tuning))
        self.marks = str(marks[0]), str(marks[1])
        super().__init__(drift, delta, start, past, SIGNED, breakpoints, validate_args)

    @property
    @traceable
    def mean(self) -> Tensor:
        """The length's, inf where it does not exist, and the sign's; from the grid."""
        return self._summary(
            lambda *given: torch.stack([length_moments(*given)[0], mean_sign(*given)], -1)
        )

    @property
    @traceable
    def variance(self) -> Tensor:
        """As `mean`."""
        return self._summary(
            lambda *given: torch.stack([length_moments(*given)[1], 1 - mean_sign(*given) ** 2], -1)
        )

    def _split(self, value: Numbers) -> tuple[Tensor, Tensor | None]:
        pairs, _ = super()._split(value)
        if pairs.shape[-1:] != (2,) or not (pairs[..., 1].abs() == 1).all():
            raise InputError("Each value must be a pair: a length, and a sign of +1 or -1.")
        return pairs[..., 0], pairs[..., 1].double()

    @traceable
    def sample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        horizon: float = math.inf,
        step: float | None = None,
    ) -> Tensor:
        """Simulate intervals with their signs.

        Args:
            sample_shape, horizon, step: As for `ExcursionLength.sample`.

        Returns:
            The pairs. A length is inf, with a warning, where no event came by `horizon`.

        Example:
            >>> px.SignedExcursion(lambda x, t: -x, delta=0.5).sample((3,)).shape
            torch.Size([3, 2])
        """
        shape, cycles = self._cycles(sample_shape, horizon, step)
        pairs = torch.stack([torch.from_numpy(cycles.lengths), torch.from_numpy(cycles.signs)], -1)
        return pairs.reshape(*shape, 2).to(self._dtype)
