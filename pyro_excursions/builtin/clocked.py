"""The built-in models on a clock, with priors that follow the data's time unit."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Linear
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess, own_intervals
from pyro_excursions.processes.clocked.sign_changes import SignChangeProcess
from pyro_excursions.processes.clocked.timeline import OFF_CLOCK

# A quarter or more of a random walk's gaps between sign changes last one tick.
_LEAST_SHARE_OF_ONE_TICK = 0.1


def clock_step(events: Events) -> float | None:
    """The step of the clock that all events lie on, or None if they lie on none."""
    gaps = np.concatenate([np.diff(trial.times) for trial in events.trials])
    gaps = gaps[gaps > 1e-9 * gaps.max(initial=0)]
    if not gaps.size:
        return None
    for step in (gaps.min(), events.tick or gaps.min()):
        # Short gaps fix the step well enough to count the ticks in longer ones.
        for limit in 1.5 * 3.0 ** np.arange(20):
            short = gaps[gaps < limit * step]
            step = short.sum() / np.rint(short / step).sum() if short.size else step
        ticks = np.concatenate([(t.times - t.times[:1]) / step for t in events.trials])
        if np.abs(ticks - np.rint(ticks)).max() <= OFF_CLOCK:
            return float(f"{step:.12g}")
    return None


def _rate(gaps: np.ndarray) -> float:
    """A typical rate of return, from the gap that covers a random time. Most gaps are tiny."""
    return float(1.5 * gaps.sum() / (gaps**2).sum())


def signs(events: Events) -> SignChangeProcess:
    """Sign changes under `-theta x + bias + w exp(-age / eta)`, and a stimulus train's pulses."""
    step = clock_step(events)
    if step is None:
        raise InputError(
            "The signs model needs two or more events on a regular clock, and these lie on none. "
            "Use the history model for continuous times."
        )
    rate = _rate(np.concatenate([np.diff(trial.times) for trial in events.trials]))
    size = dist.Normal(0.0, 1.5 * math.sqrt(rate))
    memory = dist.LogNormal(-math.log(rate), 1.0)
    drift = (
        drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(rate), 1.0))
        + drifts.Constant(size)
        + drifts.History(size, memory)
    )
    stimuli = [trial.stimulus for trial in events.trials if trial.stimulus is not None]
    if any(stimulus.values is not None for stimulus in stimuli):
        raise InputError(
            "The signs model takes a stimulus of event times only. For a sampled one, write a "
            "model file with SignChangeProcess."
        )
    if stimuli:
        drift = drift + drifts.Pulses(size, memory, name="stimulus")
    return SignChangeProcess(drift, step)


def multivariate(events: Events) -> MultivariateProcess:
    """A linear drift: each axis returns at its rate `theta`, and the others push it.

    `coupling` holds each row of `matrix` without its diagonal entry. Events that come in bursts
    on a clock are taken as sign changes, and any others as cycles with a `delta` for each mark.
    """
    marks, gaps = events.mark_names, own_intervals(events)
    if len(marks) < 2:
        raise InputError(f"The multivariate model needs two or more marks, not {len(marks)}.")
    if len(gaps) < len(marks):
        raise InputError("The multivariate model needs two events of every mark in one trial.")
    axes = len(marks)
    rates = torch.tensor([_rate(one) for one in gaps], dtype=torch.float64)
    others = ~torch.eye(axes, dtype=torch.bool)
    # An axis's size goes as rate^-1/2, so each push is alike against the pull that it meets.
    scale = (rates[:, None] * rates).sqrt()[others].reshape(axes, -1) * 2 / math.sqrt(axes - 1)
    theta = pyro.sample("theta", dist.LogNormal(rates.log(), 1.0).to_event(1))
    coupling = pyro.sample("coupling", dist.Normal(torch.zeros_like(scale), scale).to_event(2))
    matrix = pyro.deterministic("matrix", torch.diag(-theta).masked_scatter(others, coupling))
    step = clock_step(events)
    if step and np.mean(np.concatenate(gaps) < 1.5 * step) >= _LEAST_SHARE_OF_ONE_TICK:
        bias = dist.Normal(torch.zeros_like(rates), rates.sqrt())
        return MultivariateProcess(Linear(matrix, bias), step=step, marks=marks)
    heights = torch.tensor([0.45 * math.sqrt(np.median(one)) for one in gaps], dtype=torch.float64)
    return MultivariateProcess(
        Linear(matrix), delta=dist.LogNormal(heights.log(), 0.5), marks=marks
    )
