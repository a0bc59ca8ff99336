"""One call from event times to a fit."""

import time
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import torch
import xarray as xr
from threadpoolctl import threadpool_limits
from torch import Tensor

import pyro_excursions
from pyro_excursions.borrowing import torch_seed
from pyro_excursions.engines.choice import METHODS
from pyro_excursions.errors import InputError, check_choice, check_count, holding_warnings
from pyro_excursions.fitting.bending import bend
from pyro_excursions.fitting.completion import complete, observed, warn_of_trouble
from pyro_excursions.fitting.datasets import of_runs
from pyro_excursions.fitting.preparation import prepare
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.result import Fit, FitInterrupted
from pyro_excursions.fitting.sampling import sample_by_nuts
from pyro_excursions.fitting.search import search
from pyro_excursions.fitting.svi import GUIDES, run_svi
from pyro_excursions.fitting.target import Target
from pyro_excursions.model.program import Model, Program, resolve

# "auto" runs NUTS up to this many parameters, and SVI beyond.
_MOST_FOR_NUTS = 40
_MOST_STEPS = 4000
# A mode within this many nats of the highest could hold much of the posterior.
_RIVAL = 3.0
_PACKAGES = ("torch", "pyro-ppl", "arviz", "numba", "numpy", "scipy", "xarray")


def fit(
    events: Any,
    model: Model = "history",
    *,
    stimulus: Any = None,
    sampler: str = "auto",
    method: str = "auto",
    tolerance: float | None = None,
    holdout: float | None = None,
    seed: int = 0,
    ties: str = "merge",
    rounding: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    processes: int | None = None,
    steps: int | None = None,
    guide: str = "auto",
    batch_size: int | None = None,
    checks: bool = True,
    progress: bool = True,
) -> Fit:
    """Fit a model to event times.

    Args:
        events: Anything that `read_events` takes.
        model: A built-in model's name; a process with priors; a Pyro function `model(events)`
            that returns a process, or a .py file that defines one; or a plain Pyro model that
            takes the intervals and observes them with an `ExcursionLength`.
        stimulus: Anything that `read_stimulus` takes.
        sampler: "nuts", "svi" or "map". "auto" is NUTS where that is quick, and SVI elsewhere.
        method: The engine: "importance", "grid", or "auto" to let the data decide.
        tolerance: The grid's typical error for an interval, in nats, in place of the process's.
        holdout: The share of the intervals, the last ones, to keep back and score.
        seed: For the sampler, the simulations and the importance engine's paths.
        ties: "merge" counts simultaneous events as one. "keep" needs the events' `tick`.
        rounding: "auto" sets the events' `tick` if their clock is coarse enough to matter.
        chains: For NUTS.
        target_accept: For NUTS: 0.95, or 0.88 if the posterior is about Gaussian. Unless this,
            `warmup` or `draws` is given, a small model that mixes badly gets a second, careful run.
        warmup: For NUTS: 100 steps, or 300 where it must also learn the posterior's shape.
        draws: 500 for each chain of NUTS, or 1,000 from SVI's guide.
        processes: How many chains run at once. By default, one to a core.
        steps: The most steps of SVI, or of MAP on a large model: 4,000, or fewer if each is slow.
        batch_size: The intervals in a step of SVI: 256 if each has its own law, and else all.
        guide: For SVI, "full", "low_rank" or "diagonal". "auto" is full unless the model is large.
        checks: Whether to add the audit and the prior, predictive and log-likelihood groups.
        progress: Whether to show progress on standard error.
    """
    settings: dict[str, Any] = {
        "sampler": sampler,
        "method": method,
        "tolerance": tolerance,
        "holdout": holdout,
        "seed": seed,
        "ties": ties,
        "rounding": rounding,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "target_accept": target_accept,
        "steps": steps,
        "guide": guide,
        "batch_size": batch_size,
    }
    check_settings(settings | {"processes": processes})
    function, description = resolve(model)
    events, heldout = prepare(events, stimulus, function, ties, rounding, holdout)
    program, reporter, rng = (
        Program(function, events, tolerance),
        Reporter(progress),
        np.random.default_rng(seed),
    )
    versions = {"pyro-excursions": pyro_excursions.__version__, "python": python_version()}
    info: dict[str, Any] = {"model": description, "settings": settings, "notes": []}
    info["versions"] = versions | {name: version(name) for name in _PACKAGES}
    began = time.perf_counter()

    def assemble(
        target: Target, vectors: Tensor, chains: int, groups: dict[str, xr.Dataset]
    ) -> Fit:
        with torch.no_grad():
            posterior, latent = of_runs([program.at(v, scoring=False) for v in vectors], chains)
        groups |= {"posterior": posterior, "latent": latent, "observed_data": observed(target)}
        result = Fit(groups, info, events, heldout, program)
        result.info |= {
            "fingerprint": result._fingerprint(),
            "seconds": time.perf_counter() - began,
        }
        return result

    # Idle BLAS threads spin, and would take the cores from the kernels.
    with torch_seed(seed), threadpool_limits(1, "blas"):
        with reporter.stage("Finding the mode"), holding_warnings():
            start = search(program, method, seed, (steps or _MOST_STEPS) if sampler == "map" else 0)
        target, frame = start.target, start.frame
        if start.rival < _RIVAL:
            info["notes"].append(
                f"The posterior has a second mode, {max(start.rival, 0):.1f} nats lower at "
                "its peak, which this fit may leave out. Narrow the priors to choose between them."
            )
        sampler = _sampler_for(target, sampler)
        if sampler == "nuts":
            with reporter.stage("Straightening the posterior"), holding_warnings():
                shape = bend(start.pilot, frame, rng)
            if (
                settings["sampler"] == "auto"
                and not shape[1]
                and target.likelihood.method != "exact"
            ):
                sampler = "svi"
                info["notes"].append(
                    "The posterior is far from Gaussian, so NUTS would be slow, and SVI ran in its "
                    "place. Its intervals are rough: for exact ones, ask for the sampler nuts."
                )
        info |= {"sampler": sampler, "method": target.likelihood.method}
        info |= {
            "method_reason": target.likelihood.reason,
            "converged": start.reached or sampler != "map",
        }
        if sampler == "nuts":
            result = sample_by_nuts(start, shape, settings, processes, reporter, rng, assemble)
        elif sampler == "svi":
            steps = steps or _affordable_steps(target)
            with reporter.stage("Fitting by SVI", steps), holding_warnings():
                found = run_svi(
                    target,
                    frame,
                    guide=guide,
                    steps=steps,
                    batch_size=batch_size,
                    draws=draws or 1000,
                    rng=rng,
                    reach=reporter.reach,
                )
            result = assemble(
                target, found.vectors, 1, {"elbo": xr.Dataset({"elbo": ("step", found.elbo)})}
            )
            result.info |= {
                "converged": found.converged,
                "guide": found.guide,
                "steps": len(found.elbo),
            }
        else:
            result = assemble(target, frame.centre[None], 1, {})
        try:
            if checks:
                complete(result, target, rng, reporter)
            if heldout is not None:
                with reporter.stage("Scoring the held-out intervals"):
                    scores = result.score(heldout).pointwise
                result._groups["heldout"] = xr.Dataset({"log_density": ("interval", scores)})
        except KeyboardInterrupt:
            result.info["notes"].append("The fit was interrupted after sampling, in its checks.")
            raise FitInterrupted(result) from None
    warn_of_trouble(result)
    return result


def check_settings(settings: dict[str, Any]) -> None:
    choices = {
        "method": METHODS,
        "sampler": ("auto", "nuts", "svi", "map"),
        "guide": GUIDES,
        "ties": ("merge", "keep"),
        "rounding": ("auto", "ignore"),
    }
    for name, allowed in choices.items():
        check_choice(name, settings[name], allowed)
    for name in ("chains", "draws", "steps", "batch_size", "processes", "warmup", "seed"):
        if settings[name] is not None:
            check_count(name, settings[name], int(name not in ("warmup", "seed")))
    if settings["tolerance"] is not None and not 0 < settings["tolerance"] < np.inf:
        raise InputError(f"tolerance must be positive, not {settings['tolerance']}.")
    if settings["target_accept"] is not None and not 0 < settings["target_accept"] < 1:
        raise InputError(f"target_accept must be between 0 and 1, not {settings['target_accept']}.")


def _affordable_steps(target: Target) -> int:
    """A model that does not suit the data can need a huge grid, and must still end in minutes."""
    if target.likelihood.costly:
        return _MOST_STEPS
    return int(np.clip(2e9 // (target.likelihood.work + 1), 600, _MOST_STEPS))


def _sampler_for(target: Target, sampler: str) -> str:
    likelihood = target.likelihood
    if sampler == "nuts" and not likelihood.smooth:
        raise InputError(
            "This model's likelihood is a noisy estimate, on which NUTS fails: use sampler svi."
        )
    light = likelihood.smooth and not (likelihood.costly or likelihood.slow)
    quick = light and target.program.size <= _MOST_FOR_NUTS
    return sampler if sampler != "auto" else "nuts" if quick else "svi"
