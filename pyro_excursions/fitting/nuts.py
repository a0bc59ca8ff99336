"""One chain of Pyro's NUTS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS
from torch import Tensor

from pyro_excursions.borrowing import torch_seed, torch_threads
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting.jumps import Jumps
from pyro_excursions.fitting.target import Target

_MOST_FOR_FULL_MASS = 20


@dataclass(frozen=True)
class Chain:
    vectors: np.ndarray
    stats: dict[str, np.ndarray]


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, to be sent to another process.

    A `pilot` is a smoother, cheaper likeness of `target`. The warm-up runs on it, and its gradient
    steers the trajectories. The values of `target` alone weigh their points, so the draws are
    exactly from `target`.
    """

    target: Target
    frame: Any
    warmup: int
    draws: int
    target_accept: float
    adapt_mass: bool
    jumps: Jumps | None = None
    pilot: Target | None = None

    def run(self, seed: int, reach: Callable[[int], None]) -> Chain:
        with torch_seed(seed), torch_threads(1), holding_warnings():
            return self._run(reach)

    def log_density(self, white: Tensor, warming: bool = False) -> Tensor:
        vector, log_volume = self.frame.forward(white)
        if self.pilot is None:
            return self.target(vector) + log_volume
        steering = self.pilot(vector)
        if warming:
            return steering + log_volume
        with torch.no_grad():
            value = self.target(vector)
        return value + (steering - steering.detach()) + log_volume

    def _run(self, reach: Callable[[int], None]) -> Chain:
        calls, size, warming = 0, len(self.frame.centre), True

        def potential(point: dict[str, Tensor]) -> Tensor:
            nonlocal calls
            calls += 1
            return -self.log_density(point["white"], warming)

        kernel = NUTS(
            potential_fn=potential,
            step_size=0.5,
            adapt_mass_matrix=self.adapt_mass,
            full_mass=size <= _MOST_FOR_FULL_MASS,
            target_accept_prob=self.target_accept,
            max_tree_depth=6 if size < 8 else 8,
        )
        point = {"white": self._start(size)}
        kernel.initial_params = point
        kernel.setup(self.warmup)
        vectors, rows = [], []
        for step in range(self.warmup + self.draws):
            if step == self.warmup and self.pilot is not None:
                warming = False
                kernel.clear_cache()
            if self.jumps is not None:
                point = {"white": self.jumps(point["white"].detach(), self.log_density)}
                kernel.clear_cache()
            calls = 0
            divergences = len(kernel.diagnostics()["divergences"]) if step > self.warmup else 0
            point = kernel.sample(point)
            if step >= self.warmup:
                vector, log_volume = self.frame.forward(point["white"].detach())
                vectors.append(vector.numpy())
                diverged = len(kernel.diagnostics()["divergences"]) > divergences
                rows.append(
                    (
                        diverged,
                        calls,
                        kernel.step_size,
                        -float(kernel._potential_energy_last + log_volume),
                    )
                )
            reach(step + 1)
        names = "diverging", "n_steps", "step_size", "lp"
        return Chain(
            np.array(vectors), dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        )

    @torch.no_grad()
    def _start(self, size: int) -> Tensor:
        """A point as far from the mode as a draw would be, so that R-hat can see a difference."""
        white = torch.randn(size, dtype=torch.float64)
        peak = self.target(self.frame.centre)
        for _ in range(20):
            if self.target(self.frame.forward(white)[0]) > peak - 10 - 2 * size:
                break
            white = 0.7 * white
        return white
