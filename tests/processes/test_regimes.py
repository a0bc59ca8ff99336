"""Hidden states, against sums over every path of the chain and SciPy's inverse Gaussian."""

import itertools
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin.hearts import rhythm
from pyro_excursions.errors import InputError
from pyro_excursions.processes.markov import predicted_states, stationary
from pyro_excursions.program.program import Program

MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])
SPEEDS, DELTA = (4.0, 1.5), 2.0
QUIET = {"checks": False, "progress": False}


def two_states(**options):
    states = [px.ExcursionProcess(drifts.Forward(speed), DELTA) for speed in SPEEDS]
    return px.RegimeProcess(states, MOVES, **options)


def inverse_gaussian(speed):
    return stats.invgauss(1 / (2 * DELTA * speed), scale=(2 * DELTA) ** 2)


def simulated(process, duration, trials=1, seed=0):
    blank = px.Events([px.Trial([0.0], end=duration)] * trials)
    return process.simulate_each([process], blank, np.random.default_rng(seed))[0]


def every_path(emissions, moves):
    """Each path of the chain, and its chance together with the data."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(emissions))))
    steps = np.arange(len(emissions))
    chances = np.array([0.75, 0.25])[paths[:, 0]] * emissions[steps, paths].prod(1)
    return paths, chances * moves[steps[1:], paths[:, :-1], paths[:, 1:]].prod(1)


@pytest.mark.parametrize("switching", [0.0, 1.5])
def test_the_likelihood_and_the_states_are_those_of_all_paths(switching):
    lengths = np.array([1.1, 0.8, 2.4, 1.6, 3.0, 0.9])
    events = px.Events([px.Trial(np.append(0, lengths.cumsum()), end=lengths.sum() + 1.4)])
    emissions = np.array(
        [[*law.pdf(lengths), law.sf(1.4)] for law in map(inverse_gaussian, SPEEDS)]
    ).T
    moves = MOVES * np.stack([np.ones(7), np.append(1, lengths) ** switching], 1)[:, None]
    paths, chances = every_path(emissions, moves / moves.sum(2, keepdims=True))
    process = two_states(switching=[0.0, drifts.PreviousIntervals([switching], 1.0)])
    terms = process.likelihood(events, method="auto", seed=0)(process)
    assert float(terms.sum()) == pytest.approx(np.log(chances.sum()), abs=1e-9)
    found = px.checks.regimes(process, events).sel(state=1)[0]
    np.testing.assert_allclose(found, (chances @ paths / chances.sum())[:6], atol=1e-9)


def test_the_gradient_of_the_recursion():
    torch.manual_seed(0)
    arguments = torch.randn(6, 3), torch.rand(6, 3, 3) + 0.1, torch.rand(3) + 0.1
    opening = np.array([True, False, False, True, False, False])
    assert torch.autograd.gradcheck(
        lambda *given: predicted_states(*given, opening),
        [one.double().requires_grad_() for one in arguments],
    )


def test_held_out_intervals_are_scored_given_all_before_them():
    process = two_states(outliers=px.Outliers(0.05, 1.0))
    events = replace(simulated(process, 60.0), tick=0.01)
    _, test = events.split(0.4)
    whole, late = (
        process.likelihood(one, method="auto", seed=0)(process) for one in (events, test)
    )
    torch.testing.assert_close(late, whole[-len(late) :])


def test_simulated_trains_have_uniform_residuals():
    process = two_states(switching=[0.0, drifts.PreviousIntervals([1.0], 1.0)])
    found = px.checks.residuals(process, simulated(process, 100.0, trials=40))
    assert found.p_value > 0.01
    assert abs(found.autocorrelation(1).item()) < 3 / len(found.values) ** 0.5


def test_a_forecast_begins_in_the_state_that_the_history_shows():
    quick, slow = (
        px.checks.forecast(two_states(), np.arange(6) * gap, count=1, draws=400).mean() - 5 * gap
        for gap in (0.7, 4.0)
    )
    np.testing.assert_allclose([quick, slow], MOVES @ (2 * DELTA / np.array(SPEEDS)), rtol=0.1)


def test_the_hidden_path_reaches_delta_and_returns_in_each_interval():
    times = np.array([0.0, 1.0, 1.9, 5.0])
    paths = px.checks.hidden_path(two_states(), times, points=501, draws=20)
    for start, end in itertools.pairwise(times):
        assert paths.sel(time=slice(start, end)).max("time").median() > 0.9 * DELTA
    assert abs(paths.sel(time=times, method="nearest")).max() < 0.2


def test_a_fit_recovers_the_states_in_order_and_is_saved_whole(tmp_path):
    state = px.ExcursionProcess(drifts.Forward(dist.LogNormal(1.0, 1.0)), DELTA)
    model = px.RegimeProcess([state, state], order_by="bias")
    events = simulated(two_states(), 40.0, trials=20)
    fit = px.fit(events, model, sampler="map", **QUIET)
    means = fit.posterior.mean(["chain", "draw"])
    np.testing.assert_allclose(means["bias"], SPEEDS[::-1], rtol=0.08)
    np.testing.assert_allclose(means["transitions"], MOVES[::-1, ::-1], atol=0.08)
    fit.save(tmp_path / "fit.nc")
    assert px.load_fit(tmp_path / "fit.nc", model).score(events).mean == fit.score(events).mean


def test_swapped_labels_are_reported_alike():
    state = px.ExcursionProcess(drifts.Forward(dist.LogNormal(1.0, 1.0)), DELTA)
    model = px.RegimeProcess([state, state], order_by="bias")
    program, moves = Program(model, simulated(two_states(), 9.0)), torch.tensor(MOVES)
    first, second = torch.tensor(SPEEDS, dtype=torch.float64)
    one = program.replay({"_0/bias": first, "_1/bias": second, "_transitions": moves})
    other = program.replay({"_0/bias": second, "_1/bias": first, "_transitions": moves.flip(0, 1)})
    torch.testing.assert_close(one.derived, other.derived)


def test_rhythm_scores_by_the_tick_and_beats_one_state(tmp_path):
    beats = px.read_events(px.datasets.heartbeats().trials[0].times[:800])
    several, single = (
        px.fit(beats, model, sampler="map", holdout=0.3, **QUIET)
        for model in ("rhythm", "heartbeat")
    )
    assert several.events.tick == pytest.approx(1 / 128)
    assert several.heldout_score.mean > single.heldout_score.mean
    several.save(tmp_path / "fit.nc")
    [made] = px.load_fit(tmp_path / "fit.nc").simulate(60.0, seed=0)
    assert made.mean_interval == pytest.approx(beats.mean_interval, rel=0.15)
    assert len(px.plots.regimes(several).axes) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda one: px.RegimeProcess([one]), "two or more"),
        (lambda one: px.RegimeProcess([one, one], np.eye(3)), "2 by 2"),
        (lambda one: px.RegimeProcess([one, one], np.ones((2, 2))), "add up to 1"),
        (lambda one: px.RegimeProcess([one, one], np.eye(2)), "positive"),
        (lambda one: px.RegimeProcess([one, one], MOVES, switching=[0.0]), "one drift for each"),
        (lambda one: px.RegimeProcess([one, one], MOVES, order_by="x").draw(), "order_by"),
        (lambda one: px.checks.regimes(one, [0.0, 1.0]), "has no regimes"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(px.InputError, match=message):
        make(px.ExcursionProcess(drifts.Forward(1.0), 1.0))


def test_rhythm_gives_the_ticks_chances_that_add_up_to_one():
    """So no state gains by piling density on the clock. A finer grid leaves the formula alone."""
    beats, tick = px.datasets.heartbeats().trials[0].times[:40], 1 / 128
    process = Program(rhythm, px.read_events(beats)).at_medians()
    trials = [px.Trial(np.append(beats, beats[-1] + n * tick), given=40) for n in range(1, 500)]
    likelihood = process.likelihood(px.Events(trials, tick=tick), method="auto", seed=0)
    assert float(likelihood(process).exp().sum()) * tick == pytest.approx(1, abs=1e-3)
    assert likelihood.finer(process)(process).equal(likelihood(process))


def test_the_worked_model_of_trades_scores_its_own_simulations_fairly():
    model = runpy.run_path(str(Path(__file__).parents[2] / "models" / "trades.py"))["model"]
    process = Program(
        model, px.Events([px.Trial(np.arange(6.0), ["buy", "sell"] * 3)])
    ).at_medians()
    blank = px.Events([px.Trial([0.0], ["buy"], end=10.0)] * 20)
    [made] = process.simulate_each([process], blank, np.random.default_rng(0))
    assert made.mark_names == ("buy", "sell")
    assert px.checks.residuals(process, made).p_value > 0.01


def test_a_chain_whose_states_never_meet_is_refused():
    with pytest.raises(InputError, match="reachable"):
        stationary(torch.eye(2, dtype=torch.float64))
