"""A neuron's membrane potential, read from its hidden path.

The path is the distance from the voltage to the spike threshold. After a spike that distance grows
mostly because the threshold jumps, as in generalised integrate-and-fire models. So the path's
response to past spikes is counted as the threshold, and what is left as the voltage.
"""

from collections import Counter
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import exprel
from torch import Tensor

from pyro_excursions.checks.hidden import POSTERIOR_DRAWS, Smoother
from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.drifts.base import add_up
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Now
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.engines.leaky.quadrature import pull_of
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.offers import UserScale
from pyro_excursions.processes.process import Process

# The edges of the steps, in shares of an interval. They crowd where a refractory kernel is steep.
_EDGES = torch.linspace(0, 1, 257, dtype=torch.float64)[:, None] ** 2


@torch.no_grad()
def voltage(
    source: Fit | Process,
    events: Any = None,
    *,
    trial: int | None = None,
    window: tuple[float, float] | None = None,
    points: int = 1000,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """The hidden path, split into a voltage and a moving threshold that meet at each spike.

    Spikes cannot tell millivolts, so both hold up to one positive scale and one offset. Nor can
    they tell a raised threshold from an after-current, so all of that counts as the threshold.

    Args:
        source: A fit, or a process with numbers for parameters. Its drift must be a leak plus
            inputs, as that of the models history, hitting and stimulus is.
        events: By default those that were fitted.
        trial: Its position. By default the one with the most events.
        window, points: The times. By default they span the trial's first ten intervals.
        draws: How many paths.
        seed: For the paths.

    Returns:
        `voltage` and `threshold` by draw and time. They are NaN where `hidden_path` is.

    Raises:
        NotApplicable: If the drift is not a leak plus inputs.

    Example:
        >>> found = px.checks.voltage(fit, draws=5, points=50)
        >>> dict(found["voltage"].sizes)
        {'draw': 5, 'time': 50}
    """
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    likelihood, index = subject.on_own_clock("voltage"), subject.trial_index(trial)
    law = likelihood.cases(subject.central, np.zeros(1, int)).law
    if not LeakyEngine.applies(law) or isinstance(subject.central, UserScale):
        raise NotApplicable(
            "A voltage needs a drift that is a leak plus inputs, in the geometry cycle or passage."
        )
    times = subject.times(index, window, points)
    smoother, voltages, thresholds = Smoother(likelihood, index, times), [], []
    for process, count in Counter(subject.repeated(draws, POSTERIOR_DRAWS)).items():
        paths, (response, delta) = (
            smoother.paths(process, count, rng),
            _after_spikes(smoother, process),
        )
        # A passage ends at delta from below, and a cycle at 0 from above.
        gap, threshold = (paths, response) if law.geometry.returns else (delta - paths, -response)
        voltages.append(threshold - gap)
        thresholds.append(threshold + 0 * gap)
    found = {"voltage": voltages, "threshold": thresholds}
    return xr.Dataset(
        {name: (("draw", "time"), np.concatenate(parts)) for name, parts in found.items()},
        {"time": times},
    )


def _after_spikes(smoother: Smoother, process: IntervalProcess) -> np.ndarray:
    """The path's response to past spikes, and delta, at each of the smoother's times."""
    law, _, which = smoother.likelihood.cases(process, smoother.rows)
    law, edges = law.take(which), _EDGES * smoother.lengths
    responses, deltas = _response(law, edges), law.delta.expand(len(which))
    found = np.full((2, len(smoother.times)), np.nan)
    for place, row in enumerate(smoother.rows):
        own = smoother.row_at == row
        ages = smoother.times[own] - smoother.likelihood.terms.start[row]
        found[0, own] = np.interp(ages, edges[:, place], responses[:, place])
        found[1, own] = float(deltas[place])
    return found


def _response(law: Law, edges: Tensor) -> np.ndarray:
    """The leak's response at the ages `edges` to the terms that follow the spikes alone."""
    terms = [t for t in law.drift.terms if t.uses & {"age", "past"} and not t.uses & {"x", "time"}]
    steps = edges.diff(dim=0)
    push = add_up(terms, steps.new_zeros(()), Now(edges[1:] - steps / 2, True, law.past, steps))
    leaks, gains = (pull_of(law)[0] * steps).numpy(), (push * steps).numpy()
    found = np.zeros(edges.shape)
    for n, (leak, gain) in enumerate(zip(leaks, gains, strict=True)):
        found[n + 1] = np.exp(-leak) * found[n] + exprel(-leak) * gain
    return found
