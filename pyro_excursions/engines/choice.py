"""Which engine runs, and why."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_excursions.drifts.features import features_of, horizons_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.importance.tuning import FEWEST_PATHS
from pyro_excursions.engines.interface import Engine
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.engines.series import SeriesEngine
from pyro_excursions.engines.stages import StagesEngine
from pyro_excursions.errors import check_choice

# Beyond this many drift evaluations a call, importance sampling is far slower than the grid.
_REASONABLE_COST = 40_000
_MOST_LAWS = 4
_MOST_LENGTHS_A_LAW = 8
# A grid that follows an input seldom takes fewer node updates, so against less none is tuned.
_SMALL_GRID = 50_000
# Intervals of one law share their errors, which add up; past this the posterior could move.
_TOTAL_ERROR = 0.3
_PATHS_WOULD_MISS = "The drift has a jump or a narrow feature, which sampled paths would miss."
_NO_SERIES = "Only a steady drift between straight bounds has a series."


@dataclass(frozen=True)
class Choice:
    engine: Engine
    method: str
    reason: str


def formula_for(law: Law) -> ClosedFormEngine | None:
    kinds = ClosedFormEngine, SeriesEngine, StagesEngine
    return next((one() for one in kinds if one.applies(law)), None)


def paths_can_follow(engine: ImportanceEngine, law: Law, lengths: Tensor, which: Tensor) -> bool:
    """Paths take even steps, and would miss a jump or a narrow feature between two of them."""
    return engine.estimator != "weighted" or not any(features_of(law, lengths, which))


@dataclass(frozen=True)
class Request:
    """The lengths to freeze an engine for, and the untuned engines that hold the user's settings.

    The engine meets its tolerance at every length, or at a `typical` one. Log-chances below `floor`
    need not be resolved.
    """

    law: Law
    lengths: Tensor
    which: Tensor
    signs: Tensor | None
    importance: ImportanceEngine
    grid: GridEngine
    typical: bool = False
    floor: float = -math.inf

    @property
    def cases(self) -> tuple[Law, Tensor, Tensor]:
        return self.law, self.lengths, self.which


@torch.no_grad()
def choose(method: str, request: Request) -> Choice:
    check_choice("method", method, tuple(ENGINES))
    return ENGINES[method](request)


def _the_best(request: Request) -> Choice:
    if exact := formula_for(request.law):
        if isinstance(exact, StagesEngine):
            exact = exact.tuned(*request.cases, request.signs, request.grid.tolerance)
        return Choice(exact, exact.method, exact.reason)
    if request.law.geometry.chooses:
        return _by_grid(request, _NO_SERIES)
    if request.law.size > _MOST_LAWS:
        reason = "Intervals have laws of their own, which makes importance sampling costly."
        return _by_grid(request, reason)
    if not paths_can_follow(request.importance, *request.cases):
        return _by_grid(request, _PATHS_WOULD_MISS)
    # Tuning takes seconds where the paths need many steps, so the least cost is judged first.
    fewest = replace(request.importance, num_paths=request.importance.num_paths or FEWEST_PATHS)
    if (cost := fewest.cost(*request.cases)) > _REASONABLE_COST:
        reason = f"Importance sampling would need over {cost:,} drift evaluations a call."
        return _by_grid(request, reason)
    engine = request.importance.tuned(*request.cases)
    accuracy = engine.accuracy(*request.cases, request.signs)
    errors = torch.hypot(accuracy.monte_carlo_error, accuracy.step_error)
    total = float(errors.square().sum().sqrt())
    if not accuracy.trusted.all() or total > _TOTAL_ERROR:
        reason = (
            f"Importance sampling missed its tolerance, by up to {errors.max():.2g} nats "
            f"an interval and about {total:.2g} in all."
        )
        return _by_grid(request, reason)
    if (cost := engine.cost(*request.cases)) > _REASONABLE_COST:
        reason = f"Importance sampling would need {cost:,} drift evaluations a call."
        return _by_grid(request, reason)
    reason = "Importance sampling met its tolerance at a reasonable cost."
    return Choice(engine, "importance", reason)


def _by_importance(request: Request) -> Choice:
    if request.law.geometry.chooses:
        return _by_grid(request, "Choices have no importance engine.")
    if not paths_can_follow(request.importance, *request.cases):
        return _by_grid(request, _PATHS_WOULD_MISS)
    engine = request.importance.tuned(*request.cases)
    return Choice(engine, "importance", "method='importance' was asked for.")


def _by_grid(request: Request, reason: str = "method='grid' was asked for.") -> Choice:
    return Choice(_without_noise(request), "grid", reason)


def _without_noise(request: Request) -> Engine:
    """Path integration solves each interval, and the grid each law: whichever is less work."""
    (law, lengths, _), grid, typical = request.cases, request.grid, request.typical
    own_laws = law.size > _MOST_LAWS and len(lengths) < _MOST_LENGTHS_A_LAW * law.size
    suited = own_laws and LeakyEngine.applies(law)
    if suited and law.drift._black_box:
        suited = not features_of(*request.cases).abrupt
    leaky = LeakyEngine.tuned(grid, *request.cases, typical, request.floor) if suited else None
    if leaky is None:
        return grid.tuned(*request.cases, request.signs, typical=typical)
    work = leaky.work(lengths.detach().numpy())
    if work < _SMALL_GRID * law.size or work < leaky.grid.work(horizons_of(*request.cases)):
        return leaky
    return leaky.grid


# What each value of `method` runs.
ENGINES: dict[str, Callable[[Request], Choice]] = {
    "auto": _the_best,
    "importance": _by_importance,
    "grid": _by_grid,
}
