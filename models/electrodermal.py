"""Electrodermal pulses: sweat builds up to a threshold, and its release ends in a pulse.

    pyro-excursions fit pulses.csv --out result --model models/electrodermal.py

Without the leak, the intervals are inverse Gaussian. The leak gives the long quiet spells that
sedation brings, and each trial, say a subject or a condition, has a speed of its own.
"""

import math

import pyro.distributions as dist

import pyro_excursions as px
from pyro_excursions import drifts


def model(events):
    typical = events.mean_interval
    root, groups = math.sqrt(typical), px.Groups(events)
    speed = groups.pooled(
        "speed", dist.Normal(-math.log(root), 1.0), dist.HalfNormal(0.5), log=True
    )
    leak = drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(0.5 / typical), 1.0))
    delta = dist.LogNormal(math.log(0.5 * root), 0.7)
    return px.ExcursionProcess(drifts.Forward(speed) + leak, delta, groups=groups)
