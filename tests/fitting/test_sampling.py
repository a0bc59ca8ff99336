import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.borrowing import torch_seed
from pyro_excursions.fitting import jumps, sampling
from pyro_excursions.fitting.nuts import Sampler
from pyro_excursions.fitting.target import Frame

EVENTS = np.random.default_rng(0).wald(1.0, 4.0, 20).cumsum()
QUIET = {"chains": 2, "processes": 1, "checks": False, "progress": False}


def test_jumps_find_a_light_branch_and_give_it_its_true_share():
    centres = torch.tensor([[0.0, 0.0], [6.0, 3.0]], dtype=torch.float64)
    parts = dist.Normal(centres, torch.tensor([[1.0, 1.0], [0.3, 1.5]])).to_event(1)
    truth = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), parts)
    with torch_seed(0):
        jump = jumps.learn_jumps(torch.randn(300, 2, dtype=torch.float64), truth.log_prob)
        chain = [centres[0]]
        for _ in range(1500):
            chain.append(jump(chain[-1], truth.log_prob))
    along = torch.stack(chain)[:, 0]
    assert float((along > 4).double().mean()) == pytest.approx(0.1, abs=0.025)
    assert float(along[along < 4].std()) == pytest.approx(1, abs=0.07)


def test_a_wrong_pilot_steers_a_chain_without_biasing_it():
    def target(vector):
        assert not torch.is_grad_enabled() or not vector.requires_grad
        return -vector.square().sum() / 2

    def pilot(vector):
        return -((vector - 0.6) / 1.4).square().sum() / 2

    frame = Frame(torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64))
    sampler = Sampler(target, frame, 50, 2000, 0.9, adapt_mass=False, pilot=pilot)
    chain = sampler.run(0, lambda done: None)
    assert chain.vectors.mean() == pytest.approx(0, abs=0.12)
    assert chain.vectors.std() == pytest.approx(1, abs=0.1)
    assert chain.stats["lp"] == pytest.approx(-(chain.vectors[:, 0] ** 2) / 2)


def two_humps(events):
    """The events say nothing of `side`, so its posterior is its prior: 30% lies above 0."""
    side = pyro.sample("side", dist.Normal(0.0, 10.0))
    humps = dist.Normal(torch.tensor([-3.0, 3.0]), 1.0).log_prob(side)
    pyro.factor("humps", (humps + torch.tensor([0.7, 0.3]).log()).logsumexp(0))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


@pytest.fixture
def short_mapping(monkeypatch):
    monkeypatch.setattr(jumps, "_POINTS", 150)


def test_a_run_that_mixes_badly_is_followed_by_one_that_mixes(short_mapping):
    fit = px.fit(EVENTS, two_humps, **QUIET)
    assert "A first run mixed badly" in str(px.checks.verdict(fit))
    assert fit.summary()["ess"].min() > 400
    assert float((fit.posterior["side"] > 0).mean()) == pytest.approx(0.3, abs=0.06)


def test_an_interrupted_second_run_keeps_the_first(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sampling, "learn_jumps", interrupt)
    with pytest.raises(px.FitInterrupted) as stopped:
        px.fit(EVENTS, two_humps, **QUIET)
    assert stopped.value.fit.posterior.sizes["chain"] == 2


@pytest.mark.filterwarnings("ignore:This fit cannot be trusted")
def test_a_users_own_settings_get_no_second_run():
    assert "second_run" not in px.fit(EVENTS, two_humps, draws=20, **QUIET).info
