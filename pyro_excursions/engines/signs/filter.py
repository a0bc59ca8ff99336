"""The probability of each tick's events on axes that do not interact."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.signs import recursions
from pyro_excursions.engines.signs.lattice import Brownian
from pyro_excursions.engines.signs.recursions import Chain
from pyro_excursions.engines.signs.ticks import Ticks
from pyro_excursions.errors import InputError

_NEGLIGIBLE = 1e-16
_MOST_NUMBERS = 4e8
UNREACHABLE = (
    "These events are all but impossible under this drift, which moves the path too far in one "
    "step or keeps it away from 0. Check the priors' scale against the time unit."
)


@dataclass(frozen=True, eq=False)
class AxisDrifts:
    """The drift of each axis, on the lattice.

    Attributes:
        state: [tables, layer, node]: one table in all, one for each axis, or one for each tick.
        at_zero: [axes, trials], the drift at each trial's start.
        push: [ticks], added over the step that leads to each tick. For sign changes in one
            dimension only.
    """

    state: Tensor
    at_zero: Tensor
    push: Tensor | None = None


def check_memory(numbers: float) -> None:
    if numbers > _MOST_NUMBERS:
        raise InputError(
            f"The filter would need {numbers * 8 / 1e9:.0f} GB for this recording. Use a longer "
            "step or resolution, or cut the recording into trials at its longest silences."
        )


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


def _tables(ticks: Ticks, brownian: Brownian, drifts: AxisDrifts) -> tuple[Tensor, ...]:
    check_memory(2 * ticks.counts.size * brownian.lattice.size)
    state = drifts.state.expand(max(len(drifts.state), len(brownian.position)), -1, -1)
    initial = brownian.log_initial(ticks, drifts.at_zero).exp().flatten(0, 1)
    push = state.new_zeros(0) if drifts.push is None else drifts.push
    return state, *brownian.with_drift(state), initial, push


def _chain(ticks: Ticks, brownian: Brownian, tables: tuple[Tensor, ...]) -> Chain:
    state, stay, move, initial, push = map(as_array, tables)
    starts = ticks.bounds[:-1] + ticks.size * np.arange(ticks.axes)[:, None]
    return Chain(
        as_array(brownian.position.expand(state.shape)),
        state,
        stay,
        move,
        brownian.routes,
        initial,
        np.append(starts, ticks.counts.size),
        np.repeat(np.arange(len(state)), ticks.counts.size // len(state)),
        ticks.counts.T.ravel(),
        push,
        np.zeros_like(push),
        0.0,
        ticks.step,
    )


class _Filter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, ticks: Ticks, brownian: Brownian, *tables: Tensor) -> Tensor:
        ctx.chain = _chain(ticks, brownian, tables)
        mass = np.empty((ticks.counts.size, 2, brownian.lattice.size))
        logs, top = recursions.forward(ctx.chain, mass, _NEGLIGIBLE, False)
        ctx.filtered = logs, mass, top
        return torch.tensor(logs)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        # Torch's `once_differentiable` would let a Hessian drop this term in silence.
        if torch.is_grad_enabled():
            raise InputError("The likelihood of signs on a clock has no second derivatives.")
        gradients = recursions.adjoint(ctx.chain, *ctx.filtered, as_array(seed))
        return None, None, *(torch.as_tensor(one).nan_to_num(0, 0, 0) for one in gradients)


def log_probabilities(ticks: Ticks, brownian: Brownian, drifts: AxisDrifts) -> Tensor:
    """[ticks, axes]: the log-probability of each count, given the earlier ones."""
    logs = _Filter.apply(ticks, brownian, *_tables(ticks, brownian, drifts))
    return logs.reshape(ticks.axes, ticks.size).T


def sample_paths(
    ticks: Ticks, brownian: Brownian, drifts: AxisDrifts, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The values and the layers of paths given the events, each [draws, ticks, axes]."""
    chain = _chain(ticks, brownian, _tables(ticks, brownian, drifts))
    mass = np.empty((ticks.counts.size, 2, brownian.lattice.size))
    logs, top = recursions.forward(chain, mass, _NEGLIGIBLE, True)
    if (logs == recursions.LOST).any():
        raise InputError(UNREACHABLE)
    paths = [recursions.sample_back(chain, mass, top, rng.random(logs.size)) for _ in range(draws)]
    layers, nodes = np.stack(paths, 1)
    shape = (draws, ticks.axes, ticks.size)
    values = chain.position[chain.table, layers, nodes]
    return values.reshape(shape).swapaxes(1, 2), layers.reshape(shape).swapaxes(1, 2)
