"""One chain of Pyro's NUTS (Hoffman and Gelman 2014), with independence Metropolis steps.

Before each trajectory, one component of a Gaussian mixture is drawn by its responsibility for the
chain's point. NUTS then runs in that component's whitened coordinates, on the density times that
responsibility, which is a Gibbs step. So a bent ridge is followed piece by piece. Independence
steps from the mixture cross it at once. A poor mixture wastes time, and biases nothing.

Where a transport map leaves the density nearly normal, split HMC needs half of NUTS's gradients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.compat.pyro import SteeredNUTS
from pyro_excursions.errors import holding_warnings
from pyro_excursions.global_state import torch_seed, torch_threads
from pyro_excursions.infer.density import LogDensity, log_densities_at, value_and_gradient
from pyro_excursions.infer.mixture import Mixture
from pyro_excursions.infer.transport import Pulled, Transport

_SITE = ("white",)
# A standard normal needs no longer step. Adaptation would try ten times as far, at absurd drifts.
_LONGEST_STEP = 1.2
# A quarter of a turn forgets its start in a standard normal. The angle varies around that, so that
# no point is always left by a step that does not suit it.
_ANGLES, _FIRST_TURN = (1.3, 1.9), 0.55
# An error of energy at which a trajectory has diverged, as in Pyro and Stan.
_DIVERGENCE = 1000
_PROPOSALS_AT_ONCE = 256


class State(NamedTuple):
    """Where a chain stands, and what its warm-up learnt."""

    vector: np.ndarray
    step_size: float
    inverse_mass: np.ndarray


@dataclass(frozen=True)
class Chain:
    """`stats` are ArviZ's. Without a trajectory, a draw's `n_steps` is 0 and its `energy` NaN."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    end: State


class _Point(NamedTuple):
    vector: np.ndarray
    log_density: float


class _Move(NamedTuple):
    """Where a move ends. A trajectory also has steps, and a kinetic energy at both of its ends."""

    end: _Point
    steps: int = 0
    diverged: bool = False
    kinetic: float = np.nan
    first_kinetic: float = np.nan


@torch.no_grad()
def _point(log_density: LogDensity, vector: np.ndarray) -> _Point:
    return _Point(vector, float(log_density(torch.from_numpy(vector))))


class _InComponents:
    """Trajectories run in the whitened coordinates of one component at a time."""

    def __init__(self, sampler: "Sampler", rng: np.random.Generator) -> None:
        self.sampler, self.mixture, self.rng = sampler, sampler.mixture, rng
        self.component, self.calls = 0, 0
        self.last: _Point | None = None

    def _potential(self, white: Tensor) -> Tensor:
        self.calls += 1
        mixture, log_density = self.mixture, self.sampler.smooth
        centre, factor = (
            torch.from_numpy(one[self.component]) for one in (mixture.centres, mixture.factors)
        )
        vector = torch.addmv(centre, factor, white)
        if len(mixture.shares) == 1:
            return -log_density(vector)
        fixed = vector.detach().numpy()
        share, slope = mixture.log_responsibility(self.component, fixed)
        tangent = torch.from_numpy(slope) @ vector
        return (slope @ fixed - share) - tangent - log_density(vector)

    def _in_a_component(self, vector: np.ndarray) -> Tensor:
        chances = self.mixture.responsibilities(vector[None])[:, 0]
        self.component = int(self.rng.choice(len(chances), p=chances))
        return torch.from_numpy(self.mixture.whitened(vector[None])[self.component, 0])

    def _begin(self, start: _Point) -> tuple[Tensor, bool]:
        """Its coordinates, and whether the last trajectory ended there under the same potential."""
        resumed = start is self.last and len(self.mixture.shares) == 1
        # The gradient at the start is no step.
        self.calls = resumed - 1
        return self._in_a_component(start.vector), resumed

    def _end(self, white: Tensor, potential: float) -> _Point:
        mixture = self.mixture
        offset = mixture.factors[self.component] @ white.detach().numpy()
        vector = mixture.centres[self.component] + offset
        share = mixture.log_responsibility(self.component, vector)[0]
        self.last = _Point(vector, -potential - share)
        return self.last


class _Nuts(_InComponents):
    def __init__(
        self, sampler: "Sampler", start: _Point, state: State | None, rng: np.random.Generator
    ) -> None:
        super().__init__(sampler, rng)
        self.kernel = SteeredNUTS(
            _LONGEST_STEP,
            potential_fn=lambda point: self._potential(point["white"]),
            step_size=0.5 if state is None else state.step_size,
            adapt_step_size=state is None,
            adapt_mass_matrix=sampler.adapt_mass and state is None,
            full_mass=sampler.full_mass,
            target_accept_prob=sampler.target_accept,
        )
        self.kernel.initial_params = {"white": self._in_a_component(start.vector)}
        self.kernel.setup(sampler.warmup)
        if state is not None:
            mass = {_SITE: torch.tensor(state.inverse_mass)}
            self.kernel.mass_matrix_adapter.inverse_mass_matrix = mass

    @property
    def step(self) -> float:
        return self.kernel.step_size

    def __call__(self, start: _Point) -> _Move:
        white, resumed = self._begin(start)
        found = self.kernel.trajectory({"white": white}, self.sampler.max_tree_depth, resumed)
        end = self._end(found.position["white"], found.potential)
        return _Move(end, self.calls, found.diverged, found.kinetic, found.first_kinetic)

    def state_at(self, here: _Point) -> State:
        mass = self.kernel.inverse_mass_matrix[_SITE].numpy()
        return State(here.vector, self.step, mass)


class _SplitHmc(_InComponents):
    """For a density that is nearly standard normal (Shahbaba, Lan, Johnson and Neal 2014).

    The normal's own motion is a rotation, which is exact, so steps are needed only for the rest.
    """

    def __init__(
        self, sampler: "Sampler", start: _Point, state: State | None, rng: np.random.Generator
    ) -> None:
        super().__init__(sampler, rng)
        self.step, self.made = _FIRST_TURN if state is None else state.step_size, 0

    def _kick(self, white: Tensor) -> tuple[float, Tensor]:
        """The potential, and the force that the rotation leaves out."""
        value, gradient = value_and_gradient(lambda one: -self._potential(one), white)
        return -value, gradient + white

    def __call__(self, start: _Point) -> _Move:
        first, resumed = self._begin(start)
        if not resumed:
            self.potential, self.force = self._kick(first)
        steps = min(max(round(np.mean(_ANGLES) / self.step), 3), 2**self.sampler.max_tree_depth)
        turn = self.rng.uniform(*_ANGLES) / steps
        cos, sin = math.cos(turn), math.sin(turn)
        white, force = first, self.force
        momentum = torch.from_numpy(self.rng.standard_normal(len(first)))
        kinetic = first_kinetic = float(momentum @ momentum) / 2
        for _ in range(steps):
            momentum = momentum + turn / 2 * force
            white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            potential, force = self._kick(white)
            momentum = momentum + turn / 2 * force
            kinetic = float(momentum @ momentum) / 2
            error = potential + kinetic - self.potential - first_kinetic
            if diverged := not error < _DIVERGENCE:
                break
        chance = 0.0 if diverged else math.exp(-max(error, 0))
        if (made := self.made) < self.sampler.warmup:
            self.step *= math.exp((chance - self.sampler.target_accept) / (1 + made / 2))
            self.made += 1
        if self.rng.random() < chance:
            self.potential, self.force = potential, force
        else:
            white, kinetic = first, first_kinetic
        return _Move(self._end(white, self.potential), self.calls, diverged, kinetic, first_kinetic)

    def state_at(self, here: _Point) -> State:
        return State(here.vector, self.step, np.eye(len(here.vector)))


class _IndependenceSteps:
    """No proposal depends on the chain, so many are made at once."""

    def __init__(self, sampler: "Sampler", rng: np.random.Generator) -> None:
        self.sampler, self.proposal, self.rng = sampler, sampler.mixture.defensive, rng
        self.steps = 2 * sampler.independence_steps
        self.offers = self._offers(self.steps * (sampler.warmup + sampler.draws))

    def _offers(self, total: int) -> Iterator[tuple[np.ndarray, float, float]]:
        """Points with their log-densities and log-weights."""
        for made in range(0, total, _PROPOSALS_AT_ONCE):
            vectors = self.proposal.sample(min(total - made, _PROPOSALS_AT_ONCE), self.rng)
            values = log_densities_at(self.sampler.smooth, torch.from_numpy(vectors))
            yield from zip(
                vectors, values, values - self.proposal.log_density(vectors), strict=True
            )

    def __call__(self, here: _Point) -> _Move:
        if not self.steps:
            return _Move(here)
        own = here.log_density - self.proposal.log_density(here.vector[None])[0]
        for vector, log_density, weight in islice(self.offers, self.steps):
            if -self.rng.exponential() < weight - own:
                here, own = _Point(vector, log_density), weight
        return _Move(here)


class _DelayedAcceptance:
    """Turns reversible moves on a surrogate into moves on the target (Christen and Fox 2005)."""

    def __init__(self, sampler: "Sampler", start: _Point, rng: np.random.Generator) -> None:
        self.sampler, self.rng = sampler, rng
        self.excess = self._excess_at(start)

    def _excess_at(self, point: _Point) -> float:
        """The target's log-density over the surrogate's."""
        if self.sampler.surrogate is None:
            return 0.0
        return _point(self.sampler.target, point.vector).log_density - point.log_density

    def __call__(self, start: _Point, move: _Move) -> _Move:
        if move.end is start or self.sampler.surrogate is None:
            return move
        offered = self._excess_at(move.end)
        if -self.rng.exponential() > offered - self.excess:
            return move._replace(end=start, kinetic=move.first_kinetic)
        self.excess = offered
        return move


@dataclass(frozen=True)
class Sampler:
    """All that a chain needs, to be sent to another process.

    Attributes:
        independence_steps: Each draw begins with twice this many.
        trajectory_every: After the warm-up, only one draw in this many ends with a trajectory.
        surrogate: A smoother, cheaper likeness of `target`, on which each move runs. One value of
            `target` then accepts or rejects the move, so the draws are exactly from `target`.
        transport: If it is given, the chain runs on its normal variable, of which `mixture` is.
        split: Whether split HMC makes the trajectories.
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
    split: bool = False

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
        stats = dict(
            chain.stats, lp=chain.stats["lp"] - volumes, energy=chain.stats["energy"] + volumes
        )
        return Chain(vectors, stats, chain.end._replace(vector=vectors[-1]))

    @property
    def smooth(self) -> LogDensity:
        return self.target if self.surrogate is None else self.surrogate

    def _run(
        self, rng: np.random.Generator, reach: Callable[[int], None], state: State | None
    ) -> Chain:
        here = self._start(rng) if state is None else _point(self.smooth, state.vector)
        trajectory = (_SplitHmc if self.split else _Nuts)(self, here, state, rng)
        independent = _IndependenceSteps(self, rng)
        for step in range(self.warmup):
            here = trajectory(independent(here).end).end
            reach(step + 1)
        accepted, vectors, rows = _DelayedAcceptance(self, here, rng), [], []
        for draw in range(self.draws):
            move = accepted(here, independent(here))
            if not draw % self.trajectory_every:
                move = accepted(move.end, trajectory(move.end))
            here = move.end
            lp = here.log_density + accepted.excess
            vectors.append(here.vector)
            rows.append((move.diverged, move.steps, trajectory.step, move.kinetic - lp, lp))
            reach(self.warmup + draw + 1)
        names = "diverging", "n_steps", "step_size", "energy", "lp"
        stats = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
        return Chain(np.array(vectors), stats, trajectory.state_at(here))

    def _start(self, rng: np.random.Generator) -> _Point:
        """A point as far from the mode as a draw would be, so that R-hat can see a difference."""
        centre = _point(self.smooth, self.mixture.centres[self.mixture.shares.argmax()])
        offset = self.mixture.sample(1, rng)[0] - centre.vector
        for shrink in 0.7 ** np.arange(20):
            start = _point(self.smooth, centre.vector + shrink * offset)
            if start.log_density > centre.log_density - 10 - 2 * len(offset):
                break
        return start
