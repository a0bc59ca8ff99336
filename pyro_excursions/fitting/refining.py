"""Going on from where a fit left off."""

import numpy as np
from torch import Tensor

from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.fitting.by_cell import factorises, fit_by_cell
from pyro_excursions.fitting.chain_state import restored_state
from pyro_excursions.fitting.densities import vectors_of
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.pipeline import (
    IN_CHECKS,
    Control,
    Job,
    finished,
    fit_jointly,
    from_draws,
    running,
    session_of,
    supervised,
)
from pyro_excursions.fitting.plan import Options, stops_when_enough
from pyro_excursions.fitting.sampling import run_nuts
from pyro_excursions.fitting.search import Searcher
from pyro_excursions.infer.nuts import Chain, State


def refined(fit: Fitted, draws: int | None, control: Control) -> Fitted:
    """An unfinished fit goes on as it was asked to. Any other goes on by NUTS."""
    settings, unfinished = fit.info["settings"], fit.info.get("unfinished")
    if by_cell := factorises(fit._own_program):
        if not unfinished or draws is not None:
            raise InputError("A population cannot be refined: fit it again with the sampler nuts.")
    elif unfinished is None or (unfinished == IN_CHECKS and fit.sampler != "nuts"):
        settings = settings | {"sampler": "nuts", "draws": draws}
    elif draws is not None:
        settings = settings | {"draws": draws}
    options = Options.among(settings)
    job = Job(fit._own_program, fit.info["model"], fit.heldout, options, control, fit)
    with running(options.seed):
        if not by_cell:
            return supervised(job, lambda job: _continued(fit, job, draws))
        if unfinished != IN_CHECKS:
            return supervised(job, fit_by_cell)
        return supervised(job, lambda job: finished(job, fit._resumed()))


def _continued(fit: Fitted, job: Job, draws: int | None) -> Fitted:
    # Another stream than the fit's own, or the chains would repeat their random numbers.
    vectors, rng = vectors_of(fit), np.random.default_rng([job.options.seed, fit._size])
    if "shares" in fit._groups.get("chain_state", ()):
        whitening, mixture, transport, states = restored_state(fit._groups["chain_state"])
        length = fit.posterior.sizes["draw"] if states else 0
        # Another release may give the model other coordinates, in which the state means nothing.
        last = states[0].vector if states else whitening.centre.numpy()
        if np.allclose(last, vectors[length - 1].numpy(), atol=1e-6):
            with job.control.reporter.stage("Tuning the likelihood"), holding_warnings():
                start = Searcher(job.program, job.options, whitening.centre).start_at(whitening)
            plan, session = fit.plan, session_of(job, start, rng)
            if not states:
                plan = plan.choosing("sampler", "nuts", "It goes on from a run of NUTS.")
            judged = "unfinished" in fit.info and stops_when_enough(start.target.facts, job.options)
            if draws or ("unfinished" not in fit.info and len(states) == plan.chains):
                total = length + (draws or length)
                plan = plan.choosing("draws", total, "With those that refining added.")
            begun = [*_chains_of(fit, vectors, states), *[None] * (plan.chains - len(states))]
            made = run_nuts(session, plan, mixture, transport, begun, judged)
            return from_draws(job, session, made)
    return fit_jointly(job, vectors.median(0).values, rng)


def _chains_of(fit: Fitted, vectors: Tensor, states: list[State]) -> list[Chain]:
    if not states:
        return []
    stats, own = fit._groups["sample_stats"], vectors.unflatten(0, (len(states), -1)).numpy()
    return [
        Chain(own[slot], {str(k): v.to_numpy()[slot] for k, v in stats.items()}, state)
        for slot, state in enumerate(states)
    ]
