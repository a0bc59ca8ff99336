"""Events in bursts on many time scales, such as earthquakes.

    pyro-excursions fit quakes.csv --out result --model models/aftershocks.py

The path waits behind a barrier, which past events lower. The rate of escape is about exponential
in the barrier, so the push is the logarithm of a Hawkes-like sum.
"""

import math

import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts


def model(events):
    typical = events.mean_interval
    etas = typical * torch.tensor([0.003, 0.03, 0.3, 3.0, 30.0], dtype=torch.float64)
    theta = 1000 / typical
    root = math.sqrt(theta)

    def barrier(x, now, rest, gain, **shares):
        sums = (now.past.decayed(eta) * torch.exp(-now.age / eta) * (typical / eta) for eta in etas)
        excitation = sum(share * total for share, total in zip(shares.values(), sums, strict=True))
        return root * (rest - gain * torch.log1p(excitation))

    shares = {f"share_{k}": dist.LogNormal(-1.0, 1.5) for k in range(len(etas))}
    falling = drifts.Custom(
        barrier, rest=dist.Normal(2.8, 0.5), gain=dist.LogNormal(-1.4, 0.4), **shares
    )
    drift = drifts.OrnsteinUhlenbeck(theta) + drifts.ByLeg(2 * root, falling)
    return px.ExcursionProcess(drift, dist.LogNormal(math.log(0.7 / root), 0.5))
