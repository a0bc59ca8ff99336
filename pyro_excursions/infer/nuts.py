"""One chain of Pyro's NUTS (Hoffman and Gelman 2014), which can be continued."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from torch import Tensor

from pyro_excursions.borrowing import torch_seed, torch_threads
from pyro_excursions.errors import holding_warnings
from pyro_excursions.infer.density import Coordinates, LogDensity
from pyro_excursions.infer.independence import Jumps

_STATS = "diverging", "n_steps", "step_size", "lp", "energy"
_SITE = ("white",)


class State(NamedTuple):
    """Where a chain stands, and what its warm-up learnt."""

    white: np.ndarray
    step_size: float
    inverse_mass: np.ndarray


@dataclass(frozen=True)
class Chain:
    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    end: State


class _Kernel(NUTS):
    """Keeps the kinetic energy with which each trajectory sets out."""

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.kinetic = float(self._kinetic_energy(unscaled))
        return momentum, unscaled


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, to be sent to another process.

    A `surrogate` is a smoother, cheaper likeness of `target`. The warm-up runs on it, and its
    gradient guides the trajectories. The values of `target` alone weigh their points, so the draws
    are exactly from `target`. `jumps` are independence Metropolis steps between trajectories.
    """

    target: LogDensity
    coordinates: Coordinates
    warmup: int
    draws: int
    target_accept: float
    adapt_mass: bool = False
    full_mass: bool = True
    max_tree_depth: int = 6
    jumps: Jumps | None = None
    surrogate: LogDensity | None = None

    def run(self, seed: int, reach: Callable[[int], None], state: State | None = None) -> Chain:
        """From a `state`, the chain goes on with its step size and mass."""
        with torch_seed(seed), torch_threads(1), holding_warnings():
            return self._run(reach, state)

    def log_density(self, white: Tensor, warming: bool = False) -> Tensor:
        vector, log_volume = self.coordinates.forward(white)
        if self.surrogate is None:
            return self.target(vector) + log_volume
        smooth = self.surrogate(vector)
        if warming:
            return smooth + log_volume
        with torch.no_grad():
            value = self.target(vector)
        return value + (smooth - smooth.detach()) + log_volume

    def _run(self, reach: Callable[[int], None], state: State | None) -> Chain:
        calls, warming = 0, True

        def potential(point: dict[str, Tensor]) -> Tensor:
            nonlocal calls
            calls += 1
            return -self.log_density(point["white"], warming)

        kernel = _Kernel(
            potential_fn=potential,
            step_size=0.5 if state is None else state.step_size,
            adapt_step_size=state is None,
            adapt_mass_matrix=self.adapt_mass and state is None,
            full_mass=self.full_mass,
            target_accept_prob=self.target_accept,
            max_tree_depth=self.max_tree_depth,
        )
        point = {"white": self._start() if state is None else torch.tensor(state.white)}
        kernel.initial_params = point
        kernel.setup(self.warmup)
        if state is not None:
            mass = {_SITE: torch.tensor(state.inverse_mass)}
            kernel.mass_matrix_adapter.inverse_mass_matrix = mass
        vectors, rows = [], []
        for step in range(self.warmup + self.draws):
            if step == self.warmup and self.surrogate is not None:
                warming = False
                kernel.clear_cache()
            if self.jumps is not None:
                point = {"white": self.jumps(point["white"].detach(), self.log_density)}
                kernel.clear_cache()
            if (height := kernel._potential_energy_last) is None:
                height = potential(point)
            calls = 0
            divergences = len(kernel.diagnostics()["divergences"]) if step > self.warmup else 0
            point = kernel.sample(point)
            if step >= self.warmup:
                vector, log_volume = self.coordinates.forward(point["white"].detach())
                vectors.append(vector.numpy())
                diverged = len(kernel.diagnostics()["divergences"]) > divergences
                level = -float(kernel._potential_energy_last + log_volume)
                energy = float(height.detach()) + kernel.kinetic
                rows.append((diverged, calls, kernel.step_size, level, energy))
            reach(step + 1)
        stats = dict(zip(_STATS, map(np.array, zip(*rows, strict=True)), strict=True))
        white, mass = point["white"].detach().numpy(), kernel.inverse_mass_matrix[_SITE].numpy()
        return Chain(np.array(vectors), stats, State(white, kernel.step_size, mass))

    @torch.no_grad()
    def _start(self) -> Tensor:
        """A point as far from the mode as a draw would be, so that R-hat can see a difference."""
        size = len(self.coordinates.centre)
        white = torch.randn(size, dtype=torch.float64)
        peak = self.target(self.coordinates.centre)
        for _ in range(20):
            if self.target(self.coordinates.forward(white)[0]) > peak - 10 - 2 * size:
                break
            white = 0.7 * white
        return white
