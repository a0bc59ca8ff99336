import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.plan import Plan
from pyro_excursions.fitting.sampling import Draws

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


def bent_weights(events):
    weights = pyro.sample("weights", dist.Normal(torch.zeros(13), 3.0).to_event(1))
    lead = pyro.sample("lead", dist.Normal(0.0, 1.0))
    pyro.factor("bend", dist.Normal(lead**2, 0.3).log_prob(weights[0]))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


@pytest.mark.filterwarnings("ignore:.*the chains disagree")
def test_many_parameters_get_a_transport_map_which_is_saved_for_refining(tmp_path):
    fit = px.fit(EVENTS, bent_weights, draws=90, **QUIET)
    assert fit.plan.transport_map
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path / "fit.nc", bent_weights)
    longer = loaded.refine(draws=60, processes=1, checks=False, progress=False)
    steps, drawn = longer.idata.sample_stats["step_size"], longer.posterior
    assert steps.shape == (2, 150) and (steps.std("draw") < 1e-12).all()
    assert float((drawn["weights"][..., 0] - drawn["lead"] ** 2).std()) == pytest.approx(
        0.3, abs=0.05
    )


def test_a_thin_bent_sheet_is_mapped_and_sampled_without_a_warning():
    spikes = px.datasets.grasshopper().trials[0].times
    fit = px.fit(spikes[spikes > 6], "hitting", method="grid", **QUIET)
    assert fit.plan.transport_map and fit.summary()["ess"].min() > 400
    assert fit.idata.sample_stats["diverging"].sum() <= 1


def test_draws_reach_a_point_on_their_ridge_and_none_off_it():
    along, across = torch.from_numpy(np.random.default_rng(0).standard_normal((2, 500)))
    draws = Draws(Plan(), torch.stack([along, along + 0.01 * across], 1))
    assert draws.reach(torch.tensor([2.0, 2.0]))
    assert not draws.reach(torch.tensor([0.0, 0.2]))
    assert not Draws(Plan(), draws.vectors[:1]).reach(draws.vectors[0])


def mirrored(events):
    """Only the square of `root` is fixed, so its sign keeps the prior's odds."""
    root = pyro.sample("root", dist.Normal(0.5, 2.0))
    pyro.factor("square", dist.Normal(4.0, 0.1).log_prob(root**2))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


def test_two_narrow_modes_far_apart_each_get_their_share():
    fit = px.fit(EVENTS, mirrored, draws=300, **QUIET)
    share = 1 / (1 + np.exp((2.5**2 - 1.5**2) / 8))
    assert float((fit.posterior["root"] < 0).mean()) == pytest.approx(share, abs=0.07)
    assert not fit.info["notes"]
