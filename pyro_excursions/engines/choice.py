"""Which engine runs, and why."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_excursions.drifts.features import features_of, horizons_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Engine
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.errors import check_choice

METHODS = ("auto", "importance", "grid")

# Beyond this many drift evaluations a call, importance sampling is far slower than the grid.
_REASONABLE_COST = 40_000
_MOST_LAWS = 4
_MOST_LENGTHS_A_LAW = 8
# A grid that follows an input seldom takes fewer node updates, so against less none is tuned.
_SMALL_GRID = 50_000
# Intervals of one law share their errors, which add up; past this the posterior could move.
_TOTAL_ERROR = 0.3


@dataclass(frozen=True)
class Choice:
    engine: Engine
    method: str
    reason: str


def paths_can_follow(engine: ImportanceEngine, law: Law, lengths: Tensor, which: Tensor) -> bool:
    """Paths take even steps, and would miss a jump or a narrow feature between two of them."""
    return engine.estimator != "weighted" or not any(features_of(law, lengths, which))


@torch.no_grad()
def choose(
    method: str,
    law: Law,
    lengths: Tensor,
    which: Tensor,
    signs: Tensor | None,
    *,
    importance: ImportanceEngine,
    grid: GridEngine,
    typical: bool = False,
    floor: float = -math.inf,
) -> Choice:
    """An engine frozen for these lengths, tuned from `importance` or `grid`.

    It meets its tolerance at every length, or at a `typical` one. Log-chances below `floor` need
    not be resolved.
    """
    check_choice("method", method, METHODS)
    reason = f"method={method!r} was asked for."
    if method == "auto" and ClosedFormEngine.applies(law):
        return Choice(ClosedFormEngine(), "exact", "The intervals are inverse Gaussian.")
    if method == "auto" and law.size > _MOST_LAWS:
        reason = "Intervals have laws of their own, which makes importance sampling costly."
    elif method != "grid":
        if not paths_can_follow(importance, law, lengths, which):
            reason = "The drift has a jump or a narrow feature, which sampled paths would miss."
        elif method == "importance":
            return Choice(importance.tuned(law, lengths, which), method, reason)
        else:
            engine = importance.tuned(law, lengths, which)
            accuracy = engine.accuracy(law, lengths, which, signs)
            errors = torch.hypot(accuracy.monte_carlo_error, accuracy.step_error)
            total = float(errors.square().sum().sqrt())
            if not accuracy.trusted.all() or total > _TOTAL_ERROR:
                reason = (
                    f"Importance sampling missed its tolerance, by up to {errors.max():.2g} nats "
                    f"an interval and about {total:.2g} in all."
                )
            elif (cost := engine.cost(law, lengths, which)) > _REASONABLE_COST:
                reason = f"Importance sampling would need {cost:,} drift evaluations a call."
            else:
                reason = "Importance sampling met its tolerance at a reasonable cost."
                return Choice(engine, "importance", reason)
    return Choice(_without_noise(grid, law, lengths, which, signs, typical, floor), "grid", reason)


def _without_noise(
    grid: GridEngine,
    law: Law,
    lengths: Tensor,
    which: Tensor,
    signs: Tensor | None,
    typical: bool,
    floor: float,
) -> Engine:
    """Path integration solves each interval, and the grid each law: whichever is less work."""
    own_laws = law.size > _MOST_LAWS and len(lengths) < _MOST_LENGTHS_A_LAW * law.size
    suited = own_laws and LeakyEngine.applies(law)
    if suited and law.drift._black_box:
        suited = not features_of(law, lengths, which).abrupt
    leaky = LeakyEngine.tuned(grid, law, lengths, which, typical, floor) if suited else None
    if leaky is None:
        return grid.tuned(law, lengths, which, signs, typical=typical)
    work = leaky.work(lengths.detach().numpy())
    if work < _SMALL_GRID * law.size or work < leaky.grid.work(horizons_of(law, lengths, which)):
        return leaky
    return leaky.grid
