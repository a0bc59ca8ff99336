"""The built-in models whose drift is a leak, with kernels and filters beside it."""

import math
from functools import lru_cache

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_excursions import drifts
from pyro_excursions.builtin.priors import is_set, positive, report, standard
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.laws.outliers import Outliers
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.process import Process


def _leak_and_kernel(
    scale: float, freedom: float = 1.0, by_escape: bool = True
) -> tuple[drifts.Drift, Tensor, Tensor]:
    """The `history` drift, delta, and the root of theta.

    Lengths are in units of 1 / sqrt(theta), the spread of the resting path. Once the kernel has
    carried the path past delta, the events hardly show where delta is, so its prior is narrow.
    `freedom` widens it, for models with more to go on.
    """
    level, height, strength, decay = standard("_shape", 4).unbind()
    level = 0.5 + level
    # The data fix the rate of escape from the resting level to 0, which is about theta times
    # exp(-barrier). Sampling that rate leaves theta's prior as it is, and straightens the ridge.
    # A slow adaptation can stand in for the level, and then the data fix theta itself.
    barrier = level * (1.13 + 0.42 * level) if by_escape and not is_set("bias") else 0.0
    log_rate = pyro.sample("_log_rate", dist.Normal(math.log(5) - barrier, 1.0))
    theta = positive("theta", (log_rate + barrier).exp() / scale, "1/T")
    root = theta.sqrt()
    delta = positive("delta", (0.27 * freedom * height).exp() / root, "√T")
    bias = report("bias", level * root, "1/√T")
    w = positive("w", (math.log(4) + 0.8 * strength).exp() * root, "1/√T")
    eta = positive("eta", (0.3 + 0.6 * decay).exp() / theta, "T")
    return drifts.OrnsteinUhlenbeck(theta, bias / theta) + drifts.History(w, eta), delta, root


def ou(events: Events) -> Process:
    """`-theta x + bias`. It cannot make a train more regular than a CV of about 0.58."""
    z = standard("_shape", 3)
    theta = positive("theta", (math.log(4) + 1.2 * z[0]).exp() / events.mean_interval, "1/T")
    delta = positive("delta", (0.9 * z[1]).exp() / theta.sqrt(), "√T")
    # This drift and its mirror image about delta / 2 give one law, so only the lower is reported.
    rest = delta / 2 - z[2].abs() / theta.sqrt()
    bias = report("bias", theta * rest, "1/√T")
    return ExcursionProcess(drifts.OrnsteinUhlenbeck(theta, bias / theta), delta)


def history(events: Events) -> Process:
    """`-theta x + bias + w exp(-age / eta)`."""
    drift, delta, _ = _leak_and_kernel(events.mean_interval)
    return ExcursionProcess(drift, delta)


def hitting(events: Events) -> Process:
    """First passage to delta under `-theta x + bias`, with a reset to 0 after each event."""
    scale = events.mean_interval
    z = standard("_leak", 3)
    theta = positive("theta", (1.2 * z[0]).exp() / scale, "1/T")
    delta = positive("delta", (0.3 + 0.9 * z[1]).exp() * math.sqrt(scale), "√T")
    bias = report("bias", delta * (1 / scale + theta / 2) + 2 * z[2] / math.sqrt(scale), "1/√T")
    drift = drifts.OrnsteinUhlenbeck(theta) + drifts.Constant(bias)
    return ExcursionProcess(drift, delta, geometry="passage")


@lru_cache(maxsize=8)
def _stimulus_level(events: Events) -> tuple[float | list[float], Tensor]:
    """Each channel's mean, and its sd times the root of the number of channels that vary."""
    signals = {trial.stimulus for trial in events.trials if trial.stimulus is not None}
    if len({signal.channels for signal in signals}) > 1:
        raise InputError("Every trial's stimulus must have the same channels.")
    values = np.concatenate([signal.values for signal in signals if signal.values is not None])
    if not (varies := np.ptp(values, axis=0) > 0).any():
        raise InputError("The stimulus is constant, so it cannot explain the events.")
    sd = np.where(varies, values.std(0) * np.sqrt(varies.sum()), np.inf)
    return values.mean(0).tolist(), torch.from_numpy(sd)


def stimulus(events: Events) -> Process:
    """`history`, with filters on a sampled stimulus or a kernel on another train's events."""
    return _driven(events, (0.5, 2, 8, 40, 200), previous=2, by_escape=False)


def stimulus_of_format_1(events: Events) -> Process:
    """For saved fits: without the slowest adaptation and the previous intervals."""
    return _driven(events, (0.5, 2, 8, 40), previous=0, by_escape=True)


def _driven(events: Events, memories: tuple[float, ...], previous: int, by_escape: bool) -> Process:
    """`memories` are the time constants of adaptation, in mean intervals."""
    scale, signal = events.mean_interval, events.trials[0].stimulus
    if signal is None:
        raise InputError("The stimulus model needs one: give --stimulus (stimulus= in Python).")
    drift, delta, root = _leak_and_kernel(scale, 2, by_escape)
    if signal.values is None:
        w = pyro.sample("input_w", dist.Normal(0.0, 5 / math.sqrt(scale)))
        eta = dist.LogNormal(math.log(scale / 2), 1.0)
        return ExcursionProcess(drift + drifts.Pulses(w, eta=pyro.sample("input_eta", eta)), delta)
    (mean, sd), channels = _stimulus_level(events), len(signal.channels) or 1

    def filtered(name: str, count: int, size: float, span: float) -> drifts.Drift:
        z = standard(f"_{name}", channels * count).view(*sd.shape, count)
        weights = report(f"{name}_weights", z * (size * root / sd)[..., None], "1/√T per input")
        return drifts.StimulusFilter(
            weights, span * scale, baseline=mean, channels=channels, stretch=2.0, name=name
        )

    drift += filtered("stimulus", 16, 2.0, 2.0)
    # A cell answers differently while it recovers from its last event.
    drift += drifts.Product(filtered("fresh", 10, 1.5, 1.5), drifts.History(1.0, scale / 2))
    by_age = report("history_weights", standard("_history", 4) * root, "1/√T")
    drift += drifts.HistoryFilter(by_age, 3 * scale, last=1)
    spans = torch.tensor(memories, dtype=torch.float64)
    strengths = standard("_adaptation", len(spans))
    adaptation = report("adaptation", strengths * root / spans.clamp(min=1), "1/√T")
    for w, span in zip(adaptation, spans, strict=True):
        drift += drifts.History(w, span * scale, last=None)
    if previous:
        weights = report("previous_weights", standard("_previous", previous) * root, "1/√T")
        fading = drifts.History(1.0, scale / 2)
        drift += drifts.Product(drifts.PreviousIntervals(weights, scale), fading)
    return ExcursionProcess(drift, delta, outliers=Outliers(dist.Beta(2.0, 200.0), scale))


def neural(events: Events) -> Process:
    """`history`, which keeps it recurrent, plus a bounded Softplus net in the state and the age."""
    drift, delta, _ = _leak_and_kernel(events.mean_interval)
    return ExcursionProcess(drift + drifts.MLP(events.mean_interval), delta)
