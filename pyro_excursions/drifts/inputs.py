"""Drifts that follow something outside the train."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.compiling import kernel
from pyro_excursions.drifts.base import Breaks, Drift, Parameter, check_positive
from pyro_excursions.drifts.bases import interpolate, raised_cosines, running_log_sum
from pyro_excursions.drifts.breakpoints import ages_of_times
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.drifts.sampled import window_means
from pyro_excursions.errors import InputError
from pyro_excursions.events import Signal

_MOST_SAMPLES = 20_000_000
# An interval with more pulses than this is better served by their mean over each step.
_MOST_PULSES = 64


class _Driven(Drift):
    """A drift that reads its own `stimulus`, or else each trial's."""

    uses = frozenset({"time", "trial"})
    stimulus: Signal | None

    def _trials_by_stimulus(self, past: Past) -> dict[Signal, list[int]]:
        trials, groups = past.trials, dict[Any, list[int]]()
        for trial in past.trial.unique().tolist() if len(trials) > 1 else range(len(trials)):
            groups.setdefault(trials[trial].stimulus, []).append(trial)
        if not groups or None in groups:
            raise InputError(
                f"The drift's {type(self).__name__} needs a stimulus: give --stimulus "
                "(stimulus= in Python)."
            )
        return groups

    def _by_stimulus(self, now: Now, evaluate: Callable[[Signal], Tensor]) -> Tensor:
        if self.stimulus is not None:
            return evaluate(self.stimulus)
        total: Any = None
        for stimulus, members in self._trials_by_stimulus(now.past).items():
            value = evaluate(stimulus)
            if total is not None:
                value = torch.where(torch.isin(now.past.trial, torch.tensor(members)), value, total)
            total = value
        return total


@kernel
def _latest(pulses: Any, times: Any) -> Any:
    """The last pulse at or before each time, or the first. Times mostly rise down each column."""
    found = np.empty(times.shape, np.int64)
    for row in range(times.shape[0]):
        for column in range(times.shape[1]):
            time, at = times[row, column], found[row - 1, column] if row else 0
            if pulses[at] > time or (at + 1 < len(pulses) and pulses[at + 1] <= time):
                at = max(np.searchsorted(pulses, time, side="right") - 1, 0)
            found[row, column] = at
    return found


class Pulses(_Driven):
    """`w * exp(-(t - S) / eta)`, where S is another train's last event, or a sum over all of them.

    Args:
        times: That train's times. By default they are those of each trial's stimulus.
        last: 1 for the last event alone, or None for all.
    """

    positive = ("eta",)

    def __init__(
        self,
        w: Parameter,
        eta: Parameter,
        times: Any = None,
        *,
        last: int | None = 1,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name, w=w, eta=eta)
        if last not in (1, None):
            raise InputError(f"last must be 1, or None for all events, not {last}.")
        self.stimulus = times if times is None or isinstance(times, Signal) else Signal(times)
        self.last = last
        if times is not None:
            self.uses = frozenset({"time"})

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self["w"] * self._by_stimulus(now, lambda signal: self._kernel(signal, now))

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        if self.stimulus is not None:
            watched = {self.stimulus: horizons}
        else:
            trials, groups = past.trial.numpy(), self._trials_by_stimulus(past)
            watched = {key: horizons * np.isin(trials, members) for key, members in groups.items()}
        found = []
        for signal, spans in watched.items():
            owners, ages = ages_of_times(signal.times, past, spans)
            apart = np.bincount(owners)[owners] <= _MOST_PULSES
            found.append((owners[apart], ages[apart]))
        return found

    def _kernel(self, signal: Signal, now: Now) -> Tensor:
        if signal.values is not None:
            raise InputError("Pulses needs another train's event times, not a sampled signal.")
        t, eta, pulses = now.t, self["eta"], torch.from_numpy(signal.times)
        if not len(pulses):
            return torch.zeros_like(t)
        rate = 1 / eta.reshape(1, -1)
        heights = torch.ones(len(pulses), 1, dtype=torch.float64) + 0 * rate
        if self.last is None:
            scaled = (pulses - pulses[0])[:, None] * rate
            heights = (running_log_sum(scaled, 0) - scaled).exp()
        column = torch.arange(eta.numel()).reshape(eta.shape)

        def since_last(time: Tensor) -> tuple[Tensor, Tensor]:
            table = time.detach().contiguous().numpy().reshape(len(time) if time.dim() else 1, -1)
            index = torch.from_numpy(_latest(signal.times, table)).reshape(time.shape)
            return index * eta.numel() + column, torch.exp(
                (pulses.take(index) - time).clamp_(max=0) / eta
            )

        if now.step is None:
            entry, decay = since_last(t)
            return heights.take(entry) * decay * (t >= pulses[0])
        # The mean over the step, from the kernel's integral, so that no jump falls between steps.
        areas = heights[:-1] * -torch.expm1(-pulses.diff()[:, None] * rate)
        totals = torch.cat([0 * heights[:1], areas.cumsum(0)]) + heights
        step = now.step.clamp(min=1e-6 * float(eta.detach().min()))
        (first, early), (last, late) = since_last(t - step / 2), since_last(t + step / 2)
        if self.last is None:
            early, late = early * heights.take(first), late * heights.take(last)
        return (totals.take(last) - totals.take(first) + (early - late)) * (eta / step)


class StimulusFilter(_Driven):
    """A sampled signal through a causal filter: `weights` on raised cosines that end at `span`.

    Each weight multiplies a weighted mean of the signal, less `baseline`, over its bump. Before its
    first sample the signal counts as `baseline`. By default it is each trial's stimulus.
    """

    event_dims = {"weights": 1}

    def __init__(
        self,
        weights: Parameter,
        span: float,
        stimulus: Signal | None = None,
        *,
        baseline: float = 0.0,
        stretch: float = 3.0,
        name: str | None = "stimulus",
    ) -> None:
        super().__init__(name=name, weights=weights)
        check_positive("span and stretch", torch.tensor([span, stretch]))
        self.span, self.stimulus = float(span), stimulus
        self.baseline, self.stretch = float(baseline), float(stretch)
        if stimulus is not None:
            self.uses = frozenset({"time"})

    def curve(self, lag: Tensor) -> Tensor:
        """The filter: the drift that a unit of signal, for a unit of time, adds `lag` later."""
        count = self["weights"].shape[-1]
        lags = torch.linspace(0, self.span, 2001, dtype=torch.float64)
        areas = torch.trapezoid(raised_cosines(lags, count, self.span, self.stretch), lags, dim=0)
        return (raised_cosines(lag, count, self.span, self.stretch) / areas * self["weights"]).sum(
            -1
        )

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self._by_stimulus(now, lambda signal: self._filtered(signal, now))

    def _filtered(self, signal: Signal, now: Now) -> Tensor:
        weights = self["weights"]
        means, step = _bump_means(signal, weights.shape[-1], self.span, self.stretch, self.baseline)
        place = (now.age + (now.past.start - signal.times[0])) / step
        if weights.dim() == 1:
            width = place.new_zeros(()) if now.step is None else now.step / step
            return window_means(means @ weights, place, width)
        return (interpolate(means, place) * weights).sum(-1)


@lru_cache(maxsize=256)
def _bump_means(
    signal: Signal, count: int, span: float, stretch: float, baseline: float
) -> tuple[Tensor, float]:
    """The signal's running mean under each bump [times, count], and the step between times."""
    # It takes a second to import, which every worker would pay.
    from scipy.signal import oaconvolve

    if signal.values is None:
        raise InputError("StimulusFilter needs a sampled signal, with times and values.")
    duration = signal.times[-1] - signal.times[0]
    spacing = max(float(np.median(np.diff(signal.times))), duration / _MOST_SAMPLES)
    narrowest = span / stretch * np.expm1(np.log1p(stretch) / count)
    step = max(
        spacing / np.ceil(3 * spacing / narrowest), min(spacing, duration * count / _MOST_SAMPLES)
    )
    times = signal.times[0] + step * np.arange(round(duration / step) + 2)
    values = np.interp(times, signal.times, signal.values) - baseline
    lags = step * torch.arange(int(span / step) + 2, dtype=torch.float64)
    bumps = raised_cosines(lags, count, span, stretch).numpy()
    bumps[0] /= 2
    means = oaconvolve(values[:, None], bumps / bumps.sum(0).clip(1e-12), axes=0)[: len(times)]
    return torch.from_numpy(np.ascontiguousarray(means)), float(step)


class Covariate(Drift):
    """`weight` times the trial's covariate `key`."""

    uses = frozenset({"trial"})

    def __init__(self, key: str, weight: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name or key, weight=weight)
        self.key = key

    def forward(self, x: Tensor, now: Now) -> Tensor:
        values = [trial.covariates.get(self.key) for trial in now.past.trials]
        if not values or any(value is None or isinstance(value, str) for value in values):
            raise InputError(f"Every trial needs a number for the covariate {self.key!r}.")
        return self["weight"] * torch.tensor(values, dtype=torch.float64)[now.past.trial]
