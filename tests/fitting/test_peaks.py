import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.special import softmax

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting import search
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.mode import Mode, dip_between

EVENTS = np.random.default_rng(0).wald(1.0, 4.0, 20).cumsum()


def two_far_peaks(events):
    """All starts near the prior's centre lead to the broad peak, which is 20 nats lower."""
    place = torch.stack([pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab"])
    peaks = dist.Normal(torch.tensor([[4.0, 4.0], [3.2, -3.2]]), torch.tensor([[0.5], [0.1]]))
    pyro.factor("peaks", (peaks.log_prob(place).sum(1) + torch.tensor([0, 20])).logsumexp(0))
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)


def two_far_peaks_by_trial(events):
    two_far_peaks(events)
    groups = px.Groups(events, by="trial")
    speed = groups.pooled("speed", 0.7, 0.3, log=True)
    return px.ExcursionProcess(drifts.Forward(drifts.Constant(speed)), 1.0, groups=groups)


@pytest.mark.parametrize(("model", "trials"), [(two_far_peaks, 1), (two_far_peaks_by_trial, 10)])
def test_a_strained_fit_finds_the_higher_peak(model, trials):
    events = px.Events([px.Trial(EVENTS, label=str(trial)) for trial in range(trials)])
    fit = px.fit(events, model, sampler="map", checks=False, progress=False)
    assert fit.summary()["mean"][["a", "b"]].tolist() == pytest.approx([3.17, -3.17], abs=0.05)


def test_a_mode_on_one_parameters_other_side_gets_its_share():
    """A start with both signs turned leads back to the first peak."""

    def model(events):
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        sides = dist.Normal(torch.tensor([1.2, -1.2]), 0.05).log_prob(a)
        shares = torch.stack([0 * b, -1 - 5000 * (1.1 - b).relu() ** 2])
        pyro.factor("peaks", (sides + shares).logsumexp(0) - 200 * (b - 1.4) ** 2)
        return px.ExcursionProcess(drifts.Forward(drifts.Constant(2.0)), 1.0)

    fit = px.fit(EVENTS, model, chains=2, processes=1, checks=False, progress=False)
    assert float((fit.posterior["a"] < 0).mean()) == pytest.approx(1 / (1 + np.e), abs=0.05)


@pytest.mark.parametrize(("gap", "dip"), [(0.0, -2.0), (9.0, 7.0)])
def test_a_bent_ridge_is_told_from_a_valley(gap, dip):
    def density(vector):
        x, y = vector
        return -((x - 1) ** 2) * 2 / 3 - 50 * (y - x**2) ** 2 - gap * torch.exp(-9 * x**2)

    mode = Whitening(torch.ones(2).double(), torch.eye(2).double())
    other = torch.tensor([-1.0, 1.0]).double()
    assert dip_between(density, mode, other) == pytest.approx(dip, abs=0.01)


def test_more_steps_climb_farther_where_the_mode_was_not_reached(monkeypatch):
    climbs = []

    def short(density, start, steps, flat, reach=None):
        climbs.append(steps)
        return Mode(float(density(start.centre)), start.centre, False)

    monkeypatch.setattr(search, "climb", short)
    counts = []
    for steps in (None, 400):
        with pytest.warns(px.ExcursionWarning, match="raise steps"):
            px.fit(EVENTS, "ou", sampler="map", steps=steps, checks=False, progress=False)
        counts.append(sum(climbs))
        climbs.clear()
    assert counts[1] - counts[0] == 400 - 40


def test_a_branch_that_bends_out_of_sight_gets_its_share():
    """Beyond a theta of 2 prior sds, this posterior's ridge turns sharply towards a large bias."""
    events = px.simulate(drifts.OrnsteinUhlenbeck(2.0), 0.6, num_events=400, seed=3).events
    fit = px.fit(events, "hitting", method="grid", processes=1, checks=False, progress=False)
    axes = [
        torch.linspace(*one).double()
        for one in ((-3.55, 2.55, 62), (-0.7, 0.2, 31), (-0.7, 2.3, 61))
    ]
    lattice = torch.cartesian_prod(*axes)
    weights = softmax(Target(fit._own_program, fit._likelihood()).each(lattice))
    share = float((fit._latent["_leak"][:, 0] > 2).double().mean())
    assert share == pytest.approx(weights[lattice[:, 0] > 2].sum(), rel=0.4)
    assert fit.summary()["r_hat"].max() < 1.01
