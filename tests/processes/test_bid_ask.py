from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import pyro_excursions as px
from pyro_excursions import drifts
from tests.marked import QUICK, assert_likelihood_agrees, assert_recovered, simulated

LINEAR = drifts.OrnsteinUhlenbeck(0.8, 100.0)
SETTINGS = {"sigma": 0.6, "spread": 0.3, "jump": 0.2, "initial_price": 101.0}


def cubic(x, t):
    return -(x - 100) - 2 * (x - 100) ** 3


def test_without_jumps_quotes_lie_on_the_noiseless_curve_and_follow_swings():
    process = px.BidAskProcess(cubic, 0.5, sigma=0.6, initial_price=101.0)
    events, path = process.simulate_with_path(8.0)
    trial, t = events.trials[0], path.time.values
    curve = solve_ivp(lambda t, x: cubic(x, t), (0, 8), [101.0], dense_output=True, rtol=1e-9).sol
    assert len(events) > 3
    np.testing.assert_allclose(trial.values["price"], curve(trial.times)[0], atol=0.005)
    distance = path.values - curve(t)[0]
    for begin, end, mark in zip([0, *trial.times], trial.times, trial.marks, strict=False):
        swing = distance[(t > begin) & (t < end)] * (1 if mark == "bid" else -1)
        assert swing.max() > 0.25 and swing.min() > -0.305 and abs(swing[-1]) < 0.15


def test_the_fair_price_follows_its_own_equation_between_quotes():
    process = px.BidAskProcess(drifts.Tanh(2.0, 0.5, 100.0), 0.5, sigma=0.6, initial_price=102.0)
    path = process.simulate_with_path(20.0)[1].values
    noise = (np.diff(path) + 2 * np.tanh((path[:-1] - 100) / 0.5) * 0.01) / 0.06
    assert stats.kstest(noise, "norm").pvalue > 0.001


def test_a_linear_drift_scores_alike_as_a_part_and_as_a_function():
    part = px.BidAskProcess(LINEAR, 0.5, **SETTINGS)
    function = px.BidAskProcess(lambda x, t: 0.8 * (100 - x), 0.5, **SETTINGS)
    events = simulated(part, 25.0)
    found, expected = (one.likelihood(events, method="grid")(one) for one in (function, part))
    np.testing.assert_allclose(found, expected, atol=0.02)
    trial = events.trials[0]
    signs, lengths = np.where(trial.marks == "bid", 1.0, -1.0), np.diff(trial.times)
    fair = trial.values["price"] + 0.15 * signs
    prices = stats.norm(100 + (fair[:-1] - 100) * np.exp(-0.8 * lengths), 0.2).logpdf(fair[1:])
    law = px.SignedExcursion(lambda x, t: -0.8 * x, 0.5, method="grid")
    timing = law.log_prob(torch.tensor(np.stack([lengths, signs[1:]], 1)))
    np.testing.assert_allclose(expected[:-1], timing.numpy() + prices, atol=0.02)


def test_simulator_and_likelihood_agree_under_a_nonlinear_drift():
    process = px.BidAskProcess(cubic, 0.5, **SETTINGS | {"jump": 0.5})
    assert_likelihood_agrees(process, simulated(process, 25.0, trials=12))


def test_the_built_in_model_recovers_its_parameters_and_reloads(tmp_path):
    events = simulated(px.BidAskProcess(LINEAR, 0.5, **SETTINGS), 600.0)
    fit = px.fit(events, "bid_ask", sampler="svi", **QUICK)
    assert_recovered(fit, {"theta": 0.8, "delta": 0.5, "spread": 0.3, "jump": 0.2}, 0.1)
    assert_recovered(fit, {"level": 100.0}, 0.001)
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path)
    assert "cannot identify sigma" in loaded.processes(1)[0].caveats(events)[0]
    for replica in loaded.simulate(300.0, draws=2, seed=0):
        prices, marks = replica.trials[0].values["price"], replica.trials[0].marks
        gap = prices[marks == "ask"].mean() - prices[marks == "bid"].mean()
        assert gap == pytest.approx(0.3, abs=0.12)


def test_missing_prices_and_starts_are_refused():
    events = simulated(px.BidAskProcess(LINEAR, 0.5, **SETTINGS), 30.0)
    bare = replace(events, trials=[replace(events.trials[0], values={})])
    for model in ("bid_ask", px.BidAskProcess(LINEAR, dist.LogNormal(0.0, 1.0))):
        with pytest.raises(px.InputError, match="price for each event"):
            px.fit(bare, model, sampler="map", **QUICK)
    with pytest.raises(px.InputError, match="initial_price"):
        px.BidAskProcess(LINEAR, 0.5).simulate_with_path(5.0)
    with pytest.raises(px.InputError, match="not priors"):
        px.BidAskProcess(LINEAR, 0.5, sigma=dist.LogNormal(0.0, 1.0)).simulate_with_path(5.0)
