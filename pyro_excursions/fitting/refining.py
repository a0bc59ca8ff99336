"""Exact draws that begin where a fit left off."""

from dataclasses import replace

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.fitting.by_cell import factorises
from pyro_excursions.fitting.chain_state import restored_state
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.pipeline import Control, Job, fit_jointly, from_draws, running
from pyro_excursions.fitting.plan import Options
from pyro_excursions.fitting.sampling import Draws, Session, run_nuts
from pyro_excursions.fitting.search import Searcher
from pyro_excursions.infer.nuts import State


@torch.no_grad()
def _vectors_of(fit: Fitted) -> Tensor:
    sites = ({name: values[i] for name, values in fit._latent.items()} for i in range(fit._size))
    return torch.stack([fit._own_program.vector_of(one) for one in sites])


def refined(fit: Fitted, draws: int | None, control: Control) -> Fitted:
    if factorises(fit._own_program):
        raise InputError("A population cannot be refined: fit it again with the sampler nuts.")
    options = Options.among(fit.info["settings"] | {"sampler": "nuts", "draws": draws})
    control = replace(control, began=control.began - fit.info["seconds"])
    with running(options.seed):
        return _continued(
            fit, Job(fit._own_program, fit.info["model"], fit.heldout, options, control)
        )


def _continued(fit: Fitted, job: Job) -> Fitted:
    options, control = job.options, job.control
    vectors, chains = _vectors_of(fit), fit.posterior.sizes["chain"]
    # Another stream than the fit's own, or the chains would repeat their random numbers.
    rng = np.random.default_rng([options.seed, fit._size])
    if "shares" in fit._groups.get("chain_state", ()):
        whitening, mixture, transport, states = restored_state(fit._groups["chain_state"])
        last = vectors.reshape(chains, -1, vectors.shape[1])[0, -1]
        # Another release may give the model other coordinates, in which the state means nothing.
        if np.allclose(states[0].vector, last.numpy(), atol=1e-6):
            with holding_warnings():
                start = Searcher(fit._own_program, options, whitening.centre).start_at(whitening)
            session = Session(start, options, control.processes, control.reporter, rng)
            plan, length = fit.plan, fit.posterior.sizes["draw"]
            if missing := plan.chains - chains:
                if options.draws not in (None, length):
                    raise InputError("This run was interrupted: refine it once without draws.")
                states = [states[i % chains] for i in range(missing)]
            plan = plan.choosing("draws", options.draws or length, "As many as were asked for.")
            more = run_nuts(session, plan, mixture, transport, states)
            return from_draws(
                job, session, _joined(fit, vectors, more, "chain" if missing else "draw")
            )
    return fit_jointly(job, vectors.median(0).values, rng)


def _joined(fit: Fitted, vectors: Tensor, more: Draws, along: str) -> Draws:
    """The fit's draws, and `more` as further chains or as later draws of the same."""
    if along == "draw" and more.interrupted:
        raise KeyboardInterrupt
    chains, groups = fit.posterior.sizes["chain"], dict(more.groups)
    stats = xr.concat([fit._groups["sample_stats"], groups["sample_stats"]], along)
    groups["sample_stats"] = stats.assign_coords({along: np.arange(stats.sizes[along])})
    if along == "chain":
        before, after = fit._groups["chain_state"], groups["chain_state"]
        own = {k: xr.concat([before[k], after[k]], f"{k}_0") for k in State._fields}
        groups["chain_state"] = after.drop_vars(own).assign(own)
    parts = vectors.unflatten(0, (chains, -1)), more.vectors.unflatten(0, (more.chains, -1))
    joined = torch.cat(parts, int(along == "draw"))
    plan = more.plan.choosing("draws", joined.shape[1], "With those that refining added.")
    return replace(more, plan=plan, vectors=joined.flatten(0, 1), chains=len(joined), groups=groups)
