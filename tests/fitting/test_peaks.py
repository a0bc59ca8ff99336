import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts

EVENTS = np.random.default_rng(0).wald(1.0, 4.0, 20).cumsum()


def two_far_peaks(events):
    """All starts near the prior's centre lead to the broad peak, which is 20 nats lower."""
    place = torch.stack([pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab"])
    peaks = dist.Normal(torch.tensor([[4.0, 4.0], [3.2, -3.2]]), torch.tensor([[0.5], [0.1]]))
    pyro.factor("peaks", (peaks.log_prob(place).sum(1) + torch.tensor([0, 20])).logsumexp(0))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


def test_a_strained_fit_finds_the_higher_peak():
    fit = px.fit(EVENTS, two_far_peaks, sampler="map", checks=False, progress=False)
    assert fit.summary()["mean"][["a", "b"]].tolist() == pytest.approx([3.17, -3.17], abs=0.05)
