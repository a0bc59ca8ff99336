"""Regular events whose law may have several modes, and leans on the intervals before.

    pyro-excursions fit eruptions.csv --out result --model models/serial.py

The path is pushed towards the next event at a speed that is a free curve of the age.
"""

import math

import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts


def model(events):
    typical = events.mean_interval
    root = math.sqrt(typical)
    log_speed = (
        drifts.Constant(dist.Normal(math.log(6 / root), 0.7))
        + drifts.HistoryFilter(dist.Normal(torch.zeros(20), 0.6), 2 * typical, last=1, name="age")
        + drifts.PreviousIntervals(dist.Normal(torch.zeros(3), 0.5), typical)
    )
    delta = dist.LogNormal(math.log(3 * root), 0.5)
    return px.ExcursionProcess(drifts.Forward(drifts.Exp(log_speed)), delta)
