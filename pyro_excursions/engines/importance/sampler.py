"""Estimates for each length on its own: choose the steps and paths, check them, refine them."""

from dataclasses import dataclass

import numpy as np
import torch

from pyro_excursions.engines.importance.brownian import Estimator, brownian_estimate
from pyro_excursions.engines.importance.paths import ROOM, Room, path_estimate
from pyro_excursions.engines.importance.queries import Estimate, Queries
from pyro_excursions.engines.importance.resolution import FEWEST_STEPS, MOST_STEPS, steps_wanted

DEFAULT_PATHS = 256
BROWNIAN_STEPS = 100
# The largest Monte Carlo error, and the largest step error, that is trusted; in nats.
TOLERANCE = 0.05

# Beyond this delta**2 / length the hitting time is sharper than its proposal can be, and paths are
# nearly straight lines anyway.
HASTIEST = 300.0
# The share of an octave over which one number of steps fades into the next.
_FADE = 0.2
_REFINE_ABOVE = 0.03
# A drift that wants this many times the most steps is out of reach, so it gets the fewest.
_OUT_OF_REACH = 8


@dataclass(frozen=True, eq=False)
class Schedule:
    """Frozen numbers of steps and paths, and room for the mesh, at increasing lengths.

    With `rough_survival`, unfinished paths take half the steps.
    """

    lengths: np.ndarray
    steps: np.ndarray
    paths: np.ndarray
    room: np.ndarray
    rough_survival: bool = False

    def at(self, queries: Queries) -> tuple[np.ndarray, np.ndarray, Room]:
        lengths = queries.lengths.detach().numpy()
        place = np.searchsorted(self.lengths, lengths * (1 - 1e-9)).clip(max=len(self.lengths) - 1)
        stretch = np.maximum(lengths / self.lengths[place], 1)
        steps = np.minimum(self.steps[place] * stretch, max(MOST_STEPS, self.steps.max()))
        if self.rough_survival:
            steps = np.where(
                queries.free, np.maximum(steps / 2, np.minimum(steps, FEWEST_STEPS)), steps
            )
        return steps.round().astype(np.int64), self.paths[place], self.room[place]


@dataclass(frozen=True)
class Sampler:
    """The rule for one length. `check` asks for step errors even where nothing needs them."""

    num_paths: int | None
    num_steps: int | None
    seed: int
    estimator: Estimator
    schedule: Schedule | None
    check: bool

    def __call__(self, queries: Queries) -> Estimate:
        brownian = ~(queries.haste <= HASTIEST)
        if self.estimator != "weighted":
            brownian |= ~queries.free
        if not brownian.any():
            return self._tilted(queries)
        groups = [~brownian, brownian & ~queries.free, brownian & queries.free]
        estimate = Estimate(torch.zeros_like(queries.lengths), *np.zeros((3, len(queries))))
        for group, rule in zip(groups, (self._tilted, self._brownian, _too_soon), strict=True):
            if group.any():
                index = np.flatnonzero(group)
                estimate = estimate.updated(index, rule(queries[index]))
        return estimate

    def sizes(self, queries: Queries) -> tuple[np.ndarray, np.ndarray, Room]:
        """The steps, paths and room that each length starts with."""
        paths = np.full(len(queries), self.num_paths or DEFAULT_PATHS)
        if self.estimator != "weighted":
            return np.full(len(queries), self.num_steps or BROWNIAN_STEPS), paths, ROOM
        if self.schedule is not None:
            return self.schedule.at(queries)
        if self.num_steps is not None:
            return np.full(len(queries), self.num_steps), paths, ROOM
        return _whole_octaves(step_counts(queries)), paths, ROOM

    def _brownian(self, queries: Queries) -> Estimate:
        steps = self.num_steps or (32 if self.estimator == "weighted" else BROWNIAN_STEPS)
        paths = self.num_paths or DEFAULT_PATHS
        even = steps + steps % 2
        return brownian_estimate(queries, self.estimator, paths, even, self.seed, self.check)

    def _tilted(self, queries: Queries) -> Estimate:
        if self.schedule is None and self.num_steps is None:
            return self._adaptive(queries)
        steps, paths, room = self.sizes(queries)
        steps = np.maximum(steps, np.ceil(queries.haste / 4).astype(np.int64))
        if not self.check:
            return path_estimate(queries, steps, paths, self.seed, room)
        wanted = step_counts(queries, passing=self.schedule is None)
        return _flag_unresolved(self._checked(queries, steps, paths, room), steps, wanted)

    def _checked(
        self, queries: Queries, steps: np.ndarray, paths: np.ndarray, room: Room = ROOM
    ) -> Estimate:
        fine = path_estimate(queries, steps, paths, self.seed, room)
        fewer = np.maximum(paths // 4, np.minimum(paths, 64))
        with torch.no_grad():
            coarse = path_estimate(queries, np.maximum(steps // 2, 2), fewer, self.seed, room)
        # The error falls at least as the square of the step.
        change = np.abs(fine.value.detach().numpy() - coarse.value.numpy()) / 3
        return fine._replace(step_error=fine.step_error + change)

    def _refined(self, queries: Queries, steps: np.ndarray, wanted: np.ndarray) -> Estimate:
        steps = steps.copy()
        paths = np.full(len(queries), self.num_paths or DEFAULT_PATHS)
        estimate = self._checked(queries, steps, paths)
        for _ in range(2):
            noisy = estimate.noise > _REFINE_ABOVE
            longer = (estimate.step_error > _REFINE_ABOVE) | (estimate.ess < 0.5 * paths)
            longer &= steps < MOST_STEPS
            more = noisy & ~longer & (estimate.ess > 0.1 * paths) & (self.num_paths is None)
            more &= paths == DEFAULT_PATHS
            # No number of steps matters to a density that underflows.
            worthwhile = (wanted < 2 * MOST_STEPS) & (estimate.value.detach().numpy() > -1e3)
            index = np.flatnonzero((longer | more) & worthwhile)
            if not len(index):
                break
            steps[index] *= 1 + longer[index]
            paths[index] *= 1 + 3 * more[index]
            better = self._checked(queries[index], steps[index], paths[index])
            estimate = estimate.updated(index, better)
        return _flag_unresolved(estimate, steps, wanted)

    def _adaptive(self, queries: Queries) -> Estimate:
        """Steps in powers of two, faded into each other so that the estimate never jumps."""
        count, wanted = len(queries), step_counts(queries)
        steps = _whole_octaves(wanted)
        fading = np.flatnonzero(
            (wanted > steps * 2**-_FADE) & (wanted <= steps) & (steps < MOST_STEPS)
        )
        both = np.concatenate([np.arange(count), fading])
        estimate = self._refined(queries[both], np.append(steps, 2 * steps[fading]), wanted[both])
        if not len(fading):
            return estimate
        octaves = (steps_wanted(queries[fading]) / torch.from_numpy(steps[fading])).log2()
        progress = (1 + octaves / _FADE).clamp(0, 1)
        coarse = estimate.take(fading)
        value = coarse.value.lerp(estimate.value[count:], progress**2 * (3 - 2 * progress))
        return estimate.take(np.arange(count)).updated(fading, coarse._replace(value=value))


def step_counts(queries: Queries, passing: bool = True) -> np.ndarray:
    with torch.no_grad():
        return steps_wanted(queries, passing).nan_to_num(1e9).numpy()


def _whole_octaves(wanted: np.ndarray) -> np.ndarray:
    steps = (2 ** np.ceil(np.log2(wanted))).clip(FEWEST_STEPS, MOST_STEPS).astype(np.int64)
    return np.where(wanted > _OUT_OF_REACH * MOST_STEPS, FEWEST_STEPS, steps)


def _flag_unresolved(estimate: Estimate, steps: np.ndarray, wanted: np.ndarray) -> Estimate:
    """Steps that are far too long can miss a feature of the drift at both resolutions."""
    return estimate._replace(step_error=np.maximum(estimate.step_error, wanted > 4 * steps))


def _too_soon(queries: Queries) -> Estimate:
    """Survival at lengths so short that only a strong drift could have ended a cycle."""
    shares = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    with torch.no_grad():
        x, age = shares[:, None] * queries.delta, shares[None] * queries.lengths
        drift = queries.drift(x, age, True, queries.lengths / 8).abs().expand(9, 9, len(queries))
        doubtful = (drift.amax((0, 1)) * queries.lengths > 0.7 * queries.delta).numpy()
    value = torch.from_numpy(np.where(queries.hits, -1e3, 0.0))
    return Estimate(
        value, np.full(len(queries), float(DEFAULT_PATHS)), 0.0 * doubtful, 1.0 * doubtful
    )
