"""Truths drawn from a model's own prior, and recordings simulated at them."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial, read_events, read_stimulus
from pyro_excursions.global_state import torch_seed
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.program.program import Model, Program, resolve


class Prior:
    """A model whose priors are fixed before any data are simulated.

    Attributes:
        model: What to fit. If its priors adapt to the events, they are those of `like`.
    """

    def __init__(self, model: Model, like: Any, stimulus: Any) -> None:
        self.model = resolve(model)[0]
        self._template = Events([Trial(np.arange(21.0))]) if like is None else read_events(like)
        if stimulus is not None:
            signal = read_stimulus(stimulus, origin=self._template.origin)
            if like is None:
                signals = signal if isinstance(signal, list) else [signal]
                spans = [(max(one.times[0], 0.0), one.times[-1]) for one in signals]
                self._template = Events([Trial(np.linspace(*span, 21)) for span in spans])
            self._template = self._template.with_stimulus(signal)
        if like is not None and callable(self.model) and _takes_events(self.model):
            self.model = partial(self.model, self._template)
        self._check_fixed()

    def _check_fixed(self) -> None:
        fewer = [trial.select(slice(None, None, 2)) for trial in self._template.trials]
        here = self.draw(0)[0]
        there = _draw(self.model, replace(self._template, trials=fewer), 0)[0]
        if here.keys() != there.keys() or not all(np.array_equal(here[n], there[n]) for n in here):
            raise InputError(
                "This model's priors adapt to the data, and calibration needs fixed ones: give "
                "like=, a recording from which a function model(events) takes them once."
            )

    def draw(self, seed: int) -> tuple[dict[str, Any], Any]:
        """The reported parameters' values, and the process that has them."""
        return _draw(self.model, self._template, seed)

    def check_simulates(self, sizes: list[Any]) -> None:
        if not isinstance(self.draw(0)[1], IntervalProcess):
            raise InputError("This kind of process needs simulate=, a function of its parameters.")
        if not all(float(size).is_integer() for size in sizes):
            raise InputError("Without simulate=, each size must be a whole number of intervals.")

    def simulate(self, process: IntervalProcess, intervals: int, seed: int) -> Events:
        """So many intervals in each trial, or fewer if a sampled stimulus runs out first."""
        rng = np.random.default_rng(seed)
        if process.replays_rows:
            if intervals > min(trial.scored.size for trial in self._template.trials):
                raise InputError(f"Give like=, a table with {intervals} rows for each subject.")
            rows = [trial.select(slice(int(intervals) + 1)) for trial in self._template.trials]
            return process.simulate_each([process], replace(self._template, trials=rows), rng)[0]
        trials = []
        for trial in self._template.trials:
            signal = trial.stimulus
            end = None if signal is None or signal.values is None else float(signal.times[-1])
            trials.append(trial.select(slice(0), start=trial.start or 0.0, end=end, given=0))
        empty = replace(self._template, trials=trials)
        wanted = np.full(len(trials), int(intervals) + 1)
        return process.continue_each([process], empty, rng, wanted=wanted)[0]


def _takes_events(model: Any) -> bool:
    return list(inspect.signature(getattr(model, "forward", model)).parameters)[:1] == ["events"]


def _draw(model: Any, events: Events, seed: int) -> tuple[dict[str, Any], Any]:
    program = Program(model, events)
    with torch_seed(seed), torch.no_grad():
        run = program.from_prior()
    sites = run.latent | run.derived
    reported = {name: v for name, v in sites.items() if not name.startswith("_")} or run.latent
    return {name: v.numpy() if v.dim() else v.item() for name, v in reported.items()}, run.process
