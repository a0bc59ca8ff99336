"""A check of the light runner against Pyro's own trace of the same model."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_excursions.compat.pyro import is_deterministic
from pyro_excursions.drifts.handlers import HandlerLog
from pyro_excursions.errors import InputError
from pyro_excursions.global_state import PYRO_LOCK, torch_seed, with_validation
from pyro_excursions.program.plain import Site, check_same_law, observed_law
from pyro_excursions.program.program import Program
from pyro_excursions.program.runner import Run, log_jacobian, scorable_value

# Priors with float32 parameters agree no better, in nats.
_ROUNDING = 1e-4


def check_same(name: str, used: float, traced: float) -> None:
    if not np.isclose(used, traced, 1e-5, _ROUNDING, equal_nan=True):
        raise InputError(
            f"The sampler gave {name} a log-density of {used:.6g}, where Pyro's own trace of the "
            f"model gives {traced:.6g}. The model must be one fixed function of its priors, and "
            "draw any other numbers from torch."
        )


def check_sites(used: Mapping[str, Tensor], traced: Mapping[str, Tensor]) -> None:
    for name in {**traced, **used}:
        own, pyros = (float(sites.get(name, torch.nan)) for sites in (used, traced))
        check_same(f"the site {name!r}", own, pyros)


@torch.no_grad()
def traced_run(program: Program, vector: Tensor) -> Run:
    """The run at `vector` as Pyro scores it, or an error at a site that the program's differs."""
    with PYRO_LOCK, with_validation():
        with torch_seed(0):
            own = program.at(vector)
        with (
            torch_seed(0),
            poutine.block(),
            poutine.trace() as tracer,
            poutine.condition(data=own.latent),
            HandlerLog(),
        ):
            try:
                process = program.call()
            except RuntimeError as error:
                raise InputError(f"Pyro cannot trace the model: {error}") from error
        trace, scored = tracer.trace, {}
        for name, site in trace.nodes.items():
            if site["type"] != "sample" or site_is_subsample(site) or is_deterministic(site):
                continue
            # To the runner a latent ExcursionLength is a prior like any other.
            own_site: dict[str, Any] = {**site, "is_observed": name not in own.latent}
            if observed_law(own_site) is not None:
                check_same_law(own_site, program.events, _rows(site, trace), own.process)
            else:
                site["value"], scored[name] = scorable_value(own_site), site
        with warnings.catch_warnings(action="ignore"):
            trace.compute_log_prob(lambda name, _: name in scored)
    densities = {name: site["log_prob_sum"] for name, site in scored.items()}
    for name in own.free.keys() & scored.keys():
        densities[name] = densities[name] + log_jacobian(scored[name], own.free[name])
    check_sites(own.densities, densities)
    return Run(process or own.process, densities=densities, log_jacobian=own.log_jacobian)


def _rows(site: Site, trace: poutine.Trace) -> Tensor | None:
    """The intervals that a site's plate chose."""
    plates = (frame.name for frame in site["cond_indep_stack"] if frame.dim == -1)
    return next((trace.nodes[name]["value"] for name in plates if name in trace.nodes), None)
