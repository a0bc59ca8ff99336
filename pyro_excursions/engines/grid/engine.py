"""The grid engine."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.features import features_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.batches import solve_all
from pyro_excursions.engines.grid.mesh import Plan
from pyro_excursions.engines.grid.short import straight_path, too_short
from pyro_excursions.engines.grid.solver import WORK_ALONE
from pyro_excursions.engines.grid.tiles import LANES
from pyro_excursions.engines.grid.tuning import first_plan, refined, sample_of, with_margin
from pyro_excursions.engines.interface import Accuracy, leeway

_TUNING_LAWS, _TUNING_LENGTHS = 64, 512
# As bounds close, log-chances fall without limit. Below this, it is enough to know that they have.
_RULED_OUT = -30.0
# Log-density, log-survival, and the error of any part that is not from the grid.
Solved = tuple[Tensor, Tensor, Tensor | float]


@dataclass(frozen=True)
class GridEngine:
    """Solves the forward equation. Without a `plan`, each call chooses one.

    Attributes:
        tolerance: The error to aim for, in nats. It widens far out in the tails.
        plan: A frozen resolution.
        extrapolate: Whether to cancel the second-order error with a coarser solve.
        lanes: How many laws one thread solves together.
    """

    tolerance: float = 0.005
    plan: Plan | None = None
    extrapolate: bool = True
    lanes: int = LANES

    def applies(self, law: Law) -> bool:
        return True

    @torch.no_grad()
    def tuned(
        self,
        law: Law,
        lengths: Tensor,
        which: Tensor,
        signs: Tensor | None = None,
        *,
        typical: bool = False,
    ) -> Self:
        """Freeze a plan that meets the tolerance at the worst length, or at a `typical` one."""
        return self if self.plan else self._search(law, lengths, which, signs, typical)[0]

    def _search(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None, typical: bool
    ) -> tuple[Self, list[Solved] | None]:
        """The tuned engine; and its checked solve, if that was of these very lengths."""
        features = features_of(law, lengths, which)
        fineness = min(max((0.01 / self.tolerance) ** (1 / 3), 0.4), 4)
        whole = len(lengths) <= _TUNING_LENGTHS and law.size <= _TUNING_LAWS and signs is None
        if len(lengths) > _TUNING_LENGTHS:
            ends = torch.stack([lengths.argmin(), lengths.argmax()])
            spread = torch.linspace(0, len(lengths) - 1, _TUNING_LENGTHS).long()
            lengths, which = (v[torch.cat([ends, spread])] for v in (lengths, which))
        law, lengths, which = sample_of(law, lengths, which, _TUNING_LAWS)
        sides = [None] if signs is None else [torch.ones_like(lengths), -torch.ones_like(lengths)]

        @cache
        def solved(plan: Plan, checked: bool) -> list[list[Solved]]:
            """By resolution, and then by side."""
            with torch.set_grad_enabled(torch.is_grad_enabled() and whole and checked):
                pairs = replace(self, plan=plan)._solve(law, lengths, which, None, checked)
                return [[_read(law, lengths, which, side, *one) for side in sides] for one in pairs]

        def excess(plan: Plan, other: Plan | None) -> float:
            both = solved(plan, True)[0], solved(other or plan, other is None)[-1]
            fine, coarse = (torch.stack([v for one in by for v in one[:2]]).detach() for by in both)
            over = _error(law, fine, coarse) / (self.tolerance * leeway(fine[0], lengths.detach()))
            over = over.amax(0)
            return float(over.clamp(max=10).square().mean().sqrt() if typical else over.max())

        # The first plan suits the worst length, so for a typical one the search starts lower.
        plan = first_plan(law, lengths, which, fineness * (0.4 if typical else 1), features)
        horizon = float(lengths.detach().mean())
        plan = plan if typical else with_margin(plan, horizon)
        most_work = (1e6 if law.size <= 2 else 2.5e5) * fineness**3 * (0.5 if typical else 6)
        # A rough search meets wild parameters, where more work would be wasted.
        excess_work = 32 if typical and self.tolerance < 0.1 else 1
        plan = refined(plan, excess, horizon, most_work, excess_work)
        known = [by_side[0] for by_side in solved(plan, True)] if whole else None
        return replace(self, plan=plan), known

    def finer(self) -> Self:
        """This tuned engine with half the step and cell, over a wider domain."""
        assert self.plan is not None
        wider = replace(self.plan, extents=(2 * self.plan.extents[0], 2 * self.plan.extents[1]))
        return replace(self, plan=wider.scaled(2, 2))

    def work(self, horizons: np.ndarray) -> float:
        """Node updates to solve each law up to its horizon."""
        assert self.plan is not None
        return self.plan.work(horizons) * min(max(LANES / len(horizons), 1), WORK_ALONE)

    def points_in(self, tick: float) -> int:
        return 0

    def refinements(self) -> list[Self]:
        """This tuned engine with half the cell, and with half the step."""
        assert self.plan is not None
        return [replace(self, plan=self.plan.scaled(*by)) for by in ((2, 1), (1, 2))]

    def _solve(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None, checked: bool = False
    ) -> list[tuple[Tensor, ...]]:
        """Log-hazards and log-survival; and if they are `checked`, those of half the resolution."""
        plan = self.plan or self.tuned(law, lengths, which, signs).plan
        assert plan is not None
        found = solve_all(
            law,
            plan,
            lengths,
            which,
            checked=checked,
            extrapolate=self.extrapolate,
            lanes=self.lanes,
            threads=torch.get_num_threads(),
        )
        return [found[:2], found[2:]][: 1 + checked]

    def _evaluate(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None, checked: bool = False
    ) -> list[Solved]:
        given = law, lengths, which, signs
        return [_read(*given, *pair) for pair in self._solve(*given, checked)]

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        return self._evaluate(law, lengths, which, signs)[0][0]

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        return self._solve(law, lengths, which, None)[0][1]

    def log_density_and_survival(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Both from one solve."""
        return self._evaluate(law, lengths, which, signs)[0][:2]

    def _with_accuracy(
        self, part: int, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None
    ) -> tuple[Tensor, Accuracy]:
        engine, known = (
            (self, None) if self.plan else self._search(law, lengths, which, signs, False)
        )
        results, coarse = known or engine._evaluate(law, lengths, which, signs, True)
        value = results[:2][part]
        with torch.no_grad():
            error = _error(law, value, coarse[:2][part]) + (results[2] if part == 0 else 0)
            trusted = error <= 10 * self.tolerance * leeway(results[0], lengths)
        return value, Accuracy(torch.full_like(error, math.inf), 0 * error, error, trusted)

    def log_density_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Accuracy]:
        return self._with_accuracy(0, law, lengths, which, signs)

    def log_survival_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor
    ) -> tuple[Tensor, Accuracy]:
        return self._with_accuracy(1, law, lengths, which, None)

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        with torch.no_grad():
            return self.log_density_and_accuracy(law, lengths, which, signs)[1]


def _read(
    law: Law,
    lengths: Tensor,
    which: Tensor,
    signs: Tensor | None,
    log_hazards: Tensor,
    log_survival: Tensor,
) -> Solved:
    if signs is not None:
        log_hazard = torch.where(signs > 0, log_hazards[:, 0], log_hazards[:, 1])
    elif law.geometry.chooses:
        sides = (torch.full_like(lengths, side) for side in (1, -1))
        up, down = (_read(law, lengths, which, one, log_hazards, log_survival) for one in sides)
        share = torch.sigmoid(up[0] - down[0]).detach()
        return up[0].logaddexp(down[0]), log_survival, share * up[2] + (1 - share) * down[2]
    elif law.geometry.two_sided:
        return log_hazards.logsumexp(1) + log_survival, log_survival, 0.0
    else:
        log_hazard = log_hazards.squeeze(1)
    log_density = log_hazard + log_survival
    delta = law.delta if law.initial is None else law.delta + law.origin.abs()
    delta = delta[which] if len(delta) > 1 else delta
    short = too_short(lengths, delta, log_density)
    if not len(short):
        return log_density, log_survival, 0.0
    own = None if signs is None else signs[short]
    straight, error, weight = straight_path(law.take(which[short]), lengths[short], own)
    blended = torch.lerp(log_density[short], straight, weight)
    errors = torch.zeros_like(lengths).index_put((short,), (weight * error).detach())
    return log_density.index_put((short,), blended), log_survival, errors


def _error(law: Law, fine: Tensor, coarse: Tensor) -> Tensor:
    if law.bound is not None:
        fine, coarse = fine.clamp(min=_RULED_OUT), coarse.clamp(min=_RULED_OUT)
    # Halving the grid cuts the error by 4 at the least, and mostly by 8 or more.
    return (fine - coarse).abs() / 3
