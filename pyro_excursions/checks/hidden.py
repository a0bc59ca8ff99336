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
from pyro_excursions.errors import InputError, warn
from pyro_excursions.fitting import Fit
from pyro_excursions.laws.base import IntervalLaw
from pyro_excursions.processes.likelihood import HasLaws, IntervalLikelihood
from pyro_excursions.processes.offers import OwnPaths, UserScale
from pyro_excursions.processes.process import Process

POSTERIOR_DRAWS, _OWN_METHOD_DRAWS = 20, 5
_TOLERANCE = 0.02
_FINER_STEPS = 4


def on_user_scale(process: Process, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Paths [..., times] in the coordinates in which the user wrote the model."""
    if not isinstance(process, UserScale):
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
    if isinstance(subject.central, OwnPaths):
        return _by_own_method(subject, index, times, draws, rng)
    smoother = Smoother(subject.by_term("hidden path"), index, times)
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
        if isinstance(process, UserScale):
            paths.data = np.asarray(process.to_user_scale(torch.tensor(paths.to_numpy())))
        parts.append(paths)
    if not parts[0].sizes["time"]:
        raise InputError(f"The window holds no scored part of trial {index}.")
    return xr.concat(parts, "draw", join="exact")


class Smoother:
    """The stretches of one trial that hold `times`, and grids that suit them."""

    def __init__(self, likelihood: IntervalLikelihood, trial: int, times: np.ndarray) -> None:
        self.likelihood, self.times = likelihood, times
        self.row_at = rows_at(likelihood, trial, times)
        self.shown = np.flatnonzero(self.row_at >= 0)
        self.rows, self.term_at = np.unique(self.row_at[self.shown], return_inverse=True)
        self.terms, self.places = likelihood.terms[self.rows], likelihood.places[self.rows]
        self.lengths, self._grids = torch.from_numpy(self.terms.length), dict[int, GridEngine]()

    def paths(self, process: HasLaws, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each path first draws which law made each interval. One without a diffusion has NaN."""
        weights, laws = zip(
            *self.likelihood.law_in_hindsight(process).components(self.places), strict=True
        )
        causes = np.zeros((count, len(self.rows)), int)
        if len(laws) > 1:
            logs = [
                one + self.terms.score(law, self.places)
                for one, law in zip(weights, laws, strict=True)
            ]
            edges = torch.stack(logs, 1).softmax(1).cumsum(1)[:, :-1].numpy()
            causes = (edges < rng.random((*causes.shape, 1))).sum(2)
        paths = np.full((count, len(self.times)), np.nan)
        for cause in np.unique(causes):
            if (found := self._under(laws[cause], int(cause), process.first, count, rng)) is None:
                continue
            made = causes[:, self.term_at] == cause
            if np.isnan(found[made]).any():
                warn("The model all but rules out some intervals, so their hidden path is NaN.")
            paths[:, self.shown] = np.where(made, found, paths[:, self.shown])
        return paths

    def _under(
        self, law: IntervalLaw, cause: int, first: str, count: int, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Paths at the times that are `shown`, if `law` has a diffusion."""
        terms, real = (
            self.terms,
            torch.from_numpy(self.times[self.shown] - self.terms.start[self.term_at]),
        )
        cases, moments = (
            law.cases(self.lengths, self.places),
            law.cases(real, self.places[self.term_at]),
        )
        if cases is None or moments is None:
            return None
        ages = np.split(moments.lengths.numpy(), np.flatnonzero(np.diff(self.term_at)) + 1)
        columns = cases.which.tolist(), cases.lengths.tolist(), terms.signs * terms.complete, ages
        stretches = [
            Stretch(k, span, sign, own.clip(0, span))
            for k, span, sign, own in zip(*columns, strict=True)
        ]
        # Another draw's grid mostly serves, unless this one passes its delta within a step. A walk
        # back can also fall behind a strong kick, unless the steps are shorter than the law needs.
        attempts = [(self._grids[cause], 1)] if cause in self._grids else []
        for grid, finer in (*attempts, (None, 1), (None, _FINER_STEPS)):
            grid = grid or GridEngine(_TOLERANCE).tuned(*cases, terms.sides, typical=True)
            self._grids.setdefault(cause, grid)
            assert grid.plan is not None
            # Between two bounds a few cells give the law, but would make a ragged path.
            plan = grid.plan.scaled(4, 2) if cases.law.geometry.chooses else grid.plan
            plan = plan.scaled(1, finer)
            parts = sample_paths(cases.law, plan, stretches, count, rng)
            if first == "stationary" and terms.count[0] == 0:
                older = self._begun_earlier(grid, cases.law, stretches[0], count, rng)
                parts[0] = np.concatenate(sample_paths(cases.law, plan, older, 1, rng))
            if not any(np.isnan(part).any() for part in parts):
                break
        return np.concatenate(parts, 1)

    def _begun_earlier(
        self, grid: GridEngine, law: Law, stretch: Stretch, count: int, rng: np.random.Generator
    ) -> list[Stretch]:
        """A stationary train's opening stretch, for `count` draws of its age at the start."""
        ages = self.likelihood.observed.max() * np.exp(np.linspace(-9, 2, 221))
        lengths = torch.from_numpy(stretch.length + ages)
        which, sides = torch.full((len(ages),), stretch.which), self.terms.sides
        signs = None if sides is None else sides[:1].expand(len(ages))
        ends = grid.log_density_and_survival(law, lengths, which, signs)
        weights = (ends[0 if stretch.sign else 1] + torch.from_numpy(ages).log()).softmax(0)
        return [
            stretch._replace(length=stretch.length + age, ages=stretch.ages + age)
            for age in rng.choice(ages, count, p=weights.numpy())
        ]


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

    It is NaN outside the scored part of the trial.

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
    ages = times - terms.start[rows]
    later, processes = (rows >= 0) & (ages > 0), subject.processes(draws)
    rates = np.tile(np.where(rows >= 0, 0.0, np.nan), (len(processes), 1))
    for rate, process in zip(rates, processes if later.any() else (), strict=False):
        hazard = likelihood.log_hazard(process, torch.from_numpy(ages[later]), rows[later])
        rate[later] = hazard.exp().numpy()
    return xr.DataArray(rates, {"time": times}, ("draw", "time"), "intensity")
