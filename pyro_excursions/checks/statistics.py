"""Predictive checks: a statistic of the recording, against its values in simulated ones."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pyro_excursions.checks.replicas import simulated
from pyro_excursions.checks.subject import fit_of
from pyro_excursions.errors import InputError, check_choice, check_count, warn
from pyro_excursions.events import Events
from pyro_excursions.fitting import Fit

# In mean intervals. A width is used if the recording holds so many windows.
_WIDTHS, _FEWEST_WINDOWS = (1, 2, 5, 10, 20, 50, 100), 8
_LAGS = 5
# A burst's intervals are shorter than this share of the recorded median.
_BURST = 0.5
_MOST_UNDEFINED = 0.1


def _counts(events: Events, width: float) -> np.ndarray:
    """In each window that was wholly observed, between each trial's first and last events."""
    found = [np.empty(0)]
    for trial in (one for one in events.trials if one.times.size):
        edges = np.arange(trial.times[0], trial.times[-1], width)
        counts = np.diff(np.searchsorted(trial.times, edges, "right"))
        found.append(counts[edges[1:] <= trial.observed_until(edges[:-1])])
    return np.concatenate(found)


def _fano(recorded: Events) -> Callable[[Events], pd.Series]:
    every = (float(f"{one * recorded.mean_interval:.2g}") for one in _WIDTHS)
    widths = [one for one in every if len(_counts(recorded, one)) >= _FEWEST_WINDOWS]

    def fano(events: Events) -> pd.Series:
        counts = (pd.Series(_counts(events, width)) for width in widths)
        return pd.Series(
            [one.var() / one.mean() for one in counts], pd.Index(widths, name="window")
        )

    return fano


def serial_correlation(events: Events) -> pd.Series:
    rows = []
    for trial in events.trials:
        # NaN stands for an interval that was not observed, and parts the trials.
        rows.append(row := np.full(trial.times.size + _LAGS, np.nan))
        row[trial.scored] = trial.intervals
    lengths, lags = pd.Series(np.concatenate(rows)), pd.RangeIndex(1, _LAGS + 1, name="lag")
    return pd.Series([lengths.autocorr(lag) for lag in lags], lags)


def _bursts(recorded: Events) -> Callable[[Events], float]:
    def bursts(events: Events) -> float:
        return float(np.mean(events.intervals < limit))

    limit = _BURST * np.median(recorded.intervals)
    return bursts


# Each makes the statistic, with the recording's own scales.
STATISTICS: dict[str, Callable[[Events], Callable[[Events], Any]]] = {
    "fano": _fano,
    "serial_correlation": lambda recorded: serial_correlation,
    "bursts": _bursts,
}


@dataclass(frozen=True, repr=False)
class Predictive:
    """A statistic of the recording, and of its replicas. Print it.

    Attributes:
        observed: Its one value or several.
        replicated: The same by draw; NaN where a replica had too few events.

    Example:
        >>> list(px.checks.predictive(fit, len, replicas=20).to_frame())
        ['observed', 'q05', 'median', 'q95', 'p_value']
    """

    observed: xr.DataArray
    replicated: xr.DataArray

    @property
    def p_value(self) -> xr.DataArray:
        """Twice the share of the replicas that lie as far out on the recording's side."""
        above = (self.replicated >= self.observed).sum("draw")
        fewer = above.clip(max=(self.replicated <= self.observed).sum("draw"))
        found = (2 * (fewer + 1) / (self.replicated.count("draw") + 1)).clip(max=1)
        return found.where(self.observed.notnull())

    def to_frame(self) -> pd.DataFrame:
        """A row for each value."""
        table = self.replicated.to_numpy().reshape(self.replicated.sizes["draw"], -1)
        found = (
            pd.DataFrame(table)
            .quantile([0.05, 0.5, 0.95])
            .T.set_axis(["q05", "median", "q95"], axis=1)
        )
        found.insert(0, "observed", self.observed.to_numpy().ravel())
        found["p_value"] = self.p_value.to_numpy().ravel()
        return found.set_axis(
            self.observed.to_series().index if self.observed.ndim else [self.observed.name]
        )

    def __repr__(self) -> str:
        return self.to_frame().to_string(float_format="{:.3g}".format)


def _of_replica(
    statistic: Callable[[Events], Any], replica: Events, observed: xr.DataArray
) -> np.ndarray:
    try:
        return np.asarray(statistic(replica), float)
    except (ValueError, IndexError, ZeroDivisionError):
        # A prior can leave a trial with no interval, where a least or a first one has no value.
        if all(len(trial.times) > 1 for trial in replica.trials):
            raise
        return np.full(observed.shape, np.nan)


def predictive(
    fit: Fit, statistic: str | Callable[[Events], Any], *, replicas: int = 200, seed: int = 0
) -> Predictive:
    """Set a statistic of the recording against its values in recordings simulated from the fit.

    Args:
        fit: A finished fit, or one of the prior alone.
        statistic: A function from an `Events` to a number, an array or a pandas Series. Or "fano",
            the counts' variance over their mean, by window; "serial_correlation" of the intervals,
            by lag; or "bursts", the share of intervals under half of the recorded median.
        replicas: How many recordings to simulate. Other statistics then reuse them.
        seed: For the simulations.

    Returns:
        The `observed` and `replicated` values, and a two-sided `p_value` for each.

    Raises:
        InputError: If the statistic is unknown, or has no value for this recording.

    Example:
        >>> px.checks.predictive(fit, "serial_correlation", replicas=20).p_value.dims
        ('lag',)
    """
    check_count("replicas", replicas)
    events = fit_of(fit).events
    if not callable(statistic):
        check_choice("statistic", statistic, tuple(STATISTICS))
        statistic = STATISTICS[statistic](events)
    # A replica with few events has no variance, and NumPy and pandas say so.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        observed = xr.DataArray(statistic(events), name=getattr(statistic, "__name__", "statistic"))
        if observed.dtype.kind not in "biuf" or not np.isfinite(observed).any():
            raise InputError("The statistic must give numbers, and has none for this recording.")
        table = [_of_replica(statistic, one, observed) for one in simulated(fit, replicas, seed)]
    if any(one.shape != observed.shape for one in table):
        raise InputError("The statistic must give as many numbers for every recording.")
    replicated = observed.expand_dims(draw=replicas).copy(data=np.array(table))
    if (replicated.isnull() & observed.notnull()).mean() > _MOST_UNDEFINED:
        warn(
            "The statistic has no value in many replicas, which the p-value leaves out. They have "
            "too few events: tighten the priors."
        )
    return Predictive(observed, replicated)
