import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting import sampling
from pyro_excursions.infer import independence

EVENTS = np.random.default_rng(0).wald(1.0, 4.0, 20).cumsum()
QUIET = {"chains": 2, "processes": 1, "checks": False, "progress": False}


def two_humps(events):
    """The events say nothing of `side`, so its posterior is its prior: 30% lies above 0."""
    side = pyro.sample("side", dist.Normal(0.0, 10.0))
    humps = dist.Normal(torch.tensor([-3.0, 3.0]), 1.0).log_prob(side)
    pyro.factor("humps", (humps + torch.tensor([0.7, 0.3]).log()).logsumexp(0))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


@pytest.fixture
def short_mapping(monkeypatch):
    monkeypatch.setattr(independence, "_POINTS", 150)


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
