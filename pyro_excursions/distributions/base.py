"""What the distributions share: shapes, types, and the way to an engine."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_excursions.drifts.base import broadcast_shapes, check_positive
from pyro_excursions.drifts.callables import as_drift
from pyro_excursions.drifts.law import Geometry, Law, NanDriftError
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.engines.choice import METHODS, choose
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.engines.ticks import log_tick_probability
from pyro_excursions.errors import InputError, check_choice, warn
from pyro_excursions.simulation.cycles import Cycles, draw_cycles

# What a sampler's impossible proposal gets, in place of an error that would end its run.
_VERY_LOW = -1e30


class IntervalLaw(TorchDistribution):
    arg_constraints = {"delta": constraints.positive, "start": constraints.real}

    def __init__(
        self,
        drift: Any,
        delta: Any,
        *,
        start: Any = 0.0,
        method: str = "importance",
        num_paths: int | None = None,
        num_steps: int | None = None,
        seed: int = 0,
        estimator: str = "weighted",
        tolerance: float = 0.005,
        tuning: Any = None,
        geometry: Geometry = "cycle",
        validate_args: bool | None = None,
    ) -> None:
        check_choice("method", method, METHODS)
        if estimator != "weighted" and method != "importance":
            raise InputError(f"estimator={estimator!r} needs method='importance'.")
        sizes = {"num_paths": num_paths, "num_steps": num_steps, "tolerance": tolerance}
        for name, size in sizes.items():
            if size is not None and not size > 0:
                raise InputError(f"{name} must be positive, not {size}.")
        if isinstance(delta, torch.distributions.Distribution):
            raise InputError("delta is a prior: draw it with pyro.sample, and pass the value.")
        self.drift, self.method, self.geometry = as_drift(drift), method, geometry
        self.delta, self.start = _tensor(delta), _tensor(start)
        check_positive("delta", self.delta)
        if not self.start.isfinite().all():
            raise InputError("start must be finite.")
        given = [v.dtype for v in (delta, start) if isinstance(v, Tensor) and v.is_floating_point()]
        self._dtype = given[0] if given else torch.get_default_dtype()
        self._importance = ImportanceEngine(num_paths, num_steps, seed, estimator)  # type: ignore[arg-type]
        self._grid, self._tuning = GridEngine(tolerance), tuning
        shape = broadcast_shapes(self.drift.batch_shape, self.delta.shape, self.start.shape)
        event_shape = torch.Size([2] if geometry == "signed" else [])
        super().__init__(shape, event_shape, validate_args=False)
        self._validate_args = type(self)._validate_args if validate_args is None else validate_args

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        shape = torch.Size(batch_shape)
        if broadcast_shapes(self.batch_shape, shape) != shape:
            raise InputError(
                f"Cannot expand a batch of {tuple(self.batch_shape)} to {tuple(shape)}."
            )
        # Parameters keep their own shapes, so that intervals of one law still share one solve.
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def _law(self) -> tuple[Law, Tensor]:
        delta = self.delta.double().nan_to_num(1.0).clamp(1e-30, 1e30)
        return Law.flatten(self.drift, delta, Past.alone(self.start.double()), self.geometry)

    def _engine(self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None) -> Any:
        if self._tuning is not None:
            return self._tuning
        if self.method == "auto":
            engines: dict = {"importance": self._importance, "grid": self._grid}
            return choose("auto", law, lengths, which, signs, **engines).engine
        return self._importance if self.method == "importance" else self._grid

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

    def _evaluate(
        self,
        value: Any,
        lengths: Tensor,
        signs: Tensor | None,
        at_zero: float,
        compute: Callable[..., Tensor],
    ) -> Tensor:
        shape, inside, arguments = self._flat(lengths, signs)
        try:
            result = (
                compute(self._engine(*arguments), *arguments) if len(arguments[1]) else arguments[1]
            )
        except NanDriftError as error:
            result = self._rejected(arguments[0], error).expand(len(arguments[1]))
        if inside is not None:
            outside = torch.where(lengths.expand(shape).reshape(-1) <= 0, at_zero, -torch.inf)
            result = outside.double().masked_scatter(inside, result)
        result = result.reshape(shape)
        possible = (self.delta > 0) & self.delta.isfinite()
        if not possible.all():
            result = torch.where(possible, result, _VERY_LOW)
        dtype = (
            value.dtype if isinstance(value, Tensor) and value.is_floating_point() else self._dtype
        )
        if dtype != torch.float64:
            result = torch.where(result.isinf(), result, result.clamp(min=_VERY_LOW))
        return result.to(dtype)

    def _rejected(self, law: Law, error: NanDriftError) -> Tensor:
        """A very low density if a sampler's proposal made the drift NaN; else the error."""
        value = law.drift.forward(law.delta / 2, Now(law.delta**2, True, law.past))
        if value.grad_fn is None:
            raise error
        warn(f"{error} These parameters were given a very low density.")
        return torch.tensor(_VERY_LOW, dtype=torch.float64, requires_grad=True)

    def _checked(self, engine: Any, name: str, *arguments: Any) -> Tensor:
        # A tuned engine was checked when it was tuned, and is passed in for speed.
        if self._tuning is not None or not hasattr(engine, f"{name}_and_accuracy"):
            return getattr(engine, name)(*arguments)
        result, accuracy = getattr(engine, f"{name}_and_accuracy")(*arguments)
        self._warn_unless_trusted(engine, accuracy)
        return result

    def _warn_unless_trusted(self, engine: Any, accuracy: Accuracy) -> None:
        doubtful = ~accuracy.trusted
        if not doubtful.any() or self._importance.estimator != "weighted":
            return
        if isinstance(engine, GridEngine):
            cause = "the grid is too coarse for the drift. Lower `tolerance`"
        elif (accuracy.step_error > accuracy.monte_carlo_error)[doubtful].all():
            cause = "the paths' steps are too long. Raise `num_steps` or use method='grid'"
        else:
            cause = "too few paths carry the weight. Raise `num_paths` or use method='grid'"
        warn(f"Some log-probabilities cannot be trusted: {cause}; `diagnostics` shows which.")

    def log_prob(self, value: Any) -> Tensor:
        lengths, signs = self._split(value)
        if self._validate_args and not (lengths > 0).all():
            raise InputError(
                "Interval lengths must be in the support: positive, and not NaN. Are the event "
                "times sorted and free of ties?"
            )
        return self._evaluate(
            value, lengths, signs, -torch.inf, lambda e, *a: self._checked(e, "log_density", *a)
        )

    def log_survival(self, lengths: Any) -> Tensor:
        """The log-probability of an interval longer than `lengths`."""
        return self._evaluate(
            lengths,
            _tensor(lengths),
            None,
            0.0,
            lambda e, *a: self._checked(e, "log_survival", *a[:3]),
        )

    def cdf(self, value: Any) -> Tensor:
        """The probability of an interval no longer than `value`."""
        return -torch.expm1(self.log_survival(value).clamp(max=0))

    def log_tick_prob(self, value: Any, tick: float) -> Tensor:
        """The log-probability of a length that rounds to `value` on a clock of step `tick`."""
        if not 0 < tick < np.inf:
            raise InputError(f"tick must be a positive number, not {tick}.")
        lengths, signs = self._split(value)

        def compute(engine: Any, law: Law, flat: Tensor, which: Tensor, sides: Any) -> Tensor:
            if self._tuning is None:
                self._warn_unless_trusted(
                    engine, engine.accuracy(law, flat + tick / 4, which, sides)
                )
            return log_tick_probability(engine, law, flat, which, tick, sides)

        ties_inside = torch.where(lengths == 0, 1e-12 * tick, lengths.double())
        return self._evaluate(value, ties_inside, signs, -torch.inf, compute)

    def _inside(self, value: Any) -> tuple[torch.Size, tuple]:
        shape, inside, arguments = self._flat(*self._split(value))
        if inside is not None:
            raise InputError("This needs one or more lengths, all positive and finite.")
        return shape, arguments

    @torch.no_grad()
    def diagnostics(self, value: Any) -> Accuracy:
        """Each interval's `ess`, `monte_carlo_error`, `step_error`, and if it is `trusted`."""
        shape, arguments = self._inside(value)
        accuracy = self._engine(*arguments).accuracy(*arguments)
        return Accuracy(*(part.reshape(shape) for part in vars(accuracy).values()))

    @torch.no_grad()
    def tune(self, value: Any) -> Any:
        """A proposal or grid frozen for these intervals, to pass as `tuning=` to laws near this."""
        _, arguments = self._inside(value)
        engine = choose(
            self.method, *arguments, importance=self._importance, grid=self._grid
        ).engine
        self._warn_unless_trusted(engine, engine.accuracy(*arguments))
        return engine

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
