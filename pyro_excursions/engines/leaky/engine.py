"""The engine for `-theta x + a(t)`, where each interval has an input of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.basic import OrnsteinUhlenbeck
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.interface import Accuracy, leeway
from pyro_excursions.engines.leaky.quadrature import log_densities, pull_of

# A step is at most this share of 1 / theta and of delta**2. Tuning leaves a margin, so that nearby
# laws keep their steps.
_LONGEST_LEAK, _LONGEST_CLIMB, _MARGIN = 0.42, 1.5, 1.5
# Log-densities come out high by up to this times (theta step)**2. Over a thousand intervals that
# would favour a large theta by several nats, so tuning measures the factor, to take it off.
_MOST_BIAS = 0.035
_FEWEST_STEPS, _MOST_STEPS, _OVERHANG = 4, 20_000, 0.013
# Above this doubt an interval can be off by 0.03 nats, and its steps are halved.
_MOST_DOUBT, _MOST_HALVINGS = 1.0, 4
# A call may take this many times the steps of its first pass, which pays for halving them all
# twice, and a few more. A sampler's wild proposal would otherwise cost hundreds of usual values.
_MOST_WORK, _SPARE_STEPS = 7, 20_000
# Gauss's rule over a tick: one point serves for a quarter of a step, and each other for this many
# steps more. Where a density changes sevenfold in a step, it then errs by about 0.01 nats.
_STEPS_A_POINT, _FIRST_POINT = 1.5, 5 / 6
_TUNING_LENGTHS, _TUNING_ROUNDS = 128, 8
# Steps in one table; in all tables before their fixed parts are no longer kept between calls; and
# before they are rebuilt for the gradient.
_CHUNK, _REMEMBERED, _HELD = 60_000, 400_000, 2_000_000
# A step takes about as long as this many of the grid's node updates.
_WORK_OF_A_STEP = 50


@dataclass(frozen=True, eq=False)
class LeakyEngine:
    """Sums the exact Gaussian transitions of a leaky path over a few long steps.

    Attributes:
        step: The longest step.
        make_grid: Tunes the grid, which gives survival.
        refinement: How many times as many steps each interval takes.
        bias: The error of a log-density, over (theta step)**2, for the laws that it was tuned on.
        floor: The least log-chance of an event in one step. Deep tails take long to resolve, in
            vain if another part of a mixture outweighs them.
    """

    tolerance: float
    step: float
    make_grid: Callable[[], GridEngine]
    floor: float = -math.inf
    refinement: int = 1
    bias: float = 0.0

    @staticmethod
    def applies(law: Law) -> bool:
        leaks = (type(term) is OrnsteinUhlenbeck for term in law.drift.terms if "x" in term.uses)
        return not law.geometry.bounded and "leg" not in law.uses and all(leaks)

    @classmethod
    @torch.no_grad()
    def tuned(
        cls, grid: GridEngine, law: Law, lengths: Tensor, which: Tensor, typical: bool, floor: float
    ) -> Self | None:
        """The longest step that meets the tolerance of `grid`; None if the grid should run."""
        make_grid = partial(grid.tuned, law, lengths, which, typical=typical)
        longest = _longest_step(law)
        step = min(longest / _MARGIN, float(lengths.mean()) / 8)
        some = lengths.argsort()[
            torch.linspace(0, len(lengths) - 1, _TUNING_LENGTHS).long().unique()
        ]
        arguments = law, lengths[some], which[some]
        for _ in range(_TUNING_ROUNDS):
            if float(lengths.max()) / step > _MOST_STEPS / 4:
                break
            engine = cls(grid.tolerance, step, make_grid, floor)
            value, errors = engine._with_errors(*arguments)
            over = errors.abs() / (grid.tolerance * leeway(value, arguments[1]))
            # These steps are cheap, so a typical error is held to a quarter of the tolerance.
            if (4 * over.clamp(max=10).mean() if typical else over.max()) <= 1:
                return engine._unbiased(errors, *arguments)
            step /= math.sqrt(2)
        return None

    def _with_errors(self, law: Law, lengths: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """By Richardson extrapolation: half the step leaves a quarter of the error."""
        value = self.log_density(law, lengths, which)
        with torch.no_grad():
            return value, (value - self.finer().log_density(law, lengths, which)) * 4 / 3

    def _unbiased(self, errors: Tensor, law: Law, lengths: Tensor, which: Tensor) -> Self:
        steps = torch.from_numpy(_steps_in(lengths, self.step))
        squares = (pull_of(law.take(which))[0] * lengths / steps).square()
        bias = (errors / squares).nan_to_num(0).median()
        return replace(self, bias=float(bias.clamp(0, _MOST_BIAS)))

    @cached_property
    def grid(self) -> GridEngine:
        return self.make_grid()

    def __getstate__(self) -> dict[str, Any]:
        # Once the grid is tuned, the law that it was tuned for need not travel.
        return vars(self) | (
            {"make_grid": partial(replace, self.grid)} if "grid" in vars(self) else {}
        )

    def finer(self) -> Self:
        """Half the step, and a finer grid."""
        return replace(self, refinement=2 * self.refinement, make_grid=partial(_finer_grid, self))

    def refinements(self) -> list[Self]:
        return [self.finer()]

    def work(self, lengths: np.ndarray) -> float:
        """In node updates of the grid."""
        steps = np.maximum(lengths / self.step, _FEWEST_STEPS).sum() * self.refinement
        return float(steps * _WORK_OF_A_STEP)

    def points_in(self, tick: float) -> int:
        points = math.ceil(tick / self.step * self.refinement / _STEPS_A_POINT + _FIRST_POINT)
        return points if points <= 6 else 0

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        if not len(lengths):
            return lengths
        halvings = max(math.ceil(2 * math.log2(self.step / _longest_step(law))), 0) / 2
        if halvings > _MOST_HALVINGS:
            # A sampler's wild proposal could take minutes. The grid's work is fixed.
            return self.grid.log_density(law, lengths, which)
        steps = _steps_in(lengths, self.step / 2.0**halvings) * self.refinement
        return self._solved(law, lengths, which, steps)

    def _solved(self, law: Law, lengths: Tensor, which: Tensor, steps: np.ndarray) -> Tensor:
        """Doubtful intervals are solved again in half the step, and at last by the grid."""
        result, left = torch.zeros_like(lengths), np.ones(len(steps), bool)
        budget = _MOST_WORK * int(steps.sum()) + _SPARE_STEPS
        for _ in range(_MOST_HALVINGS + 1):
            rows = np.flatnonzero(left & (steps <= _MOST_STEPS))
            budget -= int(steps[rows].sum())
            if not len(rows) or budget < 0:
                break
            own = (lengths, which) if len(rows) == len(steps) else (lengths[rows], which[rows])
            values, doubts = _in_chunks(law, *own, steps[rows], self.floor, self.bias)
            result = result.index_put((torch.from_numpy(rows),), values)
            left[rows], steps = doubts.detach().numpy() > _MOST_DOUBT, 2 * steps
        if not left.any():
            return result
        rest = torch.from_numpy(left)
        used, own = which[rest].unique(return_inverse=True)
        far = self.grid.log_density(law.take(used), lengths[rest], own)
        return result.masked_scatter(rest, far)

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        return self.grid.log_survival(law, lengths, which)

    def log_survival_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor
    ) -> tuple[Tensor, Accuracy]:
        return self.grid.log_survival_and_accuracy(law, lengths, which)

    def log_density_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Accuracy]:
        value, errors = self._with_errors(law, lengths, which)
        with torch.no_grad():
            error = errors.abs()
            trusted = error <= 10 * self.tolerance * leeway(value, lengths)
        return value, Accuracy(torch.full_like(error, math.inf), 0 * error, error, trusted)

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        with torch.no_grad():
            return self.log_density_and_accuracy(law, lengths, which)[1]


def _steps_in(lengths: Tensor, step: float) -> np.ndarray:
    # A density jumps a little where it gains a step. Round lengths should not lie just there.
    steps = np.ceil(lengths.detach().numpy() / step - _OVERHANG)
    return steps.clip(_FEWEST_STEPS, 1e9).astype(np.int64)


def _finer_grid(engine: LeakyEngine) -> GridEngine:
    return engine.grid.finer()


def _longest_step(law: Law) -> float:
    theta, delta = float(pull_of(law)[0].detach().abs().max()), float(law.delta.detach().min())
    return max(min(_LONGEST_LEAK / max(theta, 1e-300), _LONGEST_CLIMB * delta * delta), 1e-100)


def _in_chunks(
    law: Law, lengths: Tensor, which: Tensor, steps: np.ndarray, floor: float, bias: float
) -> tuple[Tensor, ...]:
    """In tables that fit the cache, and in bounded memory."""
    total = int(steps.sum())
    if total <= _CHUNK:
        return log_densities(law, lengths, which, steps, floor, bias, remember=True)
    order = np.argsort(steps, kind="stable")
    cuts = np.flatnonzero(np.diff(np.cumsum(steps[order]) // _CHUNK)) + 1
    parts = []
    for rows in np.split(order, cuts):
        own = lengths[rows], which[rows], steps[rows]
        job = partial(log_densities, law, *own, floor, bias, remember=total <= _REMEMBERED)
        rebuild = total > _HELD and torch.is_grad_enabled()
        parts.append(
            checkpoint(job, use_reentrant=False, preserve_rng_state=False) if rebuild else job()
        )
    back = np.argsort(order)
    return tuple(torch.cat(column)[back] for column in zip(*parts, strict=True))
