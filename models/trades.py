"""The times and sides of trades, in three hidden states: a new order, a reaction and a sequel.

pyro-excursions fit trades.csv --mark-column side --model models/trades.py --out result
"""

import pyro
import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts

# How long a trade excites new orders, in mean intervals.
SPANS = (0.3, 3.0, 30.0)


def new_order(events):
    """The path waits behind a barrier of `hold` nats, on a clock that runs at a Hawkes rate."""
    mean = events.mean_interval
    rate = drifts.Constant(pyro.sample("background", dist.LogNormal(-1.0, 1.0)) / mean)
    shares = pyro.sample("shares", dist.LogNormal(torch.full((len(SPANS),), -1.5), 1.0).to_event(1))
    for share, span in zip(shares, SPANS, strict=True):
        rate += drifts.History(share / (span * mean), span * mean, last=None)
    hold = pyro.sample("hold", dist.LogNormal(0.5, 0.5))
    # By Kramers's formula, the wait is then near one unit of that clock, whatever the barrier.
    delta = (hold**1.5 / hold.exp()).sqrt()
    leak = drifts.OrnsteinUhlenbeck(hold / delta**2)
    odds = drifts.PreviousSigns(dist.Normal(torch.zeros(3), 1.0)) + dist.Normal(0.0, 0.5)
    drift = drifts.ByLeg(leak + drifts.Product(odds, drifts.Constant(0.5 / delta)), leak)
    return px.ModulatedProcess(drift, delta, rate, geometry="signed", marks=events.mark_names)


def follower(events, name, log_speed, push):
    """The path is pushed out and back, mostly on the last trade's side."""
    speed = pyro.sample(f"{name}_speed", dist.LogNormal(log_speed, 0.8)) / events.mean_interval
    side = drifts.PreviousSigns(dist.Normal(torch.ones(1), 1.0), name=name)
    drift = drifts.ByLeg(drifts.Tanh(-push, 0.3) + side, drifts.Tanh(push, 0.3))
    return px.ModulatedProcess(drift, 1.0, speed, geometry="signed", marks=events.mark_names)


def model(events):
    # A sequel, such as the rest of a split order, comes sooner and more punctually than a reaction.
    followers = follower(events, "reaction", 1.3, 0.8), follower(events, "sequel", 3.0, 3.0)
    transitions = dist.Dirichlet(torch.tensor([6.0, 3.0, 1.5]).expand(3, 3))
    return px.RegimeProcess([new_order(events), *followers], transitions)
