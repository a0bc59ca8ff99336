"""Heartbeats: a steady push towards each beat, at a speed set by the intervals before it.

    pyro-excursions fit beats.csv --out result --model models/heartbeat.py

The intervals are inverse Gaussian, so the likelihood is exact and quick.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts


def model(events):
    typical = float(np.median(events.intervals))
    interval = pyro.sample("interval", dist.LogNormal(math.log(typical), 0.3))
    cv = pyro.sample("cv", dist.LogNormal(math.log(0.05), 1.0))
    weights = pyro.sample("weights", dist.Normal(torch.zeros(6), 0.5).to_event(1))
    delta = pyro.deterministic("delta", interval.sqrt() / (2 * cv))
    # A cycle covers 2 delta, so a longer expected interval is a lower speed.
    log_speed = drifts.Constant((2 * delta / interval).log())
    log_speed += drifts.PreviousIntervals(-weights, typical, limit=0.6)
    missed_or_extra = px.Outliers(dist.Beta(1.0, 30.0), typical)
    return px.ExcursionProcess(
        drifts.Forward(drifts.Exp(log_speed)), delta, outliers=missed_or_extra
    )
