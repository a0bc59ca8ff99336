import numpy as np
import pytest

import pyro_excursions as px
from pyro_excursions import checks, drifts, plots

SETTINGS = {"sigma": 0.6, "spread": 0.3, "jump": 0.2, "initial_price": 101.0}


@pytest.mark.parametrize(
    ("drift", "duration"),
    [(drifts.OrnsteinUhlenbeck(2.0, 100.0), 200.0), (drifts.Tanh(2.0, 0.5, 100.0), 80.0)],
    ids=["linear", "tanh"],
)
def test_the_band_covers_the_true_price_and_beats_the_quotes(drift, duration):
    process = px.BidAskProcess(drift, 0.5, **SETTINGS)
    events, truth = process.simulate_with_path(duration)
    found = checks.fair_price(process, events, window=(0, duration), points=2001, draws=100)
    trial, known = events.trials[0], truth.time.values >= events.trials[0].times[0]
    assert np.isnan(found.values[:, ~known]).all()
    draws, true = found.values[:, known], truth.values[known]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    assert np.mean((low <= true) & (true <= high)) == pytest.approx(0.9, abs=0.06)
    joined = np.interp(truth.time.values[known], trial.times, trial.values["price"])
    assert np.std(draws.mean(0) - true) < 0.6 * np.std(joined - true)


def test_the_plot_shows_each_sides_quotes():
    process = px.BidAskProcess(drifts.OrnsteinUhlenbeck(2.0, 100.0), 0.5, **SETTINGS)
    events, _ = process.simulate_with_path(20.0)
    lines = plots.fair_price(process, events, window=(0, 20), draws=20).axes[0].lines
    shown, trial = {line.get_label(): line.get_ydata() for line in lines}, events.trials[0]
    for mark in ("bid", "ask"):
        np.testing.assert_array_equal(shown[mark], trial.values["price"][trial.marks == mark])
    with pytest.raises(checks.NotApplicable, match="fair price"):
        checks.fair_price(px.ExcursionProcess(0.0, 1.0), events)
