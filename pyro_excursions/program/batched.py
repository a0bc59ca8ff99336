"""A likelihood at many parameter vectors in one pass, where all intervals share a law.

One such value costs little but Python's overhead. `torch.vmap` runs the model once for all the
vectors, and the grid solves their laws side by side.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Composite, Drift, check_positive, leaves
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.process import Likelihood
from pyro_excursions.program.program import Program

# Vectors in one pass, and the most terms that it should hold.
_FEWEST_VECTORS, _MOST_VECTORS, _TERMS = 16, 256, 120_000
# In nats, for a whole recording. A larger difference from a plain run is not rounding.
_SAME = 1e-4

Sites = dict[str, Tensor]


class Scores(NamedTuple):
    """For each vector, its log-prior and its row of terms."""

    log_priors: Tensor
    terms: Tensor


def in_passes(likelihood: Likelihood, vectors: Tensor) -> tuple[Tensor, ...]:
    size = _TERMS // len(likelihood.observed) // _FEWEST_VECTORS * _FEWEST_VECTORS
    return vectors.split(min(max(size, _FEWEST_VECTORS), _MOST_VECTORS))


@torch.no_grad()
def scores_at(program: Program, likelihood: Likelihood, vectors: Tensor) -> Scores | None:
    """None if the vectors must be run one by one."""
    if not (isinstance(likelihood, IntervalLikelihood) and likelihood.shared) or program.random:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            first = program.at(vectors[0])
            if not _suits(first.process):
                return None
            log_priors, process = _run_at_each(program, vectors)
            terms = likelihood.for_each(process, len(vectors))
            alone = first.log_prior + likelihood(first.process).sum()
    except Exception:
        # A model may branch on its parameters, or refuse one of these. Plain runs tell which.
        return None
    same = torch.isclose(log_priors[0] + terms[0].sum(), alone, 1e-9, _SAME)
    return Scores(log_priors, terms) if same else None


@torch.no_grad()
def sites_at(program: Program, vectors: Tensor) -> tuple[Sites, Sites] | None:
    """The latent and the derived sites, each stacked over the vectors; or None, as above."""

    def sites(vector: Tensor) -> tuple[Sites, Sites]:
        run = program.at(vector, scoring=False)
        return run.latent, run.derived

    if program.random or not _suits(program.at(vectors[0], scoring=False).process):
        return None
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        return torch.vmap(sites)(vectors)
    return None


def _suits(process: Any) -> bool:
    """Whether all that depends on the vector is among the process's declared parameters."""
    plain = type(process) is ExcursionProcess and process.groups is None
    return plain and not process.drift._black_box


def _run_at_each(program: Program, vectors: Tensor) -> tuple[Tensor, ExcursionProcess]:
    made = []

    def parameters_at(vector: Tensor) -> tuple[Any, ...]:
        run = program.at(vector)
        made.append(process := run.process)
        shares = [process.outliers.probability.reshape(())] if process.outliers else []
        drift = process.drift.take(torch.Size([1]), torch.tensor(0))
        parts = [leaf.parameters for leaf in leaves(drift)]
        return run.log_prior, parts, process.delta.reshape(()), shares

    log_priors, parts, delta, shares = torch.vmap(parameters_at)(vectors)
    process = copy.copy(made[0])
    check_positive("delta", delta)
    process.drift, process.delta = _with_parameters(process.drift, iter(parts)), delta
    if shares:
        process.outliers = copy.copy(process.outliers)
        process.outliers.probability = shares[0]
    return log_priors, process


def _with_parameters(drift: Drift, parts: Iterator[dict[str, Tensor]]) -> Drift:
    if isinstance(drift, Composite):
        return drift._over([_with_parameters(part, parts) for part in drift.parts])
    leaf = drift._with(next(parts))
    for name in leaf.positive:
        check_positive(name, leaf[name])
    return leaf
