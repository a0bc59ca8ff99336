"""A neuron driven by a sampled stimulus, with a filter for each leg and slow adaptation.

    pyro-excursions fit spikes.csv --stimulus current.csv --out result --model models/neuron.py

A spike is the end of the fall, so a stimulus that excites the cell has a negative filter there.
"""

import math

import pyro
import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts


def weights(name, count, sd):
    return pyro.sample(name, dist.Normal(torch.zeros(count), sd).to_event(1))


def model(events):
    typical, signal = events.mean_interval, events.trials[0].stimulus
    if signal is None or signal.values is None:
        raise px.InputError("This model needs a sampled stimulus: give --stimulus.")
    unit, level, spread = 1 / math.sqrt(typical), signal.values.mean(), signal.values.std()

    def stimulus(leg, count):
        own = weights(f"{leg}_weights", count, 5 * unit / spread)
        return drifts.StimulusFilter(own, 2 * typical, baseline=level, stretch=12)

    drift = drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(6 / typical), 0.7))
    drift += drifts.ByLeg(
        stimulus("rising", 5) + drifts.Constant(dist.Normal(5 * unit, 5 * unit), name="rising"),
        stimulus("falling", 12) + drifts.Constant(dist.Normal(0.0, 5 * unit), name="falling"),
    )
    drift += drifts.History(
        dist.LogNormal(math.log(15 * unit), 1.0), dist.LogNormal(math.log(0.25 * typical), 0.5)
    )
    drift += drifts.HistoryFilter(weights("age_weights", 6, 3 * unit), 3 * typical, last=1)
    for w, eta in zip(
        weights("adaptation", 4, 3 * unit) / torch.tensor([1, 1, 3, 10]),
        (0.4, 1, 3, 12),
        strict=True,
    ):
        drift += drifts.History(w, eta * typical, last=None)
    delta = dist.LogNormal(math.log(0.8 / unit), 0.6)
    return px.ExcursionProcess(drift, delta, outliers=px.Outliers(dist.Beta(2.0, 300.0), typical))
