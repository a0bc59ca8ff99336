"""A run of NUTS, and a more careful second one where the first mixed badly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.borrowing import torch_seed, torch_threads
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting.chains import run_chains
from pyro_excursions.fitting.datasets import by_draw
from pyro_excursions.fitting.jumps import learn_jumps
from pyro_excursions.fitting.nuts import Chain, Sampler
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.result import Fit, FitInterrupted
from pyro_excursions.fitting.search import Start
from pyro_excursions.fitting.target import Frame, Target

Assemble = Callable[[Target, Tensor, int, dict[str, xr.Dataset]], Fit]
_GOOD_R_HAT, _GOOD_ESS_PER_CHAIN = 1.01, 100
# With more parameters, a mixture's proposals are seldom accepted.
_MOST_FOR_JUMPS = 7
_CAREFUL_ACCEPT = 0.995


def sample_by_nuts(
    start: Start,
    shape: tuple[Any, bool],
    settings: dict[str, Any],
    processes: int | None,
    reporter: Reporter,
    rng: np.random.Generator,
    assemble: Assemble,
) -> Fit:
    """`shape` is the frame to sample in, and whether it fits the posterior well."""
    target, chains, (frame, fits) = start.target, settings["chains"], shape
    warmup = (100 if fits else 300) if settings["warmup"] is None else settings["warmup"]
    accept = settings["target_accept"] or (0.88 if fits and frame is start.frame else 0.95)
    draws = settings["draws"] or 500
    pilot = None if start.pilot is target else start.pilot
    sampler = Sampler(target, frame, warmup, draws, accept, adapt_mass=not fits, pilot=pilot)

    def run(stage: str, sampler: Sampler, finished: dict[int, Chain]) -> None:
        seeds = rng.integers(2**62, size=chains).tolist()
        workers = min(processes or joblib.cpu_count(), chains)
        with reporter.stage(stage, chains * (sampler.warmup + sampler.draws)):
            run_chains(sampler, seeds, workers, reporter.reach, finished)

    def gather(finished: dict[int, Chain]) -> Fit:
        done = [finished[slot] for slot in sorted(finished)]
        stats = {
            name: np.concatenate([chain.stats[name] for chain in done]) for name in done[0].stats
        }
        return assemble(
            target, _vectors(finished), len(done), {"sample_stats": by_draw(stats, len(done))}
        )

    first, second = dict[int, Chain](), dict[int, Chain]()
    try:
        run("Sampling by NUTS", sampler, first)
        result = gather(first)
        if not _may_run_again(target, settings) or _mixed_well(result):
            return result
        with reporter.stage("The chains mixed badly; mapping the posterior"):
            careful = _careful(sampler, start.frame, _vectors(first), int(rng.integers(2**62)))
        run("Sampling again, with jumps", careful, second)
        result = gather(second)
    except KeyboardInterrupt:
        if not first:
            raise
        partial = gather(first)
        partial.info["notes"].append(
            f"The fit was interrupted after {len(first)} of {chains} chains."
        )
        raise FitInterrupted(partial) from None
    result.info["second_run"] = True
    return result


def _vectors(finished: dict[int, Chain]) -> Tensor:
    return torch.from_numpy(np.concatenate([finished[slot].vectors for slot in sorted(finished)]))


def _may_run_again(target: Target, settings: dict[str, Any]) -> bool:
    """Settings that a user chose stand, and a slow likelihood is not run twice unasked."""
    likelihood = target.likelihood
    return (
        all(settings[name] is None for name in ("warmup", "draws", "target_accept"))
        and target.program.size <= _MOST_FOR_JUMPS
        and not (likelihood.costly or likelihood.slow or likelihood.method == "importance")
    )


def _mixed_well(fit: Fit) -> bool:
    table = fit.summary()
    return not (
        fit._groups["sample_stats"]["diverging"].any()
        or (table["r_hat"] >= _GOOD_R_HAT).any()
        or (table["ess"] < _GOOD_ESS_PER_CHAIN * fit.posterior.sizes["chain"]).any()
    )


def _careful(sampler: Sampler, frame: Frame, vectors: Tensor, seed: int) -> Sampler:
    """Short steps in the linear frame, since a bent one distorts the branches that it missed."""
    careful = replace(sampler, frame=frame, target_accept=_CAREFUL_ACCEPT)
    draws = torch.linalg.solve(frame.factor, (vectors - frame.centre).T).T
    with torch_seed(seed), torch_threads(1), holding_warnings():
        return replace(careful, jumps=learn_jumps(draws, careful.log_density))
