"""The log-posterior that optimisers and samplers climb."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.errors import InputError, refuses_values, warn
from pyro_excursions.fitting.plan import Facts
from pyro_excursions.fitting.watch import evaluated
from pyro_excursions.infer.density import IMPOSSIBLE, Whitening, value_and_gradient
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.program.batched import in_passes, scores_at
from pyro_excursions.program.cross_check import check_same, check_sites, traced_run
from pyro_excursions.program.program import Program
from pyro_excursions.progress import advance

T = TypeVar("T")
# No prior reaches this many of its own spreads, and exponentials overflow not far beyond.
_FARTHEST = 1e4
# A Gaussian with more than this share beyond a bound is a poor likeness of the posterior.
_FEW_OUTSIDE, _MOST_ROUNDS = 0.05, 20
_OUTSIDE = "of SVI's Gaussian lies outside the support of a site: use the sampler nuts."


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
        known = own.method, own.costly, own.work, own.smooth, program.random
        groups = [place.stop - place.start for place in program.offset_sites]
        return Facts(program.size, self.terms, *known, sum(groups), min(groups, default=0))

    def __call__(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
        """The log-posterior, from `rows` if they are given. A bad proposal is very low."""
        sane = abs(vector.detach().numpy()).max() < _FARTHEST
        value = _unless_refused(partial(self._run, rows=rows), vector) if sane else None
        if value is None or not IMPOSSIBLE < value.item() < np.inf:
            advance()
            return IMPOSSIBLE + 0 * vector.nan_to_num(0, 0, 0).sum()
        evaluated(vector, value.item())
        return value

    def _run(self, vector: Tensor, rows: np.ndarray | None = None) -> Tensor:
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
        advance(len(vectors))
        values = scores.log_priors + scores.terms.sum(1)
        return values.nan_to_num(IMPOSSIBLE, IMPOSSIBLE).clamp(min=IMPOSSIBLE).numpy()

    @torch.no_grad()
    def cross_check(self, vectors: Tensor) -> None:
        """Raise unless Pyro's own trace scores these vectors as this target does."""
        program = self.program
        runs = [traced_run(program, vector) for vector in vectors]
        if not (scores := scores_at(program, self.likelihood, vectors)):
            return
        sites = torch.vmap(lambda vector: program.at(vector).densities)(vectors)
        for row, run in enumerate(runs):
            check_sites({name: values[row] for name, values in sites.items()}, run.densities)
            used = scores.log_priors[row] + scores.terms[row].sum()
            traced = run.log_prior + self.likelihood(run.process).sum()
            check_same("the events' site", float(used), float(traced))

    def possible_draws(self, gaussian: Whitening, count: int) -> Tensor:
        """Draws from a Gaussian that is cut off where the model's sites rule it out."""
        found: list[Tensor] = []
        while sum(map(len, found)) < count:
            if len(found) == _MOST_ROUNDS:
                raise InputError(f"Nearly all {_OUTSIDE}")
            white = torch.randn(count, self.program.size, dtype=torch.float64)
            found.append(self.program.allowed(gaussian(white)))
        if len(found[0]) < (1 - _FEW_OUTSIDE) * count:
            warn(f"Much {_OUTSIDE}")
        return torch.cat(found)[:count]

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
