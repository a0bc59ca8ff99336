"""A neuron driven by a sampled stimulus, whose response changes as it recovers from each spike.

    pyro-excursions fit spikes.csv --stimulus current.csv --out result --model models/neuron.py

A spike is the end of the fall, so a stimulus that excites the cell has a negative filter.
"""

import math

import pyro
import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts


def weights(name, count, sd):
    return pyro.sample(f"{name}_weights", dist.Normal(torch.zeros(count), sd).to_event(1))


def model(events):
    typical, signal = events.mean_interval, events.trials[0].stimulus
    if signal is None or signal.values is None:
        raise px.InputError("This model needs a sampled stimulus: give --stimulus.")
    unit = 1 / math.sqrt(typical)
    level = signal.values.mean()
    spread = signal.values.std()

    def stimulus(name, count, sd, span=2, stretch=12):
        own = weights(name, count, sd / spread)
        return drifts.StimulusFilter(own, span * typical, baseline=level, stretch=stretch)

    def fading(share):
        return drifts.History(1.0, share * typical)

    drift = drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(8 / typical), 0.7))
    drift += drifts.Constant(dist.Normal(0.0, 5 * unit))

    # The refractory period, and adaptation to all earlier spikes.
    w = dist.LogNormal(math.log(30 * unit), 1.0)
    eta = dist.LogNormal(math.log(0.2 * typical), 0.5)
    drift += drifts.History(w, eta)
    drift += drifts.HistoryFilter(weights("age", 6, 3 * unit), 3 * typical, last=1)
    shares = 0.4, 1, 3, 12, 50, 200
    for weight, share in zip(weights("adaptation", 6, 5 * unit), shares, strict=True):
        drift += drifts.History(weight / max(share, 1), share * typical, last=None)
    drift += drifts.PreviousIntervals(weights("previous", 3, 2 * unit), typical)
    previous = drifts.PreviousIntervals(weights("previous_fresh", 2, 4 * unit), typical)
    drift += drifts.Product(previous, fading(0.4))

    # The stimulus: a quick and a slow filter, two that act soon after a spike, and a nonlinear one.
    drift += stimulus("quick", 12, 10 * unit) + stimulus("slow", 16, 1.5 * unit, span=5, stretch=1)
    drift += drifts.Product(stimulus("fresh", 6, 10 * unit), fading(0.25))
    drift += drifts.Product(stimulus("recent", 6, 10 * unit), fading(0.8))
    gain = drifts.Constant(dist.Normal(2 * unit, 5 * unit), name="gate")
    gain += drifts.History(dist.Normal(0.0, 10 * unit), 0.4 * typical, name="gate")
    drift += drifts.Product(drifts.Exp(stimulus("gate", 8, 0.3, stretch=8)), gain)

    delta = dist.LogNormal(math.log(0.8 / unit), 0.6)
    return px.ExcursionProcess(drift, delta, outliers=px.Outliers(dist.Beta(2.0, 300.0), typical))
