import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Coordinatewise, Linear
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess
from tests.marked import QUICK, assert_likelihood_agrees, assert_recovered, simulated
from tests.reference import tensor

POSITIVE = (0, math.inf)


def logistic(sigma, rate):
    return px.DiffusionProcess(
        drifts.Custom(lambda x, now, rate: rate * x * (1 - x / 10), rate=rate),
        level=13.0,
        sigma=drifts.Custom(lambda x, now, sigma: sigma * x, sigma=sigma),
        reference=10.0,
        support=POSITIVE,
    )


def tidal(height):
    curve = drifts.Custom(lambda x, now, height: height * torch.sin(2 * now.t), height=height)
    return px.DiffusionProcess(drifts.OrnsteinUhlenbeck(2.0), 0.5, reference=curve)


def test_a_state_dependent_sigma_is_recovered_and_reloaded(tmp_path):
    events = simulated(logistic(0.5, 1.5), 3000.0)
    assert_likelihood_agrees(logistic(0.5, 1.5), events)
    model = logistic(dist.LogNormal(0.0, 1.0), dist.LogNormal(0.0, 1.0))
    fit = px.fit(events, model, sampler="svi", **QUICK)
    assert_recovered(fit, {"sigma": 0.5, "rate": 1.5}, 0.15)
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path, model)
    for process in loaded.processes(2):
        assert float(process.to_user_scale(process.delta, 0.0)) == pytest.approx(13.0)
        assert not process.caveats(events)
    for replica in loaded.simulate(500.0, draws=2, seed=0):
        assert replica.mean_interval == pytest.approx(events.mean_interval, rel=0.3)


def test_a_moving_curve_is_recovered():
    events = simulated(tidal(0.6), 40.0, trials=15)
    assert_likelihood_agrees(tidal(0.6), events)
    fit = px.fit(events, tidal(dist.Normal(0.0, 1.0)), sampler="map", **QUICK)
    assert fit.posterior["height"].item() == pytest.approx(0.6, abs=0.12)


def test_a_square_root_sigma_matches_plain_euler_steps():
    rng, step, x = np.random.default_rng(0), 1e-3, np.full(4000, 1.0)
    for _ in range(1000):
        x = abs(x + 2 * (1.5 - x) * step + np.sqrt(x * step) * rng.standard_normal(len(x)))
    unit = drifts.Lamperti(
        lambda x, t: 2 * (1.5 - x), sigma=lambda x, t: x.sqrt(), reference=1.0, support=POSITIVE
    )
    run = px.simulate(unit, 0.5, 1.0, num_paths=4000, step=step, return_paths=True, seed=0)
    levels = [0.1, 0.5, 0.9]
    found = np.quantile(unit.to_user_scale(run.paths[:, -1]), levels)
    np.testing.assert_allclose(found, np.quantile(x, levels), rtol=0.05)


def test_several_axes_score_as_their_unit_noise_twin():
    # The logs of these axes are Ornstein-Uhlenbeck processes.
    rates = tensor([0.3, 0.6])
    field = Coordinatewise(lambda x, t: x * (rates**2 / 2 - 2 * x.log()))
    options = {"delta": 0.5, "marks": "ab"}
    process = px.MultivariateDiffusionProcess(
        field, sigma=lambda x, t: rates * x, reference=1.0, support=POSITIVE, **options
    )
    twin = MultivariateProcess(Coordinatewise(drifts.OrnsteinUhlenbeck(2.0)), **options)
    events, path = twin.simulate_with_path(20.0)
    found, expected = (one.likelihood(events)(one) for one in (process, twin))
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(
        process.to_user_scale(path.values), np.exp(rates.numpy() * path.values), rtol=1e-6
    )


def test_a_constant_matrix_gives_the_stationary_covariance():
    sigma = tensor([[1.0, 0.0], [0.8, 0.6]])
    process = px.MultivariateDiffusionProcess(Linear(-torch.eye(2)), sigma=sigma, step=0.05)
    _, path = process.simulate_with_path(1500.0)
    found = np.cov(process.to_user_scale(path.values).numpy().T)
    np.testing.assert_allclose(found, sigma @ sigma.T / 2, atol=0.07)


def test_a_sigma_too_rough_for_its_table_is_reported():
    rough = px.DiffusionProcess(
        drifts.OrnsteinUhlenbeck(), 1.0, sigma=lambda x, t: 1.1 + torch.sin(200 * x)
    )
    assert any("abruptly" in caveat for caveat in rough.caveats(px.read_events([1.0, 2.0])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either delta"),
        ({"delta": 1.0, "level": 1.0}, "either delta"),
        ({"level": -1.0}, "above the reference"),
        ({"level": 2.0, "reference": torch.sin}, "stay still"),
        ({"level": 2.0, "geometry": "signed"}, "each side"),
    ],
)
def test_unusable_heights_are_refused(options, message):
    with pytest.raises(px.InputError, match=message):
        px.DiffusionProcess(0.0, **options)
