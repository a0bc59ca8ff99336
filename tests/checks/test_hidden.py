"""Hidden paths against the simulator's true ones. Run with -s to see the coverage."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import checks, drifts
from pyro_excursions.checks.hidden import Smoother
from tests.checks.fits import DRIFT, TRUTH, by_nuts, multivariate

LEAK = drifts.OrnsteinUhlenbeck(2.0)
CASES = {
    "history": (DRIFT, 0.5, "cycle"),
    "signed": (LEAK + 0.5, 0.5, "signed"),
    "reflected": (LEAK, 0.7, "reflected"),
    "passage": (LEAK + 1.5, 0.8, "passage"),
    "by leg": (drifts.ByLeg(LEAK + 2.0, -3.0), 0.7, "cycle"),
    "regular": (drifts.Forward(8.0), 4.0, "cycle"),
    "time": (lambda x, t: -2 * x + 2 * torch.sin(3 * t), 0.5, "cycle"),
    "past": (LEAK + drifts.History(1.0, 1.0, last=None), 0.5, "cycle"),
}


def coverage(paths, truth, share=0.9):
    levels = [(1 - share) / 2, (1 + share) / 2]
    low, high = np.quantile(paths, levels, axis=0, method="weibull")
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("name", CASES)
def test_bands_cover_the_true_path(name):
    drift, delta, geometry = CASES[name]
    run = px.simulate(drift, delta, 400.0, geometry=geometry, return_paths=True, seed=0)
    process = px.ExcursionProcess(drift, delta, geometry=geometry, first="reset")
    paths = checks.hidden_path(process, run.events, window=(0, 400), points=2001, draws=59)
    paths, truth = paths.to_numpy()[:, 1:-1], run.paths[0, 1:-1]
    print(f"\n{name}: {coverage(paths, truth):.3f}")
    assert 0.85 < coverage(paths, truth) < 0.95
    assert 0.45 < coverage(paths, truth, 0.5) < 0.55


@pytest.mark.parametrize("first", ["reset", "stationary"])
def test_bands_cover_in_censored_and_opening_stretches(first):
    run = px.simulate(DRIFT, 0.5, 10.0, num_paths=250, return_paths=True, seed=0)
    process = px.ExcursionProcess(DRIFT, 0.5, first=first)
    begin, end = (0, 200) if first == "reset" else (1800, 2000)
    start, stop, draws = run.t[begin], run.t[end], []
    for times in run.times:
        trial = px.Trial(times[(times > start) & (times < stop)], start=start, end=stop)
        window = run.t[begin + 10], run.t[end - 10]
        draws.append(checks.hidden_path(process, trial, window=window, points=10, draws=19))
    paths, truth = np.stack(draws, 1), run.paths[:, begin + 10 : end : 20]
    print(f"\nshort trials, {first}: {coverage(paths, truth):.3f}")
    assert 0.85 < coverage(paths, truth) < 0.95


def test_a_passage_without_drift_is_a_bessel_bridge():
    process = px.ExcursionProcess(0.0, 1.0, geometry="passage")
    paths = checks.hidden_path(process, [0.0, 2.0], points=5, draws=4000)
    for time in (0.5, 1.0, 1.5):
        variance = time * (2 - time) / 2
        law = stats.ncx2(3, (1 - time / 2) ** 2 / variance, scale=variance)
        assert stats.kstest((1 - paths.sel(time=time)) ** 2, law.cdf).statistic < 0.035


@pytest.mark.parametrize("length", [1e-2, 1e-7])
def test_a_very_short_interval_is_a_dash_to_delta_and_back(length):
    paths = checks.hidden_path(TRUTH, [0, length, 1.0], window=(0, length), points=5, draws=400)
    np.testing.assert_allclose(paths.mean("draw")[[0, 1, 3, 4]], [0, 0.25, 0.25, 0], atol=0.03)
    assert 0.2 < float(paths[:, 1].std()) / length**0.5 < 0.7


def test_every_cycle_reaches_delta_and_unscored_times_are_nan():
    paths = checks.hidden_path(TRUTH, [1.0, 2.0, 3.5], window=(0, 4), points=4001, draws=20)
    assert paths.sel(time=[0.5, 3.8], method="nearest").isnull().all()
    assert (paths.sel(time=slice(1, 2)).max("time") > 0.45).all()
    assert (abs(paths.sel(time=[1, 2, 3.5], method="nearest")) < 0.1).all()


def test_an_outlier_has_no_path():
    process = px.ExcursionProcess(drifts.Forward(8.0), 4.0, outliers=px.Outliers(0.01, 1.0))
    paths = checks.hidden_path(process, [0.0, 1.0, 4.0], points=9, draws=50)
    assert paths.sel(time=0.5).notnull().mean() > 0.9
    assert paths.sel(time=2.5).isnull().all()


def test_paths_are_on_the_users_scale():
    process = px.DiffusionProcess(lambda x, t: 20 - 2 * x, 0.5, sigma=3.0, reference=10.0)
    plain = px.ExcursionProcess(LEAK, 0.5)
    scaled, unit = (checks.hidden_path(p, [0, 1.0], points=3, draws=1000) for p in (process, plain))
    assert float(scaled[:, 1].mean()) == pytest.approx(10 + 3 * float(unit[:, 1].mean()), abs=0.2)


def test_fits_give_paths_too():
    assert checks.hidden_path(by_nuts(), points=50, draws=30).shape == (30, 50)
    assert checks.hidden_path(multivariate(), draws=4).dims == ("draw", "time", "mark")


def test_intensity_is_the_hazard_of_each_interval():
    process = px.ExcursionProcess(drifts.Forward(2.0), 1.0)
    rates = checks.intensity(process, [1.0, 2.0, 3.5], window=(0.25, 3.25), points=7)[0]
    law, ages = stats.invgauss(1 / 4, scale=4), np.array([0.75, 0.25, 0.75, 1.25])
    assert rates[:2].isnull().all()
    np.testing.assert_allclose(rates[3:], law.pdf(ages) / law.sf(ages), rtol=0.05)


def test_bad_requests_are_named():
    fit = by_nuts()
    for options, cause in [
        ({"trial": 3}, "trial must be"),
        ({"window": (5, 1)}, "window must be"),
        ({"window": (1e6, 2e6)}, "no scored part"),
        ({"draws": 0}, "draws must be"),
    ]:
        with pytest.raises(px.InputError, match=cause):
            checks.hidden_path(fit, **options)
    with pytest.raises(px.InputError, match="give events"):
        checks.hidden_path(TRUTH)
    with pytest.warns(px.ExcursionWarning, match="another unit"):
        checks.intensity(fit, replace(fit.events, unit="ms"))
    with pytest.raises(checks.NotApplicable):
        checks.intensity(multivariate())


def test_a_draw_with_a_far_lower_delta_than_the_central_one_has_every_path():
    def receptor(theta, delta, w):
        drift = drifts.OrnsteinUhlenbeck(theta, 0.03) + drifts.History(w, 0.0013)
        return px.ExcursionProcess(drift, delta)

    central, low = receptor(800.0, 0.036, 180.0), receptor(2400.0, 0.012, 290.0)
    events, times = px.read_events([0.0, 0.008, 0.03]), np.linspace(0.001, 0.029, 15)
    smoother = Smoother(central.likelihood(events, method="grid", seed=0), 0, times)
    smoother.paths(central, 1, np.random.default_rng(0))
    paths = smoother.paths(low, 1000, np.random.default_rng(0))
    own = checks.hidden_path(low, events, window=(0.001, 0.029), points=15, draws=1000)
    np.testing.assert_allclose(paths.mean(0), own.mean("draw"), atol=0.004)
