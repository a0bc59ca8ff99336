"""Which engine runs, and why."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Engine
from pyro_excursions.errors import check_choice

METHODS = ("auto", "importance", "grid")

# Beyond this many drift evaluations a call, importance sampling is far slower than the grid.
_REASONABLE_COST = 40_000
_MOST_LAWS = 4
# Intervals of one law share their errors, which add up; past this the posterior could move.
_TOTAL_ERROR = 0.3


@dataclass(frozen=True)
class Choice:
    engine: Engine
    method: str
    reason: str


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
) -> Choice:
    """An engine frozen for these lengths, tuned from `importance` or `grid`."""
    check_choice("method", method, METHODS)
    reason = f"method={method!r} was asked for."
    if method == "importance":
        return Choice(importance.tuned(law, lengths, which), method, reason)
    if method == "auto":
        if ClosedFormEngine.applies(law):
            return Choice(ClosedFormEngine(), "exact", "The intervals are inverse Gaussian.")
        if law.size > _MOST_LAWS:
            reason = "Intervals have laws of their own, which makes importance sampling costly."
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
    return Choice(grid.tuned(law, lengths, which, signs, typical=typical), "grid", reason)
