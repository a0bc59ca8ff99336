"""Simulating cells that hear each other's events."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from pyro_excursions import drifts
from pyro_excursions.drifts.base import Sum, add_up, leaves
from pyro_excursions.drifts.features import breakpoints
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.laws.sampling import LOG_HAZARDS, log_quantiles
from pyro_excursions.processes.intervals import IntervalProcess, on_clock
from pyro_excursions.processes.modulated import ModulatedProcess
from pyro_excursions.processes.population.cells import by_cell, marks_of, watched
from pyro_excursions.simulation.coupled import run_cells

Cells = Mapping[str, IntervalProcess]

_MOST_EVENTS, _MOST_ONE_BY_ONE = 5_000_000, 100_000
# Steps in the shortest time scale, and the most in a trial and in a table of the inputs.
_STEPS_A_SCALE, _MOST_STEPS, _MOST_TABULATED = 4, 20_000_000, 500_000
# As a share of the shortest time scale.
_BESIDE = 1e-4
_RAN_AWAY = "The simulated population ran away: weaken the coupling, or shorten the duration."


@torch.no_grad()
def simulate_together(cells: Cells, template: Events, rng: np.random.Generator) -> list[Trial]:
    """Each trial of `template`, continued from its last event to its end."""
    trials = [replace(one, marks=marks_of(one), values={}) for one in template.trials]
    open_ = {i: t for i, t in enumerate(trials) if t.end is not None and t.end > watched(t)[0]}
    if all(_is_log_linear(cell, tuple(cells)) for cell in cells.values()):
        laws = np.concatenate([log_quantiles(_renewal_law(cell)) for cell in cells.values()])
        made = {place: _stepped(cells, laws, trial, rng) for place, trial in open_.items()}
    else:
        made = _one_by_one(cells, open_, rng)
    for place, trial in made.items():
        old = trials[place]
        new = on_clock(trial.times[old.times.size :], old, template.tick)
        trials[place] = replace(trial, times=np.append(old.times, new))
    return trials


def _renewal_law(cell: IntervalProcess) -> Law:
    zero = torch.zeros((), dtype=torch.float64)
    return cast(ModulatedProcess, cell).law(Past.alone(zero), torch.zeros(1, dtype=torch.long))


def _is_push(term: drifts.Drift, names: tuple[str, ...]) -> bool:
    if isinstance(term, drifts.Coupling):
        return set(term.sources) <= set(names)
    return isinstance(term, drifts.History) and term.scale is None and term.last in (1, None)


def _is_log_linear(cell: IntervalProcess, names: tuple[str, ...]) -> bool:
    """Whether its log-rate is fading pushes from events, plus inputs that ignore the events."""
    if not (isinstance(cell, ModulatedProcess) and isinstance(cell.rate, drifts.Exp)):
        return False
    others = [term for term in cell.rate.parts[0].terms if not _is_push(term, names)]
    read = {one for term in others for leaf in leaves(term) for one in getattr(leaf, "sources", ())}
    return not (
        cell.outliers
        or cell.groups
        or type(cell)._wrapped is not ModulatedProcess._wrapped
        or cell.drift.uses & {"past", "trial"}
        or read & set(names)
        or any(term.uses & {"age", "past"} or term._black_box for term in others)
    )


def _extended(trial: Trial, times: Any, marks: Any) -> Trial:
    return replace(
        trial, times=np.append(trial.times, times), marks=np.append(marks_of(trial), marks)
    )


def _stepped(cells: Any, laws: np.ndarray, trial: Trial, rng: np.random.Generator) -> Trial:
    """All the cells at once, in small steps of time."""
    names, (start, end) = tuple(cells), watched(trial)
    place = {name: index for index, name in enumerate(names)}
    past = Past.within([trial], np.zeros(1, int), np.zeros(1, int), np.array([start]))
    pushes, inputs = [(0, end - start, np.zeros(len(names)), False, False)], []
    for index, cell in enumerate(cells.values()):
        terms = cell.rate.parts[0].terms
        inputs.append([term for term in terms if not _is_push(term, names)])
        for term in (term for term in terms if _is_push(term, names)):
            weights, own = np.zeros(len(names)), isinstance(term, drifts.History)
            sources = index if own else [place[name] for name in term.sources]
            weights[sources] = term["w" if own else "weights"].numpy()
            last = not own or term.last == 1
            pushes.append((index, float(term["eta"]), weights, last, own and last))
    scale = min([end - start, *(term._time_scale(past) for terms in inputs for term in terms)])
    size = int(min(_STEPS_A_SCALE * (end - start) / scale, _MOST_TABULATED)) + 2
    every = Law(Sum([term for terms in inputs for term in terms]), past.start, past, 1)
    jumps = breakpoints(every, np.array([end - start]), crowded=True)[1]
    # The inputs are read on both sides of each jump, so that none acts before its time.
    ages = np.unique(
        [*np.linspace(0, end - start, size), *(jumps - _BESIDE * scale), *(jumps + _BESIDE * scale)]
    )
    now = Now(torch.from_numpy(ages)[:, None], True, past)
    levels = torch.cat([add_up(terms, now.age[0], now).expand(len(ages), 1) for terms in inputs], 1)
    drive = start + ages, levels.numpy(), np.append(start + jumps, np.inf)
    columns: Any = tuple(np.array(column) for column in zip(*pushes, strict=True))
    lasting = min(end - start, every.drift._lasting_scale(past))
    steps = np.array([min(scale, columns[1].min()), lasting]) / _STEPS_A_SCALE
    span = start, end, *steps.clip(min=[0, (end - start) / _MOST_STEPS])
    known = trial.times, np.array([place[mark] for mark in marks_of(trial)], np.int64)
    times, fired = run_cells(rng, span, drive, columns, (LOG_HAZARDS, laws), known, _MOST_EVENTS)
    if len(times) == _MOST_EVENTS:
        raise InputError(_RAN_AWAY)
    return _extended(trial, times, np.array(names)[fired])


def _one_by_one(
    cells: Cells, trials: dict[int, Trial], rng: np.random.Generator
) -> dict[int, Trial]:
    """For any cells, slowly. After each event, every cell's next one is simulated anew.

    Given the events so far the cells' paths are independent, so each is drawn afresh from its last
    event, on the condition that it has been silent since.
    """
    names, made = tuple(cells), {k: replace(t, start=watched(t)[0]) for k, t in trials.items()}
    going = list(made)
    for _ in range(_MOST_ONE_BY_ONE):
        if not going:
            return made
        events, coming = Events([made[place] for place in going]), []
        now = np.array([trial.times.max(initial=trial.start or 0.0) for trial in events.trials])
        for name, view in by_cell.__wrapped__(events, names).items():
            sizes = np.array([trial.times.size for trial in view.trials])
            [own] = cells[name].continue_each(
                [cells[name]], view, rng, wanted=sizes + 1, quiet_until=now
            )
            coming.append(
                [t.times[n:].min(initial=np.inf) for t, n in zip(own.trials, sizes, strict=True)]
            )
        firsts = zip(going, np.min(coming, 0), np.argmin(coming, 0), strict=True)
        new = {
            k: _extended(made[k], time, names[cell]) for k, time, cell in firsts if time < np.inf
        }
        made, going = made | new, list(new)
    raise InputError(_RAN_AWAY)
