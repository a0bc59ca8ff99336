"""A simulation covers the span of the recording that it copies."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin.earthquakes import aftershocks, branching_ratios
from pyro_excursions.drifts.base import leaves
from pyro_excursions.fitting.predictive import emptied
from pyro_excursions.program.program import Program

BEATS = 0.5 + np.arange(10.0)


def wave(start, end):
    return px.Signal(np.linspace(start, end, 200), np.sin(np.arange(200.0)))


@pytest.mark.parametrize("offset", [1000.0, 1.7e9])
def test_a_recording_that_begins_late_is_simulated_there(offset):
    times = offset + np.random.default_rng(0).wald(0.8, 200.0, 90).cumsum()
    model = px.ExcursionProcess(drifts.Forward(dist.LogNormal(3.0, 1.0)), 8.0)
    fit = px.fit(times, model, sampler="map", checks=False, progress=False)
    [made] = fit.simulate(seed=0)[0].trials
    assert (made.start, made.end) == (times[0], times[-1]) and abs(made.times.size - 89) < 5
    [driven] = fit.simulate(5.0, stimulus=wave(0, 6), seed=0)[0].trials
    assert (driven.start, driven.end) == (0, 5)


@pytest.mark.parametrize(
    ("trials", "spans"),
    [
        ([px.Trial(BEATS), px.Trial(BEATS[8:9]), px.Trial([])], [(0, 9.5)] * 3),
        ([px.Trial(BEATS + 50), px.Trial(BEATS)], [(50.5, 59.5), (0, 9.5)]),
        ([px.Trial(BEATS + 50), px.Trial([])], [(50.5, 59.5)] * 2),
        ([px.Trial(BEATS, start=0.0), px.Trial(BEATS + 50, start=50.0)], [(0, 9.5), (50, 59.5)]),
        ([px.Trial(BEATS + 50, start=0.0, end=70.0)], [(0, 70)]),
        ([px.Trial(BEATS + 2, stimulus=wave(2, 20))], [(2, 11.5)]),
        ([px.Trial(BEATS + 50, stimulus=wave(0, 80))], [(50.5, 59.5)]),
    ],
)
def test_each_trial_keeps_its_own_span(trials, spans):
    assert [(t.start, t.end) for t in emptied(px.Events(trials), None).trials] == spans


def test_a_process_that_scores_the_first_wait_begins_at_zero():
    process = px.ExcursionProcess(drifts.Forward(1.0), 1.0, first="reset")
    assert emptied(px.Events([px.Trial(BEATS + 50)]), None, process).trials[0].start == 0


def test_a_simulation_that_runs_away_is_returned_as_cut_off(monkeypatch):
    monkeypatch.setattr("pyro_excursions.simulation.trains._STRETCH", 40)
    drift = drifts.Forward(drifts.Constant(1.0) + drifts.History(2.0, 5.0, last=None))
    model = px.ExcursionProcess(drift, dist.LogNormal(-0.7, 0.001))
    fit = px.fit(BEATS / 4, model, sampler="map", checks=False, progress=False)
    with pytest.warns(px.ExcursionWarning, match="branching ratio") as caught:
        [made] = fit.simulate(1000.0, seed=0)
    assert caught[0].filename == __file__
    assert "cut off" in made.notes[0] and made.trials[0].end is None and len(made) >= 200


def test_the_branching_ratio_is_the_area_of_the_kernels():
    sizes = np.linspace(4, 6, 10)
    events = px.Events([px.Trial(BEATS, values={"magnitude": sizes})])
    program = Program(aftershocks, events)
    run = program.at(torch.full((program.size,), 0.3, dtype=torch.float64))
    lags, area = torch.logspace(-9, np.log10(9), 4000, dtype=torch.float64), 0.0
    for part in leaves(run.process.rate):
        if isinstance(part, drifts.PowerLaw):
            factor = np.exp(float(run.derived["gain"]) * (sizes - 5)).mean()
            area += factor * float(torch.trapezoid(part.curve(lags), lags))
        elif isinstance(part, drifts.History):
            area += float(torch.trapezoid(part["w"] * torch.exp(-lags / part["eta"]), lags))
    assert branching_ratios(run.derived, events)[0] == pytest.approx(area, rel=1e-3)
