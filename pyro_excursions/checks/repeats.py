"""Repeated trials against simulated ones: rasters and the peri-stimulus time histogram."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from pyro_excursions.checks.subject import Subject
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.events.windows import clipped, complement, inside
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.predictive import emptied
from pyro_excursions.processes.process import Process

_TRIALS, _MOST_BINS, _SHOWN_INTERVALS = 200, 5_000_000, 25


@dataclass(frozen=True, eq=False)
class Psth:
    """The rate of events over the trials' clock, per unit of time.

    Attributes:
        observed: The data's, by time.
        predicted: That of a simulated copy of the trials, by draw and time.
        correlation: Between `observed` and the mean of `predicted`.
        interval: A 90% interval for that correlation, from resampling the draws.
        simulated: The copies themselves, for a raster.

    Example:
        >>> found = px.checks.psth(fit, draws=10)
        >>> found.predicted.dims, len(found.simulated)
        (('draw', 'time'), 10)
    """

    observed: xr.DataArray
    predicted: xr.DataArray
    correlation: float
    interval: tuple[float, float]
    simulated: list[Events]

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Psth(correlation {self.correlation:.3f}, 90% interval {low:.3f} to {high:.3f})"


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Pearson's, where both are known; NaN if either is constant."""
    known = np.isfinite(first) & np.isfinite(second)
    if known.sum() < 2 or not (np.ptp(first[known]) and np.ptp(second[known])):
        return np.nan
    return float(np.corrcoef(first[known], second[known])[0, 1])


def resampled_means(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Means over the first dimension, each of a bootstrap sample."""
    return (
        rng.multinomial(len(draws), np.full(len(draws), 1 / len(draws)), 100) @ draws / len(draws)
    )


def watched(
    subject: Subject, window: tuple[float, float] | None
) -> tuple[Events, np.ndarray, list[np.ndarray]]:
    """The scored trials emptied, the (start, end) of each one's scored part, and their times.

    With a `window`, only its part counts, and the emptied trials end with it.
    """
    trials, windows, trains = [], [], []
    whole = subject.fit.heldout if subject.fit and subject.events is subject.fit.events else None
    for index, blank in enumerate(emptied(subject.events, None, subject.central).trials):
        trial = subject.events.trials[index]
        size = subject.events.trials[index].times.size
        start = trial.times[trial.given - 1] if 0 < trial.given <= size else blank.start
        end = blank.end
        if whole is not None and whole.trials[index].times.size > size:
            # The rest of this trial was held out.
            end = trial.times[-1] if size else start
        if window is not None:
            start, end = max(start or 0.0, window[0]), min(end or 0.0, window[1])
        if trial.given <= size and (end or 0.0) > (start or 0.0):
            trials.append(replace(blank, end=end, label=subject.alone(index).label))
            windows.append((start, end))
            trains.append(trial.times[~inside(trial.times, trials[-1].unobserved())])
    if not trials:
        raise InputError("No trial was watched for any time, or none within the window.")
    return replace(subject.events, trials=trials), np.array(windows), trains


def opening(subject: Subject) -> tuple[float, float]:
    """A window of the first 25 mean intervals: as much as a plot can show."""
    _, windows, _ = watched(subject, None)
    first, length = windows.min(), _SHOWN_INTERVALS * subject.events.mean_interval
    return first, np.fmin(windows.max(), first + length)


def psth(
    source: Fit | Process,
    events: Any = None,
    *,
    window: tuple[float, float] | None = None,
    bin_width: float | None = None,
    smoothing: float | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Psth:
    """Compare the trials' peri-stimulus time histogram (PSTH) with that of simulated trials.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: The trials to compare with. By default those that were fitted.
        window: The times to compare. By default the whole trials.
        bin_width: In the events' unit. By default a twentieth of the mean interval.
        smoothing: The sd of a Gaussian, in the same unit. By default two bins; 0 for none.
        draws: How many copies of the trials to simulate. By default enough for 200 trials.
        seed: For the simulation.

    Returns:
        The observed and the predicted rates, and their correlation.

    Raises:
        InputError: If the window is empty, or the bins do not suit the trials' length.

    Example:
        >>> px.checks.psth(fit, window=(0.0, 0.2), bin_width=0.001, smoothing=0.002, draws=10)
        Psth(correlation ..., 90% interval ... to ...)
    """
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    template, windows, recorded = watched(subject, window)
    first, span = windows.min(), np.ptp(windows)
    if bin_width is None:
        bin_width = max(np.nan_to_num(subject.events.mean_interval) / 20, span / 100_000)
    if smoothing is None:
        smoothing = 2 * bin_width
    if not (span / _MOST_BINS < bin_width < span and 0 <= smoothing < span):
        raise InputError(
            f"bin_width and smoothing must be well within the trials' length, {span:g}, and in "
            f"their unit, but are {bin_width:g} and {smoothing:g}."
        )
    edges = first + bin_width * np.arange(int(np.ceil(span / bin_width - 1e-6)) + 1)

    def smoothed(values: np.ndarray) -> np.ndarray:
        sd = smoothing / bin_width
        return gaussian_filter1d(values, sd, mode="constant") if sd else values

    hidden = [trial.unobserved() for trial in template.trials]
    seen = [clipped(complement(gaps), *one) for gaps, one in zip(hidden, windows, strict=True)]
    lengths = sum((np.diff(edges.clip(*one)) for one in np.concatenate(seen)), 0 * edges[1:])
    exposure = np.where(lengths > 0, smoothed(lengths), 0)

    def rate(trains: Sequence[np.ndarray]) -> np.ndarray:
        parts = zip(trains, windows, hidden, strict=True)
        counted = [t[(t >= a) & (t <= b) & ~inside(t, gaps)] for t, (a, b), gaps in parts]
        # Times on a clock fall on the bins' edges, where rounding must not choose the side.
        bins = ((np.concatenate(counted) - first) / bin_width + 1e-6).astype(int)
        counts = np.bincount(bins.clip(max=len(edges) - 2), minlength=len(edges) - 1)
        return smoothed(counts.astype(float)) / np.where(exposure > 0, exposure, np.nan)

    if draws is None:
        draws = max(-(-_TRIALS // len(windows)), 4)
    processes = subject.repeated(draws, _TRIALS)
    simulated = processes[0].simulate_each(processes, template, rng)
    observed = rate(recorded)
    predicted = np.array([rate([trial.times for trial in one.trials]) for one in simulated])
    found = correlation(observed, predicted.mean(0))
    again = np.array([correlation(observed, mean) for mean in resampled_means(predicted, rng)])
    # Resampling adds noise, which lowers every correlation: only its spread is of use.
    low, high = np.clip(found + np.quantile(again - again.mean(), [0.05, 0.95]), -1, 1)
    coords = {"time": edges[:-1] + bin_width / 2}
    return Psth(
        xr.DataArray(observed, coords, "time", "rate"),
        xr.DataArray(predicted, coords, ("draw", "time"), "rate"),
        found,
        (float(low), float(high)),
        simulated,
    )
