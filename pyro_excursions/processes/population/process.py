"""Many cells, each with its own diffusion, driven by shared inputs and by each other's events."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pyro

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.printing import Row, rows_of
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.global_state import torch_seed
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.members import apart, report_together
from pyro_excursions.processes.population.cells import by_cell, in_natural_order, marks_of
from pyro_excursions.processes.population.likelihood import PopulationLikelihood
from pyro_excursions.processes.population.simulation import simulate_together
from pyro_excursions.processes.process import Process

# More different marks than this are measurements, or the rows' numbers, and no cells.
_MOST_CELLS = 2000


@dataclass(frozen=True, eq=False)
class CellModel:
    """One cell's model. Its diffusion begins a cycle when the population is first watched."""

    model: Any

    def __call__(self, events: Any) -> IntervalProcess:
        made = self.model if isinstance(self.model, Process) else self.model(events)
        if not isinstance(made, IntervalProcess) or made.scores_marks:
            raise InputError(
                "A cell's model must give an ExcursionProcess, a ModulatedProcess or a "
                "RegimeProcess, without signs, since each event's mark already names its cell."
            )
        return made._from_start()


class Population(Process):
    """Cells that are told apart by their events' marks, each with a process of its own.

    A cell sees every other cell's train as an input of that cell's name, which `drifts.Coupling`
    reads. Given the events the likelihood is a product over the cells, so `fit` fits them apart and
    in parallel, unless they share a parameter. A parameter that all cells have is reported as one,
    with the cells in its first dimension. A score is for each event's time and cell together.

    Args:
        cells: A process for each cell, by name. Or one Pyro function for all, which takes a cell's
            events and returns its process. Those events also have the cell's name as `cell`, and
            the names of the rest as `others`.
        events: With a function, the whole recording, whose marks name the cells.

    Raises:
        InputError: If there are fewer than two cells, or a function comes without `events`.

    Example:
        >>> def cell(weight, other):
        ...     push = px.drifts.Coupling([weight], 0.5, [other])
        ...     return px.ModulatedProcess(px.drifts.Forward(1.0), 0.5, px.drifts.Exp(push))
        >>> pair = px.Population({"a": cell(0.0, "b"), "b": cell(2.0, "a")})
        >>> pair.simulate(50.0, seed=0).mark_names
        ('a', 'b')
    """

    marked = True

    def __init__(
        self, cells: Mapping[str, Any] | Callable[..., Any], events: Events | None = None
    ) -> None:
        if isinstance(cells, Mapping):
            self.models = {str(name): CellModel(model) for name, model in cells.items()}
            if events is None and not all(isinstance(one, Process) for one in cells.values()):
                raise InputError("Without events, each cell of a Population must be a process.")
        elif callable(cells) and isinstance(events, Events):
            marks_of(max(events.trials, key=lambda trial: trial.times.size))
            self.models = dict.fromkeys(in_natural_order(events.mark_names), CellModel(cells))
        else:
            raise InputError("Give Population a dict of processes, or a function and the events.")
        if not 2 <= len(self.models) <= _MOST_CELLS:
            raise InputError(
                f"A population needs from 2 to {_MOST_CELLS:,} cells, but the marks name "
                f"{len(self.models):,}: check the mark column."
            )
        self.names, self._events = tuple(self.models), events
        self._drawn: dict[str, IntervalProcess] | None = None

    def _made(self, name: str) -> IntervalProcess:
        own = None if self._events is None else by_cell(self._events, self.names)[name]
        return self.models[name](own)

    @property
    def cells(self) -> dict[str, IntervalProcess]:
        """Each cell's process, by name."""
        return self._drawn or {name: self._made(name) for name in self.names}

    def draw(self) -> Self:
        def drawn_cell(name: str) -> IntervalProcess:
            made = self._made(name)
            return made if made.is_drawn else made.draw()

        drawn, found = copy.copy(self), [apart(n, partial(drawn_cell, n)) for n in self.names]
        report_together(self.names, [sites for _, sites in found])
        drawn._drawn = {name: cell for name, (cell, _) in zip(self.names, found, strict=True)}
        return drawn

    @property
    def drifts(self) -> list[Drift]:
        return [drift for cell in self.cells.values() for drift in cell.drifts]

    def _likelihood(self, events: Events, numerics: Numerics) -> PopulationLikelihood:
        return PopulationLikelihood(self, events, numerics.without_paths(self))

    def _strata(self, events: Events) -> list[Hashable]:
        views = by_cell(events, self.names)
        return [*zip(*(cell._strata(views[k]) for k, cell in self.cells.items()), strict=True)]

    def _rows(self) -> Iterator[Row]:
        with torch_seed(0), pyro.poutine.block():
            cells = self.cells
        return rows_of("cells", cells)

    def identified(self, events: Events) -> Events:
        views, trials = by_cell(events, self.names), events.trials
        for name, cell in self.cells.items():
            pairs = zip(trials, cell.identified(views[name]).trials, strict=True)
            trials = [
                t if t.label or not own.label else replace(t, label=own.label) for t, own in pairs
            ]
        return events if list(trials) == list(events.trials) else replace(events, trials=trials)

    def fingerprint(self, events: Events) -> list[float]:
        own = by_cell(events, self.names)
        return [one for name, cell in self.cells.items() for one in cell.fingerprint(own[name])]

    @classmethod
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        blank = replace(template, source=None, notes=(), silent_marks=draws[0].names)
        known = draws[0].identified(template)
        return [replace(blank, trials=simulate_together(one.cells, known, rng)) for one in draws]

    def simulate(self, duration: float, *, like: Any = None, seed: int | None = None) -> Events:
        """Simulate a population whose parameters are numbers.

        Args:
            duration: How long to simulate, from time 0.
            like: A `Trial` whose inputs and covariates the cells read.
            seed: Makes the run repeatable.

        Returns:
            One trial, with each event's cell as its mark.

        Raises:
            InputError: If the duration is not positive, or the cells' activity runs away.

        Example:
            >>> cell = px.ExcursionProcess(px.drifts.Forward(20.0), 10.0)
            >>> len(px.Population({"a": cell, "b": cell}).simulate(3.5, seed=0))
            6
        """
        if not 0 < duration < np.inf:
            raise InputError(f"duration must be positive and finite, not {duration}.")
        trial = (like or Trial(np.empty(0))).select(slice(0), start=0.0, end=duration, given=0)
        return self.simulate_each([self], Events([trial]), np.random.default_rng(seed))[0]
