"""New highs of a hidden price, each after it has fallen at least delta below the last.

The price has a steady trend, and a pull back up that levels off in a deep fall. Intervals
tell the two apart only weakly, so their priors matter, and NUTS suits better than SVI.

    pyro-excursions fit FILE --out DIR --model models/drawdown.py
"""

import math

import pyro.distributions as dist
import torch

import pyro_excursions as px


def recovery(depth, now, trend, rebound, width):
    return trend + rebound * torch.tanh(depth / width)


def model(events):
    # Your own priors are in the file's time unit. At unit noise a distance goes as its root.
    distance = math.sqrt(events.mean_interval)
    drift = px.drifts.Custom(
        recovery,
        trend=dist.HalfNormal(1 / distance),
        rebound=dist.HalfNormal(2 / distance),
        width=distance,
    )
    return px.DrawdownProcess(drift, delta=dist.LogNormal(math.log(distance / 2), 0.7))
