"""Fits, scores and checks of recordings that were not wholly observed."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin.earthquakes import aftershocks, magnitudes_of
from pyro_excursions.checks.observation import observation
from pyro_excursions.events.windows import inside
from tests.checks.fits import at_medians, quick_fit

CLOCK = np.linspace(0, 300, 3001)
TRUTH = torch.tensor([0.3, 1.2], dtype=torch.float64)


def tuned(values):
    """A base rate, and a contrast between the two ends of the track."""
    slope = values[1] * torch.linspace(-2, 2, 5, dtype=torch.float64)
    rate = drifts.Exp(drifts.TuningCurve(values[0] + slope, "position", (-1, 1)))
    return px.ModulatedProcess(drifts.Forward(1.0), 0.4, rate)


def model(events):
    return tuned(pyro.sample("values", dist.Normal(torch.zeros(2), 2.0).to_event(1)))


def with_hidden_stretches(rng):
    """A recording with four holes in its train and four in its input, and the same unmarked."""
    position = np.sin(CLOCK * rng.uniform(0.5, 1))
    blank = px.Trial([0.0], end=300.0, inputs={"position": px.Signal(CLOCK, position)})
    [made] = px.ModulatedProcess.simulate_each([tuned(TRUTH)], px.Events([blank]), rng)
    own, inputs = np.sort(rng.uniform(5, 295, (2, 8))).reshape(2, 4, 2)
    [trial], seen = made.trials, ~inside(CLOCK, inputs)
    trial = trial.select(~inside(trial.times, own))
    return [
        px.Events([replace(trial, gaps=gaps, inputs={"position": signal})])
        for gaps, signal in (
            (own, px.Signal(CLOCK[seen], position[seen])),
            ([], px.Signal(CLOCK[seen], position[seen], gaps=[])),
        )
    ]


@torch.no_grad()
def level_that_covers_the_truth(fit):
    """That of the smallest credible region with the truth in it, if the posterior is Gaussian."""
    mode = torch.from_numpy(fit.posterior["values"].values.reshape(-1, 2).mean(0))
    likelihood = tuned(mode).likelihood(fit.events)
    top, true = (likelihood(tuned(one)).sum() - one.square().sum() / 8 for one in (mode, TRUTH))
    return stats.chi2.cdf(2 * float(top - true), 2)


def test_the_posterior_covers_the_truth_whatever_is_hidden():
    def level(events):
        return level_that_covers_the_truth(quick_fit(events, model, sampler="map", checks=False))

    pairs = [with_hidden_stretches(np.random.default_rng(seed)) for seed in range(8)]
    levels = [level(marked) for marked, _ in pairs]
    assert max(levels) < 0.999 and stats.kstest(levels, "uniform").pvalue > 0.01
    # Taken for data, the same holes put the truth far outside.
    assert level(pairs[0][1]) > 0.999999


def poisson_trials(count, **window):
    rng = np.random.default_rng(0)
    trains = (np.sort(rng.uniform(0, 2, rng.poisson(4))) for _ in range(count))
    return px.Events([px.Trial(times, **window) for times in trains])


def renewal(events):
    return px.ExcursionProcess(drifts.Forward(pyro.sample("push", dist.LogNormal(0.0, 1.0))), 0.3)


def topics(events):
    return {one.topic: one for one in observation(at_medians(renewal, events))}


def test_short_trials_without_an_end_are_named_and_outliers_are_not_blamed():
    verdict = px.checks.verdict(quick_fit(poisson_trials(150), renewal, sampler="map"))
    assert (verdict.model[0].topic, "--end" in verdict.model[0].advice) == ("no_end", True)
    assert not verdict.passed and "Outliers" not in " ".join(verdict.advice)
    assert not topics(poisson_trials(150, end=2.0))
    lists = [np.diff(trial.times) for trial in poisson_trials(150).trials]
    assert not topics(px.read_events(lists, kind="intervals"))


def test_ties_of_a_coarse_clock_are_named(tmp_path):
    times = np.random.default_rng(0).exponential(1, 600).cumsum()
    fit = quick_fit(np.round(times / 0.6) * 0.6, renewal, sampler="map", checks=False)
    fit.save(tmp_path / "fit.nc")
    [found] = observation(px.load_fit(tmp_path / "fit.nc", renewal))
    assert (found.level, 'ties="keep"' in found.advice) == ("problem", True)
    # Trades that share their time because one order caused them are no fault of the clock.
    split = px.read_events(np.round(times, 6).repeat(2)).without_ties()
    assert topics(split)["merged_ties"].level == "note"


def test_a_score_converts_a_known_unit_and_warns_of_an_unknown_one():
    times = np.random.default_rng(0).gamma(4, 0.1, 50).cumsum()
    fit = at_medians(renewal, px.read_events(times, unit="s"))
    converted = fit.score(px.read_events(1000 * times, unit="ms"))
    np.testing.assert_allclose(converted.pointwise, fit.score(times).pointwise, 1e-6)
    with pytest.warns(px.ExcursionWarning, match="far longer.*another unit"):
        fit._prepared(1000 * times)


@pytest.fixture(scope="module")
def holed():
    events = with_hidden_stretches(np.random.default_rng(0))[0]
    return quick_fit(events, model, sampler="map", holdout=0.2, checks=False)


def test_a_fit_says_what_it_left_out_and_its_checks_pass(holed):
    verdict = px.checks.verdict(holed)
    [said] = [one.message for one in verdict.model if one.topic == "unobserved"]
    assert "the train or the input 'position' was not observed" in said
    assert "Left out" in holed.events.notes[-1]
    assert [one for one in verdict.model if one.level == "problem"] == []
    assert len(holed.heldout_score.pointwise) == holed.heldout.intervals.size


def test_checks_and_simulations_show_nothing_inside_gaps(holed):
    [trial] = holed.events.trials
    hidden = trial.unobserved()
    rate = px.checks.intensity(holed, window=(1, trial.times[-1]), draws=1)
    assert rate.isel(time=inside(rate["time"].values, hidden)).isnull().all()
    found = px.checks.psth(holed, bin_width=0.25, draws=2)
    deep = inside(found.observed["time"].values, hidden + [0.25, -0.25])
    assert found.observed[deep].isnull().all() and found.predicted[:, deep].isnull().all()
    assert float(found.observed.mean() / found.predicted.mean()) == pytest.approx(1, abs=0.15)
    [made] = holed.simulate(seed=0)[0].trials
    assert not inside(made.times, trial.gaps).any()
    assert px.plots.raster(holed, window=(0, 200)).axes[0].patches
    with pytest.raises(px.InputError, match="not observed all the time since its last event"):
        px.checks.forecast(holed, trial.select(trial.times < hidden[0, 0], end=hidden[0, 1]))


def test_a_process_on_a_clock_refuses_gaps():
    process = px.SignChangeProcess(drifts.OrnsteinUhlenbeck(1.0), 0.1)
    with pytest.raises(px.InputError, match="gap from 2 to 3: give each observed stretch"):
        process.likelihood(px.Events([px.Trial([0.5, 1.0, 4.0], gaps=[(2, 3)])]))


@pytest.mark.parametrize("name", ["Magnitude (Mw)", "mag_ml", "mb", "mark"])
def test_magnitudes_by_any_name_and_with_some_missing(name):
    rng = np.random.default_rng(0)
    times, sizes = rng.exponential(1, 60).cumsum(), rng.uniform(2, 5, 60).round(1)

    def fit_of(column):
        text = {"time": times, name: ["" if np.isnan(one) else str(one) for one in column]}
        return at_medians(aftershocks, px.read_events(text))

    coded = fit_of([np.nan, -9.9, 99.9, *sizes[3:]])
    np.testing.assert_equal(magnitudes_of(coded.events)[1], [np.nan] * 3 + [*sizes[3:]])
    assert "gain" in coded.posterior
    coded.info["model"] = {"name": "aftershocks", "builtin": True}
    assert "missing for 3 of 60" in next(observation(coded)).message
    filled = fit_of([sizes[3:].mean()] * 3 + [*sizes[3:]]).events
    np.testing.assert_allclose(coded.score(coded.events).pointwise, coded.score(filled).pointwise)


def test_a_fit_without_magnitudes_says_so():
    fit = at_medians(renewal, px.read_events({"time": np.arange(9.0), "ms": np.arange(9) * 100}))
    fit.info["model"] = {"name": "aftershocks", "builtin": True}
    assert "no magnitudes" in next(observation(fit)).message


def test_a_simulation_must_not_outlast_its_stimulus():
    with pytest.raises(px.InputError, match="'stimulus' does not span"):
        px.simulate(drifts.Forward(1.0), 0.3, 60.0, stimulus=px.Signal(CLOCK[:99], CLOCK[:99]))
