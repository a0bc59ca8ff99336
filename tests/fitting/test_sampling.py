import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts

EVENTS = np.random.default_rng(0).wald(1.0, 4.0, 20).cumsum()
QUIET = {"chains": 2, "processes": 1, "checks": False, "progress": False}


def two_humps(events):
    """The events say nothing of `side`, so its posterior is its prior: 30% lies above 0."""
    side = pyro.sample("side", dist.Normal(0.0, 10.0))
    humps = dist.Normal(torch.tensor([-3.0, 3.0]), 1.0).log_prob(side)
    pyro.factor("humps", (humps + torch.tensor([0.7, 0.3]).log()).logsumexp(0))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


def test_chains_cross_between_two_humps_in_one_run():
    fit = px.fit(EVENTS, two_humps, **QUIET)
    assert fit.plan.mixture_components > 1
    assert fit.summary()["ess"].min() > 400
    assert float((fit.posterior["side"] > 0).mean()) == pytest.approx(0.3, abs=0.06)
