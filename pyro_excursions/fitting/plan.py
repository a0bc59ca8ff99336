"""Every choice that fitting makes, as pure functions of a few facts and the user's options.

Work is counted and never timed, so that a seed gives the same fit on a busy machine. Its unit is
the update of one node of a grid, of which a core does about 100 million a second with gradients.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from pyro_excursions.engines.choice import ENGINES
from pyro_excursions.errors import InputError, check_choice, check_count
from pyro_excursions.infer.svi import GUIDES

# The most work for a whole run of NUTS: up to an hour of one core. A trajectory takes about
# 15 gradients on a Gaussian, and elsewhere may fill its tree.
_MOST_WORK_FOR_NUTS, _SHORT_TRAJECTORY, _TRAJECTORIES = 2e11, 15, 3000
# By split HMC, it takes about this many.
_MAPPED_TRAJECTORY = 3
# What torch adds to a gradient, however few the intervals, where each has a law of its own.
_OVERHEAD = 3e5
# What each parameter adds to a gradient, in the model's own arithmetic.
_WORK_A_PARAMETER = 5e3
# A transport map takes about 25 gradients a parameter: with 120, as much as the draws. Large models
# without laws of their own are nets and hidden chains, whose weights are far from Gaussian.
_MOST_FOR_MAP = {True: 120, False: 60}
# Up to this work, a gradient costs little more than Pyro's own overhead.
_LIGHT_WORK = 1.2e6
# Beyond this work for each term, even SVI's minibatches take a quarter of an hour in all.
_STIFF_TERM = 2e4
# So many light values take about as long as a few workers need to import torch.
_FEW_VALUES, _BATCHED_IN_A_VALUE = 15_000, 7
# A segment of a chain takes a few seconds, and starting one costs about a draw.
_VALUES_A_SEGMENT, _SHORTEST_SEGMENT, _LONGEST_SEGMENT = 1000, 10, 100
# With more parameters, a Hessian by differences costs more than it saves.
_MOST_FOR_HESSIAN, _MOST_FOR_CHEAP_HESSIAN, _WORK_OF_A_HESSIAN = 80, 400, 2e9
_MOST_FOR_RESTARTS, _RESTARTS = 8, 2
# Where each term has a law of its own: how many the search begins with, beyond how many there
# are minibatches and a control variate, and a minibatch's size.
_SUBSET, _LONG, _BATCH = 640, 400, 256
# With more parameters, importance sampling cannot learn a mixture in a few thousand points.
_MOST_FOR_MIXTURE, _MIXTURE_ROUNDS = 12, 12
# The effective share of a mixture's draws at which it is close to the posterior, and at which
# its proposals are still worth their cost.
CLOSE, USEFUL = 0.35, 0.05
# From this share on, two steps of split HMC travel as far as three. Well below it, they diverge.
_VERY_CLOSE = 0.7
# Where they are batched, a draw has so many effective pairs of independence steps, up to a limit.
_GOOD_PROPOSALS, _MOST_PROPOSALS = 2.0, 16
# Where the Laplace approximation errs by more nats than this even in the bulk, the posterior is a
# thin, bent sheet. Gaussians cannot tile that, and chains would stick at its ends.
_BENT = 1.5
# A mixture that is annealed from the prior tiles thinner sheets, and finds their side branches.
_BENT_IF_ANNEALED = 15.0
# With many parameters, so small an error is spread over many axes, and costs NUTS only a few steps.
_MILD = 5.0
# Unless one parameter bends it by this much at 2 sd. NUTS then crawls along that ridge.
_BENT_ALONG_ONE = 0.75
# So few groups leave their spread a long tail, along which their mean widens. The mode does not
# show that funnel, and chains stick in it without a map.
_FEW_GROUPS = 6
# Below this error there is no ridge to explore, which matters where each value is costly.
_NEARLY_NORMAL, _FEW_MIXTURE_ROUNDS = 0.5, 3
_MOST_FOR_FULL_MASS = 20
# A round of learning a transport map or a mixture costs about as much as this many draws.
_TRANSPORT_ROUNDS, _DRAWS_A_ROUND = 12, 30
_DRAWS = 500
# Costly chains are first judged at so many draws, and then after each few more, up to a limit.
_FIRST_JUDGED, _MORE_DRAWS, _MOST_DRAWS = 200, 50, 1000
# What they must pass (Vehtari et al. 2021); and an R-hat that twice the draws would not mend.
_MOST_R_HAT, _LEAST_ESS, _HOPELESS_R_HAT = 1.01, 400, 1.03
# For the time that is left.
USUAL_DRAWS = 350
# A Hessian removes most correlations, and learning many more would add noise.
_MOST_FOR_FULL_GUIDE = {True: 80, False: 300}
_FEWEST_STEPS, _MOST_STEPS, _WORK_OF_SVI = 600, 4000, 2e10
# The gradients that measure an approximation's error: as many as it took steps, within these.
_FEWEST_TO_COMPARE, _MOST_TO_COMPARE = 140, 700
# A mode within this many nats of the highest could hold much of the posterior.
RIVAL_MODE = 3.0
# One within this many gets components in the mixture: it may be wider, or not fully climbed.
SAMPLED_MODE = 10.0
# The share of trajectories that may diverge in a fit that can be trusted.
MOST_DIVERGING = 0.01
STIFF = "The path relaxes far faster than events come, as in a cell that is nearly free of noise."


@dataclass(frozen=True)
class Facts:
    """
    Attributes:
        own_laws: Whether each term takes work of its own, so that minibatches pay.
        work: Of one gradient; 0 where it is slight.
        smooth: Whether the likelihood is one fixed function.
        random: Whether the model itself draws random numbers, as a subsampled plate does.
        offsets: How many of the parameters are groups' offsets from a mean.
        fewest_groups: The fewest offsets that any site of them has.
    """

    parameters: int
    terms: int
    method: str
    own_laws: bool = False
    work: float = 0.0
    smooth: bool = True
    random: bool = False
    offsets: int = 0
    fewest_groups: int = 0

    @property
    def centred(self) -> int:
        """How many offsets get coordinates from a pilot fit, which takes a value a parameter."""
        affordable = self.parameters * self.gradient_work <= _WORK_OF_SVI
        return self.offsets if affordable and self.smooth and not self.random else 0

    @property
    def gradient_work(self) -> float:
        return self.work + max(_OVERHEAD * self.own_laws, _WORK_A_PARAMETER * self.parameters)

    @property
    def stiff(self) -> bool:
        """Whether the intervals last hundreds of the solver's steps, and share no solve."""
        return self.own_laws and self.terms > _LONG and self.work > _STIFF_TERM * self.terms

    @property
    def light(self) -> bool:
        return not self.own_laws and self.work <= _LIGHT_WORK


@dataclass(frozen=True)
class Options:
    """What the user asked for. None and "auto" leave the choice to the plan."""

    sampler: str = "auto"
    method: str = "auto"
    tolerance: float | None = None
    holdout: float | None = None
    seed: int = 0
    ties: str = "merge"
    rounding: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    target_accept: float | None = None
    steps: int | None = None
    guide: str = "auto"
    batch_size: int | None = None

    def __post_init__(self) -> None:
        choices = {
            "method": tuple(ENGINES),
            "guide": ("auto", *GUIDES),
            "ties": ("merge", "keep"),
            "rounding": ("auto", "ignore"),
        }
        for name, allowed in choices.items():
            check_choice(name, getattr(self, name), allowed)
        for name in ("chains", "draws", "steps", "batch_size", "warmup", "seed"):
            if (value := getattr(self, name)) is not None:
                check_count(name, value, int(name not in ("warmup", "seed")))
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be positive, not {self.tolerance}.")
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must be between 0 and 1, not {self.target_accept}.")

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        return cls(**{k: v for k, v in values.items() if k in cls.__dataclass_fields__})


@dataclass(frozen=True)
class Plan:
    """Each setting as it was used, and the reason for it. `plan.chains` is `settings["chains"]`."""

    settings: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["settings"][name]
        except KeyError:
            raise AttributeError(f"This plan has no setting {name!r}.") from None

    def __str__(self) -> str:
        return "\n".join(f"{k} = {v}: {self.reasons[k]}" for k, v in self.settings.items())

    def choosing(self, name: str, value: Any, reason: str, asked: Any = None) -> Self:
        """With this setting too, or with what the user `asked` for in its place."""
        if asked not in (None, "auto"):
            value, reason = asked, "It was asked for."
        return replace(
            self, settings=self.settings | {name: value}, reasons=self.reasons | {name: reason}
        )


@dataclass(frozen=True)
class Search:
    """How to find the mode.

    Attributes:
        noisy: Whether to use Adam on minibatches, in place of L-BFGS.
        hessian: Whether to make a Laplace approximation.
        fisher: Whether its curvature is the Fisher information.
        subset: How many terms the first climbs use; None for all.
        restarts: Random starts, besides the one opposite the first mode; None for not even that.
        flat: The gradient, in whitened coordinates, at which a climb ends.
        steps: How long a noisy or large search may go on, where the mode itself is the result.
    """

    noisy: bool
    hessian: bool
    fisher: bool
    subset: int | None
    restarts: int | None
    control_variate: bool
    flat: float
    steps: int


def plan_search(facts: Facts, options: Options) -> Search:
    steps = (options.steps or _MOST_STEPS) if options.sampler == "map" else 0
    own, size = facts.own_laws, facts.parameters
    affordable = not (own or steps) and size * facts.work <= _WORK_OF_A_HESSIAN
    large = size - facts.centred > (_MOST_FOR_CHEAP_HESSIAN if affordable else _MOST_FOR_HESSIAN)
    noisy = facts.random or not facts.smooth or (own and large)
    restarted = size - facts.centred <= (_MOST_FOR_RESTARTS // 2 if own else _MOST_FOR_RESTARTS)
    fisher = own and size > _MOST_FOR_RESTARTS and not (noisy or large)
    return Search(
        noisy=noisy,
        hessian=not (noisy or large),
        fisher=fisher,
        subset=_SUBSET if own and facts.terms > 1.5 * _SUBSET else None,
        restarts=(0 if own else _RESTARTS) if restarted else None,
        control_variate=own and facts.terms > _LONG and facts.method == "grid" and not steps,
        flat=0.15 if own else 0.02,
        steps=steps,
    )


def values_to_search(facts: Facts, search: Search) -> int:
    """A guess, for the time that is left: some for each climb, and for each parameter."""
    climbs = (
        1 if search.restarts is None else 2 + facts.parameters - facts.centred + search.restarts
    )
    return 200 if search.noisy else 30 * climbs + 4 * min(facts.parameters, _MOST_FOR_HESSIAN)


def values_to_learn(facts: Facts, batched: bool) -> int:
    """Likewise, for a mixture or a transport map."""
    return 6000 if batched else 1500


def check_sampler(facts: Facts, sampler: str) -> None:
    if facts.random and sampler in ("auto", "nuts"):
        raise InputError(
            "The model's log-density is random, as under a subsampled plate, and NUTS fails on "
            "that: remove the subsampling, or use the sampler svi."
        )
    if sampler == "nuts" and not facts.smooth:
        raise InputError(
            "This model's likelihood is a noisy estimate, on which NUTS fails: use sampler svi."
        )


def _tree_depth(facts: Facts) -> int:
    return 6 if facts.parameters < 8 else 8


def _can_map(facts: Facts, without: int = 0) -> bool:
    return facts.parameters - without <= _MOST_FOR_MAP[facts.own_laws]


def ends_with_search(facts: Facts, options: Options, reached: bool) -> bool:
    """Whether it is left to the user to ask for draws around a point that is not yet the mode."""
    return options.sampler == "auto" and facts.stiff and not reached


def plan_sampler(
    facts: Facts, options: Options, method_reason: str, efficiency: float = 1, reached: bool = True
) -> Plan:
    """`efficiency` is the effective share of draws from the Gaussian mixture that guides NUTS."""
    # Many centred offsets spoil importance samples, but hardly lengthen a trajectory.
    tame = efficiency >= USEFUL or (facts.centred and _can_map(facts, facts.centred))
    trajectory = _SHORT_TRAJECTORY if tame else 2 ** _tree_depth(facts) - 1
    work = facts.gradient_work * trajectory * _TRAJECTORIES
    if not facts.smooth:
        sampler, reason = "svi", "The likelihood is a noisy estimate, on which NUTS fails."
    elif ends_with_search(facts, options, reached):
        sampler, reason = "map", f"The search did not converge, and draws could take hours. {STIFF}"
    elif work > _MOST_WORK_FOR_NUTS:
        sampler = "svi"
        reason = (
            f"NUTS could take hours, at {trajectory} gradients of {facts.parameters} parameters "
            "for each draw."
        )
    else:
        sampler, reason = "nuts", "NUTS is exact, and the model is small enough for it."
    plan = Plan().choosing("sampler", sampler, reason, options.sampler)
    plan = plan.choosing("method", facts.method, method_reason)
    return plan.choosing("seed", options.seed, "It fixes the draws, simulations and paths.")


def _affordable_rounds(options: Options) -> int:
    return options.chains * (options.draws or _DRAWS) // _DRAWS_A_ROUND


def mixture_rounds(facts: Facts, options: Options, misfit: float = math.inf) -> int:
    """`misfit` is the Laplace approximation's error in the posterior's bulk, in nats."""
    most = _FEW_MIXTURE_ROUNDS if facts.own_laws and misfit < _NEARLY_NORMAL else _MIXTURE_ROUNDS
    suits = facts.parameters <= _MOST_FOR_MIXTURE
    return min(_affordable_rounds(options) + 1, most) if suits else 0


def transport_rounds(
    facts: Facts, options: Options, misfit: float, annealed: bool = False, bend: float = 0.0
) -> int:
    """`annealed` is whether the mixture can afford to start from the prior.

    `bend` is the Laplace approximation's largest error along one parameter, in nats.
    """
    bent = misfit > (_BENT_IF_ANNEALED if annealed else _BENT)
    if facts.parameters > _MOST_FOR_MIXTURE:
        # No mixture can be learnt. Where values are costly, a warm-up would cost more than the map.
        bent = misfit > (_MILD if facts.light else _NEARLY_NORMAL) or bend > _BENT_ALONG_ONE
        bent = bent or 0 < facts.fewest_groups <= _FEW_GROUPS
    suits = bent and _can_map(facts)
    return min(_affordable_rounds(options), _TRANSPORT_ROUNDS) if suits else 0


class Guidance(NamedTuple):
    """What guides NUTS: how many Gaussians, their effective share, and whether through a map.

    Values are `batched` if many can be computed in one pass, each at a twentieth of a gradient.
    `misfit` is the Laplace approximation's error in the posterior's bulk, in nats.
    """

    components: int
    efficiency: float
    transported: bool = False
    batched: bool = False
    misfit: float = math.inf

    @property
    def nearly_normal(self) -> bool:
        """A few points' efficiency can miss a wall, so a Gaussian without a map must fit well."""
        close = self.transported or self.misfit <= _NEARLY_NORMAL
        return bool(close and self.efficiency >= USEFUL)

    def suffices_for_trajectories(self, facts: Facts) -> bool:
        """Whether its coordinates need no mass matrix, even if its draws are poor proposals."""
        return facts.parameters > _MOST_FOR_MIXTURE and (self.transported or self.misfit <= _MILD)


def _steps(facts: Facts, guidance: Guidance) -> dict[str, Any]:
    names = "warmup", "target_accept", "max_tree_depth", "trajectory_every", "independence_steps"
    values: tuple[float, ...] = 300, 0.95, _tree_depth(facts), 1, 0
    pairs = min(math.ceil(_GOOD_PROPOSALS / max(guidance.efficiency, USEFUL)), _MOST_PROPOSALS)
    if guidance.suffices_for_trajectories(facts) and not guidance.nearly_normal:
        values = 60, 0.85, 4, 1, 0
    elif guidance.suffices_for_trajectories(facts):
        # No mixture has explored the tails, so independent proposals would stick there. A grid's
        # small jumps reject some moves at any step, so a higher target would shrink it in vain.
        shortest = guidance.efficiency >= _VERY_CLOSE and not guidance.batched
        values = 20, 0.7, 1 if shortest else 3, 1, 0
    elif guidance.efficiency >= CLOSE:
        values = 20, 0.95, 2, 10, pairs if guidance.batched else 1
    elif guidance.efficiency >= USEFUL:
        values = (40, 0.9, 3, 4, pairs) if guidance.batched else (100, 0.9, 4, 1, 3)
    return dict(zip(names, values, strict=True))


def plan_nuts(plan: Plan, facts: Facts, options: Options, guidance: Guidance) -> Plan:
    components, efficiency, transported = guidance[:3]
    fit = f"As importance samples, {efficiency:.0%} of the mixture's draws count."
    origin = (
        "Adaptive importance sampling fitted them to the posterior."
        if mixture_rounds(facts, options)
        else f"With {facts.parameters} parameters, no more could be learnt."
    )
    plan = plan.choosing("mixture_components", components, origin)
    when = "One is learnt if the posterior is bent even in its bulk."
    plan = plan.choosing("transport_map", transported, when)
    # Split HMC can stick in a tail that the map missed, so it is not used where NUTS is cheap.
    if (transported or guidance.suffices_for_trajectories(facts)) and not guidance.batched:
        why = f"It takes the place of NUTS if the posterior is, or is mapped, nearly normal. {fit}"
        plan = plan.choosing("split_hmc", guidance.nearly_normal, why)
    plan = plan.choosing("chains", options.chains, "R-hat compares them; the default is 4.")
    plan = plan.choosing("draws", _DRAWS, "The default, for each chain.", options.draws)
    if stops_when_enough(facts, options):
        enough = f"an R-hat of {_MOST_R_HAT} and an ESS of {_LEAST_ESS}"
        first = _FIRST_JUDGED if _draws_are_costly(facts) else _DRAWS
        plan = plan.choosing("draws", first, f"They end at {enough}.")
    whitened = transported or efficiency >= USEFUL or components > 1
    whitened = whitened or guidance.suffices_for_trajectories(facts)
    learnt = "full" if facts.parameters <= _MOST_FOR_FULL_MASS else "diagonal"
    plan = plan.choosing("mass_matrix", "unit" if whitened else learnt, fit)
    for name, value in _steps(facts, guidance).items():
        plan = plan.choosing(name, value, fit, getattr(options, name, None))
    if not plan.independence_steps:
        return plan
    steps = f"Each draw begins with {2 * plan.independence_steps} independence Metropolis steps."
    plan = plan.choosing("independence_steps", plan.independence_steps, f"Pairs of them. {fit}")
    plan = plan.choosing("sampler", "nuts", f"{plan.reasons['sampler']} {steps}")
    if options.sampler == "nuts":
        return plan.choosing("trajectory_every", 1, "NUTS was asked for, so each draw has one.")
    reason = "One draw in this many ends with a trajectory of NUTS; with the sampler nuts, all do."
    return plan.choosing("trajectory_every", plan.trajectory_every, reason)


def _draws_are_costly(facts: Facts) -> bool:
    """A large hierarchy's own arithmetic makes them so, whatever its likelihood."""
    return bool(facts.offsets and facts.parameters > _MOST_FOR_MIXTURE) or not facts.light


def stops_when_enough(facts: Facts, options: Options) -> bool:
    """Whether the diagnostics decide how many draws are made.

    Importance sampling rejects some of the grid's moves, so the usual number may be too few.
    """
    return options.draws is None and (_draws_are_costly(facts) or facts.method == "importance")


def draws_wanted(made: int, r_hat: float, ess: float) -> int:
    """For each chain, given the worst diagnostics of those that it has `made`."""
    passed = r_hat <= _MOST_R_HAT and ess >= _LEAST_ESS
    most = _DRAWS if r_hat > _HOPELESS_R_HAT else _MOST_DRAWS
    return made if passed or made >= most else made + _MORE_DRAWS


def _values_a_draw(plan: Plan, batched: bool, trajectory_every: int) -> float:
    proposals = 2 * plan.independence_steps / (_BATCHED_IN_A_VALUE if batched else 1)
    gradients = _MAPPED_TRAJECTORY if plan.settings.get("split_hmc") else 2**plan.max_tree_depth
    return proposals + 2 * gradients / trajectory_every


def workers_pay(facts: Facts, plan: Plan, batched: bool) -> bool:
    """Whether the chains take much longer than starting processes for them."""
    steps = plan.chains * (plan.warmup + plan.draws)
    values = steps * _values_a_draw(plan, batched, plan.trajectory_every)
    return facts.work > _LIGHT_WORK or values > _FEW_VALUES


def warmup_cost(plan: Plan, batched: bool) -> float:
    """Of a step of the warm-up, which always has a trajectory, in draws."""
    return _values_a_draw(plan, batched, 1) / _values_a_draw(plan, batched, plan.trajectory_every)


def segment(facts: Facts, plan: Plan, batched: bool) -> int:
    """How many draws a chain makes at a time: a whole number of trajectories."""
    every, cost = plan.trajectory_every, max(facts.work / _LIGHT_WORK, 1)
    draws = _VALUES_A_SEGMENT / cost / _values_a_draw(plan, batched, every)
    return every * math.ceil(min(max(draws, _SHORTEST_SEGMENT), _LONGEST_SEGMENT) / every)


def batch_size(facts: Facts) -> int:
    return _BATCH if facts.own_laws and facts.terms > _LONG else facts.terms


def plan_svi(plan: Plan, facts: Facts, options: Options, hessian: bool) -> Plan:
    full = facts.parameters <= _MOST_FOR_FULL_GUIDE[hessian]
    guide = "full" if full else "diagonal" if hessian else "low_rank"
    plan = plan.choosing("guide", guide, f"There are {facts.parameters} parameters.", options.guide)
    # A model that does not suit the data can need a huge grid, and must still end in minutes.
    affordable = _MOST_STEPS if facts.own_laws else _WORK_OF_SVI // (facts.work + 1)
    steps = int(min(max(affordable, _FEWEST_STEPS), _MOST_STEPS))
    plan = plan.choosing("steps", steps, "The most that the work allows.", options.steps)
    reason = "Minibatches pay only for many intervals with laws of their own."
    plan = plan.choosing("batch_size", batch_size(facts), reason, options.batch_size)
    return plan.choosing("draws", 1000, "The default, from the guide.", options.draws)


def gradients_to_compare(facts: Facts, steps_taken: int) -> int:
    """How many to spend on an approximation's error; 0 if no exact density can be afforded."""
    if facts.random or not facts.smooth or facts.stiff:
        return 0
    affordable = min(steps_taken, _WORK_OF_SVI / 4 / (facts.work + 1))
    return int(min(max(affordable, _FEWEST_TO_COMPARE), _MOST_TO_COMPARE))


def rounds_to_compare(facts: Facts, gradients: int) -> int:
    """Of learning a mixture for that comparison; none where the least is all that it may spend."""
    suits = facts.parameters <= _MOST_FOR_MIXTURE and gradients > _FEWEST_TO_COMPARE
    return gradients // _FEWEST_TO_COMPARE if suits else 0
