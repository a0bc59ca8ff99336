"""From the mode to draws, by the planned algorithm."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr
from torch import Tensor

from pyro_excursions.errors import check_choice, holding_warnings
from pyro_excursions.fitting import plan as planning
from pyro_excursions.fitting.chain_state import saved_state
from pyro_excursions.fitting.datasets import by_draw, of_vectors
from pyro_excursions.fitting.plan import Options, Plan
from pyro_excursions.fitting.search import Start
from pyro_excursions.infer.arviz_bridge import worst_convergence
from pyro_excursions.infer.chains import Chains
from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.map_learning import learn_transport
from pyro_excursions.infer.misfit import misfit_of, worst_bend
from pyro_excursions.infer.mixture import Mixture, Proposal, learn_mixture
from pyro_excursions.infer.nuts import Chain, Sampler
from pyro_excursions.infer.svi import Approximation, run_svi
from pyro_excursions.infer.transport import Pulled, Transport
from pyro_excursions.progress import Reporter

_DRAWS_FOR_COVARIANCE = 20
# For the time that is left: the steps in which SVI usually converges.
_USUAL_STEPS = 700


@dataclass(frozen=True)
class Draws:
    """`vectors` runs over each of `chains` in turn. `gaussian` is what an approximation found.

    Draws that are `unfinished` say when they were taken, as in "during the warm-up".
    """

    plan: Plan
    vectors: Tensor
    chains: int = 1
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)
    gaussian: Whitening | None = None
    unfinished: str | None = None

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
    """What a run needs besides its plan. Each stage `offer`s a way to make its best so far."""

    start: Start
    options: Options
    processes: int | None
    reporter: Reporter
    rng: np.random.Generator
    offer: Callable[[Callable[[], Draws]], None] = lambda _: None


def draw(session: Session) -> Draws:
    target, reached = session.start.target, session.start.reached
    plan = planning.plan_sampler(
        target.facts, session.options, target.likelihood.reason, reached=reached
    )
    session.offer(lambda: in_place_of_draws(plan, session.start.whitening.centre, "at the mode"))
    return SAMPLERS[plan.sampler](session, plan)


def in_place_of_draws(plan: Plan, vector: Tensor, when: str) -> Draws:
    """One point, from a run that has made no draws yet."""
    plan = plan.choosing("sampler", "map", f"The run stopped {when}.")
    return Draws(plan, vector[None], unfinished=when)


def _at_the_mode(session: Session, plan: Plan) -> Draws:
    whitening, info = session.start.whitening, {"converged": session.start.reached}
    if session.start.target.facts.stiff:
        info["stiff"] = True
    return Draws(plan, whitening.centre[None], info=info, gaussian=whitening)


def _by_svi(session: Session, plan: Plan) -> Draws:
    target, whitening, reporter = session.start.target, session.start.whitening, session.reporter
    plan = planning.plan_svi(plan, target.facts, session.options, whitening.factor.dim() == 2)

    def estimate(vector: Tensor) -> Tensor:
        return target(vector, target.minibatch(session.rng, plan.batch_size))

    def drawn(found: Approximation, unfinished: str | None = None) -> Draws:
        vectors = target.possible_draws(found.gaussian, plan.draws)
        info = {"converged": found.converged, "guide": plan.guide, "steps": len(found.elbo)}
        groups = {"elbo": xr.Dataset({"elbo": ("step", found.elbo)})}
        return Draws(plan, vectors, 1, groups, info, found.gaussian, unfinished)

    def offer(so_far: Callable[[], Approximation]) -> None:
        session.offer(lambda: drawn(so_far(), "during SVI"))

    with reporter.stage("Fitting by SVI", min(plan.steps, _USUAL_STEPS), True), holding_warnings():
        found = run_svi(estimate, whitening, plan.guide, plan.steps, reporter.reach, offer)
    return drawn(found)


def _learn_shape(session: Session, misfit: float) -> tuple[Proposal, Transport | None]:
    start, facts, options = session.start, session.start.target.facts, session.options
    density, gaussian, rng = start.surrogate, start.whitening, session.rng
    learning = planning.mixture_rounds(facts, options, misfit)
    annealed = bool(learning) and start.batched
    normal = Whitening(torch.zeros_like(gaussian.centre), torch.ones_like(gaussian.centre))
    sds = gaussian.factor.norm(dim=1) if gaussian.factor.dim() == 2 else gaussian.factor
    curved = start.target.program.curved_axes(gaussian.centre, sds)
    bend = 0.0 if learning else worst_bend(density, gaussian, curved)
    rounds = planning.transport_rounds(facts, options, misfit, annealed, bend)
    # A map follows one ridge, and a mixture any number.
    if not rounds or (learning and not start.on_one_ridge()):
        others = start.around_rivals() if learning else []
        return learn_mixture(
            density, gaussian, learning, rng, others, normal if annealed else None
        ), None
    transport, pulled = learn_transport(density, gaussian, rounds, rng, curved)
    # The map has straightened the ridge, so less is left to explore.
    learning = planning.mixture_rounds(facts, options, misfit=0.0)
    mapped = Pulled(transport, density)
    plain = learn_mixture(mapped, pulled, 0, rng)
    # Where values are costly, a mixture takes longer to learn than it saves on a close map.
    if not learning or (plain.efficiency >= planning.CLOSE and not start.batched):
        return plain, transport
    found = learn_mixture(mapped, pulled, learning, rng)
    # Exploring can stray to where the map no longer holds.
    strayed = found.efficiency < min(planning.USEFUL, plain.efficiency)
    return plain if strayed else found, transport


def _by_nuts(session: Session, plan: Plan) -> Draws:
    facts, options = session.start.target.facts, session.options
    usual = planning.values_to_learn(facts, session.start.batched)
    with session.reporter.stage("Learning the posterior's shape", usual, True), holding_warnings():
        misfit = misfit_of(session.start.surrogate, session.start.whitening, session.rng)
        (mixture, efficiency), transport = _learn_shape(session, misfit)
    if transport is None:
        plan = planning.plan_sampler(facts, options, plan.reasons["method"], efficiency)
    if plan.sampler == "svi":
        return _by_svi(session, plan)
    mapped, batched = transport is not None, session.start.batched
    guidance = planning.Guidance(len(mixture.shares), efficiency, mapped, batched, misfit)
    plan = planning.plan_nuts(plan, facts, options, guidance)
    judged = planning.stops_when_enough(facts, options)
    return run_nuts(session, plan, mixture, transport, [None] * plan.chains, judged)


def run_nuts(
    session: Session,
    plan: Plan,
    mixture: Mixture,
    transport: Transport | None,
    begun: Sequence[Chain | None],
    judged: bool,
) -> Draws:
    """Bring each chain to the plan's length, and if they are `judged`, on until they have enough.

    One that is None begins with a warm-up.
    """
    start, reporter, rng = session.start, session.reporter, session.rng
    sampler = Sampler(
        start.target,
        mixture,
        plan.warmup,
        plan.draws,
        plan.target_accept,
        adapt_mass=plan.mass_matrix != "unit",
        full_mass=plan.mass_matrix == "full",
        max_tree_depth=plan.max_tree_depth,
        independence_steps=plan.independence_steps,
        trajectory_every=plan.trajectory_every,
        surrogate=None if start.surrogate is start.target else start.surrogate,
        transport=transport,
        split=plan.settings.get("split_hmc", False),
    )
    facts, batched = start.target.facts, start.batched
    pace = planning.segment(facts, plan, batched), planning.warmup_cost(plan, batched)

    def wanted(done: list[Chain]) -> int:
        nonlocal plan
        vectors = torch.from_numpy(np.concatenate([one.vectors for one in done]))
        worst = worst_convergence(of_vectors(start.target.program, vectors, len(done))[0])
        draws = planning.draws_wanted(len(done[0].vectors), *worst)
        plan = plan.choosing("draws", draws, plan.reasons["draws"])
        return draws

    chains = Chains(sampler, begun, int(rng.integers(2**62)), *pace, wanted if judged else None)

    def so_far() -> Draws:
        done = chains.of_one_length()
        state = saved_state(start.whitening, mixture, transport, [one.end for one in done])
        if not done:
            mode = in_place_of_draws(plan, start.whitening.centre, "during the warm-up")
            return replace(mode, groups={"chain_state": state})
        stats = {name: np.concatenate([one.stats[name] for one in done]) for name in done[0].stats}
        groups = {"sample_stats": by_draw(stats, len(done)), "chain_state": state}
        vectors = torch.from_numpy(np.concatenate([one.vectors for one in done]))
        when = f"after {len(done[0].vectors)} of {plan.draws} draws"
        when += f", in {len(done)} of {plan.chains} chains" * (len(done) < plan.chains)
        return Draws(plan, vectors, len(done), groups, unfinished=when)

    session.offer(so_far)
    cores = joblib.cpu_count() if planning.workers_pay(facts, plan, batched) else 1
    with reporter.stage("Sampling by NUTS", chains.work_left()):
        if judged:
            more = max(planning.USUAL_DRAWS - plan.draws, 0)
            reporter.guess(chains.work_left() + len(begun) * more)
        chains.run(min(session.processes or cores, len(begun)), reporter.reach)
    return replace(so_far(), unfinished=None)


# What each value of `sampler` runs.
SAMPLERS: dict[str, Callable[[Session, Plan], Draws]] = {
    "nuts": _by_nuts,
    "svi": _by_svi,
    "map": _at_the_mode,
}


def checked_options(values: Mapping[str, Any]) -> Options:
    """The options among `values`. Only here are the samplers' names known."""
    check_choice("sampler", values.get("sampler", "auto"), ("auto", *SAMPLERS, "prior"))
    return Options.among(values)
