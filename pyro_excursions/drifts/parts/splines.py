"""Free smooth curves, of an input or of time, on cubic B-splines."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.drifts.base import Drift, Parameter, broadcast_shapes
from pyro_excursions.drifts.kernels.sampled import window_means
from pyro_excursions.drifts.parts.inputs import Driven, Signals, Source
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError

Bounds = tuple[tuple[float, float], ...]

_LEAST_WEIGHTS, _MOST_SAMPLES = 4, 1_000_000
# Samples are added until the input seldom moves by more than this share of a knot's spacing.
_LONGEST_MOVE = 0.25
# With more weights, a table of every spline at every time takes too much memory.
_MOST_FOR_DENSE = 32


def _bounds(given: Any, count: int) -> Bounds:
    try:
        pairs = np.asarray(given, dtype=float).reshape(count, 2)
    except (TypeError, ValueError):
        pairs = np.zeros((1, 2))
    if not (np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()):
        raise InputError(f"bounds must be {count} pair(s) of a low and a high end, not {given}.")
    return tuple(map(tuple, pairs.tolist()))


def splines(values: Sequence[Tensor], bounds: Bounds, shape: Sequence[int]) -> tuple[Tensor, ...]:
    """The flat places [..., 4 ** axes] of the splines in use at `values`, and their heights.

    Their knots are even, and beyond `bounds` they are level.
    """
    if min(shape) < _LEAST_WEIGHTS or len(shape) != len(bounds):
        raise InputError(
            f"The weights need {len(bounds)} dimension(s), each of at least {_LEAST_WEIGHTS}."
        )
    places, heights = torch.zeros(1, dtype=torch.long), torch.ones(1, dtype=torch.float64)
    for value, (low, high), count in zip(values, bounds, shape, strict=True):
        position = ((value - low) / (high - low)).clamp(0, 1) * (count - 3)
        first = position.long().clamp(max=count - 4)
        u = position - first
        v = 1 - u
        own = torch.stack([v**3, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u**3], -1) / 6
        near = first[..., None] + torch.arange(4)
        places = (places[..., None] * count + near[..., None, :]).flatten(-2)
        heights = (heights[..., None] * own[..., None, :]).flatten(-2)
    return places, heights


def _combined(weights: Tensor, places: Tensor, heights: Tensor) -> Tensor:
    """`weights` [..., splines] may have a batch, which lines up with that of the places."""
    if weights.dim() == 1:
        return (weights[places] * heights).sum(-1)
    shape = broadcast_shapes(weights.shape[:-1], places.shape[:-1])
    return (weights.expand(*shape, -1).gather(-1, places.expand(*shape, -1)) * heights).sum(-1)


class _Sampled(NamedTuple):
    """The splines at even times from `start`, as tables and as one sparse matrix."""

    start: float
    step: float
    places: Tensor
    heights: Tensor
    matrix: csr_array


@lru_cache(maxsize=256)
def _sampled(signals: Signals, bounds: Bounds, shape: tuple[int, ...]) -> _Sampled:
    samples = [(one.times, one.values) for one in signals if one.values is not None]
    if len(samples) < len(signals):
        raise InputError("TuningCurve needs sampled signals, with times and values.")
    if any(one.channels for one in signals):
        raise InputError("TuningCurve needs each channel of a signal as an input of its own.")
    start, end = min(t[0] for t, _ in samples), max(t[-1] for t, _ in samples)
    step = np.inf
    for (times, values), (low, high), count in zip(samples, bounds, shape, strict=True):
        move = np.quantile(abs(np.diff(values)), 0.9) / (high - low) * (count - 3)
        step = min(step, np.median(np.diff(times)) / max(math.ceil(move / _LONGEST_MOVE), 1))
    size = min(round((end - start) / step), _MOST_SAMPLES) + 1
    even = np.linspace(start, end, size)
    inputs = [torch.from_numpy(np.interp(even, *pair)) for pair in samples]
    places, heights = splines(inputs, bounds, shape)
    rows = np.arange(size + 1) * places.shape[1]
    matrix = csr_array(
        (heights.flatten().numpy(), places.flatten().numpy(), rows), (size, math.prod(shape))
    )
    return _Sampled(start, (end - start) / (size - 1), places, heights, matrix)


class TuningCurve(Driven):
    """A free smooth function of the present value of an input, or of several: a place field, say.

    It is a cubic spline with even knots, and is level beyond its `bounds`.

    Args:
        weights: The spline's coefficients, which are about its heights from the low bound to the
            high: numbers, a tensor or a Pyro prior. They have a dimension for each input, of at
            least 4.
        inputs: The name of a sampled signal among each trial's `inputs`, or a `Signal`, or a list
            of these.
        bounds: The low and the high end of the input, or a pair for each input.
        name: A prefix for the weights' name in a fit.

    Raises:
        InputError: If the bounds are not pairs in rising order.

    Example:
        >>> field = px.drifts.TuningCurve([0.0, 0.0, 3.0, 0.0, 0.0], "position", (0.0, 100.0))
        >>> field.curve(torch.tensor([0.0, 50.0, 100.0]))
        tensor([0.5000, 2.0000, 0.5000], dtype=torch.float64)
    """

    _units = {"weights": "{}"}

    def __init__(
        self,
        weights: Parameter,
        inputs: Source | Sequence[Source],
        bounds: Any,
        *,
        name: str | None = "tuning",
    ) -> None:
        super().__init__(name=name, weights=weights)
        self._read_from(*([inputs] if isinstance(inputs, Source) else inputs))
        self.bounds = _bounds(bounds, len(self.sources))

    def event_dim(self, key: str) -> int:
        return len(self.sources)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self["weights"].shape[-len(self.sources) :])

    def curve(self, *values: Tensor) -> Tensor:
        """The curve at these values of its inputs."""
        found = splines([value.double() for value in values], self.bounds, self._shape)
        return _combined(self["weights"].flatten(-len(self.sources)), *found)

    def _time_scale(self, past: Past) -> float:
        steps = (
            _sampled(one, self.bounds, self._shape).step for one in self._trials_by_signals(past)
        )
        return min(steps) / _LONGEST_MOVE

    def _evaluate(self, signals: Signals, now: Now) -> Tensor:
        start, step, places, heights, matrix = _sampled(signals, self.bounds, self._shape)
        weights = self["weights"].flatten(-len(self.sources))
        place = (now.age + (now.past.start - start)) / step
        if weights.dim() > 1:
            place = place.clamp(0, len(places) - 1)
            row = place.long().clamp(max=len(places) - 2)
            ends = [_combined(weights, places[at], heights[at]) for at in (row, row + 1)]
            return ends[0] + (ends[1] - ends[0]) * (place - row)

        def run(_: bool, values: np.ndarray) -> tuple[Arrays, Pullback]:
            return [matrix @ values], lambda pulls: [pulls @ matrix]

        [samples] = Solver(run, lambda values: [values.new_tensor(1e-3)])(weights)
        width = place.new_zeros(()) if now.step is None else now.step / step
        return window_means(samples, place, width)


class Trend(Drift):
    """A slow free curve of time: a cubic spline with even knots.

    Beyond its `bounds` it stays level, so a forecast goes on from where the trend ended.

    Args:
        weights: The spline's coefficients, at least 4, which are about its heights from the start
            to the end: numbers, a tensor or a Pyro prior.
        bounds: The start and the end, on each trial's clock.
        name: A prefix for the weights' name in a fit.

    Raises:
        InputError: If the end is not after the start.

    Example:
        >>> px.drifts.Trend([-1.0, 0.0, 1.0, 2.0], (0.0, 10.0)).curve(torch.tensor([5.0, 99.0]))
        tensor([0.5000, 1.0000], dtype=torch.float64)
    """

    uses = frozenset({"time"})
    event_dims = {"weights": 1}
    _units = {"weights": "{}"}

    def __init__(
        self, weights: Parameter, bounds: tuple[float, float], *, name: str | None = "trend"
    ) -> None:
        super().__init__(name=name, weights=weights)
        self.bounds = _bounds(bounds, 1)

    def curve(self, t: Tensor) -> Tensor:
        """The trend at these times."""
        weights = self["weights"]
        return _combined(weights, *splines([t.double()], self.bounds, weights.shape[-1:]))

    def _time_scale(self, past: Past) -> float:
        [(start, end)] = self.bounds
        return (end - start) / self["weights"].shape[-1]

    def forward(self, x: Tensor, now: Now) -> Tensor:
        weights = self["weights"]
        if weights.dim() > 1:
            return self.curve(now.t)
        if len(weights) > _MOST_FOR_DENSE:
            sparse = partial(splines, [now.t], self.bounds, weights.shape)
            return _combined(weights, *now.remembered(("trend", self.bounds, len(weights)), sparse))

        def basis() -> Tensor:
            places, heights = splines([now.t], self.bounds, weights.shape)
            return heights.new_zeros(*heights.shape[:-1], len(weights)).scatter(-1, places, heights)

        return now.remembered(("trend", self.bounds, len(weights)), basis) @ weights
