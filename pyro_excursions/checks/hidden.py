"""What goes on between the events: the hidden path, and the conditional intensity."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.subject import Subject, rows_at
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.smoothing import Stretch, sample_paths
from pyro_excursions.errors import InputError, holding_warnings, warn
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.processes.process import Process
from pyro_excursions.processes.regime_likelihood import RegimeLikelihood

POSTERIOR_DRAWS, _OWN_METHOD_DRAWS = 20, 5
_TOLERANCE = 0.02


def on_user_scale(process: Any, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Paths [..., times] in the coordinates in which the user wrote the model."""
    if not hasattr(process, "to_user_scale"):
        return paths
    known = np.isfinite(paths)
    at = (torch.tensor(v[known]) for v in (paths, np.broadcast_to(times, paths.shape)))
    scaled = np.full(paths.shape, np.nan)
    with torch.no_grad():
        scaled[known] = np.asarray(process.to_user_scale(*at))
    return scaled


@torch.no_grad()
def hidden_path(
    source: Fit | Process,
    events: Any = None,
    *,
    trial: int | None = None,
    window: tuple[float, float] | None = None,
    points: int = 1000,
    draws: int = 200,
    seed: int = 0,
) -> xr.DataArray:
    """Draws of the path given the events, by draw and time. Its quantiles over "draw" are bands.

    It is NaN outside the scored part of the trial, and where a draw takes an interval for an
    outlier. A process on a clock gives its own times, and a dimension "mark" if it has marks.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: By default those that were fitted.
        trial: Its position. By default the one with the most events.
        window, points: The times. By default they span the trial's first ten intervals.
        draws: How many paths.
        seed: For the paths.

    Returns:
        The path's state, by draw and time.

    Raises:
        InputError: If the window holds no scored part of the trial.
        NotApplicable: If the process offers no hidden path.

    Example:
        >>> px.checks.hidden_path(fit, window=(0.1, 0.12), points=50, draws=4).shape
        (4, 50)
    """
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    index = subject.trial_index(trial)
    times = subject.times(index, window, points)
    if hasattr(subject.central, "hidden_paths"):
        return _by_own_method(subject, index, times, draws, rng)
    likelihood: Any = subject.by_term("hidden path")
    kind = _AcrossStates if isinstance(likelihood, RegimeLikelihood) else Smoother
    smoother = kind(likelihood, subject.central, index, times)
    paths = [
        on_user_scale(process, smoother.paths(process, count, rng), times)
        for process, count in Counter(subject.repeated(draws, POSTERIOR_DRAWS)).items()
    ]
    return xr.DataArray(np.concatenate(paths), {"time": times}, ("draw", "time"), "path")


def _by_own_method(
    subject: Subject, index: int, times: np.ndarray, draws: int, rng: np.random.Generator
) -> xr.DataArray:
    # The other trials stay, unscored, since the process may take its marks from them.
    trials = [
        replace(trial, given=0 if place == index else trial.times.size + 1)
        for place, trial in enumerate(subject.events.trials)
    ]
    events, parts = replace(subject.events, trials=trials), []
    for process, count in Counter(subject.repeated(draws, _OWN_METHOD_DRAWS)).items():
        [paths] = process.hidden_paths(events, count, seed=int(rng.integers(2**62)))
        paths = paths.sel(time=slice(times[0], times[-1])).copy()
        if hasattr(process, "to_user_scale"):
            paths.data = np.asarray(process.to_user_scale(torch.tensor(paths.to_numpy())))
        parts.append(paths)
    if not parts[0].sizes["time"]:
        raise InputError(f"The window holds no scored part of trial {index}.")
    return xr.concat(parts, "draw", join="exact")


class Smoother:
    """The stretches of one trial that hold `times`, and a grid that suits them."""

    def __init__(
        self, likelihood: IntervalLikelihood, central: Any, trial: int, times: np.ndarray
    ) -> None:
        self.likelihood, self.times, terms = likelihood, times, likelihood.terms
        self.row_at = rows_at(likelihood, trial, times)
        self.rows = rows = np.unique(self.row_at[self.row_at >= 0])
        self.lengths = torch.from_numpy(terms.length[rows])
        self.complete = terms.complete[rows]
        self.signs = torch.from_numpy(terms.signs[rows]) if likelihood.signed else None
        self.grid = self._grid_for(central)

    def _grid_for(self, process: Any) -> GridEngine:
        law, which = self.likelihood.laws(process, self.rows)
        lengths = self.likelihood.elapsed(process, self.lengths, self.rows)
        return GridEngine(_TOLERANCE).tuned(law, lengths, which, self.signs, typical=True)

    def paths(self, process: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        law, which = self.likelihood.laws(process, self.rows)
        terms, plan = self.likelihood.terms, self.grid.plan
        assert plan is not None
        places = [np.flatnonzero(self.row_at == row) for row in self.rows]
        lengths = self.likelihood.elapsed(process, self.lengths, self.rows).tolist()
        shown, ages = self.row_at >= 0, self.times - terms.start[self.row_at]
        ages[shown] = self.likelihood.elapsed(
            process, torch.tensor(ages[shown]), self.row_at[shown]
        )
        stretches = [
            Stretch(
                int(own), length, terms.signs[row] * terms.complete[row], ages[at].clip(0, length)
            )
            for own, length, row, at in zip(which, lengths, self.rows, places, strict=True)
        ]
        parts = sample_paths(law, plan, stretches, count, rng)
        if any(np.isnan(part).any() for part in parts):
            # A draw with a lower delta can pass it within the first step of the central one's grid.
            plan = self._grid_for(process).plan or plan
            parts = sample_paths(law, plan, stretches, count, rng)
        if process.first == "stationary" and terms.count[self.rows[0]] == 0:
            older = self._begun_earlier(law, stretches[0], count, rng)
            parts[0] = np.concatenate(sample_paths(law, plan, older, 1, rng))
        paths = np.full((count, len(self.times)), np.nan)
        for at, part, odd in zip(places, parts, self._outlying(process, law, which), strict=True):
            kept = np.flatnonzero(rng.random(count) >= odd)
            if np.isnan(part[kept]).any():
                warn("The model all but rules out some intervals, so their hidden path is NaN.")
            paths[np.ix_(kept, at)] = part[kept]
        return paths

    def _begun_earlier(
        self, law: Law, stretch: Stretch, count: int, rng: np.random.Generator
    ) -> list[Stretch]:
        """A stationary train's opening stretch, for `count` draws of its age at the start."""
        ages = self.likelihood.observed.max() * np.exp(np.linspace(-9, 2, 221))
        lengths = torch.from_numpy(stretch.length + ages)
        which = torch.full((len(ages),), stretch.which)
        signs = None if self.signs is None else self.signs[:1].expand(len(ages))
        ends = self.grid.log_density_and_survival(law, lengths, which, signs)
        weights = (ends[0 if stretch.sign else 1] + torch.from_numpy(ages).log()).softmax(0)
        return [
            stretch._replace(length=stretch.length + age, ages=stretch.ages + age)
            for age in rng.choice(ages, count, p=weights.numpy())
        ]

    def _outlying(self, process: Any, law: Law, which: torch.Tensor) -> np.ndarray:
        """The chance that each stretch was not made by the diffusion."""
        if (outliers := process.outliers) is None:
            return np.zeros(len(which))
        complete = torch.from_numpy(self.complete)
        lengths = self.likelihood.elapsed(process, self.lengths, self.rows)
        ended, lasting = self.grid.log_density_and_survival(law, lengths, which, self.signs)
        ends = ended + self.likelihood.log_pace(process, self.lengths, self.rows), lasting
        density = outliers.log_density(self.lengths) - np.log(2) * self.likelihood.signed
        odd = torch.where(complete, density, outliers.log_survival(self.lengths))
        return (outliers.probability.logit() + odd - torch.where(complete, *ends)).sigmoid().numpy()


class _AcrossStates:
    """As `Smoother`. Each path draws each interval's state from that interval's posterior."""

    def __init__(
        self, likelihood: RegimeLikelihood, central: Any, trial: int, times: np.ndarray
    ) -> None:
        self.likelihood, self.row_at = likelihood, rows_at(likelihood, trial, times)
        pairs = zip(likelihood.states, central.states, strict=True)
        self.smoothers = [Smoother(own, state, trial, times) for own, state in pairs]

    def paths(self, process: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        # A state may rule out an interval that another one made.
        with holding_warnings():
            pairs = zip(self.smoothers, process.states, strict=True)
            each = [smoother.paths(state, count, rng) for smoother, state in pairs]
        rows, place = np.unique(self.row_at, return_inverse=True)
        chances = self.likelihood.causes(process).numpy()[rows].cumsum(1)
        causes = (chances < rng.random((count, len(rows), 1))).sum(2)[:, place]
        # The last cause is an outlier, which has no path.
        table = np.stack([*each, np.full_like(each[0], np.nan)])
        paths = np.take_along_axis(table, causes[None], 0)[0]
        return np.where(self.row_at >= 0, paths, np.nan)


@torch.no_grad()
def intensity(
    source: Fit | Process,
    events: Any = None,
    *,
    trial: int | None = None,
    window: tuple[float, float] | None = None,
    points: int = 1000,
    draws: int = 40,
) -> xr.DataArray:
    """The rate of events given all before them, which is the conditional intensity.

    It is NaN outside the scored part of the trial, and before a stationary train's first event.

    Args:
        source, events, trial, window, points: As for `hidden_path`.
        draws: How many posterior draws to use.

    Returns:
        Events per unit of time, by draw and time.

    Raises:
        InputError: If the window holds no scored part of the trial.
        NotApplicable: If the process has no law for each interval, as on a clock.

    Example:
        >>> rate = px.checks.intensity(fit, window=(0.1, 0.12), points=50, draws=4)
        >>> rate.shape, bool((rate >= 0).all())
        ((4, 50), True)
    """
    subject = Subject(source, events)
    likelihood = subject.by_term("conditional intensity")
    index = subject.trial_index(trial)
    times, terms = subject.times(index, window, points), likelihood.terms
    rows = rows_at(likelihood, index, times)
    known = (rows >= 0) & ((terms.count[rows] > 0) | (subject.central.first != "stationary"))
    ages = times - terms.start[rows]
    later, processes = known & (ages > 0), subject.processes(draws)
    rates = np.tile(np.where(known, 0.0, np.nan), (len(processes), 1))
    for rate, process in zip(rates, processes if later.any() else (), strict=False):
        hazard = likelihood.log_hazard(process, torch.from_numpy(ages[later]), rows[later])
        rate[later] = hazard.exp().numpy()
    return xr.DataArray(rates, {"time": times}, ("draw", "time"), "intensity")
