"""Time-rescaled residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy import stats

from pyro_excursions.checks.subject import NotApplicable, Subject, once_per_fit
from pyro_excursions.errors import InputError, check_count
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.likelihood import HasLaws, IntervalLikelihood
from pyro_excursions.processes.process import Process

# Keeps one absurd interval from deciding a correlation.
_EDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each interval's quantile in its own law: independent and uniform if the model is true.

    Attributes:
        draws: The quantiles [draws, intervals], under each posterior draw.
        starts: When each interval began in its trial, where the process tells.

    Example:
        >>> found = px.checks.residuals(fit)
        >>> found.values.shape, found.distance < found.band
        ((84,), True)
    """

    draws: np.ndarray
    starts: np.ndarray | None = None

    def __repr__(self) -> str:
        return (
            f"Residuals({self.draws.shape[1]} intervals, KS distance {self.distance:.3f}, "
            f"band {self.band:.3f}, p = {self.p_value:.2g})"
        )

    @property
    def values(self) -> np.ndarray:
        """The quantiles in the posterior-predictive law."""
        return self.draws.mean(0)

    @property
    def distance(self) -> float:
        """The Kolmogorov-Smirnov distance of `values` from the uniform law."""
        return float(_distances(self.values))

    @property
    def band(self) -> float:
        """The distance that a true model stays within 95% of the time."""
        return float(stats.kstwo.ppf(0.95, self.draws.shape[1]))

    @property
    def p_value(self) -> float:
        """The KS test's. It is lenient on the events that were fitted."""
        return float(stats.kstwo.sf(self.distance, self.draws.shape[1]))

    def autocorrelation(self, lags: int = 20) -> xr.DataArray:
        """Of the normal scores, by draw and lag. Chance gives about 1.96 / sqrt(intervals)."""
        check_count("lags", lags)
        values = correlations(normal_scores(self.draws), lags)
        coords = {"lag": np.arange(1, values.shape[1] + 1)}
        return xr.DataArray(values, coords, ("draw", "lag"), "autocorrelation")


def _distances(values: np.ndarray) -> np.ndarray:
    size = values.shape[-1]
    above = np.sort(values) - np.arange(size) / size
    return np.maximum(above, 1 / size - above).max(-1)


def normal_scores(values: np.ndarray) -> np.ndarray:
    return stats.norm.ppf(values.clip(_EDGE, 1 - _EDGE))


def correlations(series: np.ndarray, lags: int) -> np.ndarray:
    """At lags 1 to `lags`, or as far as the series reaches, along the last dimension."""
    if series.shape[-1] < 3:
        raise InputError("There are too few intervals for a correlation.")
    centred = series - series.mean(-1, keepdims=True)
    reach = range(1, min(lags, series.shape[-1] - 2) + 1)
    sums = np.stack([(centred[..., k:] * centred[..., :-k]).sum(-1) for k in reach], -1)
    return sums / np.square(centred).sum(-1, keepdims=True).clip(1e-300)


def residuals(
    source: Fit | Process, events: Any = None, *, draws: int | None = None, seed: int = 0
) -> Residuals:
    """The time-rescaled residuals: where each interval falls in the distribution predicted for it.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: By default those that were fitted. `fit.heldout` makes a stricter test.
        draws: How many posterior draws to use: 40, or 10 where each interval has its own law.
        seed: Spreads each residual over its tick, where times are on a clock.

    Returns:
        The residuals, with a Kolmogorov-Smirnov (KS) test of whether they are uniform.

    Raises:
        InputError: If there is no complete interval.
        NotApplicable: If the process has no such residuals.

    Example:
        >>> px.checks.residuals(fit, fit.heldout, draws=5)
        Residuals(37 intervals, KS distance ..., band 0.218, p = ...)
    """
    if isinstance(source, Fit) and events is None and draws is None and seed == 0:
        return _of_fit(source)
    return _residuals(Subject(source, events), draws, seed)


@once_per_fit
def _of_fit(fit: Fit) -> Residuals:
    return _residuals(Subject(fit), None, 0)


@torch.no_grad()
def _residuals(subject: Subject, draws: int | None, seed: int) -> Residuals:
    likelihood, rows = subject.likelihood, []
    if not likelihood.complete.any():
        raise InputError("There are too few events for residuals: an interval needs two.")
    by_term = likelihood if isinstance(likelihood, IntervalLikelihood) else None
    if draws is None:
        draws = 40 if by_term and not likelihood.costly else 10
    for process in subject.processes(draws):
        values = likelihood.residuals(process, np.random.default_rng(seed))
        if values is None:
            raise NotApplicable(f"This {type(process).__name__} has no rescaled residuals.")
        rows.append(
            (values / _chance_to_finish(by_term, process) if by_term else values).clip(0, 1)
        )
    return Residuals(np.array(rows), by_term.terms.start[by_term.complete] if by_term else None)


def _chance_to_finish(likelihood: IntervalLikelihood, process: HasLaws) -> np.ndarray:
    """Near a trial's end only short intervals are completed, which would bias short trials."""
    terms = likelihood.terms
    left, chance = terms.limit + (terms.tick or 0) / 2, np.ones(len(terms.limit))
    if len(near := np.flatnonzero(terms.complete & (left < 2 * terms.length.max()))):
        chance[near] = -likelihood.log_survival(process, torch.tensor(left[near]), near).expm1()
    return chance[terms.complete].clip(1e-300)
