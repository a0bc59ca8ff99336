"""The next interval of many trains, by the quickest way that their law allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Past
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.engines.summaries import quantiles
from pyro_excursions.errors import warn
from pyro_excursions.processes.intervals import Stepper
from pyro_excursions.simulation.cycles import Cycles, draw_cycles
from pyro_excursions.simulation.windows import Tabulator

# The logs of the cumulative hazards at which a shared law's quantiles are tabulated.
LOG_HAZARDS = np.linspace(-16, 3, 191)
# The grid's typical error, and one at which it has plainly failed, in nats.
_TOLERANCE, _MOST_ERROR = 0.02, 0.2
# Bisection looks this far from log(delta**2). The log-length of an event that never comes.
_REACH, _HALVINGS, _NEVER = 40.0, 40, 700


def stacked(drifts: Sequence[Drift]) -> Drift:
    """One batch of the drifts of several draws, each of which has one value of each parameter."""
    alone = [drift.take(torch.Size([1]), torch.tensor(0)) for drift in drifts]
    return alone[0].stack(alone) if len(alone) > 1 else alone[0]


class ByTrain:
    """A batch, taken for some rows of the trains. These seldom change from round to round."""

    def __init__(self, drift: Drift, members: np.ndarray) -> None:
        self.drift, self.members = drift, members
        self.shape, self.rows = torch.Size([int(members.max()) + 1]), np.zeros(0, int)

    def __call__(self, rows: np.ndarray) -> Drift:
        if not np.array_equal(rows, self.rows):
            self.rows = rows
            self.taken = self.drift.take(self.shape, torch.from_numpy(self.members[rows]))
        return self.taken


def log_quantiles(law: Law) -> np.ndarray:
    """[laws, hazards]: the log-length at which each law has spent each of `LOG_HAZARDS`."""
    levels = -torch.expm1(-torch.from_numpy(LOG_HAZARDS).exp())
    which = torch.arange(law.size).repeat_interleave(len(levels))
    if ClosedFormEngine.applies(law):
        logs = _by_bisection(law, torch.log1p(-levels).repeat(law.size), which)
    else:
        logs = quantiles(GridEngine(_TOLERANCE), law, levels.repeat(law.size), which, _judge).log()
    return np.maximum.accumulate(logs.clamp(max=_NEVER).reshape(law.size, -1).numpy(), 1)


def _judge(accuracy: Accuracy) -> None:
    if accuracy.step_error.median() > _MOST_ERROR:
        warn(
            "These simulated events cannot be trusted: the drift is too strong for the grid. "
            "Tighten its priors, or use drifts.Forward for a steady push."
        )


def _by_bisection(law: Law, log_survivals: Tensor, which: Tensor) -> Tensor:
    """The log-lengths at which inverse Gaussian laws have these survivals."""
    engine, logs = ClosedFormEngine(), 2 * law.delta.expand(law.size)[which].log()
    for halving in range(1, _HALVINGS):
        early = engine.log_survival(law, logs.exp(), which) > log_survivals
        logs = logs + (2 * early - 1) * (_REACH / 2**halving)
    ends = engine.log_survival(law, (logs + 1).exp(), which) < log_survivals
    return logs.where(ends, torch.inf)


def _inverse_gaussian(speed: np.ndarray, distance: np.ndarray, rng: np.random.Generator) -> Any:
    """First passages over `distance`. Against the drift, some never happen."""
    # Beyond this, NumPy's sampler loses its digits, and the law has long been Levy's.
    push = np.maximum(abs(speed), 1e-6 / distance)
    lengths = rng.wald(distance / push, distance**2)
    arrives = rng.exponential(size=len(speed)) > -2 * speed * distance
    return np.where(arrives, lengths, np.inf)


def cycle_stepper(
    batch: Law, members: np.ndarray, rng: np.random.Generator, **options: Any
) -> Stepper:
    """Train i follows law `members[i]` of `batch`. The `options` are for simulating its path."""
    drifts, tabulator = ByTrain(batch.drift, members), Tabulator()
    deltas = batch.delta.expand(batch.size)[members]
    exact = ClosedFormEngine.applies(batch)
    shared = not batch.uses & {"time", "past", "trial"} and batch.geometry != "signed"
    table = log_quantiles(batch) if shared and not exact else None

    def step(rows: np.ndarray, past: Past, horizons: np.ndarray) -> Cycles:
        if table is not None:
            spent = np.log(rng.exponential(size=len(rows)))
            place = np.interp(spent, LOG_HAZARDS, np.arange(len(LOG_HAZARDS)))
            row = place.astype(int).clip(max=len(LOG_HAZARDS) - 2)
            low, high = table[members[rows], row], table[members[rows], row + 1]
            lengths = np.where(high < _NEVER, np.exp(low + (high - low) * (place - row)), np.inf)
        else:
            law = replace(batch, drift=drifts(rows), delta=deltas[rows], past=past, size=len(rows))
            if not exact:
                which = np.arange(len(rows))
                return draw_cycles(
                    law, which, rng, horizons=horizons, tabulator=tabulator, **options
                )
            speed = law.input_part(deltas.new_zeros(1), True).expand(len(rows)).numpy()
            distance = law.delta.numpy() * (1 if law.geometry == "passage" else 2)
            lengths = _inverse_gaussian(speed, distance.clip(1e-20, 1e20), rng)
        return Cycles(lengths, np.ones(len(rows)), np.isinf(lengths) & np.isinf(horizons))

    return step
