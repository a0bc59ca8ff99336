"""From the mode to draws, by the planned algorithm."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.errors import check_choice, holding_warnings
from pyro_excursions.fitting import plan as planning
from pyro_excursions.fitting.chain_state import saved_state
from pyro_excursions.fitting.datasets import by_draw
from pyro_excursions.fitting.plan import Options, Plan
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.search import Start
from pyro_excursions.infer.chains import run_chains
from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.mixture import Mixture, Proposal, learn_mixture
from pyro_excursions.infer.nuts import Chain, Sampler, State
from pyro_excursions.infer.svi import run_svi
from pyro_excursions.infer.transport import Pulled, Transport, learn_transport, misfit_of

_DRAWS_FOR_COVARIANCE = 20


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

    def reach(self, vector: Tensor) -> bool:
        """Whether some draws lie as far from their mean, by their own covariance."""
        count, size = self.vectors.shape
        if count < _DRAWS_FOR_COVARIANCE * size:
            return False
        offsets = torch.cat([vector[None], self.vectors]) - self.vectors.mean(0)
        precision = self.vectors.T.cov().reshape(size, size).pinverse()
        distances = (offsets @ precision * offsets).sum(1)
        return bool(distances[0] < distances[1:].quantile(0.99))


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
    return SAMPLERS[plan.sampler](session, plan)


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
    vectors = target.possible_draws(gaussian, plan.draws)
    info = {"converged": converged, "guide": plan.guide, "steps": len(elbo)}
    return Draws(plan, vectors, 1, {"elbo": xr.Dataset({"elbo": ("step", elbo)})}, info, gaussian)


def _learn_shape(session: Session) -> tuple[Proposal, Transport | None]:
    start, facts, options = session.start, session.start.target.facts, session.options
    density, gaussian, rng = start.surrogate, start.whitening, session.rng
    misfit = misfit_of(density, gaussian, rng)
    learning = planning.mixture_rounds(facts, options, misfit)
    annealed = bool(learning) and start.batched
    normal = Whitening(torch.zeros_like(gaussian.centre), torch.ones_like(gaussian.centre))
    rounds = planning.transport_rounds(facts, options, misfit, annealed)
    # A map follows one ridge, and a mixture any number.
    if not rounds or (learning and not start.on_one_ridge()):
        others = start.around_rivals() if learning else []
        return learn_mixture(
            density, gaussian, learning, rng, others, normal if annealed else None
        ), None
    transport = learn_transport(density, gaussian, rounds, rng)
    return learn_mixture(Pulled(transport, density), normal, learning, rng), transport


def _by_nuts(session: Session, plan: Plan) -> Draws:
    facts, options = session.start.target.facts, session.options
    with session.reporter.stage("Learning the posterior's shape"), holding_warnings():
        (mixture, efficiency), transport = _learn_shape(session)
    if transport is None:
        plan = planning.plan_sampler(facts, options, plan.reasons["method"], efficiency)
    if plan.sampler == "svi":
        return _by_svi(session, plan)
    batched = session.start.batched
    guidance = planning.Guidance(len(mixture.shares), efficiency, transport is not None, batched)
    plan = planning.plan_nuts(plan, facts, options, guidance)
    return run_nuts(session, plan, mixture, transport, [None] * plan.chains)


def run_nuts(
    session: Session,
    plan: Plan,
    mixture: Mixture,
    transport: Transport | None,
    states: Sequence[State | None],
) -> Draws:
    """A chain from each state, or from a warm-up.

    If it is interrupted, the result has the chains that had finished.
    """
    start, reporter, rng = session.start, session.reporter, session.rng
    sampler = Sampler(
        start.target,
        mixture,
        plan.warmup if states[0] is None else 0,
        plan.draws,
        plan.target_accept,
        adapt_mass=plan.mass_matrix != "unit",
        full_mass=plan.mass_matrix == "full",
        max_tree_depth=plan.max_tree_depth,
        independence_steps=plan.independence_steps,
        trajectory_every=plan.trajectory_every,
        surrogate=None if start.surrogate is start.target else start.surrogate,
        transport=transport,
    )
    jobs = list(zip(rng.integers(2**62, size=len(states)).tolist(), states, strict=True))
    cores = (
        joblib.cpu_count() if planning.workers_pay(start.target.facts, plan, start.batched) else 1
    )
    workers, finished = min(session.processes or cores, len(jobs)), dict[int, Chain]()
    try:
        with reporter.stage("Sampling by NUTS", len(jobs) * (sampler.warmup + sampler.draws)):
            run_chains(sampler, jobs, workers, reporter.reach, finished)
    except KeyboardInterrupt:
        if not finished:
            raise
    done = [finished[slot] for slot in sorted(finished)]
    stats = {name: np.concatenate([one.stats[name] for one in done]) for name in done[0].stats}
    groups = {"sample_stats": by_draw(stats, len(done))}
    groups["chain_state"] = saved_state(
        start.whitening, mixture, transport, [one.end for one in done]
    )
    vectors = torch.from_numpy(np.concatenate([one.vectors for one in done]))
    return Draws(plan, vectors, len(done), groups, interrupted=len(done) < len(jobs))


# What each value of `sampler` runs.
SAMPLERS: dict[str, Callable[[Session, Plan], Draws]] = {
    "nuts": _by_nuts,
    "svi": _by_svi,
    "map": _at_the_mode,
}


def checked_options(values: Mapping[str, Any]) -> Options:
    """The options among `values`. Only here are the samplers' names known."""
    check_choice("sampler", values.get("sampler", "auto"), ("auto", *SAMPLERS))
    return Options.among(values)
