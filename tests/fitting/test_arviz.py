"""ArviZ's usual calls on `fit.idata`, on whichever version is installed."""

import pickle
from dataclasses import replace

import matplotlib
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.one_step import one_step_ahead
from pyro_excursions.infer.arviz_bridge import arviz

az = arviz()
OLD = az.__version__.startswith("0.")
LENGTHS = np.random.default_rng(0).wald(0.5, 4.0, 300)
TIMES = np.append(0, LENGTHS.cumsum())
MODEL = px.ExcursionProcess(drifts.Forward(dist.LogNormal(1.0, 1.0)), dist.LogNormal(0.0, 1.0))


@pytest.fixture(scope="module")
def fit():
    return px.fit(TIMES, MODEL, chains=2, draws=200, processes=1, progress=False)


def loo_pit(idata):
    return az.loo_pit(idata, y="length") if OLD else az.loo_pit(idata)["length"].to_numpy()


def test_bfmi_is_that_of_a_good_run():
    options = {"chains": 2, "draws": 100, "processes": 1, "checks": False, "progress": False}
    found = az.bfmi(px.fit(TIMES, MODEL, sampler="nuts", **options).idata)
    values = found if OLD else found["energy"].to_numpy()
    assert values.shape == (2,) and (values > 0.5).all()


def test_loo_pit_is_each_intervals_place_in_the_fitted_law(fit):
    mean = LENGTHS.mean()
    shape = 1 / (1 / LENGTHS - 1 / mean).mean()
    exact = stats.invgauss(mean / shape, scale=shape).cdf(LENGTHS)
    assert abs(loo_pit(fit.idata) - exact).mean() < 0.025


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    np.testing.assert_allclose(loo_pit(px.load_fit(tmp_path, MODEL).idata), loo_pit(fit.idata))
    # Without its model, a fit still has the replicas that were stored.
    assert "length" in px.load_fit(tmp_path).idata["posterior_predictive"]


def test_loo_pit_after_svi_with_a_thinned_log_likelihood(monkeypatch):
    monkeypatch.setattr("pyro_excursions.fitting.generated._POINTWISE", {False: 6e4})
    idata = px.fit(TIMES, MODEL, sampler="svi", progress=False).idata
    assert idata["log_likelihood"].sizes["draw"] < idata["posterior"].sizes["draw"]
    assert stats.kstest(loo_pit(idata), "uniform").pvalue > 0.01


@pytest.mark.parametrize("rounding", ["auto", "ignore"])
def test_loo_pit_is_uniform_on_a_coarse_clock(rounding):
    lengths = np.round(np.random.default_rng(1).wald(0.5, 4.0, 1000) / 0.125) * 0.125
    options = {"sampler": "svi", "draws": 200, "rounding": rounding, "progress": False}
    fit = px.fit(np.append(0, lengths.cumsum()), MODEL, **options)
    assert stats.kstest(loo_pit(fit.idata), "uniform").pvalue > 0.01


def test_the_pit_of_censored_intervals_is_uniform():
    process, rng = steady(2.0, first="reset"), np.random.default_rng(0)
    blank = px.Events([px.Trial([], start=0.0, end=1.2)] * 400)
    likelihood = process.likelihood(
        process.simulate_each([process], blank, rng)[0], method="auto", seed=0
    )
    replicas = one_step_ahead([process] * 100, likelihood, rng)
    assert replicas.max() == pytest.approx(1.2) and likelihood.complete.mean() < 0.5
    assert stats.kstest((replicas <= likelihood.observed).mean(0), "uniform").pvalue > 0.01


def test_loo_is_the_same_however_the_stored_log_likelihood_was_thinned(fit, tmp_path):
    thinned = fit._with({"log_likelihood": fit._groups["log_likelihood"].thin(draw=13)})
    whole, again = (az.loo(one.idata, pointwise=True) for one in (fit, thinned))
    np.testing.assert_allclose(again.pareto_k, whole.pareto_k, atol=1e-4)
    assert loo_pit(thinned.idata) == pytest.approx(loo_pit(fit.idata))
    thinned.save(tmp_path / "fit.nc")
    bare = px.load_fit(tmp_path).idata
    assert bare["posterior"].sizes["draw"] == 200
    with pytest.warns(px.ExcursionWarning, match="reff=1"):
        bare["log_likelihood"]["length"].to_numpy()


def test_loo_and_compare_do_not_wait_for_the_predictive_draws(fit, monkeypatch):
    monkeypatch.setattr("pyro_excursions.fitting.idata.one_step_ahead", None)
    idata = fit._with({}).idata
    loo = az.loo(idata)
    best = stats.invgauss.logpdf(LENGTHS, *stats.invgauss.fit(LENGTHS, floc=0)).sum()
    # By Akaike's criterion, each of the two parameters costs about a nat.
    assert (loo.elpd_loo if OLD else loo.elpd) == pytest.approx(best - 2, abs=1)
    assert len(az.compare({"one": idata, "other": fit._with({}).idata})) == 2
    assert len(az.summary(idata)) == 2


# The sd of 50 draws is rough, and may be off by a quarter.
@pytest.mark.filterwarnings("ignore:.*sds wrong")
def test_it_can_be_pickled_and_written_whatever_the_model(tmp_path):
    options = {"sampler": "svi", "draws": 50, "progress": False}
    idata = px.fit(TIMES, lambda events: MODEL, **options).idata
    idata.to_netcdf(tmp_path / "idata.nc", engine="h5netcdf")
    for again in (pickle.loads(pickle.dumps(idata)), az.from_netcdf(tmp_path / "idata.nc")):
        np.testing.assert_array_equal(loo_pit(again), loo_pit(idata))


def test_the_summaries(fit):
    ours, theirs = fit.summary(), az.summary(fit.idata, round_to=6)
    np.testing.assert_allclose(theirs["mean"].astype(float), ours["mean"], 1e-4)
    assert float(az.rhat(fit.idata)["delta"]) == pytest.approx(ours.loc["delta", "r_hat"])
    assert float(az.ess(fit.idata)["delta"]) == pytest.approx(ours.loc["delta", "ess"])
    assert 0 < float(az.mcse(fit.idata)["delta"]) < ours.loc["delta", "sd"] / 5
    low, high = az.hdi(fit.idata)["delta"].to_numpy()
    assert low < ours.loc["delta", "mean"] < high
    assert az.extract(fit.idata, num_samples=7)["delta"].shape == (7,)


PLOTS = {
    True: "trace posterior forest pair energy rank autocorr ess ppc bpv loo_pit dist_comparison",
    False: "trace dist forest pair energy rank autocorr ess ppc_dist ppc_pit loo_pit "
    "prior_posterior",
}


@pytest.mark.parametrize("name", PLOTS[OLD].split())
def test_the_plots(fit, name):
    from matplotlib import pyplot

    options = {"ppc": {"num_pp_samples": 5}, "loo_pit": {"y": "length"}} if OLD else {}
    with matplotlib.rc_context({"backend": "agg"}):
        getattr(az, f"plot_{name}")(fit.idata, **options.get(name, {}))
        assert any(ax.has_data() for ax in pyplot.gcf().axes)
        pyplot.close("all")


def steady(speed, **options):
    return px.ExcursionProcess(drifts.Forward(speed), 1.0, **options)


LEAK = drifts.OrnsteinUhlenbeck(2.0)
PROCESSES = {
    "renewal": px.ExcursionProcess(LEAK + drifts.History(4.0, 0.5), 0.5),
    "past": px.ExcursionProcess(LEAK + drifts.History(2.0, 1.0, last=None), 0.5),
    "time": px.ExcursionProcess(lambda x, t: 2 * torch.sin(t) - 2 * x, 0.5),
    "stationary": steady(4.0, first="stationary"),
    "modulated": px.ModulatedProcess(
        drifts.Forward(2.0), 1.0, drifts.Constant(1.0) + drifts.History(1.0, 0.5, last=None)
    ),
    "regimes": px.RegimeProcess(
        [steady(8.0), steady(2.0)], [[0.9, 0.1], [0.2, 0.8]], outliers=px.Outliers(0.1, 3.0)
    ),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_each_interval_is_drawn_given_its_recorded_past(name):
    """The simulator's draws against the likelihood's own residuals, interval by interval."""
    process, rng = PROCESSES[name], np.random.default_rng(0)
    blank = px.Events([px.Trial([], start=0.0, end=8.0)] * 2)
    events = process.simulate_each([process], blank, rng)[0]
    events = replace(events, trials=[replace(trial, end=None) for trial in events.trials])
    likelihood = process.likelihood(events, method="grid", seed=0)
    below = (one_step_ahead([process] * 400, likelihood, rng) < likelihood.observed).mean(0)
    # Four standard errors of a share of 400.
    np.testing.assert_allclose(below, likelihood.residuals(process, rng), atol=0.1)
