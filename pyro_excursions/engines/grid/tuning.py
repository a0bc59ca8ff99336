"""Choosing a resolution for a law.

Pilot solves show where the mass goes and how fast it moves. Every choice is rounded to a coarse
ladder, so the plan stays the same as the parameters move a little, and gradients are exact.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.features import Features, horizons_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid.mesh import Plan, ages_of
from pyro_excursions.engines.grid.solver import masses_of
from pyro_excursions.engines.grid.tables import safe_delta
from pyro_excursions.engines.grid.tiles import LANES

# At a tolerance of 0.01 nats: the least cells in delta and steps in a factor of e in age; cells
# per unit of Peclet number; and steps per standard deviation that the mass moves.
_CELLS, _STEPS_PER_FOLD, _PER_PECLET, _PER_MOVE = 16, 14, 2.5, 7.0
# A cell mean gives a narrow feature its right size, and only small cells its right place.
_ROUGH_CELLS = 128
_PILOT_WORK = 100_000
_GROSS = 3.0
# A plan this small is refined both ways, sooner than solved twice more to learn which way.
_SMALL_WORK = 40_000


def _ladder(value: float, base: float = math.sqrt(2)) -> float:
    return float(base ** math.ceil(math.log(value, base) - 1e-9))


def sample_of(law: Law, lengths: Tensor, which: Tensor, count: int) -> tuple[Law, Tensor, Tensor]:
    """Up to `count` laws spread from the shortest length to the longest, with their lengths."""
    used = which.unique() if law.size > 1 else which[:1]
    if len(used) > count:
        spread = torch.linspace(0, len(lengths) - 1, count).round().long()
        used = which[lengths.argsort()[spread]].unique()
    if len(used) < law.size:
        kept = torch.isin(which, used)
        law = law.take(used)
        lengths = lengths[kept]
        which = torch.searchsorted(used, which[kept])
    return law, lengths, which


@torch.no_grad()
def first_plan(
    law: Law, lengths: Tensor, which: Tensor, fineness: float, features: Features
) -> Plan:
    """A plan fitted to what pilot solves show, `fineness` times as fine as for 0.01 nats."""
    law, lengths, which = sample_of(law, lengths, which, LANES)
    horizons = horizons_of(law, lengths, which)
    horizon, delta = float(horizons.max()), float(safe_delta(law).min())
    nearest = float((safe_delta(law) - law.origin.abs()).min())
    onset = _ladder(max(min(nearest**2, horizon) / 8, horizon * 1e-16), 2)
    # Far enough for diffusion alone, or for a drift that carries the path a long way.
    reach = _ladder(min(max(8 * math.sqrt(horizon) / delta, 64), 1e9), 2)
    plan = Plan(8, (reach, reach), (1, 1), onset, 5, _ladder(horizon, 2), 24, *features)
    plan = _fitted(law, plan, horizons, 0.5, margin=3)
    excess = math.sqrt(plan.work(horizon) / _PILOT_WORK)
    if excess > 1:
        plan = plan.scaled(1 / _ladder(excess), 1 / _ladder(excess))
    return _fitted(law, plan, horizons, fineness, margin=1.4)


def _fitted(law: Law, pilot: Plan, horizons: np.ndarray, fineness: float, margin: float) -> Plan:
    space, ages, drift, masses, hazard, bound = masses_of(law, pilot, horizons)
    delta = bound[:, None]
    live = ages - (steps := np.diff(ages, axis=0, prepend=0)) < horizons
    # Ages that few paths live to see matter less.
    spent = np.cumsum(hazard * steps, 0)
    matters = live / np.maximum(1, spent / 10)
    density = masses / space.widths[:, None]
    presence = np.sqrt(np.sqrt(density / density.max(1, keepdims=True))) * matters[:, None]
    extents, needs = [1.0, 1.0], []
    for index, (first, stop, leg, _, _) in enumerate(space.layers):
        distance = abs(space.nodes[first:stop] - (1 - leg))
        own = masses[:, first:stop]
        beyond = (np.cumsum(own[:, ::-1], 1)[:, ::-1] * live[:, None]).max((0, 2))
        last = min(int((beyond > 1e-6).sum()), len(distance) - 1)
        extents[leg] = max(
            _ladder(margin * max(distance[last] - 1, 0.1)), extents[leg] * (index == 2)
        )
        speed = abs(drift[:, first + index : stop + index]) * presence[:, first:stop] * delta
        # An instant of strong drift does less harm than a lasting one.
        needs.append((leg, distance, _PER_PECLET * np.sqrt((speed.max(0) ** 2).mean(-1))))
    finest = min(
        max(_ROUGH_CELLS if pilot.rough else _CELLS, *(need.max() for _, _, need in needs)), 4096
    )
    spreads = [0.5, 0.5]
    for leg, distance, need in needs:
        wanted = ((distance - 1) * np.minimum(need / finest, 1)).max()
        spreads[leg] = min(_ladder(max(spreads[leg], wanted)), 16)
    plan = replace(
        pilot,
        cells=max(8, 4 * math.ceil(_ladder(finest * fineness) / 4 - 1e-6)),
        extents=(0, 0) if law.geometry.chooses else (extents[0], extents[1]),
        spreads=(spreads[0], spreads[1]),
        steps_per_fold=max(_STEPS_PER_FOLD * fineness, 5),
        busy_steps=0.0,
    )
    moved = 2 * np.sqrt((np.diff(np.sqrt(masses), axis=0) ** 2).sum(1))
    likely = np.minimum(1, 10 * np.sqrt(np.sqrt(np.minimum(hazard[1:], hazard[:-1]) * ages[1:])))
    moved = np.maximum(moved, likely * abs(np.diff(np.log(hazard + 1e-300), axis=0)) / 4)
    # The short steps after a breakpoint are refined with all the rest, and ask for no others.
    pace = moved * matters[1:] / steps[1:] * (steps[1:] * pilot.density(ages[1:]) > 0.4)
    common = ages_of(pilot, int(pilot.steps_to(horizons.max())))[1:]
    lanes = [np.interp(common, *lane) for lane in zip(ages[1:].T, pace.T, strict=True)]
    alive = (np.append(0, common[:-1]) < horizons[:, None]).sum(0)
    wanted = fineness * _PER_MOVE * np.sqrt(np.square(lanes).sum(0) / np.maximum(alive, 1))
    return _with_busy_steps(plan, common[4:], wanted[4:], float(horizons.mean()))


def _with_busy_steps(plan: Plan, ages: np.ndarray, wanted: np.ndarray, horizon: float) -> Plan:
    """The cheapest extra steps that give `wanted` steps per unit of time at `ages`."""
    lacking = wanted - plan.density(ages)
    if not (lacking > 0).any():
        return plan
    ends = _ladder(ages[-1], 2) / 2.0 ** np.arange(24)
    ends = ends[ends >= min(plan.onset, ends[0])]
    counts = (lacking * np.hypot(ages, ends[:, None])).max(1)
    best = int(np.argmin(counts * np.arcsinh(horizon / ends)))
    return replace(plan, busy_until=float(ends[best]), busy_steps=_ladder(min(counts[best], 1e4)))


def with_margin(plan: Plan, horizon: float) -> Plan:
    """A small plan seldom suits the worst length, and costs less to refine than to try."""
    return plan.scaled(math.sqrt(2), math.sqrt(2)) if plan.work(horizon) < _SMALL_WORK else plan


def refined(
    plan: Plan,
    excess: Callable[[Plan, Plan | None], float],
    horizon: float,
    most_work: float,
    excess_work: float,
) -> Plan:
    """Refine `plan` until its error is within tolerance, or its work reaches `most_work`.

    `excess(plan, other)` is the error over the tolerance, judged against a coarser plan `other`,
    or against the same plan at half the resolution. While the error is gross, the work may reach
    `excess_work` times the limit.
    """
    while plan.work(horizon) > most_work and plan.steps_per_fold > 4:
        plan = replace(plan.scaled(0.5, 0.5), steps_per_fold=max(plan.steps_per_fold / 1.2, 4))
    for _ in range(6):
        over = excess(plan, None)
        if over <= 1:
            break
        in_space = in_time = over
        if plan.work(horizon) > _SMALL_WORK:
            in_space = excess(plan, plan.scaled(0.5, 1))
            in_time = excess(plan, plan.scaled(1, 0.5))
        factor = 2 if over > 3 else math.sqrt(2)
        finer = plan.scaled(
            factor if in_space > in_time / 2 else 1, factor if in_time > in_space / 2 else 1
        )
        if finer.work(horizon) > most_work * (excess_work if over > _GROSS else 1):
            break
        plan = finer
    return plan
