"""Forecasts, the PSTH, the recovered stimulus and the fitted curves."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import pyro_excursions as px
from pyro_excursions import checks, drifts
from tests.checks.fits import by_nuts, driven, multivariate, wave


@pytest.mark.parametrize("silence", [0.0, 1.0])
def test_a_forecast_follows_the_law_given_the_silence(silence):
    process, law = px.ExcursionProcess(drifts.Forward(2.0), 1.0), stats.invgauss(1 / 4, scale=4)
    trial = px.Trial(np.array([1.0, 2.0, 3.0]), end=3 + silence)
    times = checks.forecast(process, trial, count=2, draws=2000).to_numpy()
    assert stats.kstest(law.sf(times[:, 0] - 3) / law.sf(silence), "uniform").pvalue > 0.001
    assert stats.kstest(times[:, 1] - times[:, 0], law.cdf).pvalue > 0.001


def test_a_forecast_uses_the_history():
    speed = drifts.Exp(drifts.Constant(np.log(8)) + drifts.PreviousIntervals([-1.0], 1.0))
    process = px.ExcursionProcess(drifts.Forward(speed), 4.0)
    for last in (0.5, 2.0):
        times = checks.forecast(process, [0.0, last], count=1, draws=400)
        assert float(times.mean()) - last == pytest.approx(last, rel=0.05)


def test_forecasts_have_marks_and_a_horizon():
    fit = multivariate()
    times = checks.forecast(fit, count=3, draws=4)
    assert (times >= fit.events.trials[0].end).all()
    assert set(times["mark"].to_numpy()[np.isfinite(times)]) <= set(fit.events.mark_names)
    assert np.isinf(checks.forecast(by_nuts(), horizon=1e-3, draws=5)).all()
    with pytest.raises(px.InputError, match="stimulus ends"):
        checks.forecast(driven(), horizon=50.0)


def test_psth_correlates_for_the_true_drive_only():
    def process(weight):
        drift = drifts.OrnsteinUhlenbeck(4.0) + drifts.StimulusFilter([weight], 0.2)
        return px.ExcursionProcess(drift, 0.4, first="reset")

    events = px.simulate(
        process(4.0).drift, 0.4, 8.0, num_paths=100, stimulus=wave(8), seed=0
    ).events
    right, wrong = (checks.psth(process(w), events, smoothing=0.1) for w in (4.0, -4.0))
    assert right.correlation > 0.9 > 0.5 > wrong.correlation
    assert right.interval[0] <= right.correlation <= right.interval[1]
    assert float(right.observed.mean()) == pytest.approx(len(events) / 800, rel=0.03)


def test_psth_bins_times_on_a_clock_exactly():
    counts = np.random.default_rng(0).random((5, 1000)) < 0.05
    events = px.read_events([np.flatnonzero(row) / 1000 for row in counts], start=0, end=1)
    process = px.ExcursionProcess(drifts.Forward(20.0), 0.2)
    found = checks.psth(process, events, bin_width=0.001, smoothing=0.002, draws=2)
    expected = gaussian_filter1d(1000 * counts.mean(0), 2)
    np.testing.assert_allclose(found.observed[10:-10], expected[10:-10], atol=1e-6)
    with pytest.raises(px.InputError, match="bin_width"):
        checks.psth(process, events, bin_width=1.0)


def test_psth_ignores_what_is_only_history():
    fit = by_nuts()
    found = checks.psth(fit, fit.heldout, draws=2)
    assert found.observed["time"][0] > fit.events.trials[0].times[-1]


def test_the_mean_path_recovers_an_unseen_stimulus():
    process = px.ExcursionProcess(lambda x, t: -20 * x + 12 + 8 * torch.sin(2 * t), 0.2)
    trial = px.Trial(np.array([1.0, 2.0]), start=0.0, end=6.0)
    found = checks.recovered_stimulus(process, trial, truth=wave(6), points=200, draws=2)
    assert found.correlation > 0.85
    matched = found.slope * found.recovered + found.offset
    assert float((matched - found.truth).mean()) == pytest.approx(0, abs=1e-9)
    with pytest.raises(px.InputError, match="does not span"):
        checks.recovered_stimulus(
            process, replace(trial, end=3.0), truth=wave(1), points=20, draws=1
        )


@pytest.mark.parametrize(
    ("geometry", "rest", "sign", "knots"),
    [("cycle", 0.6, -1, 20), ("cycle", 0.0, 1, 60), ("passage", 0.3, 1, 20)],
)
def test_the_fitted_input_is_positive_where_it_brings_events_on(geometry, rest, sign, knots):
    trend = px.drifts.Trend(3 * torch.linspace(0, 12, knots).sin(), (0.0, 6.0))
    drift = px.drifts.OrnsteinUhlenbeck(10.0, rest) + trend
    process = px.ExcursionProcess(drift, 0.6, geometry=geometry)
    made = px.simulate(drift, 0.6, 6.0, num_paths=300, geometry=geometry, seed=0)
    found = checks.recovered_stimulus(process, made.events, points=30, draws=1, paths=2).input[0]
    np.testing.assert_allclose(found, sign * trend.curve(torch.tensor(found["time"].values)))
    counts = np.histogram(np.concatenate(made.times), np.arange(31) / 5 + 0.1)[0]
    assert np.corrcoef(counts[:-1], found[:29])[0, 1] > 0.6


def test_the_drift_and_its_kernel_are_the_posteriors():
    fit = by_nuts()
    w, eta = (fit.posterior[name].to_numpy().ravel() for name in ("w", "eta"))
    values = checks.drift(fit, x=[0.3], ages=[0.2], draws=len(w))
    np.testing.assert_allclose(values[:, 0, 0, 0], -0.6 + w * np.exp(-0.2 / eta))
    [kernel] = checks.filters(fit, draws=len(w)).values()
    np.testing.assert_allclose(kernel.sel(lag=0), w)
    assert list(checks.filters(driven())) == ["stimulus"]
