"""The marginal likelihood of a fit's model."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import logsumexp

from pyro_excursions.checks.computation import computation
from pyro_excursions.checks.subject import fit_of
from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.densities import vectors_of
from pyro_excursions.fitting.pipeline import running
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.bridge import log_normaliser

_MOST_DRAWS, _CHECKED_DRAWS = 2000, 24
_DRAWS_A_PARAMETER = 20
# In nats. Beyond this the two samples hardly overlap, and the error itself is too small.
_MOST_ERROR = 0.3


@dataclass(frozen=True)
class Evidence:
    """The log-density of the recording under a model, averaged over its priors.

    Attributes:
        log_evidence: In nats. The difference between two models' is their log Bayes factor.
        standard_error: Of the sampling and of the solver together.

    Example:
        >>> free, zero = px.checks.Evidence(-10.0, 0.03), px.checks.Evidence(-14.0, 0.04)
        >>> free.log_evidence - zero.log_evidence
        4.0
    """

    log_evidence: float
    standard_error: float


def _doubt(fit: Fit) -> str | None:
    program = fit._own_program
    if fit.sampler != "nuts":
        return "It needs exact draws: use the command refine (fit.refine() in Python)."
    if fit._size < _DRAWS_A_PARAMETER * program.size:
        return f"It needs {_DRAWS_A_PARAMETER} draws for each parameter: refine the fit."
    if getattr(fit._central, "order_by", None):
        return "With order_by, the chains see only some of the ways to number the states."
    for finding in computation(fit):
        if finding.level == "problem" or "second mode," in finding.message:
            return f"{finding.message} {finding.advice}".strip()
    try:
        program.from_prior()
    except NotImplementedError:
        return "A prior is improper, so the model has none: give a proper one."
    except ValueError:
        pass
    return None


@torch.no_grad()
def evidence(fit: Fit, *, seed: int = 0) -> Evidence:
    """The marginal likelihood, by bridge sampling. It depends on the priors, however wide they are.

    Args:
        fit: A fit by NUTS.
        seed: For the proposal's draws.

    Returns:
        The `log_evidence` of the fitted events, with its `standard_error`. Compare it only on the
        same events, in the same unit of time.

    Raises:
        InputError: If it could not be trusted: the draws are approximate or badly mixed, a prior
            is improper, or the error is above 0.3 nats.

    Example:
        >>> model = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(3.0, 1.0)), 0.1)
        >>> found = px.fit(events, model, processes=1, checks=False, progress=False)
        >>> px.checks.evidence(found).standard_error < 0.02
        True
    """
    with running(seed), holding_warnings():
        if doubt := _doubt(fit_of(fit)):
            raise InputError(f"The evidence cannot be trusted. {doubt}")
        program, used = fit._own_program, fit._likelihood()
        chains = vectors_of(fit).numpy().reshape(fit.posterior.sizes["chain"], -1, program.size)
        rng = np.random.default_rng(seed)
        estimate, error = log_normaliser(Target(program, used), chains, _MOST_DRAWS, rng)
        # The solver's errors add up over the intervals, so a finer one reweights some draws.
        finer = used if used.method == "exact" else used.finer(fit._central)
        gaps = np.array([float((finer(p) - used(p)).sum()) for p in fit.processes(_CHECKED_DRAWS)])
    shift = logsumexp(gaps) - np.log(len(gaps))
    # Halving the grid cuts its error by 4 at the least.
    error = np.sqrt(error**2 + np.exp(gaps - shift).var() / len(gaps) + (shift / 3) ** 2)
    if not error < _MOST_ERROR:
        raise InputError(
            f"The evidence cannot be trusted: its error is {error:.2g} nats. Add draws with "
            "refine, or fit with a lower tolerance."
        )
    # The program's vector is in units of the priors' spreads.
    volume = sum(float(spread.log().sum()) for _, _, spread in program.sites.values())
    return Evidence(float(estimate + shift + volume), float(error))
