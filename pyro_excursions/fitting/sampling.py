"""From the mode to draws, by the planned algorithm."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.borrowing import torch_seed, torch_threads
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting import plan as planning
from pyro_excursions.fitting.chain_state import saved_state
from pyro_excursions.fitting.datasets import by_draw, of_vectors
from pyro_excursions.fitting.plan import Options, Plan
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.search import Start
from pyro_excursions.infer.arviz_bridge import convergence
from pyro_excursions.infer.chains import run_chains
from pyro_excursions.infer.density import Coordinates, Whitening
from pyro_excursions.infer.independence import learn_jumps
from pyro_excursions.infer.nuts import Chain, Sampler, State
from pyro_excursions.infer.svi import run_svi
from pyro_excursions.infer.transport import fit_transport


@dataclass(frozen=True)
class Draws:
    """`vectors` runs over each of `chains` in turn. `gaussian` is what an approximation found."""

    plan: Plan
    vectors: Tensor
    chains: int = 1
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    gaussian: Whitening | None = None
    interrupted: bool = False


@dataclass(frozen=True)
class Session:
    """What a run needs besides its plan."""

    start: Start
    options: Options
    processes: int | None
    reporter: Reporter
    rng: np.random.Generator


def draw(session: Session) -> Draws:
    target = session.start.target
    plan = planning.plan_sampler(target.facts, session.options, target.likelihood.reason)
    return {"nuts": _by_nuts, "svi": _by_svi, "map": _at_the_mode}[plan.sampler](session, plan)


def _at_the_mode(session: Session, plan: Plan) -> Draws:
    whitening, info = session.start.whitening, {"converged": session.start.reached}
    return Draws(plan, whitening.centre[None], info=info, gaussian=whitening)


def _by_svi(session: Session, plan: Plan) -> Draws:
    target, whitening, reporter = session.start.target, session.start.whitening, session.reporter
    plan = planning.plan_svi(plan, target.facts, session.options, whitening.factor.dim() == 2)

    def estimate(vector: Tensor) -> Tensor:
        return target(vector, target.minibatch(session.rng, plan.batch_size))

    with reporter.stage("Fitting by SVI", plan.steps), holding_warnings():
        gaussian, elbo, converged = run_svi(
            estimate, whitening, plan.guide, plan.steps, reporter.reach
        )
    vectors = gaussian(torch.randn(plan.draws, target.program.size, dtype=torch.float64))
    info = {"converged": converged, "guide": plan.guide, "steps": len(elbo)}
    return Draws(plan, vectors, 1, {"elbo": xr.Dataset({"elbo": ("step", elbo)})}, info, gaussian)


def _by_nuts(session: Session, plan: Plan) -> Draws:
    start, facts, options = session.start, session.start.target.facts, session.options
    with session.reporter.stage("Mapping the posterior's shape"), holding_warnings():
        rounds = planning.transport_rounds(facts)
        coordinates, gaussian = fit_transport(start.surrogate, start.whitening, rounds, session.rng)
    plan = planning.plan_sampler(facts, options, plan.reasons["method"], gaussian)
    if plan.sampler == "svi":
        return _by_svi(session, plan)
    plan = planning.plan_nuts(plan, facts, options, coordinates is not start.whitening, gaussian)
    first = run_nuts(session, plan, coordinates, [None] * plan.chains)
    careful = planning.plan_second_run(plan, facts, options)
    if first.interrupted or careful is None or _mixed_well(session, first):
        return first
    try:
        second = run_nuts(session, careful, start.whitening, [None] * plan.chains, first.vectors)
    except KeyboardInterrupt:
        second = None
    if second is None or second.interrupted:
        return replace(first, interrupted=True)
    return replace(second, info={"second_run": True})


def run_nuts(
    session: Session,
    plan: Plan,
    coordinates: Coordinates,
    states: Sequence[State | None],
    earlier: Tensor | None = None,
) -> Draws:
    """A chain from each state, or from a warm-up. Independence steps learn from `earlier` draws.

    If it is interrupted, the result has the chains that had finished.
    """
    start, reporter, rng = session.start, session.reporter, session.rng
    sampler = Sampler(
        start.target,
        coordinates,
        plan.warmup if states[0] is None else 0,
        plan.draws,
        plan.target_accept,
        adapt_mass=plan.mass_matrix != "unit",
        full_mass=plan.mass_matrix == "full",
        max_tree_depth=plan.max_tree_depth,
        surrogate=None if start.surrogate is start.target else start.surrogate,
    )
    if plan.independence_steps and earlier is not None:
        white = torch.linalg.solve(start.whitening.factor, (earlier - coordinates.centre).T).T
        stage = reporter.stage("Learning where the posterior's branches lie")
        with stage, holding_warnings(), torch_seed(int(rng.integers(2**62))), torch_threads(1):
            sampler = replace(sampler, jumps=learn_jumps(white, sampler.log_density))
    jobs = list(zip(rng.integers(2**62, size=len(states)).tolist(), states, strict=True))
    workers, finished = min(session.processes or joblib.cpu_count(), len(jobs)), dict[int, Chain]()
    try:
        with reporter.stage("Sampling by NUTS", len(jobs) * (sampler.warmup + sampler.draws)):
            run_chains(sampler, jobs, workers, reporter.reach, finished)
    except KeyboardInterrupt:
        if not finished:
            raise
    done = [finished[slot] for slot in sorted(finished)]
    stats = {name: np.concatenate([one.stats[name] for one in done]) for name in done[0].stats}
    groups = {"sample_stats": by_draw(stats, len(done))}
    groups["chain_state"] = saved_state(coordinates, [one.end for one in done])
    vectors = torch.from_numpy(np.concatenate([one.vectors for one in done]))
    return Draws(plan, vectors, len(done), groups, interrupted=len(done) < len(jobs))


def _mixed_well(session: Session, draws: Draws) -> bool:
    if draws.groups["sample_stats"]["diverging"].any():
        return False
    r_hat, ess = convergence(
        of_vectors(session.start.target.program, draws.vectors, draws.chains)[0]
    )
    enough = planning.GOOD_ESS_PER_CHAIN * draws.chains
    return not any((r_hat[k] >= planning.GOOD_R_HAT).any() or (ess[k] < enough).any() for k in ess)
