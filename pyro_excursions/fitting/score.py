"""How well a fit predicts some intervals."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import torch

from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.global_state import PYRO_LOCK

_SCORE_ERROR = 0.05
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
    likelihood = fit._likelihood(events)
    if not likelihood.complete.any():
        raise InputError("There are too few events to score: an interval needs two.")
    enough = _SCORE_DRAWS[likelihood.costly] if likelihood.smooth else 10
    processes = fit.processes(min(draws or enough, fit._size))
    if finer:
        likelihood = likelihood.finer(fit._central)
    if likelihood.typical_error(fit._central) > _SCORE_ERROR:
        warn(
            "This score cannot be trusted: the grid is too coarse for the drift. Fit with a "
            "lower tolerance."
        )
    with PYRO_LOCK:
        total = reduce(torch.logaddexp, map(likelihood.pointwise, processes))
    return Score.of(total.numpy()[likelihood.complete | censored] - np.log(len(processes)))
