import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin import MODELS
from pyro_excursions.program.program import Program
from tests.reference import tensor

LEAK = drifts.OrnsteinUhlenbeck(2.0)
PUSH, LAW = drifts.Forward(2.0), stats.invgauss(0.25, scale=4)
CLOCK = np.arange(0, 160, 0.05)
WAVE = px.Signal(CLOCK, np.sin(CLOCK) + np.sin(2.3 * CLOCK))
PULSES = px.Signal(np.random.default_rng(0).exponential(1.0, 200).cumsum())


def terms(process, events, method="grid"):
    return process.likelihood(events, method=method, seed=0)(process).numpy()


def simulated(process, trials, tick=None, seed=0):
    template = px.Events(trials, tick=tick)
    return process.simulate_each([process], template, np.random.default_rng(seed))[0]


def uniformity(process, events):
    likelihood = process.likelihood(events, method="grid", seed=0)
    return stats.kstest(likelihood.residuals(process, np.random.default_rng(0)), "uniform").pvalue


@pytest.mark.parametrize("method", ["auto", "grid", "importance"])
def test_trials_with_opening_and_censored_stretches(method):
    trials = [px.Trial([0.8, 2.0, 2.5], start=0.0, end=3.5), px.Trial([], start=0.0, end=0.7)]
    values = terms(px.ExcursionProcess(PUSH, 1.0, first="reset"), px.Events(trials), method)
    np.testing.assert_allclose(
        values, [*LAW.logpdf([0.8, 1.2, 0.5]), *LAW.logsf([1.0, 0.7])], atol=0.03
    )
    values = terms(px.ExcursionProcess(PUSH, 1.0), px.Events(trials), method)
    np.testing.assert_allclose(values, [*LAW.logpdf([1.2, 0.5]), LAW.logsf(1.0)], atol=0.03)


def test_a_stationary_start():
    process = px.ExcursionProcess(PUSH, 1.0, first="stationary")
    events = px.Events([px.Trial([0.6, 2.0], start=0.0), px.Trial([], start=0.0, end=0.9)])
    expected = [LAW.logsf(0.6), LAW.logpdf(1.4), np.log(integrate.quad(LAW.sf, 0.9, 30)[0])]
    np.testing.assert_allclose(terms(process, events), expected, atol=0.01)
    made = simulated(process, [px.Trial([], start=0.0, end=0.5)] * 1000)
    assert len(made) / 1000 == pytest.approx(0.5, abs=0.05)


def test_ticks_ties_and_outliers():
    process = px.ExcursionProcess(PUSH, 1.0, outliers=px.Outliers(0.1, 1.0, 0.5))
    events, odd = px.Events([px.Trial([0.0, 1.0, 1.0, 9.0])], tick=0.5), stats.fisk(2)
    low, high = np.array([0.75, 0, 7.75]), np.array([1.25, 0.25, 8.25])
    expected = 0.9 * (LAW.sf(low) - LAW.sf(high)) + 0.1 * (odd.sf(low) - odd.sf(high))
    np.testing.assert_allclose(terms(process, events), np.log(expected / 0.5), atol=0.01)
    with pytest.raises(px.InputError, match="simultaneous"):
        terms(process, replace(events, tick=None))


@pytest.mark.parametrize(
    ("part", "stimulus"),
    [
        (drifts.HistoryFilter([3.0, -2.0, 1.0], 4.0), None),
        (drifts.Forward(drifts.Exp(drifts.PreviousIntervals([-1.0, 0.4], 1.0, limit=1.5))), None),
        (drifts.StimulusFilter([1.0, 1.5], 1.0), WAVE),
    ],
    ids=["filter", "previous", "signal"],
)
def test_the_simulator_and_the_likelihood_agree(part, stimulus):
    process = px.ExcursionProcess(LEAK + part, 0.4)
    events = simulated(process, [px.Trial([], start=0.0, end=150.0, stimulus=stimulus)] * 12)
    assert uniformity(process, events) > 0.001
    assert uniformity(px.ExcursionProcess(LEAK, 0.4), events) < 1e-4
    few = px.Events([events.trials[0].select(slice(8), end=None)])
    finely = px.ExcursionProcess(process.drift, 0.4, tolerance=0.01)
    np.testing.assert_allclose(terms(finely, few), terms(process, few, "importance"), atol=0.1)


def test_each_group_has_its_own_share_of_outliers():
    trials = [px.Trial([0.0, 1.0, 7.0 + k], covariates={"cell": k % 2}) for k in range(3)]
    events, shares = px.Events(trials), np.array([0.01, 0.4])
    options = {
        "groups": px.Groups(events, "cell"),
        "outliers": px.Outliers(tensor(shares), 1.0, 0.5),
    }
    # The history part gives every interval a law of its own, and changes none.
    drift = drifts.Forward(drifts.PreviousIntervals([0.0], 1.0) + 2.0)
    share, lengths = shares[[0, 0, 1, 1, 0, 0]], events.intervals
    expected = np.log((1 - share) * LAW.pdf(lengths) + share * stats.fisk(2).pdf(lengths))
    np.testing.assert_allclose(
        terms(px.ExcursionProcess(drift, 1.0, **options), events, "auto"), expected
    )


def test_a_trial_without_a_label_keeps_its_group_or_is_refused():
    trials = [px.Trial(np.arange(4) * (1 + k / 10) + k / 100) for k in range(3)]
    speeds, groups = tensor([1.0, 2.0, 3.0]), px.Groups(px.Events(trials))
    process = px.ExcursionProcess(drifts.Forward(speeds), 1.0, groups=groups)
    whole = terms(process, px.Events(trials), "auto").reshape(3, -1)
    assert np.allclose(terms(process, px.Events([replace(trials[2])]), "auto"), whole[2])
    assert np.allclose(terms(process, px.Events(trials[::-1]), "auto"), whole[::-1].ravel())
    with pytest.raises(px.InputError, match="has no label"):
        terms(process, px.Events([px.Trial([0.5, 0.6])]))


def test_a_gap_censors_the_interval_that_it_cuts_and_hides_it_from_the_next():
    events = px.Events([px.Trial([0.0, 1.2, 9.0, 9.7], gaps=[(2.0, 8.5)])])
    drift = drifts.Forward(drifts.Exp(drifts.PreviousIntervals([1.0], 1.2) + np.log(2.0)))
    expected = [LAW.logpdf(1.2), LAW.logsf(0.8), LAW.logpdf(0.7)]
    np.testing.assert_allclose(terms(px.ExcursionProcess(drift, 1.0), events, "auto"), expected)


def test_a_stationary_start_favours_the_side_of_the_longer_cycles():
    process = px.ExcursionProcess(LEAK + 0.8, 0.4, geometry="signed", first="stationary")
    made = simulated(process, [px.Trial([], start=0.0, end=0.3)] * 1500)
    firsts = np.array([trial.marks[0] for trial in made.trials if trial.times.size])
    waits = px.Events(
        [px.Trial([t], [mark], start=0.0) for mark in "+-" for t in (0.05, 0.15, 0.25)]
    )
    chances = 0.1 * np.exp(terms(process, waits)).reshape(2, 3).sum(1)
    np.testing.assert_allclose([(firsts == mark).sum() / 1500 for mark in "+-"], chances, atol=0.03)
    assert chances[0] > 2 * chances[1]


def test_partial_pooling_recovers_each_cell():
    trials = [px.Trial([], start=0.0, end=120.0, covariates={"cell": cell}) for cell in "abcab"]
    speeds = tensor([1.5, 2.0, 3.0])
    groups = px.Groups(px.Events(trials), by="cell")
    events = simulated(px.ExcursionProcess(drifts.Forward(speeds), 1.0, groups=groups), trials)

    def model(events):
        speed = groups.pooled("speed", dist.Normal(0.0, 1.0), dist.HalfNormal(0.5), log=True)
        return px.ExcursionProcess(drifts.Forward(speed), 1.0, groups=groups)

    fit = px.fit(events, model, sampler="svi", checks=False, progress=False)
    draws = fit.posterior["speed"][0].to_numpy()
    assert (abs(draws.mean(0) - speeds.numpy()) < 3.5 * draws.std(0)).all() and draws.std(
        0
    ).max() < 0.2
    counts = np.mean(
        [[t.times.size for t in one.trials] for one in fit.simulate(draws=10, seed=0)], 0
    )
    np.testing.assert_allclose(counts, [90, 120, 180, 90, 120], rtol=0.15)
    with pytest.raises(px.InputError, match="not fitted to the cell 'z'"):
        fit.score(px.Events([replace(events.trials[0], covariates={"cell": "z"})]))


@pytest.mark.parametrize(
    ("name", "stimulus"),
    [
        *((name, None) for name in ("ou", "history", "hitting", "heartbeat", "neural")),
        ("stimulus", WAVE),
        ("stimulus", PULSES),
    ],
)
def test_default_priors_suit_any_unit(name, stimulus):
    times, values = np.random.default_rng(0).gamma(5, 0.2, 30).cumsum(), []
    for unit in (1.0, 1024.0):
        signal = stimulus and px.Signal(stimulus.times * unit, stimulus.values)
        events = px.Events([px.Trial(times * unit, stimulus=signal)])
        program = Program(MODELS[name], events)
        process = program.at(torch.linspace(-0.3, 0.3, program.size).double()).process
        values.append(terms(process, events) + np.log(unit))
    np.testing.assert_allclose(*values, atol=0.01)


@pytest.mark.parametrize(
    "name",
    ["history", "exogenous", "neuron", "heartbeat", "electrodermal", "serial", "aftershocks"],
)
def test_each_worked_model_has_a_likelihood_with_a_gradient(name):
    model = runpy.run_path(str(Path(__file__).parents[2] / "models" / f"{name}.py"))["model"]
    rng, stimulus = np.random.default_rng(0), PULSES if name == "exogenous" else WAVE
    events = px.Events(
        [px.Trial(rng.gamma(9, 0.1, 20).cumsum(), stimulus=stimulus) for _ in range(2)]
    )
    program = Program(model, events)
    vector = torch.full((program.size,), 0.1, dtype=torch.float64, requires_grad=True)
    process = program.at(vector).process
    process.likelihood(events, method="auto", seed=0, rough=True)(process).sum().backward()
    assert vector.grad.isfinite().all() and (vector.grad != 0).float().mean() > 0.7
