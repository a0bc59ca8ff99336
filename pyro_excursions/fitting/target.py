"""The log-posterior that optimisers and samplers climb."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import refuses_values
from pyro_excursions.fitting.plan import Facts
from pyro_excursions.global_state import without_validation
from pyro_excursions.infer.density import IMPOSSIBLE, value_and_gradient
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.program.batched import in_passes, scores_at
from pyro_excursions.program.program import Program

T = TypeVar("T")
# No prior reaches this many of its own spreads, and exponentials overflow not far beyond.
_FARTHEST = 1e4


def _unless_refused(work: Callable[[Tensor], T], vector: Tensor) -> T | None:
    try:
        return work(vector)
    except (ValueError, OverflowError) as error:
        # The model already ran at the priors' medians, so the values are at fault.
        if not refuses_values(error):
            raise
    return None


@dataclass(frozen=True)
class Target:
    program: Program
    likelihood: Likelihood

    @property
    def terms(self) -> int:
        return len(self.likelihood.observed)

    @property
    def facts(self) -> Facts:
        program, own = self.program, self.likelihood
        return Facts(
            program.size, self.terms, own.method, own.costly, own.work, own.smooth, program.random
        )

    def __call__(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        """The log-posterior, from `rows` if they are given. A bad proposal is very low."""
        sane = abs(vector.detach().numpy()).max() < _FARTHEST
        value = _unless_refused(partial(self._run, rows=rows), vector) if sane else None
        if value is None or not IMPOSSIBLE < value.item() < np.inf:
            return IMPOSSIBLE + 0 * vector.nan_to_num(0, 0, 0).sum()
        return value

    def _run(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        with without_validation():
            run = self.program.at(vector)
        total = self.likelihood(run.process, rows).sum()
        return run.log_prior + (total if rows is None else total * (self.terms / len(rows)))

    def each(self, vectors: Tensor) -> np.ndarray:
        """The log-posterior at each row of `vectors`, without gradients."""
        return np.concatenate([self._in_one_pass(v) for v in in_passes(self.likelihood, vectors)])

    @torch.no_grad()
    def _in_one_pass(self, vectors: Tensor) -> np.ndarray:
        near = bool(vectors.abs().max() < _FARTHEST)
        if not (near and (scores := scores_at(self.program, self.likelihood, vectors))):
            return np.array([float(self(vector)) for vector in vectors])
        values = scores.log_priors + scores.terms.sum(1)
        return values.nan_to_num(IMPOSSIBLE, IMPOSSIBLE).clamp(min=IMPOSSIBLE).numpy()

    def tilt(self, vector: Tensor) -> float:
        """What this target adds to the log-prior and the likelihood's terms."""
        return 0.0

    def value_and_gradient(
        self, vector: Tensor, rows: np.ndarray | None = None
    ) -> tuple[float, Tensor]:
        return value_and_gradient(partial(self, rows=rows), vector)

    def minibatch(self, rng: np.random.Generator, size: int) -> np.ndarray | None:
        """Rows for one noisy step, or None for all."""
        return None if size >= self.terms else np.sort(rng.choice(self.terms, size, replace=False))
