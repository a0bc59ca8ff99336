"""The methods that the distributions share, which score through the same laws as `fit`."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.distributions.batch import BatchOfLaws, Numbers, as_tensor
from pyro_excursions.distributions.curvature import with_curvature_of
from pyro_excursions.distributions.reading import tensors_read
from pyro_excursions.distributions.tracing import traceable
from pyro_excursions.distributions.tuning import Tuning, grid_of, untuned, warn_unless_trusted
from pyro_excursions.drifts.base import broadcast_shapes
from pyro_excursions.drifts.law import Law, NanDriftError
from pyro_excursions.drifts.past import Now
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.engines.summaries import quantiles
from pyro_excursions.errors import InputError, warn
from pyro_excursions.laws.base import Cases, tick_edges
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.simulation.cycles import Cycles, draw_cycles

# What a sampler's impossible proposal gets, in place of an error that would end its run.
_VERY_LOW = -1e30

# From the laws, and flat lengths with each one's law and sign: a log-probability for each.
Score = Callable[[Diffusion, Tensor, Tensor, Tensor | None], Tensor]


class IntervalDistribution(BatchOfLaws):
    def _use(self, numerics: Numerics | Tuning) -> None:
        self._tuning = numerics if isinstance(numerics, Tuning) else None
        self._numerics = numerics.numerics if isinstance(numerics, Tuning) else numerics
        self.method = self._numerics.method

    def _diffusion(self, cases: Cases, signs: Tensor | None) -> Diffusion:
        """With an interval for each law. It judges its own error, unless a tuning has done so."""
        if self._tuning is None:
            return untuned(self._numerics, cases, signs)
        return self._tuning.diffusion(cases, signs)

    def _split(self, value: Numbers) -> tuple[Tensor, Tensor | None]:
        """Lengths, and signs if there are any."""
        return as_tensor(value), None

    def _flat(
        self, lengths: Tensor, signs: Tensor | None
    ) -> tuple[torch.Size, Tensor | None, Cases, Tensor | None]:
        """The shape, a mask of the usable lengths (None if all), and those with their signs."""
        law, which = self._law()
        shape = broadcast_shapes(lengths.shape, self.batch_shape)
        lengths, which = (one.expand(shape).reshape(-1) for one in (lengths.double(), which))
        signs = None if signs is None else signs.expand(shape).reshape(-1)
        if len(lengths) and lengths.min() > 0 and lengths.max() < torch.inf:
            return shape, None, Cases(law, lengths, which), signs
        if lengths.isnan().any():
            raise InputError("The lengths must not be NaN.")
        inside = (lengths > 0) & lengths.isfinite()
        signs = None if signs is None else signs[inside]
        return shape, inside, Cases(law, lengths[inside], which[inside]), signs

    def _evaluate(
        self, value: Numbers, lengths: Tensor, signs: Tensor | None, at_zero: float, score: Score
    ) -> Tensor:
        self._warn_if_changed()
        arguments = value, lengths, signs, at_zero, score
        result = self._estimate(*arguments)
        if self.geometry.bounded and result.requires_grad and self.method != "grid":
            grid = copy.copy(self)
            grid._tuning, grid._numerics = None, replace(self._numerics, method="grid")
            read = tensors_read(self._trial_value, lengths)
            result = with_curvature_of(lambda: grid._estimate(*arguments), result, read)
        return result

    def _estimate(
        self, value: Numbers, lengths: Tensor, signs: Tensor | None, at_zero: float, score: Score
    ) -> Tensor:
        shape, inside, cases, signs = self._flat(lengths, signs)
        try:
            result = cases.lengths
            if len(result):
                result = score(self._diffusion(cases, signs), cases.lengths, cases.which, signs)
        except NanDriftError as error:
            result = self._rejected(cases.law, error).expand(len(cases.lengths))
        if inside is not None:
            outside = torch.where(lengths.expand(shape).reshape(-1) <= 0, at_zero, -torch.inf)
            result = outside.double().masked_scatter(inside, result)
        result = result.reshape(shape)
        possible = (self.delta > 0) & self.delta.isfinite()
        if not possible.all():
            result = torch.where(possible, result, _VERY_LOW)
        dtype = self._dtype_for(value)
        if dtype != torch.float64:
            result = torch.where(result.isinf(), result, result.clamp(min=_VERY_LOW))
        return result.to(dtype)

    def _dtype_for(self, value: Numbers) -> torch.dtype:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.dtype
        return self._dtype

    def _rejected(self, law: Law, error: NanDriftError) -> Tensor:
        """A very low density if a sampler's proposal made the drift NaN; else the error."""
        value = law.drift.forward(law.delta / 2, Now(law.delta**2, True, law.past))
        if value.grad_fn is None:
            raise error
        warn(f"{error} These parameters were given a very low density.")
        return torch.tensor(_VERY_LOW, dtype=torch.float64, requires_grad=True)

    @traceable
    def log_prob(self, value: Numbers) -> Tensor:
        """The log-density, which is differentiable in `delta` and the drift's parameters.

        Args:
            value: Intervals, which broadcast with the batch.

        Returns:
            A log-density for each. One that cannot be trusted gives an `ExcursionWarning`.

        Raises:
            InputError: If a length is NaN or, while arguments are validated, not positive.

        Example:
            >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0, method="auto")
            >>> round(float(law.log_prob(1.0)), 3)
            0.467
        """
        lengths, signs = self._split(value)
        if self._validate_args and not (lengths > 0).all():
            raise InputError(
                "Interval lengths must be in the support: positive, and not NaN. Are the event "
                "times sorted and free of ties?"
            )
        return self._evaluate(value, lengths, signs, -torch.inf, Diffusion.log_density)

    @traceable
    def log_survival(self, lengths: Numbers) -> Tensor:
        """The log-probability of a longer interval, as for one that is censored.

        Args:
            lengths: They broadcast with the batch.

        Returns:
            A log-probability for each.

        Raises:
            InputError: If a length is NaN.

        Example:
            >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0, method="auto")
            >>> round(float(law.log_survival(1.0).exp()), 2)
            0.45
        """
        return self._evaluate(
            lengths,
            as_tensor(lengths),
            None,
            0.0,
            lambda law, at, rows, _: law.log_survival(at, rows),
        )

    def cdf(self, value: Numbers) -> Tensor:
        """The cumulative distribution function.

        Args:
            value: Lengths, which broadcast with the batch.

        Returns:
            The probability of an interval no longer than each.

        Raises:
            InputError: If a length is NaN.

        Example:
            >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0, method="auto")
            >>> round(float(law.cdf(1.0)), 2)
            0.55
        """
        return -torch.expm1(self.log_survival(value).clamp(max=0))

    @traceable
    def icdf(self, value: Numbers) -> Tensor:
        """The quantile function, from the grid.

        Args:
            value: Probabilities, which broadcast with the batch.

        Returns:
            The length at which `cdf` reaches each; inf if it never does.

        Raises:
            InputError: If one is not between 0 and 1.

        Example:
            >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0, method="auto")
            >>> round(float(law.icdf(0.55)), 2)
            1.0
        """
        levels = as_tensor(value).double()
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("icdf takes probabilities, from 0 to 1.")
        law, which = self._law()
        shape = broadcast_shapes(levels.shape, self.batch_shape)
        levels, which = (one.expand(shape).reshape(-1) for one in (levels, which))
        lengths = quantiles(grid_of(self._numerics), law, levels, which, self._judge)
        return lengths.reshape(shape).to(self._dtype_for(value))

    def _judge(self, accuracy: Accuracy) -> None:
        warn_unless_trusted(self._numerics, accuracy)

    def _summary(self, of_laws: Callable[..., Tensor]) -> Tensor:
        """`of_laws(grid, law, judge)`, which has the laws first, in this batch's shape."""
        law, which = self._law()
        values = of_laws(grid_of(self._numerics), law, self._judge)
        return values[which].expand(self.batch_shape + self.event_shape).to(self._dtype)

    @traceable
    def log_tick_prob(self, value: Numbers, tick: float) -> Tensor:
        """The likelihood of intervals that were rounded to a clock.

        Args:
            value: The rounded intervals. A tie has length 0.
            tick: The clock's step.

        Returns:
            The log-probability of a length that rounds to each.

        Raises:
            InputError: If `tick` is not positive.

        Example:
            >>> law = px.ExcursionLength(px.drifts.Forward(4.0), delta=2.0, method="auto")
            >>> round(float(law.log_tick_prob(1.0, tick=0.01).exp()), 3)
            0.016
        """
        if not 0 < tick < np.inf:
            raise InputError(f"tick must be a positive number, not {tick}.")
        lengths, signs = self._split(value)

        def score(law: Diffusion, flat: Tensor, rows: Tensor, sides: Tensor | None) -> Tensor:
            if law.judge is not None:
                law.judge(law.solvers.engine.accuracy(law.law, flat + tick / 4, rows, sides))
            return replace(law, judge=None).log_between(*tick_edges(flat, tick), rows, sides)

        ties_inside = torch.where(lengths == 0, 1e-12 * tick, lengths.double())
        return self._evaluate(value, ties_inside, signs, -torch.inf, score)

    def _inside(self, value: Numbers) -> tuple[torch.Size, Cases, Tensor | None]:
        shape, inside, cases, signs = self._flat(*self._split(value))
        if inside is not None:
            raise InputError("This needs one or more lengths, all positive and finite.")
        return shape, cases, signs

    @torch.no_grad()
    def diagnostics(self, value: Numbers) -> Accuracy:
        """Say how far `log_prob` can be trusted.

        Args:
            value: Intervals, as for `log_prob`.

        Returns:
            Each one's `ess`, `monte_carlo_error` and `step_error`, and whether it is `trusted`.

        Raises:
            InputError: If a length is not positive and finite.

        Example:
            >>> bool(px.ExcursionLength(lambda x, t: -x, 0.5).diagnostics(1.0).trusted)
            True
        """
        shape, cases, signs = self._inside(value)
        accuracy = self._diffusion(cases, signs).solvers.engine.accuracy(*cases, signs)
        return Accuracy(*(part.reshape(shape) for part in vars(accuracy).values()))

    @torch.no_grad()
    def tune(self, value: Numbers) -> Tuning:
        """Freeze a proposal or a grid, so that later calls are quicker.

        A law or a length that is not near these is solved as if there were no tuning. Where
        `past` gives many laws, `tolerance` is as in `fit`: a typical error, by default 0.04.

        Args:
            value: The intervals that will be scored.

        Returns:
            What to pass as `tuning=` to laws near this one.

        Raises:
            InputError: If a length is not positive and finite.

        Example:
            >>> tuning = px.ExcursionLength(lambda x, t: -x, 0.5, method="grid").tune([0.5, 2.0])
            >>> px.ExcursionLength(lambda x, t: -1.1 * x, 0.5, tuning=tuning).method
            'grid'
        """
        return Tuning.of(self._numerics, *self._inside(value)[1:], self._past is not None)

    def _cycles(
        self, sample_shape: Sequence[int], horizon: float, step: float | None
    ) -> tuple[torch.Size, Cycles]:
        shape = torch.Size(sample_shape) + self.batch_shape
        law, which = self._law()
        # Like any Pyro distribution, this one follows torch's seed.
        rng = np.random.default_rng(torch.randint(2**62, (2,)).tolist())
        flat = which.expand(shape).reshape(-1).numpy()
        cycles = draw_cycles(law, flat, rng, horizons=horizon, step=step)
        if np.isinf(cycles.lengths).any():
            warn(
                f"{np.isinf(cycles.lengths).sum()} of {len(flat)} paths were cut off before their "
                "event, and have length inf. Raise `horizon`, or check that the drift does not "
                "trap or carry off the path."
            )
        return shape, cycles
