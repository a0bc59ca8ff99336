"""Whether the likelihood's numerical error moved the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from pyro_excursions.infer.arviz_bridge import pareto_limit, pareto_smoothed
from pyro_excursions.processes.process import Likelihood, Process
from pyro_excursions.progress import counted

_MOST_SHIFT = 0.25
# Weights that vary less than this have no tail worth judging.
_FLAT = 0.3


@dataclass(frozen=True)
class Audit:
    """The posterior reweighted by a finer likelihood, at a sample of its draws.

    Attributes:
        passed: Whether no mean moved by a quarter of its sd, and the weights can be believed.
        shift: The largest move of a mean, in posterior sds.
        pareto_k: The shape of the weights' tail; None if they are too few or too even.
        log_weight_sd: How much the error of the whole log-likelihood varies over the draws.
        mean_error: The mean error of one term, in nats.
        method: The engine that made the finer likelihood.
    """

    passed: bool
    shift: float
    pareto_k: float | None
    log_weight_sd: float
    mean_error: float
    draws: int
    method: str

    @property
    def _lacks_draws(self) -> bool:
        """Whether it failed only on a tail that more draws would make believable."""
        mild = self.pareto_k is not None and self.pareto_k < pareto_limit(np.inf)
        return mild and self.shift < _MOST_SHIFT and not self.passed


@torch.no_grad()
def run_audit(
    used: Likelihood,
    finer: Likelihood,
    processes: Sequence[Process],
    values: np.ndarray,
    tilts: ArrayLike = 0.0,
) -> Audit:
    """`values` [processes, parameters] are what the audit watches for a move.

    `tilts` are what the sampler added to the `used` log-likelihood of each process.
    """
    errors = np.array(
        [float(used.pointwise(p).sum() - finer.pointwise(p).sum()) for p in counted(processes)]
    ) + np.asarray(tilts)
    spread, mean_error = float(errors.std()), float(errors.mean()) / len(used.observed)
    if len(errors) == 1:
        return Audit(abs(mean_error) < 0.02, 0.0, None, 0.0, mean_error, 1, finer.method)
    log_weights, shape = errors.min() - errors, np.nan
    if len(errors) >= 25 and spread > 1e-9:
        log_weights, shape = pareto_smoothed(log_weights)
    weights = np.exp(log_weights - log_weights.max())
    moved = np.average(values, 0, weights) - values.mean(0)
    shift = float((abs(moved) / values.std(0).clip(1e-300))[np.ptp(values, 0) > 0].max(initial=0))
    passed = shift < _MOST_SHIFT and (spread < _FLAT or shape < pareto_limit(len(errors)))
    pareto_k = shape if np.isfinite(shape) else None
    return Audit(bool(passed), shift, pareto_k, spread, mean_error, len(errors), finer.method)
