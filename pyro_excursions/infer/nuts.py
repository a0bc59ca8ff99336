"""One chain of Pyro's NUTS (Hoffman and Gelman 2014), guided by a Gaussian mixture.

Before each trajectory, one of the mixture's components is drawn by its responsibility for the
chain's point. NUTS then runs in that component's whitened coordinates, on the density times that
responsibility, which is a Gibbs step. So a bent ridge is followed piece by piece. Independence
Metropolis steps from the mixture cross it at once. A poor mixture wastes time, and biases nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.ops.integrator import potential_grad
from torch import Tensor

from pyro_excursions.errors import holding_warnings
from pyro_excursions.global_state import torch_seed, torch_threads
from pyro_excursions.infer.density import LogDensity, heights_at
from pyro_excursions.infer.mixture import Mixture
from pyro_excursions.infer.transport import Pulled, Transport

_STATS = "diverging", "n_steps", "step_size", "energy", "lp"
_SITE = ("white",)
# A standard normal needs no longer step. Adaptation would try ten times as far, at absurd drifts.
_LONGEST_STEP = 1.2
# A trajectory this long forgets its start in a standard normal. Waiting for the U-turn, at pi,
# would often double the cost for nothing.
_FORGETTING = 2.4
_PROPOSALS_AT_ONCE = 256


class State(NamedTuple):
    """Where a chain stands, and what its warm-up learnt."""

    vector: np.ndarray
    step_size: float
    inverse_mass: np.ndarray


@dataclass(frozen=True)
class Chain:
    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    end: State


class _Point(NamedTuple):
    vector: np.ndarray
    height: float


@torch.no_grad()
def _point(log_density: LogDensity, vector: np.ndarray) -> _Point:
    return _Point(vector, float(log_density(torch.from_numpy(vector))))


class _Kernel(NUTS):
    """Trajectories in the coordinates of one component, which `aim` draws.

    The density is `normal` if a transport map has made it nearly a standard normal.
    """

    def __init__(
        self, log_density: LogDensity, mixture: Mixture, normal: bool, **options: Any
    ) -> None:
        super().__init__(potential_fn=self._potential, **options)
        self.log_density, self.mixture, self.normal = log_density, mixture, normal
        self.component, self.calls, self.deepest = 0, 0, options["max_tree_depth"]

    def _vector(self, white: np.ndarray) -> np.ndarray:
        return self.mixture.centres[self.component] + self.mixture.factors[self.component] @ white

    def _potential(self, point: dict[str, Tensor]) -> Tensor:
        self.calls += 1
        white, mixture = point["white"], self.mixture
        centre, factor = (
            torch.from_numpy(one[self.component]) for one in (mixture.centres, mixture.factors)
        )
        vector = torch.addmv(centre, factor, white)
        if len(mixture.shares) == 1:
            return -self.log_density(vector)
        fixed = vector.detach().numpy()
        share, slope = mixture.log_responsibility(self.component, fixed)
        tangent = torch.from_numpy(slope) @ vector
        return (slope @ fixed - share) - tangent - self.log_density(vector)

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.kinetic = float(self._kinetic_energy(unscaled))
        return momentum, unscaled

    def _find_reasonable_step_size(self, z: Any) -> float:
        return min(self.step_size, _LONGEST_STEP)

    def aim(self, vector: np.ndarray, rng: np.random.Generator) -> dict[str, Tensor]:
        chances = self.mixture.responsibilities(vector[None])[:, 0]
        self.component = int(rng.choice(len(chances), p=chances))
        return {"white": torch.from_numpy(self.mixture.whitened(vector[None])[self.component, 0])}

    def advance(
        self, start: _Point, fresh: bool, rng: np.random.Generator
    ) -> tuple[_Point, tuple[Any, ...]]:
        """The trajectory's point and statistics. It is `fresh` unless it starts at the last one."""
        white = self.aim(start.vector, rng)
        self._adapter.step_size = min(self.step_size, _LONGEST_STEP)
        if self.normal:
            enough = int(np.ceil(np.log2(1 + _FORGETTING / self.step_size)))
            self._max_tree_depth = min(enough, self.deepest)
        if fresh:
            gradient, potential = potential_grad(self._potential, white)
            self._cache(white, potential, gradient)
        self.calls, before = 0, len(self._divergences)
        vector = self._vector(self.sample(white)["white"].detach().numpy())
        share = self.mixture.log_responsibility(self.component, vector)[0]
        diverged, energy = len(self._divergences) > before, self.kinetic - start.height
        end = _Point(vector, -float(self._potential_energy_last) - share)
        return end, (diverged, self.calls, self.step_size, energy)

    def rest(self, start: _Point, rng: np.random.Generator) -> tuple[Any, ...]:
        """The statistics of a trajectory of no steps."""
        return False, 0, self.step_size, rng.chisquare(len(start.vector)) / 2 - start.height


class _Jumps:
    """Independence Metropolis steps. No proposal depends on the chain, so many are made at once."""

    def __init__(
        self,
        density: LogDensity,
        mixture: Mixture,
        steps: int,
        calls: int,
        rng: np.random.Generator,
    ) -> None:
        self.density, self.mixture, self.steps, self.rng = density, mixture, steps, rng
        self.offers = self._offers(steps * calls)
        self.last: tuple[_Point | None, float] = None, 0.0

    def _offers(self, total: int) -> Iterator[tuple[np.ndarray, float, float]]:
        """Points with their log-densities and log-weights."""
        for made in range(0, total, _PROPOSALS_AT_ONCE):
            vectors = self.mixture.defensive.sample(min(total - made, _PROPOSALS_AT_ONCE), self.rng)
            heights = heights_at(self.density, torch.from_numpy(vectors))
            weights = heights - self.mixture.defensive.log_density(vectors)
            yield from zip(vectors, heights, weights, strict=True)

    def after(self, here: _Point) -> _Point:
        if not self.steps:
            return here
        last, own = self.last
        if here is not last:
            own = here.height - self.mixture.defensive.log_density(here.vector[None])[0]
        for vector, height, weight in islice(self.offers, self.steps):
            if -self.rng.exponential() < weight - own:
                here, own = _Point(vector, height), weight
        self.last = here, own
        return here


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, to be sent to another process.

    Attributes:
        independence_steps: How many come before each trajectory, and as many after it.
        trajectory_every: After the warm-up, only one draw in this many has a trajectory.
        surrogate: A smoother, cheaper likeness of `target`, on which each iteration runs. The
            Metropolis rule then accepts its result by one value of `target`, so the draws are
            exactly from `target` (Christen and Fox 2005).
        transport: If it is given, the chain runs on its normal variable, of which `mixture` is.
    """

    target: LogDensity
    mixture: Mixture
    warmup: int
    draws: int
    target_accept: float
    adapt_mass: bool = False
    full_mass: bool = True
    max_tree_depth: int = 6
    independence_steps: int = 0
    trajectory_every: int = 1
    surrogate: LogDensity | None = None
    transport: Transport | None = None

    def run(self, seed: int, reach: Callable[[int], None], state: State | None = None) -> Chain:
        """From a `state`, the chain goes on with its step size and mass."""
        rng = np.random.default_rng(seed)
        with torch_seed(seed), torch_threads(1), holding_warnings():
            if self.transport is not None:
                return self._run_through(self.transport, rng, reach, state)
            return self._run(rng, reach, state)

    def _run_through(
        self,
        transport: Transport,
        rng: np.random.Generator,
        reach: Callable[[int], None],
        state: State | None,
    ) -> Chain:
        target = Pulled(transport, self.target)
        surrogate = self.surrogate and Pulled(transport, self.surrogate)
        if state is not None:
            [normal] = transport.to_normal(torch.from_numpy(state.vector)[None])
            state = state._replace(vector=normal.numpy())
        chain = replace(self, target=target, surrogate=surrogate)._run(rng, reach, state)
        vectors, volumes = (v.numpy() for v in transport.from_normal(torch.tensor(chain.vectors)))
        stats = chain.stats | {"lp": chain.stats["lp"] - volumes}
        return Chain(vectors, stats, chain.end._replace(vector=vectors[-1]))

    @property
    def _smooth(self) -> LogDensity:
        return self.target if self.surrogate is None else self.surrogate

    def _run(
        self, rng: np.random.Generator, reach: Callable[[int], None], state: State | None
    ) -> Chain:
        kernel = _Kernel(
            self._smooth,
            self.mixture,
            self.transport is not None,
            step_size=0.5 if state is None else state.step_size,
            adapt_step_size=state is None,
            adapt_mass_matrix=self.adapt_mass and state is None,
            full_mass=self.full_mass,
            target_accept_prob=self.target_accept,
            max_tree_depth=self.max_tree_depth,
        )
        here = self._start(rng) if state is None else _point(self._smooth, state.vector)
        kernel.initial_params = kernel.aim(here.vector, rng)
        kernel.setup(self.warmup)
        if state is not None:
            mass = {_SITE: torch.tensor(state.inverse_mass)}
            kernel.mass_matrix_adapter.inverse_mass_matrix = mass
        plain = len(self.mixture.shares) == 1 and not self.independence_steps
        calls = 2 * (self.warmup + self.draws)
        jumps = _Jumps(self._smooth, self.mixture, self.independence_steps, calls, rng)
        vectors, rows, excess, moved = [], [], None, True
        for step in range(self.warmup + self.draws):
            # The same steps on both sides make the iteration reversible, as a proposal must be.
            there = jumps.after(here)
            if step < self.warmup or not (step - self.warmup) % self.trajectory_every:
                there, stats = kernel.advance(there, moved or not plain, rng)
            else:
                stats = kernel.rest(there, rng)
            there, moved = jumps.after(there), False
            if step >= self.warmup and self.surrogate is not None:
                if excess is None:
                    excess = _point(self.target, here.vector).height - here.height
                offered = _point(self.target, there.vector).height - there.height
                moved = -rng.exponential() > offered - excess
                there, excess = (here, excess) if moved else (there, offered)
            here = there
            if step >= self.warmup:
                vectors.append(here.vector)
                rows.append((*stats, here.height + (excess or 0)))
            reach(step + 1)
        table = dict(zip(_STATS, map(np.array, zip(*rows, strict=True)), strict=True))
        end = State(here.vector, kernel.step_size, kernel.inverse_mass_matrix[_SITE].numpy())
        return Chain(np.array(vectors), table, end)

    def _start(self, rng: np.random.Generator) -> _Point:
        """A point as far from the mode as a draw would be, so that R-hat can see a difference."""
        centre = _point(self._smooth, self.mixture.centres[self.mixture.shares.argmax()])
        offset = self.mixture.sample(1, rng)[0] - centre.vector
        for shrink in 0.7 ** np.arange(20):
            start = _point(self._smooth, centre.vector + shrink * offset)
            if start.height > centre.height - 10 - 2 * len(offset):
                break
        return start
