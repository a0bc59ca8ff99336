"""What the distributions share: shapes, types, and the way to an engine."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from pyro_excursions.compat.pyro import active_handlers
from pyro_excursions.compat.torch import untraced
from pyro_excursions.distributions.curvature import with_curvature_of
from pyro_excursions.distributions.numerics import Numerics, Tuning
from pyro_excursions.distributions.past import (
    Marks,
    Recording,
    advising_past,
    as_events,
    past_of,
    subsample_of,
    warn_if_past_is_needed,
)
from pyro_excursions.distributions.reading import tensors_read
from pyro_excursions.distributions.tracing import traceable
from pyro_excursions.drifts.base import broadcast_shapes, check_positive
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.law import Law, NanDriftError
from pyro_excursions.drifts.parts.breakpoints import Breakpoints
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.engines.summaries import quantiles
from pyro_excursions.errors import InputError, warn
from pyro_excursions.laws.base import tick_edges
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.solvers import Solvers
from pyro_excursions.simulation.cycles import Cycles, draw_cycles

# What a sampler's impossible proposal gets, in place of an error that would end its run.
_VERY_LOW = -1e30


class IntervalLaw(TorchDistribution):
    arg_constraints = {"delta": constraints.positive, "start": constraints.real}
    marks: Marks | None = None
    # With a recording: each interval's past, the rows that a plate chose, and whether the
    # parameters are still those of all the rows.
    _past: Past | None = None
    _rows: Tensor | None = None
    _for_all_rows = True

    def __init__(
        self,
        drift: Any,
        delta: Any,
        start: Any,
        past: Recording | None,
        geometry: Geometry,
        numerics: Numerics | Tuning,
        breakpoints: Any,
        validate_args: bool | None,
    ) -> None:
        if isinstance(delta, torch.distributions.Distribution):
            raise InputError("delta is a prior: draw it with pyro.sample, and pass the value.")
        self._tuning = numerics if isinstance(numerics, Tuning) else None
        self._numerics = numerics.numerics if isinstance(numerics, Tuning) else numerics
        self.method, self.geometry = self._numerics.method, geometry
        # A trace must see the drift draw its priors, and need not mind what else it sees.
        quietly = warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning)
        with quietly if (tracing := torch.jit.is_tracing()) else nullcontext():
            self.delta, self.start = _tensor(delta), _tensor(start)
            self.drift = as_drift(drift)._bound()
        given = [v.dtype for v in (delta, start) if isinstance(v, Tensor) and v.is_floating_point()]
        self._dtype = given[0] if given else torch.get_default_dtype()
        with untraced():
            if breakpoints is not None:
                self.drift += Breakpoints(breakpoints)
            check_positive("delta", self.delta)
            if not self.start.isfinite().all():
                raise InputError("start must be finite.")
            shape = broadcast_shapes(self.drift.batch_shape, self.delta.shape, self.start.shape)
            if past is not None:
                shape = self._see(past, shape)
            # Pyro scores a traced site later, when the drift may have become another.
            later = any(isinstance(handler, TraceMessenger) for handler in active_handlers())
            self._as_made = self._trial_value() if later and not tracing else None
        event_shape = torch.Size([2] if geometry.two_sided else [])
        super().__init__(shape, event_shape, validate_args=False)
        self._validate_args = type(self)._validate_args if validate_args is None else validate_args

    def _see(self, past: Recording, shape: torch.Size) -> torch.Size:
        """Take in a recording. Returns the batch's shape, from that of the parameters."""
        if self.start.any():
            raise InputError("Give start or past, not both: past says when each interval begins.")
        self._past = past_of(as_events(past), self.marks)
        self._rows = subsample_of(size := len(self._past.start))
        count = size if self._rows is None else len(self._rows)
        # As anywhere in Pyro, parameters that are made inside a plate are those of its rows.
        self._for_all_rows = self._rows is None or (count != size and shape[-1:] == (size,))
        whole = broadcast_shapes(shape, torch.Size([size if self._for_all_rows else count]))
        return torch.Size([*whole[:-1], count])

    def _chosen_rows(self) -> Tensor | None:
        """The recording's intervals that the batch stands for; None for all, in order."""
        if self._past is None or self._rows is not None:
            return self._rows
        return subsample_of(len(self._past.start))

    @property
    def batch_shape(self) -> torch.Size:
        """A law of a whole recording takes the size of a plate that subsamples it."""
        if (rows := self._chosen_rows()) is None:
            return self._batch_shape
        with untraced():
            return torch.Size([*self._batch_shape[:-1], len(rows)])

    @torch.no_grad()
    def _trial_value(self) -> Tensor:
        """A few numbers that depend on every tensor of this law."""
        total, rows = self.delta.sum() + self.start.sum(), self._chosen_rows()
        if self._past is None:
            with advising_past(self.drift):
                return self.drift._trial_value() + 0 * total
        first = self._past.take(self._past.start.shape, torch.tensor(0))
        return self.drift._trial_value(first) + 0 * (total if rows is None else total + rows.sum())

    def _warn_if_changed(self) -> None:
        if self._as_made is None or not self.drift._black_box:
            return
        if not self._trial_value().allclose(self._as_made, equal_nan=True):
            warn(
                "The drift has changed since its distribution was made, so Pyro scores another "
                "law. Do not change what it reads in place; bind it, as in `lambda x, t, r=r:`."
            )

    @untraced()
    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        shape = torch.Size(map(int, batch_shape))
        if broadcast_shapes(self.batch_shape, shape) != shape:
            raise InputError(
                f"Cannot expand a batch of {tuple(self.batch_shape)} to {tuple(shape)}."
            )
        # Parameters keep their own shapes, so that intervals of one law still share one solve.
        expanded = copy.copy(self)
        expanded._batch_shape, expanded._rows = shape, self._chosen_rows()
        return expanded

    def _law(self) -> tuple[Law, Tensor]:
        """The distinct laws, and a tensor that broadcasts to the batch and indexes them."""
        drift, delta = self.drift, self.delta.double().nan_to_num(1.0).clamp(1e-30, 1e30)
        if (past := self._past) is None:
            warn_if_past_is_needed(drift)
            return Law.flatten(drift, delta, Past.alone(self.start.double()), self.geometry)
        rows = self._chosen_rows()
        if rows is not None and not self._for_all_rows:
            past, rows = past.take(past.start.shape, rows), None
        law, which = Law.flatten(drift, delta, past, self.geometry)
        if rows is not None and which.shape[-1:] == past.start.shape:
            used, which = which[..., rows].unique(return_inverse=True)
            return law.take(used), which
        return law, which

    def _engine(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None
    ) -> tuple[Any, bool]:
        """The engine, and whether it was checked when it was tuned."""
        if self._tuning is not None and self._tuning.suits(law, lengths, which):
            return self._tuning.engine, True
        return self._numerics.engine(law, lengths, which, signs), False

    def _split(self, value: Any) -> tuple[Tensor, Tensor | None]:
        """Lengths, and signs if there are any."""
        return _tensor(value), None

    def _flat(
        self, lengths: Tensor, signs: Tensor | None
    ) -> tuple[torch.Size, Tensor | None, tuple]:
        """The shape, a mask of the usable lengths (None if all), and those for an engine."""
        law, which = self._law()
        shape = broadcast_shapes(lengths.shape, self.batch_shape)
        flat = [
            v if v is None else v.expand(shape).reshape(-1)
            for v in (lengths.double(), which, signs)
        ]
        values: Any = flat[0]
        if len(values) and values.min() > 0 and values.max() < torch.inf:
            return shape, None, (law, *flat)
        if values.isnan().any():
            raise InputError("The lengths must not be NaN.")
        inside = (values > 0) & values.isfinite()
        return shape, inside, (law, *(v if v is None else v[inside] for v in flat))

    def _evaluate(self, *arguments: Any) -> Tensor:
        self._warn_if_changed()
        result = self._estimate(*arguments)
        if self.geometry.bounded and result.requires_grad and self.method != "grid":
            grid = copy.copy(self)
            grid._tuning, grid._numerics = None, replace(self._numerics, method="grid")
            read = tensors_read(self._trial_value, arguments[1])
            result = with_curvature_of(lambda: grid._estimate(*arguments), result, read)
        return result

    def _estimate(
        self,
        value: Any,
        lengths: Tensor,
        signs: Tensor | None,
        at_zero: float,
        compute: Callable[..., Tensor],
    ) -> Tensor:
        shape, inside, arguments = self._flat(lengths, signs)
        try:
            result = arguments[1]
            if len(result):
                result = compute(*self._engine(*arguments), *arguments)
        except NanDriftError as error:
            result = self._rejected(arguments[0], error).expand(len(arguments[1]))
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

    def _dtype_for(self, value: Any) -> torch.dtype:
        floating = isinstance(value, Tensor) and value.is_floating_point()
        return value.dtype if floating else self._dtype

    def _rejected(self, law: Law, error: NanDriftError) -> Tensor:
        """A very low density if a sampler's proposal made the drift NaN; else the error."""
        value = law.drift.forward(law.delta / 2, Now(law.delta**2, True, law.past))
        if value.grad_fn is None:
            raise error
        warn(f"{error} These parameters were given a very low density.")
        return torch.tensor(_VERY_LOW, dtype=torch.float64, requires_grad=True)

    def _diffusion(self, engine: Any, tuned: bool, law: Law) -> Diffusion:
        """With an interval for each of these laws. An engine that was not `tuned` is judged."""
        judge = None if tuned else self._numerics.warn_unless_trusted
        return Diffusion(law, torch.arange(law.size), Solvers(engine), judge)

    @traceable
    def log_prob(self, value: Any) -> Tensor:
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
        return self._evaluate(
            value,
            lengths,
            signs,
            -torch.inf,
            lambda *a: self._diffusion(*a[:3]).log_density(*a[3:]),
        )

    @traceable
    def log_survival(self, lengths: Any) -> Tensor:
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
            _tensor(lengths),
            None,
            0.0,
            lambda *a: self._diffusion(*a[:3]).log_survival(*a[3:-1]),
        )

    def cdf(self, value: Any) -> Tensor:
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
    def icdf(self, value: Any) -> Tensor:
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
        levels = _tensor(value).double()
        if not ((levels >= 0) & (levels <= 1)).all():
            raise InputError("icdf takes probabilities, from 0 to 1.")
        law, which = self._law()
        shape, numerics = broadcast_shapes(levels.shape, self.batch_shape), self._numerics
        levels, which = (one.expand(shape).reshape(-1) for one in (levels, which))
        lengths = quantiles(numerics.grid, law, levels, which, numerics.warn_unless_trusted)
        return lengths.reshape(shape).to(self._dtype_for(value))

    def _summary(self, of_laws: Callable[..., Tensor]) -> Tensor:
        """`of_laws(grid, law, judge)`, which has the laws first, in this batch's shape."""
        law, which = self._law()
        values = of_laws(self._numerics.grid, law, self._numerics.warn_unless_trusted)
        return values[which].expand(self.batch_shape + self.event_shape).to(self._dtype)

    @traceable
    def log_tick_prob(self, value: Any, tick: float) -> Tensor:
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

        def compute(
            engine: Any, tuned: bool, law: Law, flat: Tensor, which: Tensor, sides: Any
        ) -> Tensor:
            if not tuned:
                accuracy = engine.accuracy(law, flat + tick / 4, which, sides)
                self._numerics.warn_unless_trusted(accuracy)
            own, rows = Diffusion(law, which, Solvers(engine)), torch.arange(len(flat))
            return own.log_between(*tick_edges(flat, tick), rows, sides)

        ties_inside = torch.where(lengths == 0, 1e-12 * tick, lengths.double())
        return self._evaluate(value, ties_inside, signs, -torch.inf, compute)

    def _inside(self, value: Any) -> tuple[torch.Size, tuple]:
        shape, inside, arguments = self._flat(*self._split(value))
        if inside is not None:
            raise InputError("This needs one or more lengths, all positive and finite.")
        return shape, arguments

    @torch.no_grad()
    def diagnostics(self, value: Any) -> Accuracy:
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
        shape, arguments = self._inside(value)
        accuracy = self._engine(*arguments)[0].accuracy(*arguments)
        return Accuracy(*(part.reshape(shape) for part in vars(accuracy).values()))

    @torch.no_grad()
    def tune(self, value: Any) -> Tuning:
        """Freeze a proposal or a grid, so that later calls are quicker.

        A law or a length that is not near these is solved as if there were no tuning.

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
        return Tuning.of(self._numerics, *self._inside(value)[1])

    def _cycles(self, sample_shape: Any, horizon: float, step: float | None) -> tuple[Any, Cycles]:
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


def _tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    return torch.tensor(np.array(value, dtype=np.float64))
