"""Intervals whose law switches with a hidden Markov chain."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, as_parameter, draw_parameter
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.past import Now
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.mixture import Mixture
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.laws.solvers import Numerics, Solvers
from pyro_excursions.laws.terms import stretches
from pyro_excursions.processes.excursions import ExcursionProcess, check_batch
from pyro_excursions.processes.groups import Groups
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.markov import stationary
from pyro_excursions.processes.members import apart, report_together
from pyro_excursions.processes.regime_likelihood import RegimeLikelihood
from pyro_excursions.simulation.values import Laws, checked_laws


class RegimeProcess(IntervalProcess):
    """Each interval comes from one of several processes, chosen by a hidden Markov chain.

    The forward algorithm sums the states out, so the likelihood is smooth and NUTS still works.
    `checks.regimes` gives their posterior over time. Each trial begins in the chain's long-run law.

    Args:
        states: An `ExcursionProcess` for each state. One may be listed several times, and then
            each state draws its own values from its priors. A parameter that all states have is
            reported as one, with the states in its first dimension.
        transitions: The chance of going from each state (row) to each (column): a matrix, or a
            prior such as a `Dirichlet` for each row. The default prior leans towards staying.
        switching: For each state, a drift of past events or the trial. It is added to the
            log-odds that the next interval is in that state.
        order_by: The name of a parameter. Each posterior draw numbers its states from the lowest
            value to the highest, which undoes label switching.
        outliers: A share of missed or extra events, whatever the state. Where the states have
            the same `groups`, it may have a value for each, and so may the parts of `switching`.
        values: For simulation, the laws of the events' values, as for `ExcursionProcess`.

    Raises:
        InputError: If there are fewer than two states, their geometries differ, or a row of
            `transitions` is not a set of positive chances that add up to 1.

    Example:
        >>> quick, slow = (px.ExcursionProcess(px.drifts.Forward(v), 0.1) for v in (40.0, 15.0))
        >>> process = px.RegimeProcess([quick, slow], [[0.9, 0.1], [0.2, 0.8]])
        >>> dict(px.checks.regimes(process, events).sizes)
        {'draw': 1, 'interval': 121, 'state': 2}
    """

    _parameters = {"states": 0, "transitions": 2, "switching": 0, "outliers": 0}
    needs_tick = True

    def __init__(
        self,
        states: Sequence[ExcursionProcess],
        transitions: Any = None,
        *,
        switching: Sequence[Any] | None = None,
        order_by: str | None = None,
        outliers: Outliers | None = None,
        values: Laws | None = None,
    ) -> None:
        self.states = list(states) if isinstance(states, Sequence) else []
        if len(self.states) < 2 or not all(isinstance(s, ExcursionProcess) for s in self.states):
            raise InputError("states must be a list of two or more ExcursionProcesses.")
        kinds = {(s.first, s.marks if s.geometry.two_sided else None) for s in self.states}
        one = self.states[0]
        if len(kinds) > 1 or one.first == "stationary":
            raise InputError(
                "The states must have the same marks and the same first, which cannot be "
                "'stationary'; and all must be signed, or none."
            )
        self.geometry, self.marks, self.first = one.geometry, one.marks, one.first
        self.replays_rows = one.replays_rows
        self.transitions: Any = _checked(transitions, len(states))
        self.switching = None if switching is None else [as_drift(part) for part in switching]
        if self.switching is not None and len(self.switching) != len(states):
            raise InputError(f"switching needs one drift for each of the {len(states)} states.")
        self.order_by, self.outliers = order_by, outliers
        self.values = {name: law for s in states for name, law in s.values.items()}
        self.values |= checked_laws(values)
        self.tolerance = None

    def draw(self) -> Self:
        drawn, names = copy.copy(self), range(len(self.states))

        def one_state(state: int) -> tuple[ExcursionProcess, Drift | None]:
            own = self.states[state].draw()
            return own, self.switching[state].draw() if self.switching else None

        found = [apart(name, partial(one_state, name)) for name in names]
        transitions = draw_parameter("_transitions", self.transitions, 2)
        if self.order_by is not None:
            keys = [sites.get(self.order_by) for _, sites in found]
            if any(key is None or key.numel() != 1 for key in keys):
                raise InputError(
                    f"order_by must name one number that each state fits, not {self.order_by!r}."
                )
            order = torch.stack(
                [key.detach().reshape(()) for key in keys if key is not None]
            ).argsort()
            found, transitions = [found[place] for place in order], transitions[order][:, order]
        report_together(names, [sites for _, sites in found])
        if not isinstance(self.transitions, Tensor):
            pyro.deterministic("transitions", transitions)
        drawn.states, drawn.transitions = [state for (state, _), _ in found], transitions
        drawn.switching = [part for (_, part), _ in found if part is not None] or None
        drawn.outliers = self.outliers and self.outliers.draw()
        return drawn

    @property
    def drifts(self) -> list[Drift]:
        return [
            *(drift for state in self.states for drift in state.drifts),
            *(self.switching or ()),
        ]

    @property
    def renewal(self) -> bool:
        return False

    def _from_start(self) -> Self:
        opened = copy.copy(self)
        opened.states, opened.first = [state._from_start() for state in self.states], "reset"
        return opened

    def _grouped(self, groups: Groups) -> Self:
        grouped = copy.copy(self)
        grouped.states = [state._grouped(groups) for state in self.states]
        return grouped

    def _adding(self, part: Drift) -> Self:
        wider = copy.copy(self)
        wider.states = [state._adding(part) for state in self.states]
        return wider

    @property
    def diffusions(self) -> Sequence[ExcursionProcess]:
        return self.states

    @property
    def groups(self) -> Groups | None:
        """The states' groups, if all that have any agree."""
        found = self._groupings
        return found[0] if len(found) == 1 else None

    def _check_parts(self) -> None:
        for state in self.states:
            state._check_parts()
        if any(part.uses - {"past", "trial"} for part in self.switching or ()):
            raise InputError(
                "switching must stay fixed during an interval: use parts such as PreviousIntervals "
                "and Covariate."
            )
        check_batch([part.batch_shape for part in self.switching or ()], self.outliers, self.groups)

    def _likelihood(self, events: Events, numerics: Numerics) -> RegimeLikelihood:
        self._check_parts()
        return RegimeLikelihood(self, events, numerics.without_paths(self))

    def _state_laws(self, intervals: Intervals, solvers: Sequence[Solvers]) -> list[IntervalLaw]:
        pairs = zip(self.states, solvers, strict=True)
        laws = [state.interval_law(intervals, [own]) for state, own in pairs]
        if self.outliers is None:
            return laws
        setting = intervals, self.groups, self._either_sign
        return [self.outliers._around(law, *setting) for law in laws]

    def _chain(self, intervals: Intervals) -> tuple[Tensor, Tensor]:
        """The transition matrix into each interval, or one for all; and the long-run law."""
        groups, now = self.groups, Now(torch.zeros((), dtype=torch.float64), True, intervals.past)
        transitions = intervals.values(self.transitions, groups, event_dim=2)
        moves, initial = transitions.reshape(-1, *transitions.shape[-2:]), stationary(transitions)
        if not self.switching:
            return moves, initial
        parts = (intervals.values(part, groups).forward(now.age, now) for part in self.switching)
        odds = torch.stack([part.expand(len(intervals)) for part in parts], 1)
        weights = moves * (odds - odds.detach().amax(1, keepdim=True)).clamp(min=-60).exp()[:, None]
        return weights / weights.sum(2, keepdim=True), initial

    def interval_law(self, intervals: Intervals, solvers: Sequence[Solvers]) -> Mixture:
        (moves, initial), before = self._chain(intervals), intervals.state
        assert before is not None
        chances = (before[:, :, None] * moves).sum(1).where(before.sum(1, True) > 0, initial)
        return Mixture(self._state_laws(intervals, solvers), chances.log())

    def fingerprint(self, events: Events) -> list[float]:
        own = [number for state in self.states for number in state.fingerprint(events)]
        typical = Intervals(events, self.states[0]._typical_past(events)[0])
        return own + self._chain(typical)[0].flatten().tolist()

    def caveats(self, events: Events) -> list[str]:
        return list(dict.fromkeys(one for state in self.states for one in state.caveats(events)))

    @classmethod
    def _last_states(cls, draws: Sequence[Self], template: Events) -> np.ndarray:
        laws = np.zeros((len(draws), len(template.trials), len(draws[0].states)))
        history = replace(template, trials=[replace(t, end=None, given=0) for t in template.trials])
        if any(len(stretches(trial, draws[0].first == "reset")[0]) for trial in history.trials):
            likelihood = draws[0]._likelihood(history, Numerics())
            trial = likelihood.terms.trial
            last = np.append(np.diff(trial) > 0, True)
            for law, draw in zip(laws, draws, strict=True):
                law[trial[last]] = likelihood.state_laws(draw, hindsight=False).numpy()[last]
        return laws.reshape(-1, laws.shape[-1])


def _checked(transitions: Any, count: int) -> Any:
    if transitions is None:
        # Earlier states are a little likelier. States with the same priors would otherwise begin
        # as copies of each other, which a search for the mode cannot tell apart.
        weights = 1 + 2 * torch.eye(count) + torch.linspace(1, 0, count)
        return dist.Dirichlet(weights.double())
    value: Any = as_parameter("transitions", transitions)
    shape = value.shape if isinstance(value, Tensor) else value.batch_shape + value.event_shape
    if tuple(shape) != (count, count):
        raise InputError(f"transitions must be {count} by {count}, not {tuple(shape)}.")
    if isinstance(value, Tensor) and value.grad_fn is None:
        if not ((value > 0).all() and (value.sum(1) - 1).abs().max() < 1e-5):
            raise InputError("Each row of transitions must be positive, and add up to 1.")
        return value / value.sum(1, keepdim=True)
    return value
