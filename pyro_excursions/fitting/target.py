"""The log-posterior that optimisers and samplers climb."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.borrowing import without_validation
from pyro_excursions.errors import refuses_values
from pyro_excursions.fitting.plan import Facts, tape_pays
from pyro_excursions.infer.density import IMPOSSIBLE, value_and_gradient
from pyro_excursions.model.batched import in_passes, scores_at
from pyro_excursions.model.process import Likelihood
from pyro_excursions.model.program import Program
from pyro_excursions.tape import Tape, record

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
    """With a point that it will be asked `near`, a light posterior is replayed from a tape.

    That point is fixed, so that no value depends on an earlier call, even in its last digit.
    """

    program: Program
    likelihood: Likelihood
    near: Tensor | None = field(default=None, kw_only=True)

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
        work = self._replayed if rows is None and self._tape else partial(self._run, rows=rows)
        value = _unless_refused(work, vector) if sane else None
        if value is None or not IMPOSSIBLE < value.item() < np.inf:
            return IMPOSSIBLE + 0 * vector.nan_to_num(0, 0, 0).sum()
        return value

    def _run(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        with without_validation():
            run = self.program.at(vector)
        total = self.likelihood(run.process, rows).sum()
        return run.log_prior + (total if rows is None else total * (self.terms / len(rows)))

    def _replayed(self, vector: Tensor) -> Tensor:
        """As `_run`, to first order in the vector."""
        fixed, wanted = vector.detach(), vector.requires_grad and torch.is_grad_enabled()
        if not (found := self._tape and self._tape(fixed.numpy(), wanted)):
            return self._run(vector)
        value, gradient = found
        if not wanted:
            return vector.new_tensor(value)
        return torch.from_numpy(gradient) @ (vector - fixed) + value

    @cached_property
    def _tape(self) -> Tape | None:
        if self.near is None or not tape_pays(self.facts):
            return None
        return _unless_refused(partial(record, self._run), self.near)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tape"}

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
