"""Residuals under true and false models. Run with -s to see the rejection rates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pyro_excursions as px
from pyro_excursions import checks, drifts
from tests.checks.fits import DRIFT, TRUTH, by_nuts, recording

OWN_LAWS = drifts.OrnsteinUhlenbeck(2.0) + drifts.History(1.0, 1.0, last=None)


@pytest.mark.parametrize(
    ("drift", "tick", "trains", "size"),
    [(DRIFT, None, 1000, 100), (DRIFT, 0.1, 1000, 100), (OWN_LAWS, None, 400, 25)],
    ids=["renewal", "on a clock", "own laws"],
)
def test_the_true_model_fails_ks_at_the_nominal_rate(drift, tick, trains, size):
    times = px.simulate(drift, 0.5, num_events=size + 1, num_paths=trains, seed=0).times
    if tick:
        times = [np.cumsum(np.round(np.diff(one, prepend=0) / tick)) * tick for one in times]
    events = px.Events([px.Trial(one) for one in times], tick=tick)
    values = checks.residuals(px.ExcursionProcess(drift, 0.5), events).values
    each = [checks.Residuals(row[None]) for row in values.reshape(trains, size)]
    band = each[0].band
    rejected = sum(one.distance > band for one in each)
    print(f"\nrejected: {rejected} of {trains}")
    assert stats.binomtest(rejected, trains, 0.05).pvalue > 0.001


def test_short_trials_are_not_biased_by_their_end():
    events = px.simulate(DRIFT, 0.5, 4.0, num_paths=3000, seed=0).events
    assert checks.residuals(TRUTH, events).p_value > 0.001
    endless = replace(events, trials=[replace(trial, end=None) for trial in events.trials])
    assert checks.residuals(TRUTH, endless).p_value < 1e-6


def test_a_wrong_model_fails():
    found = checks.residuals(px.ExcursionProcess(drifts.OrnsteinUhlenbeck(2.0), 0.5), recording())
    assert found.distance > found.band
    assert found.p_value == pytest.approx(stats.kstest(found.values, "uniform").pvalue)


def test_autocorrelation_finds_memory():
    noise = np.random.default_rng(0).normal(size=5001)
    found = checks.Residuals(stats.norm.cdf((noise[1:] + noise[:-1]) / 2**0.5)[None])
    np.testing.assert_allclose(found.autocorrelation(2)[0], [0.5, 0], atol=0.05)


def test_a_fit_has_residuals_for_each_draw_and_for_heldout_events():
    fit = by_nuts()
    assert checks.residuals(fit).draws.std(0).mean() > 0
    assert checks.residuals(fit, fit.heldout, draws=3).draws.shape == (3, 100)
