"""Neural drifts, with Gaussian priors on their weights.

Each net sees the state only through a bounded function of it, so its output is bounded. Added to
an `OrnsteinUhlenbeck` term with a positive rate, it is therefore recurrent whatever its weights.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import leaky_relu, linear, softplus

from pyro_excursions.drifts.base import Drift, check_positive, check_repeatable
from pyro_excursions.drifts.functions.callables import Gathered
from pyro_excursions.drifts.kernels.bases import chebyshev_nodes, chebyshev_weights, interpolate
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError

Shapes = tuple[tuple[int, ...], ...]


@lru_cache(maxsize=32)
def _anchor(shapes: Shapes, seed: int) -> Tensor:
    """Random weights, with a last layer of zeros. A prior centred at 0 would start on a saddle."""
    generator = torch.Generator().manual_seed(seed)
    weights = torch.randn(sum(map(math.prod, shapes)), generator=generator, dtype=torch.float64)
    weights[-sum(map(math.prod, shapes[-2:])) :] = 0
    return weights


def _layers(sizes: Sequence[int]) -> Shapes:
    return tuple(shape for a, b in pairwise(sizes) for shape in ((b, a), (b,)))


class _Network(Drift):
    """All weights are one vector. `weights` may give it numbers, or another prior."""

    event_dims = {"weights": 1}

    def __init__(
        self, shapes: Shapes, centre: Tensor, prior_sd: float, weights: Any, name: str
    ) -> None:
        super().__init__(
            name=name, weights=dist.Normal(centre, prior_sd) if weights is None else weights
        )
        self.shapes = shapes

    def _unpacked(self) -> list[Tensor]:
        sizes = [math.prod(shape) for shape in self.shapes]
        if self["weights"].shape != (sum(sizes),):
            raise InputError(f"This network needs one vector of {sum(sizes)} weights.")
        parts = self["weights"].split(sizes)
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        return self

    def stack(self, drifts: Sequence[Any]) -> Drift:
        return Gathered(drifts, torch.arange(len(drifts)))


def _perceptron(
    inputs: Tensor, weights: Sequence[Tensor], activation: Callable[..., Tensor]
) -> Tensor:
    for depth, (matrix, bias) in enumerate(zip(weights[::2], weights[1::2], strict=True)):
        inputs = activation(inputs) if depth else inputs
        inputs = linear(inputs, matrix * math.sqrt(2 / matrix.shape[1]), bias / 2)
    return inputs[..., 0]


class _Tabulated(_Network):
    """A net evaluated on a lattice and interpolated, since engines ask for very many points."""

    _table: Tensor | None = None

    def _tabulate(self) -> Tensor:
        raise NotImplementedError

    def draw(self) -> Drift:
        drawn: Any = super().draw()
        drawn._table = drawn._tabulate()
        return drawn

    @property
    def table(self) -> Tensor:
        return self._tabulate() if self._table is None else self._table


def _squashed(x: Tensor, time_scale: float) -> Tensor:
    return x / (x.square() + time_scale).sqrt()


class MLP(_Tabulated):
    """A small Softplus neural net in the state and the age, the time since the last event.

    Its output is bounded, so with an `OrnsteinUhlenbeck` term the path is sure to come back.

    Args:
        time_scale: A typical interval, which sets the scale of the inputs and the output.
        width, depth: The units in each hidden layer, and the number of those layers.
        gain: Multiplies the output.
        prior_sd: The standard deviation of each weight's normal prior.
        weights: Numbers, or another prior, for the one vector of all the weights.
        seed: For the random centre of the hidden weights' prior.
        name: The weights are called `name_weights` in a fit.

    Raises:
        InputError: If a scale or a size is not positive, or `weights` has the wrong length.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(100.0) + px.drifts.MLP(events.mean_interval)
        OrnsteinUhlenbeck(theta, centre) + MLP(weights)
    """

    uses = frozenset({"x", "age"})
    _NODES = 24

    def __init__(
        self,
        time_scale: float,
        *,
        width: int = 16,
        depth: int = 2,
        gain: float = 3.0,
        prior_sd: float = 0.5,
        weights: Any = None,
        seed: int = 0,
        name: str = "net",
    ) -> None:
        check_positive("time_scale, width and depth", torch.tensor([time_scale, width, depth]))
        shapes = _layers([2, *[width] * depth, 1])
        super().__init__(shapes, _anchor(shapes, seed), prior_sd, weights, name)
        self.time_scale, self.gain = float(time_scale), gain

    def _tabulate(self) -> Tensor:
        nodes = chebyshev_nodes(self._NODES)
        values = _perceptron(2 * torch.cartesian_prod(nodes, nodes), self._unpacked(), softplus)
        return values.reshape(self._NODES, -1) * (self.gain / math.sqrt(self.time_scale))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        age = (now.age - self.time_scale) / (now.age + self.time_scale)
        by_state = chebyshev_weights(age, self._NODES) @ self.table
        weights = chebyshev_weights(_squashed(x, self.time_scale), self._NODES)
        return torch.einsum("...k,...k->...", by_state, weights)


class PositionalMLP(_Tabulated):
    """A LeakyReLU neural net in the state and absolute time, encoded by sines and cosines.

    Use it for an input that repeats in every trial and was not recorded.

    Args:
        time_scale: A typical interval.
        duration: The net varies from time 0 to this time, and is level beyond.
        resolution: The shortest feature in time that it can follow.
        frequencies: The number of sines, and of cosines.
        width, depth, gain, prior_sd, weights, seed, name: As for `MLP`.

    Raises:
        InputError: If a scale or a size is not positive, or `weights` has the wrong length.

    Example:
        >>> net = px.drifts.PositionalMLP(0.01, duration=1.0, resolution=0.02, frequencies=16)
        >>> sorted(net.uses)
        ['time', 'x']
    """

    uses = frozenset({"x", "time"})
    _NODES = 4

    def __init__(
        self,
        time_scale: float,
        duration: float,
        resolution: float,
        *,
        frequencies: int = 128,
        width: int = 32,
        depth: int = 2,
        gain: float = 8.0,
        prior_sd: float = 1.0,
        weights: Any = None,
        seed: int = 0,
        name: str = "net",
    ) -> None:
        sizes = [time_scale, duration, resolution, frequencies, width, depth]
        check_positive("Each size of a PositionalMLP", torch.tensor(sizes))
        shapes = _layers([1 + 2 * frequencies, *[width] * depth, 1])
        super().__init__(shapes, _anchor(shapes, seed), prior_sd, weights, name)
        self.time_scale = float(time_scale)
        self.duration = float(duration)
        self.gain = gain
        self.encoding = _encoding(self.duration, float(resolution), frequencies, seed)

    def _tabulate(self) -> Tensor:
        matrix, bias, *rest = self._unpacked()
        timed = linear(self.encoding, matrix[:, 1:] * math.sqrt(2 / matrix.shape[1]), bias / 2)
        hidden = timed[:, None] + chebyshev_nodes(self._NODES)[:, None] * matrix[:, 0] / 2
        values = _perceptron(leaky_relu(hidden), rest, leaky_relu)
        return values * (self.gain / math.sqrt(self.time_scale))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        by_state = interpolate(self.table, now.t * ((len(self.encoding) - 1) / self.duration))
        weights = chebyshev_weights(_squashed(x, self.time_scale), self._NODES)
        return torch.einsum("...k,...k->...", by_state, weights)


@lru_cache(maxsize=4)
def _encoding(duration: float, resolution: float, frequencies: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    # One in each of equal bands: evenly spaced ones would make the encoding repeat itself.
    bands = torch.arange(frequencies) + torch.rand(
        frequencies, generator=generator, dtype=torch.float64
    )
    times = torch.linspace(
        0, duration, math.ceil(4 * duration / resolution) + 1, dtype=torch.float64
    )
    phases = times[:, None] * bands * (math.pi / resolution / frequencies)
    return torch.cat([phases.sin(), phases.cos()], 1)


class GRU(_Network):
    """A recurrent neural net that sums up the last intervals in one number for the drift.

    Args:
        time_scale: A typical interval.
        hidden: The size of the net's state.
        last: How many intervals it reads.
        gain, prior_sd, weights, seed, name: As for `MLP`.

    Raises:
        InputError: If a scale or a size is not positive, or `weights` has the wrong length.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(100.0) + px.drifts.GRU(events.mean_interval, last=8)
        OrnsteinUhlenbeck(theta, centre) + GRU(weights)
    """

    uses = frozenset({"past"})

    def __init__(
        self,
        time_scale: float,
        *,
        hidden: int = 4,
        last: int = 16,
        gain: float = 1.0,
        prior_sd: float = 0.5,
        weights: Any = None,
        seed: int = 0,
        name: str = "gru",
    ) -> None:
        check_positive("time_scale, hidden and last", torch.tensor([time_scale, hidden, last]))
        gates = 3 * hidden
        shapes = ((gates, 1), (gates, hidden), (gates,), (1, hidden), (1,))
        super().__init__(shapes, _anchor(shapes, seed) / 2, prior_sd, weights, name)
        self.time_scale, self.last, self.gain = float(time_scale), last, gain

    def forward(self, x: Tensor, now: Now) -> Tensor:
        from_input, from_state, bias, out, offset = self._unpacked()
        ratios = now.past.log_intervals(self.last, self.time_scale)
        state = ratios.new_zeros(ratios.shape[:-1].numel(), out.shape[1])
        for ratio in ratios.reshape(-1, self.last, 1).flip(1).unbind(1):
            state = torch.gru_cell(ratio, state, from_input, from_state, bias, 0 * bias)
        value = linear(state, out, offset).reshape(ratios.shape[:-1])
        return value * (self.gain / math.sqrt(self.time_scale))


class Module(_Network):
    """Your own `torch.nn.Module` as a drift, with a prior around its present weights.

    The module is never changed, and runs as in `eval()` mode. To be sure that the path comes back,
    bound the module's output and add an `OrnsteinUhlenbeck` term.

    Args:
        module: Maps its inputs, stacked in the last dimension, to one value.
        inputs: Any of "x" (the state), "age" (the time since the last event) and "t" (the time).
        prior_sd, weights, name: As for `MLP`.

    Raises:
        InputError: If the module has no weights, is random, or returns the wrong shape.

    Example:
        >>> net = torch.nn.Sequential(torch.nn.Linear(2, 1), torch.nn.Tanh())
        >>> px.drifts.Module(net, inputs=("x", "age")).draw()["weights"].shape
        torch.Size([3])
    """

    _black_box = True

    def __init__(
        self,
        module: torch.nn.Module,
        inputs: Sequence[str] = ("x", "age"),
        *,
        prior_sd: float = 0.5,
        weights: Any = None,
        name: str = "net",
    ) -> None:
        own = dict(module.named_parameters())
        if not own or not inputs or set(inputs) - {"x", "age", "t"}:
            raise InputError("Module needs a module with weights, and inputs among x, age and t.")
        centre = torch.cat([weight.detach().double().reshape(-1) for weight in own.values()])
        super().__init__(
            tuple(tuple(w.shape) for w in own.values()), centre, prior_sd, weights, name
        )
        self.module, self.keys, self.inputs = module, list(own), tuple(inputs)
        self.uses = frozenset("time" if one == "t" else one for one in inputs)
        with torch.no_grad():
            check_repeatable(self._with({"weights": centre})._trial_value)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        columns = torch.broadcast_tensors(
            *(x if k == "x" else getattr(now, k) for k in self.inputs)
        )
        state = {
            k: v.double() if v.is_floating_point() else v for k, v in self.module.named_buffers()
        }
        state.update(zip(self.keys, self._unpacked(), strict=True))
        rows = torch.stack(columns, -1).reshape(-1, len(columns))
        # Dropout and batch statistics would make the drift another function at each call.
        training = [layer for layer in self.module.modules() if layer.training]
        try:
            for layer in training:
                layer.training = False
            values = torch.func.functional_call(self.module, state, (rows,))
        finally:
            for layer in training:
                layer.training = True
        if values.numel() != len(rows):
            raise InputError(
                f"The module returned the wrong shape, {tuple(values.shape)}, for inputs of shape "
                f"{tuple(rows.shape)}: it must give one value for each row."
            )
        return values.reshape(columns[0].shape)
