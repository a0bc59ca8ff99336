"""The built-in models of one cell, or of many, with any number of inputs."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.builtin.escape import escaping
from pyro_excursions.builtin.priors import positive, report, standard, typical_interval
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.events.windows import clipped, total_length
from pyro_excursions.processes.modulated import ModulatedProcess
from pyro_excursions.processes.population.cells import CellEvents, watched
from pyro_excursions.processes.population.process import Population

# The time constants of the pushes after a cell's own event, in median intervals.
_RECOVERY = (0.05, 0.25, 1.25, 6.0, 30.0)
_TUNING_WEIGHTS, _FILTER_WEIGHTS, _TREND_WEIGHTS = 14, 6, 5
# Most couplings are within this of 0, in log-rate, but the prior's tails let a few be large.
_COUPLING_SCALE, _COUPLING_DEGREES = 0.15, 2.0


class _Sampled(NamedTuple):
    mean: float
    sd: float
    bounds: tuple[float, float]


class _Setting(NamedTuple):
    """What the priors take from the events. An input that is a train has no `_Sampled`."""

    log_rate: float
    scale: float
    span: tuple[float, float]
    inputs: dict[str, _Sampled | None]


@lru_cache(maxsize=4096)
def _setting(events: Events) -> _Setting:
    spans = np.array([watched(trial) for trial in events.trials])
    spans = spans[spans[:, 1] > spans[:, 0]]
    cells = events.cells if isinstance(events, CellEvents) else ()
    inputs: dict[str, _Sampled | None] = {}
    for name in (name for name in events.trials[0].signals if name not in cells):
        signals = dict.fromkeys(t.signals[name] for t in events.trials if name in t.signals)
        samples = [signal.values for signal in signals if signal.values is not None]
        inputs[name] = _described(name, np.concatenate(samples)) if samples else None
    scale = events.time_scale if isinstance(events, CellEvents) else typical_interval(events)
    # Events were counted while only an input was unobserved, so only the train's gaps are lost.
    lost = sum(total_length(clipped(trial.gaps, *watched(trial))) for trial in events.trials)
    log_rate = math.log((len(events) + 1) / (np.ptp(spans, axis=1).sum() - lost))
    return _Setting(log_rate, scale, (float(spans.min()), float(spans.max())), inputs)


def _described(name: str, values: np.ndarray) -> _Sampled:
    if values.ndim > 1:
        raise InputError(
            f"The input {name!r} has {values.shape[1]} channels: give each as an input of its own, "
            f"as in --input {name}=FILE:COLUMN, or all as the stimulus of the model stimulus."
        )
    if not np.ptp(values) > 0:
        raise InputError(f"The input {name!r} is constant, so it cannot explain the events.")
    # A few stray samples, such as a tracker's errors, must not stretch the knots.
    low, high = np.quantile(values, [0.002, 0.998])
    low, high = (low, high) if low < high else (values.min(), values.max())
    return _Sampled(float(values.mean()), float(values.std()), (float(low), float(high)))


@cache
def _smoothing(size: int) -> Tensor:
    """Turns standard normal values into those of a smooth curve whose mean is 0."""
    places = torch.arange(size, dtype=torch.float64)
    gaps = abs(places - places[:, None]) / 1.5
    factor = torch.linalg.cholesky((1 + gaps) * torch.exp(-gaps))
    return factor - factor.mean(0)


def _smooth(site: str, size: int, sd: float) -> Tensor:
    return sd * _smoothing(size) @ standard(site, size)


def _row_name(name: str, events: Events) -> str:
    """An input's name in the posterior, where its own would be hidden or is the model's."""
    inputs = _setting(events).inputs
    taken = (
        isinstance(events, CellEvents) if name == "coupling" else name == "trend" and inputs[name]
    )
    if taken or name[:1] in ("", "_"):
        while name in inputs:
            name = f"input_{name}"
    return name


def _input(name: str, row: str, sampled: _Sampled | None, scale: float) -> drifts.Drift:
    if sampled is None:
        z = standard(f"_{name}_pulses", 3)
        w, eta = report(f"{row}_w", 1.5 * z[:2]), positive(f"{row}_eta", scale * z[2].exp(), "T")
        # A quicker second kernel lets the response take time to rise.
        early = drifts.Pulses(w[1], eta / 4, name, name=f"{name}, early")
        return drifts.Pulses(w[0], eta, name, name=name) + early
    site = f"_{row if name == 'trend' else name}"
    tuning = report(f"{row}_tuning", _smooth(f"{site}_tuning", _TUNING_WEIGHTS, 1.2))
    weights = standard(f"{site}_weights", _FILTER_WEIGHTS) / sampled.sd
    lagged = drifts.StimulusFilter(
        report(f"{row}_weights", weights), 3 * scale, name, baseline=sampled.mean, name=name
    )
    return drifts.TuningCurve(tuning, name, sampled.bounds, name=name) + lagged


def _log_rate(events: Events) -> drifts.Drift:
    log_rate, scale, span, signals = _setting(events)
    z = standard("_rate", 1 + len(_RECOVERY))
    total: drifts.Drift = drifts.Constant(
        positive("rate", (log_rate - 1 + 1.5 * z[0]).exp(), "1/T").log()
    )
    for w, eta in zip(report("recovery", 1.5 * z[1:]), _RECOVERY, strict=True):
        total += drifts.History(w, eta * scale, name="recovery")
    for name, sampled in signals.items():
        total += _input(name, _row_name(name, events), sampled, scale)
    trend = report("trend_weights", _smooth("_trend_weights", _TREND_WEIGHTS, 0.4))
    return total + drifts.Trend(trend, span)


def inputs(events: Events) -> ModulatedProcess:
    """A log-rate that adds a recovery after each event, a slow trend, and a term for each input.

    A sampled input has a tuning curve and a linear filter. A train has two fading pushes.
    """
    return escaping(drifts.Exp(_log_rate(events)))


def _cell(events: CellEvents) -> ModulatedProcess:
    others, scale = events.others, events.time_scale
    zero = torch.zeros(len(others), dtype=torch.float64)
    sparse = dist.StudentT(_COUPLING_DEGREES, zero, _COUPLING_SCALE, validate_args=False)
    weights = pyro.sample("coupling_weights", sparse.to_event(1))
    eta = positive("coupling_eta", scale / 2 * (0.7 * standard("_coupling_eta", 1)[0]).exp(), "T")
    return escaping(drifts.Exp(_log_rate(events) + drifts.Coupling(weights, eta, others)))


def population(events: Events) -> Population:
    """Each mark is a cell with the model `inputs`, and a sparse coupling to the others' events."""
    return Population(_cell, events)
