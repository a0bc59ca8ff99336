"""How well a fit predicts some intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.interface import leeway
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.global_state import PYRO_LOCK
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.process import Likelihood, Process
from pyro_excursions.progress import counted

_SCORE_ERROR = 0.05
# A term is checked at so many draws. Its grid may be doubled so often, each time at four times the
# work, while that is at most so many times the work of the first pass.
_DOMINANT, _FINEST, _MOST_WORK = 3, 4, 8
_CHECKED = 6
_SCORE_DRAWS = {False: 200, True: 40}


@dataclass(frozen=True)
class Score:
    """The `mean` log posterior-predictive density per interval, in nats, and its standard error."""

    mean: float
    standard_error: float
    pointwise: np.ndarray

    @classmethod
    def of(cls, pointwise: np.ndarray) -> "Score":
        error = pointwise.std(ddof=1) / len(pointwise) ** 0.5 if len(pointwise) > 1 else np.nan
        return cls(float(pointwise.mean()), float(error), pointwise)

    def __repr__(self) -> str:
        return (
            f"Score({self.mean:.4f} ± {self.standard_error:.4f}, {len(self.pointwise)} intervals)"
        )


@torch.no_grad()
def score_of(
    fit: Fitted,
    events: Events,
    draws: int | None = None,
    finer: bool = False,
    censored: bool = False,
) -> Score:
    fit = fit._covering(events)
    likelihood = fit._likelihood(events)
    if not likelihood.complete.any():
        raise InputError("There are too few events to score: an interval needs two.")
    enough = _SCORE_DRAWS[likelihood.costly] if likelihood.smooth else 10
    processes = fit.processes(min(draws or enough, fit._size))
    if finer:
        likelihood = likelihood.finer(fit._central)
    with PYRO_LOCK:
        if isinstance(likelihood, IntervalLikelihood):
            tolerance = fit.info["settings"].get("tolerance") or _SCORE_ERROR
            total, trusted = _term_by_term(likelihood, processes, fit._central, tolerance)
        else:
            total = reduce(torch.logaddexp, map(likelihood.pointwise, counted(processes)))
            trusted = not likelihood.typical_error(fit._central) > _SCORE_ERROR
    if not trusted:
        warn(
            "This score cannot be trusted: the grid is too coarse for the drift. Fit with a "
            "lower tolerance."
        )
    return Score.of(total.numpy()[likelihood.complete | censored] - np.log(len(processes)))


def _term_by_term(
    likelihood: Likelihood, processes: Sequence[Process], central: Process, tolerance: float
) -> tuple[Tensor, bool]:
    """The log of each term's summed densities, and whether all are within the tolerance.

    A grid is tuned to the typical term, so a rare one may err by nats, and by how much depends on
    the others. Each is checked on a finer grid at the draws that dominate its sum, and those that
    move are computed again there.
    """
    table = torch.stack([likelihood.pointwise(process) for process in counted(processes)])
    allowed = tolerance * leeway(table.amax(0), torch.from_numpy(likelihood.observed))
    rows, errors = np.arange(table.shape[1]), torch.zeros_like(allowed)
    # Where terms are not solved apart, each draw that is checked costs a whole finer solve.
    checked = slice(None, None, 1 if likelihood.costly else -(-len(processes) // _CHECKED))
    for level in range(1, _FINEST + 1):
        likelihood = likelihood.finer(central)
        errors[rows] = (
            _moves(likelihood, processes[checked], table[checked, rows], rows) / allowed[rows]
        )
        # A finer grid has an error of its own, so a move understates the coarse one's.
        rows = rows[errors[rows].numpy() > 0.5]
        if level == _FINEST or not 0 < len(rows) * 4**level <= _MOST_WORK * len(errors):
            break
        table[:, rows] = torch.stack([likelihood(process, rows) for process in processes])
    return table.logsumexp(0), not (errors > 1).any()


def _moves(
    finer: Likelihood, processes: Sequence[Process], table: Tensor, rows: np.ndarray
) -> Tensor:
    """How far each of these terms moves on a `finer` grid, averaged over its dominant draws."""
    values, dominant = table.topk(min(_DOMINANT, len(table)), 0)
    moves = torch.zeros_like(values)
    for draw in dominant.unique().tolist():
        rank, term = (dominant == draw).nonzero(as_tuple=True)
        moves[rank, term] = finer(processes[draw], rows[term.numpy()]) - values[rank, term]
    return (moves.abs() * values.softmax(0)).sum(0)
