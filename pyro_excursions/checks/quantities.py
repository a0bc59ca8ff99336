"""What a paper would quote: functions of the fitted law, for each group of trials."""

from collections import Counter
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_excursions.checks import hazards, terms
from pyro_excursions.checks.cells import cell
from pyro_excursions.checks.design import design_of
from pyro_excursions.checks.replicas import recordings
from pyro_excursions.checks.subject import NotApplicable, fit_of, once_per_fit
from pyro_excursions.errors import InputError, check_count, listed
from pyro_excursions.events import Events, Signal
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import spread_out
from pyro_excursions.laws.intervals import stacked
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.offers import Cells

# Each effect's unit, with {} for that of time. The first three are those of the interval law.
UNITS = {"rate": "1/{}", "cv": "", "recovery_time": "{}"}
UNITS |= {"time_constant": "{}", "half_life": "{}", "rate_change": "1/{}"}
EFFECTS = tuple(UNITS)
# With many groups there are fewer draws, as far as the second, to keep to so many laws.
_MOST_DRAWS, _FEWEST_DRAWS, _MOST_LAWS = 1000, 200, 50_000
_LAWS_AT_ONCE = 2000
# In nats. It moves a rate by far less than a long recording can tell.
_TOLERANCE = 0.01


@torch.no_grad()
def effects(
    fit: Fit,
    *,
    draws: int | None = None,
    changes: bool = True,
    scale: Mapping[str, float] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """What the fitted process does, which the data often decide where its coefficients are loose.

    If all the intervals of a group share a law, that law is solved. Otherwise each draw simulates
    the recording once, whose chance variation widens the intervals by up to about 40%.

    Args:
        fit: A finished fit.
        draws: How many posterior draws to use: 1,000 if the law is solved, and else 200.
        changes: Whether to include `rate_change`, which repeats the work for each change.
        scale: Factors for the sampled inputs by name, about their means. By default each doubles.
        seed: For the simulations.

    Returns:
        By draw, and by group if the model has groups or conditions: `rate`; `cv`; `recovery_time`,
        the age at which the hazard reaches half of its late value; `time_constant` and `half_life`
        by term; and `rate_change` by change, which is a term switched off or an input scaled.
        The trials' covariates are coordinates of the groups. A population's groups are its cells.

    Raises:
        NotApplicable: If the process is on a clock or has several axes.

    Example:
        >>> found = px.checks.effects(fit, draws=10)
        >>> list(found), found["change"].item()
        (['rate', 'cv', 'recovery_time', 'time_constant', 'half_life', 'rate_change'], 'no History')
    """
    if isinstance(fit_of(fit)._central, Cells):
        own = partial(effects, draws=draws, changes=changes, scale=scale, seed=seed)
        each = [own(cell(fit, name)) for name in fit._central.names]
        dim = "cell" if "group" in each[0].dims else "group"
        return xr.concat(each, pd.Index(fit._central.names, name=dim), join="outer")
    if fit._central.replays_rows:
        raise NotApplicable("Choices have no rate: see checks.choices, or contrast a parameter.")
    design, process = design_of(fit), fit._central
    altered: dict[str, tuple[str | None, Events]]
    altered = {f"no {one}": (one, fit.events) for one in terms.switchable(process)}
    altered |= {name: (None, events) for name, events in _scaled(fit, scale).items()}
    if draws is None:
        draws = _MOST_LAWS // len(design.labels) * design.renewal
        draws = min(max(draws, _FEWEST_DRAWS), _MOST_DRAWS)
    check_count("draws", draws)
    sample, rng = Sample(fit, draws), np.random.default_rng(seed)
    measure = sample.solved if design.renewal else partial(sample.simulated, rng)
    usual = measure(None, fit.events)
    found = design.dataset(
        {name: (("draw", "group"), usual[..., at]) for at, name in enumerate(EFFECTS[:3])}
    ).merge(sample.time_scales(), compat="override")
    if changes and altered:
        rates = np.stack([measure(*one)[..., 0] - usual[..., 0] for one in altered.values()], 1)
        variable = {"rate_change": (("draw", "change", "group"), rates)}
        found = found.merge(design.dataset(variable, change=list(altered)), compat="override")
    return found


@once_per_fit
def _effects(fit: Fit, changes: bool) -> xr.Dataset:
    return effects(fit, changes=changes)


def usual_effects(fit: Fit, changes: bool = False) -> xr.Dataset:
    """Kept for the next call. Where laws are solved, the changes cost little and are included."""
    return _effects(fit, changes or is_solved(fit))


def is_solved(fit: Fit) -> bool:
    return fit._central.scores_intervals and design_of(fit).renewal


class Sample:
    """Some of a fit's draws. `solved` and `simulated` give [draws, groups, 3]."""

    def __init__(self, fit: Fit, draws: int) -> None:
        self.fit, self.design = fit, design_of(fit)
        self.processes = fit.processes(min(draws, fit._size))
        size = max(_LAWS_AT_ONCE // len(self.design.labels), 1)
        parts = (self.processes[at : at + size] for at in range(0, len(self.processes), size))
        self.batches = [
            (stacked(some, fit.events), self.design.intervals.under_each(len(some)))
            for some in parts
        ]

    def solved(self, off: str | None, events: Events) -> np.ndarray:
        numerics = Numerics(tolerance=_TOLERANCE, paths=False)
        solvers = terms.without(self.fit._central, off)._likelihood(events, numerics).solvers
        tables = []
        for process, intervals in self.batches:
            law = terms.without(process, off).interval_law(intervals, solvers)
            tables.append(hazards.of_laws(law, len(intervals), events.mean_interval))
        return np.concatenate(tables).reshape(len(self.processes), -1, 3)

    def simulated(self, rng: np.random.Generator, off: str | None, events: Events) -> np.ndarray:
        made = recordings([terms.without(one, off) for one in self.processes], events, rng)
        groups = range(len(self.design.labels))
        members = [np.flatnonzero(self.design.group == at).tolist() for at in groups]
        rows = [
            hazards.of_trials([one.trials[at] for at in own]) for one in made for own in members
        ]
        return np.reshape(rows, (len(made), -1, 3))

    def time_scales(self) -> xr.Dataset:
        """Of each part whose time constant was fitted."""
        count, found, seen = len(self.processes), {}, Counter[str]()
        for parts in zip(*(terms.time_scales(*batch) for batch in self.batches), strict=True):
            table = np.concatenate([np.stack(part[1:]) for part in parts], 1).reshape(2, count, -1)
            if count == 1 or np.ptp(table, axis=1).any():
                seen[label := parts[0][0]] += 1
                found[label + f" {seen[label]}" * (seen[label] > 1)] = table
        draw = spread_out(self.fit._size, count)
        if not found:
            return xr.Dataset(coords={"draw": draw})
        pairs = zip(EFFECTS[3:5], np.stack(list(found.values()), 2), strict=True)
        variables = {name: (("draw", "term", "group"), values) for name, values in pairs}
        return self.design.dataset(variables, draw=draw, term=list(found))


def _scaled(fit: Fit, factors: Mapping[str, float] | None) -> dict[str, Events]:
    """The recording with each sampled input that the model reads scaled in turn."""
    trials, signals = fit.events.trials, fit.events.trials[0].signals
    read = [k for k, v in signals.items() if v.values is not None and "time" in fit._central.uses]
    factors = dict.fromkeys(read, 2.0) if factors is None else factors
    found = {}
    for name, factor in factors.items():
        if name not in read or not np.isfinite(factor):
            raise InputError(
                f"scale needs a finite factor for each of some sampled inputs, and {name!r} is not "
                f"that: the model reads {listed(read) or 'none'}."
            )
        mean = np.concatenate([one.values for one in {t.signals[name] for t in trials}]).mean(0)

        @cache
        def scaled(one: Any, mean: Any = mean, factor: float = factor) -> Signal:
            values = mean + factor * (one.values - mean)
            return Signal(one.times, values, gaps=one.gaps, channels=one.channels)

        own = [scaled(trial.signals[name]) for trial in trials]
        found[f"{name} × {factor:g}"] = (
            fit.events.with_stimulus(own)
            if name == "stimulus"
            else fit.events.with_inputs({name: own})
        )
    return found
