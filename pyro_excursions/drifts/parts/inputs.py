"""Drifts that follow something outside the train."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.compiling import kernel
from pyro_excursions.drifts.base import Breaks, Drift, Parameter, PulseBreaks, check_positive
from pyro_excursions.drifts.kernels.bases import raised_cosines, running_log_sum
from pyro_excursions.drifts.kernels.sampled import window_means
from pyro_excursions.drifts.parts.breakpoints import ages_of_times
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError, counted
from pyro_excursions.events import Signal, Trial

_MOST_SAMPLES = 20_000_000
# A start plus an age can miss the time of an event by a few roundings, of this relative size.
_ROUNDING = 1e-14
# As a share of eta. Over a shorter step, the difference of two integrals is lost to rounding.
_SHORTEST_STEP = 1e-6


# A signal of the part's own, the name of one in each trial, or None for each trial's stimulus.
Source = Signal | str | None
Signals = tuple[Signal, ...]


class Driven(Drift):
    """A drift that reads signals: its own, or those of each trial."""

    def _read_from(self, *sources: Source) -> None:
        self.sources = sources
        own = all(isinstance(source, Signal) for source in sources)
        self.uses = frozenset({"time"} if own else {"time", "trial"})

    @property
    def stimulus(self) -> Signal | None:
        """The part's own signal, or None if it reads each trial's."""
        return self.sources[0] if isinstance(self.sources[0], Signal) else None

    def _evaluate(self, signals: Signals, now: Now) -> Tensor:
        raise NotImplementedError

    def _signal(self, source: Source, trial: Trial | None) -> Signal:
        if isinstance(source, Signal):
            return source
        known, needs = trial.signals if trial else {}, f"The drift's {type(self).__name__} needs"
        if (name := "stimulus" if source is None else source) in known:
            return known[name]
        if source is None:
            raise InputError(f"{needs} a stimulus: give --stimulus (stimulus= in Python).")
        others = f" The events have {', '.join(map(repr, known))}." if known else ""
        raise InputError(
            f"{needs} the input {name!r}: give --input {name}=FILE (inputs= in Python).{others}"
        )

    def _trials_by_signals(self, past: Past) -> dict[Signals, list[int]]:
        def grouped() -> dict[Signals, list[int]]:
            trials: Sequence[Trial | None] = past.trials or (None,)
            groups: dict[Signals, list[int]] = {}
            several = len(trials) > 1 and "trial" in self.uses
            for place in past.trial.unique().tolist() if several else [0]:
                signals = tuple(self._signal(source, trials[place]) for source in self.sources)
                groups.setdefault(signals, []).append(place)
            return groups

        return past.remembered(("signals", self.sources), grouped)

    def forward(self, x: Tensor, now: Now) -> Tensor:
        groups = self._trials_by_signals(now.past)
        if len(groups) == 1:
            return self._evaluate(next(iter(groups)), now)
        # Each group of trials is evaluated on its own intervals alone.
        shape = now.past.trial.shape

        def apart() -> tuple[list[Tensor], list[Now], Tensor]:
            found = (torch.isin(now.past.trial, torch.tensor(one)) for one in groups.values())
            columns = [mask.nonzero()[:, 0] for mask in found]
            return columns, [now.take(shape, one) for one in columns], torch.cat(columns).argsort()

        columns, moments, order = now.remembered(("apart", self.sources), apart)
        values = [
            cast(Self, self.take(shape, own))._evaluate(signals, moment)
            for signals, own, moment in zip(groups, columns, moments, strict=True)
        ]
        return torch.cat(values, -1)[..., order]


class Pushes(Driven):
    """A drift that jumps at the events of the trains that it reads, and fades in the time `eta`."""

    def _lasting_scale(self, past: Past) -> float:
        return np.inf

    def _time_scale(self, past: Past) -> float:
        return float(self["eta"].detach().min())

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        groups, found = self._trials_by_signals(past), list[Breaks]()
        for signals, members in groups.items():
            spans = horizons * (len(groups) == 1 or np.isin(past.trial.numpy(), members))
            found.append(PulseBreaks(*ages_of_times(merged_trains(signals).times, past, spans)))
        return found


class MergedTrains(NamedTuple):
    """Several trains' events in order, with each one's train and the gap since its last."""

    times: np.ndarray
    train: Tensor
    gaps: Tensor


@lru_cache(maxsize=512)
def merged_trains(signals: Signals) -> MergedTrains:
    if any(signal.values is not None for signal in signals):
        raise InputError("Pulses needs another train's event times, not a sampled signal.")
    times = np.concatenate([signal.times for signal in signals])
    train = np.arange(len(signals)).repeat([len(signal.times) for signal in signals])
    gaps = np.concatenate([np.diff(signal.times, prepend=-1e100) for signal in signals])
    order = np.argsort(times, kind="stable")
    return MergedTrains(times[order], *(torch.from_numpy(one[order]) for one in (train, gaps)))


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


class _Since(NamedTuple):
    """For some moments: the last pulse, or the first if none has come; and minus the time since."""

    pulse: Tensor
    lead: Tensor

    @classmethod
    def at(cls, times: np.ndarray, moments: Tensor) -> Self:
        table = (
            moments.detach().contiguous().numpy().reshape(len(moments) if moments.dim() else 1, -1)
        )
        pulse = torch.from_numpy(_latest(times, table)).reshape(moments.shape)
        return cls(pulse, (torch.from_numpy(times).take(pulse) - moments).clamp_(max=0))


def fading(signals: Signals, heights: Tensor | None, eta: Tensor, now: Now) -> Tensor:
    """A curve that is `heights` [pulses, etas], or 1, just after each pulse, and fades between."""
    times, rate = merged_trains(signals).times, 1 / eta

    def entries(table: Tensor, pulse: Tensor) -> Tensor:
        many = eta.numel() > 1
        return table.take(
            pulse * eta.numel() + torch.arange(eta.numel()).view_as(eta) if many else pulse
        )

    def curve(since: _Since) -> Tensor:
        decay = torch.exp(since.lead * rate)
        return decay if heights is None else decay * entries(heights, since.pulse)

    if now.step is None:

        def latest() -> tuple[_Since, Tensor]:
            # A pulse acts only after its own moment, so that it cannot explain an event there.
            before = now.t - _ROUNDING * now.t.abs() - 1e-300
            return _Since.at(times, before), before >= times[0]

        since, begun = now.remembered(("latest", signals), latest)
        return curve(since) * begun
    # The mean over the step, from the kernel's integral, so that no jump falls between steps.
    step = now.step
    shortest = now.remembered("least step", lambda: float(step.detach().min()))
    least = _SHORTEST_STEP * float(eta.detach().min())
    kept = least <= shortest
    step = step if kept else step.clamp(min=least)
    early, late = now.remembered(
        kept and ("since", signals),
        lambda: [_Since.at(times, now.t + s * step) for s in (-0.5, 0.5)],
    )
    areas = -torch.expm1(torch.from_numpy(-np.diff(times)[:, None]) * rate.reshape(1, -1))
    totals = pad(areas if heights is None else areas * heights[:-1], (0, 0, 1, 0)).cumsum(0)
    totals = totals if heights is None else totals + heights
    passed = entries(totals, late.pulse) - entries(totals, early.pulse)
    return (passed + (curve(early) - curve(late))) * (eta / step)


class Pulses(Pushes):
    """`w * exp(-(t - S) / eta)`, where S is another train's last event, or a sum over all of them.

    An event acts only after its own moment.

    Args:
        w: The push just after such an event. Like `eta`, a number, a tensor or a Pyro prior.
        eta: How long the push lasts.
        times: That train's times, or its name among each trial's `inputs`. By default it is each
            trial's stimulus.
        last: 1 for the last event alone, or None for all.
        name: A prefix for the parameters' names in a fit.

    Raises:
        InputError: If `eta` may be negative; or, when it is used, if the train is missing.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.Pulses(-2.0, 0.1, "cue")
        OrnsteinUhlenbeck(theta, centre) + Pulses(w, eta)
    """

    positive = ("eta",)
    _units = {"w": "{}", "eta": "T"}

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
        self._read_from(times if isinstance(times, Source) else Signal(times))
        self.last = last

    def _evaluate(self, signals: Signals, now: Now) -> Tensor:
        times, eta = merged_trains(signals).times, self["eta"]
        if not len(times):
            return self["w"] * torch.zeros_like(now.t)
        heights = None
        if self.last is None:
            scaled = torch.from_numpy(times - times[0])[:, None] / eta.reshape(1, -1)
            heights = (running_log_sum(scaled, 0) - scaled).exp()
        return self["w"] * fading(signals, heights, eta, now)


class StimulusFilter(Driven):
    """A sampled signal through a causal filter: `weights` on raised cosines that end at `span`.

    Each weight multiplies a weighted mean of the signal, less `baseline`, over its bump. Before its
    first sample the signal counts as `baseline`.

    Args:
        weights: One for each raised cosine: numbers, a tensor or a Pyro prior.
        span: The longest lag.
        stimulus: The signal, or its name among each trial's `inputs`. By default it is each
            trial's stimulus.
        baseline: The level of the signal that adds nothing, or one for each channel.
        channels: How many the signal has, if several. `weights` then has a row for each.
        stretch: The larger it is, the narrower the first bumps are than the last.
        name: A prefix for the weights' name in a fit.

    Raises:
        InputError: If `span` or `stretch` is not positive; or, in use, the signal is missing, is
            a train, or has another number of channels.

    Example:
        >>> px.drifts.StimulusFilter(dist.Normal(torch.zeros(8), 1.0), 0.05, "sound", name="sound")
        StimulusFilter(weights)
    """

    def __init__(
        self,
        weights: Parameter,
        span: float,
        stimulus: Source = None,
        *,
        baseline: float | Sequence[float] = 0.0,
        channels: int = 1,
        stretch: float = 3.0,
        name: str | None = "stimulus",
    ) -> None:
        super().__init__(name=name, weights=weights)
        check_positive("span and stretch", torch.tensor([span, stretch]))
        self.span = float(span)
        levels = np.asarray(baseline, float)
        self.baseline: Any = tuple(levels.tolist()) if levels.ndim else float(levels)
        self.stretch, self.channels = float(stretch), channels
        self._read_from(stimulus)
        own = self.parameters["weights"]
        shape = own.shape if isinstance(own, Tensor) else own.batch_shape + own.event_shape
        if np.size(baseline) not in (1, channels) or (
            channels != 1 and shape[-2:-1] != (channels,)
        ):
            raise InputError(f"weights needs a row, and baseline a level, for {channels} channels.")

    def event_dim(self, key: str) -> int:
        return 1 + (self.channels > 1)

    def curve(self, lag: Tensor) -> Tensor:
        """The filter: the drift that a unit of signal, for a unit of time, adds `lag` later.

        With several channels, those line up with the last dimension of `lag`.
        """
        count = self["weights"].shape[-1]
        lags = torch.linspace(0, self.span, 2001, dtype=torch.float64)
        areas = torch.trapezoid(raised_cosines(lags, count, self.span, self.stretch), lags, dim=0)
        bumps = raised_cosines(lag, count, self.span, self.stretch) / areas
        return (bumps * self["weights"]).sum(-1)

    def _time_scale(self, past: Past) -> float:
        return 2 * _narrowest(self["weights"].shape[-1], self.span, self.stretch)

    def _evaluate(self, signals: Signals, now: Now) -> Tensor:
        [signal], weights = signals, self["weights"]
        if (found := len(signal.channels) or 1) != self.channels:
            raise InputError(
                f"The signal has {counted(found, 'channel')}: give StimulusFilter channels={found}."
            )
        means, step = _bump_means(signal, weights.shape[-1], self.span, self.stretch, self.baseline)
        place = (now.age + (now.past.start - signal.times[0])) / step
        if (weights := weights.flatten(-self.event_dim("weights"))).dim() > 1:
            place = place.clamp(0, len(means) - 1)
            row = place.long().clamp(max=len(means) - 2)
            ends = [torch.einsum("...k,...k->...", means[at], weights) for at in (row, row + 1)]
            return ends[0] + (ends[1] - ends[0]) * (place - row)
        width = place.new_zeros(()) if now.step is None else now.step / step
        return window_means(means @ weights, place, width)


def _narrowest(count: int, span: float, stretch: float) -> float:
    return span / stretch * np.expm1(np.log1p(stretch) / count)


@lru_cache(maxsize=256)
def _bump_means(
    signal: Signal, count: int, span: float, stretch: float, baseline: float | tuple[float, ...]
) -> tuple[Tensor, float]:
    """The signal's running mean under each bump [times, channels * count], and the time step."""
    # It takes a second to import, which every worker would pay.
    from scipy.signal import oaconvolve

    if signal.values is None:
        raise InputError("StimulusFilter needs a sampled signal, with times and values.")
    duration = signal.times[-1] - signal.times[0]
    spacing = max(float(np.median(np.diff(signal.times))), duration / _MOST_SAMPLES)
    narrowest = _narrowest(count, span, stretch)
    columns = signal.values.reshape(len(signal.times), -1).T
    finest = min(spacing, duration * count * len(columns) / _MOST_SAMPLES)
    step = max(spacing / np.ceil(3 * spacing / narrowest), finest)
    times = signal.times[0] + step * np.arange(round(duration / step) + 2)
    values = np.stack([np.interp(times, signal.times, one) for one in columns], 1) - baseline
    lags = step * torch.arange(int(span / step) + 2, dtype=torch.float64)
    bumps = raised_cosines(lags, count, span, stretch).numpy()
    bumps[0] /= 2
    means = oaconvolve(values[..., None], (bumps / bumps.sum(0).clip(1e-12))[:, None], axes=0)
    return torch.from_numpy(np.ascontiguousarray(means[: len(times)])).flatten(1), float(step)


class Covariate(Drift):
    """`weight` times a number that holds for the whole trial.

    Args:
        key: The number's name among each trial's `covariates`.
        weight: A number, a tensor or a Pyro prior.
        name: A prefix for the weight's name in a fit. By default it is `key`.

    Raises:
        InputError: If a trial has no such number, when the drift is used.

    Example:
        >>> px.drifts.OrnsteinUhlenbeck(1.0) + px.drifts.Covariate("dose", dist.Normal(0.0, 1.0))
        OrnsteinUhlenbeck(theta, centre) + Covariate(weight)
    """

    uses = frozenset({"trial"})

    def __init__(self, key: str, weight: Parameter, *, name: str | None = None) -> None:
        super().__init__(name=name or key, weight=weight)
        self.key = key

    def forward(self, x: Tensor, now: Now) -> Tensor:
        values = [trial.covariates.get(self.key) for trial in now.past.trials]
        if not values or any(value is None or isinstance(value, str) for value in values):
            raise InputError(f"Every trial needs a number for the covariate {self.key!r}.")
        return self["weight"] * torch.tensor(values, dtype=torch.float64)[now.past.trial]
