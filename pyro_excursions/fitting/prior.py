"""A fit of the prior alone."""

from dataclasses import asdict

import torch

from pyro_excursions.errors import InputError, holding_warnings, refuses_values
from pyro_excursions.fitting.datasets import observed, of_runs
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.pipeline import Job, assembled
from pyro_excursions.fitting.plan import Plan
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.process import likelihood_of

_DRAWS, _TRIES_A_DRAW = 1000, 20


@torch.no_grad()
def from_prior(job: Job) -> Fitted:
    program, wanted, runs = job.program, job.options.draws or _DRAWS, []
    for _ in range(_TRIES_A_DRAW * wanted):
        try:
            runs.append(program.from_prior())
        except NotImplementedError:
            raise InputError("An improper prior cannot be sampled: give a proper one.") from None
        except ValueError as error:
            if not refuses_values(error):
                raise
            continue
        # A population's processes are large, and one tells the groups' names.
        runs[-1].process = runs[0].process
        if len(runs) == wanted:
            break
    else:
        raise InputError("The model refuses nearly all draws from its priors: narrow them.")
    with holding_warnings():
        likelihood = likelihood_of(program.at_medians(), program.events, Numerics(paths=False))
    plan = Plan().choosing("sampler", "prior", "It was asked for.")
    plan = plan.choosing("method", likelihood.method, likelihood.reason)
    plan = plan.choosing("draws", wanted, "Enough to show the prior's tails.", job.options.draws)
    info = {"plan": asdict(plan), "sampler": "prior", "method": likelihood.method}
    sites = of_runs(runs, 1)
    groups = {"prior": sites[0], "observed_data": observed(likelihood.observed)}
    return assembled(job, sites, groups, info | {"method_reason": likelihood.reason})
