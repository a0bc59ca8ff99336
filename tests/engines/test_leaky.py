"""Path integration, against the grid, the reference laws and closed forms."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

from pyro_excursions import ExcursionLength, Signal, drifts
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.engines.leaky import engine as engine_module
from tests.reference import CASES, DATA, log_tick_probability, make_law, tensor

# The reference laws whose drift is linear in the state: theta, and the rest.
LEAKY = {
    "ou": 1,
    "ou_high": 1,
    "ou_shifted": 1,
    "history": 1,
    "forced": 1,
    "receptor": 9.7,
    "regular": 4,
    "mitral": 9.5,
    "near_poisson": 51,
}
CLOCK = np.arange(0, 200, 0.1)
NOISE = Signal(CLOCK, np.random.default_rng(0).standard_normal(len(CLOCK)))


def no_grid(*_):
    raise AssertionError("The grid was asked for.")


def first(lengths):
    return torch.zeros(len(lengths), dtype=torch.long)


def driven(point, starts, geometry="cycle"):
    drift = drifts.OrnsteinUhlenbeck(point[0], point[1]) + drifts.History(point[2], 0.7)
    drift += drifts.StimulusFilter(point[3:5], 1.0, NOISE)
    return make_law(drift, point[5], starts, geometry)


def intervals(count):
    rng = np.random.default_rng(1)
    return (
        tensor(rng.uniform(1, 190, count)),
        tensor(rng.uniform(0.3, 5, count)),
        torch.arange(count),
    )


@pytest.mark.parametrize("name", LEAKY)
def test_reference_laws(name, monkeypatch):
    monkeypatch.setattr(engine_module, "GridEngine", no_grid)
    case, theta = CASES[name], LEAKY[name]
    drift = drifts.OrnsteinUhlenbeck(theta) + (lambda x, t: case.drift(0.0 * t, t))
    law, which = make_law(drift, case.delta, case.start), first(case.lengths)
    engine = LeakyEngine.tuned(GridEngine(), law, case.lengths, which, False, -np.inf)
    found = replace(engine, make_grid=no_grid).log_density(law, case.lengths, which)
    np.testing.assert_allclose(found, case.log_density, atol=0.008)


def test_levy_down_to_a_deep_tail():
    lengths = torch.logspace(-2.3, 1.5, 40, dtype=torch.float64)
    found = LeakyEngine(0.01, 0.2, no_grid).log_density(make_law(0.0, 0.5), lengths, first(lengths))
    np.testing.assert_allclose(found, stats.levy.logpdf(lengths), atol=0.005)
    assert found[0] < -90


@pytest.mark.parametrize("geometry", ["cycle", "passage"])
@pytest.mark.parametrize("theta", [1.0, -0.1])
def test_own_inputs_match_the_grid(geometry, theta):
    starts, lengths, which = intervals(40)
    law = driven(tensor([theta, 0.2, 2.0, 2.0, -1.5, 0.9]), starts, geometry)
    exact = GridEngine(0.002).log_density(law, lengths, which)
    engine = LeakyEngine(0.01, 0.1, no_grid)
    errors = [
        (one.log_density(law, lengths, which) - exact).abs() for one in (engine, engine.finer())
    ]
    assert errors[0].max() < 0.04 and errors[0].median() < 0.004
    assert errors[1].max() < errors[0].max()
    ticks = (
        log_tick_probability(one, law, lengths, which, 0.2, None) for one in (engine, GridEngine())
    )
    torch.testing.assert_close(*ticks, atol=0.02, rtol=0)


@pytest.mark.parametrize("geometry", ["cycle", "passage"])
@pytest.mark.parametrize("delta", [0.4, 1.5])
def test_first_and_second_derivatives(geometry, delta):
    starts, lengths, which = intervals(3)

    def function(point, lengths):
        law = driven(point, starts, geometry)
        return LeakyEngine(0.01, 0.2, no_grid).log_density(law, lengths, which)

    inputs = tensor([1.0, 0.2, 2.0, 1.0, -1.0, delta]).requires_grad_(), lengths.requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, eps=1e-5, atol=1e-4, rtol=1e-4)
    assert torch.autograd.gradgradcheck(function, inputs, eps=1e-4, atol=0.01, rtol=0.01)


def test_the_gradient_in_delta_adds_up_to_the_change_in_value_across_added_nodes():
    starts, lengths, which = intervals(1000)
    engine, logs = LeakyEngine(0.04, 0.05, no_grid), np.linspace(np.log(0.2), np.log(0.8), 21)

    def value_and_slope(log):
        log = tensor(log).requires_grad_()
        law = driven(torch.cat([tensor([1.0, 0.2, 2.0, 0.3, -0.3]), log.exp()[None]]), starts)
        value = engine.log_density(law, lengths, which).sum()
        return value.item(), torch.autograd.grad(value, log)[0].item()

    values, slopes = np.transpose([value_and_slope(log) for log in logs])
    assert integrate.simpson(slopes, x=logs) == pytest.approx(values[-1] - values[0], abs=0.15)


@pytest.mark.parametrize("seed", range(16))
def test_no_parameters_gain_from_a_frozen_step(seed):
    rng = np.random.default_rng(seed)
    point = tensor(np.exp(rng.normal(0, 1.2, 6)) * [1, *rng.choice([-1, 1], 4), 1])
    law, lengths = driven(point, 50.0), torch.logspace(-3.5, 0.6, 500, dtype=torch.float64)
    engine, which = LeakyEngine(0.04, 0.25, no_grid, floor=-30.0), first(lengths)
    density = engine.log_density(law, lengths, which).exp()
    mass = torch.trapezoid(density * lengths, lengths.log())
    assert mass + GridEngine().log_survival(law, lengths[-1:], which[:1]).exp() < 1.015


def test_what_is_out_of_reach_goes_to_the_grid():
    law, lengths = CASES["ou"].law, tensor([1e-5, 1.0, 1e5])
    leak = make_law(drifts.OrnsteinUhlenbeck(), 0.5)
    grid = partial(GridEngine(0.01).tuned, leak, lengths, first(lengths))
    found = LeakyEngine(0.01, 0.1, grid).log_density(leak, lengths, first(lengths))
    exact = GridEngine().log_density(law, lengths, first(lengths))
    torch.testing.assert_close(found, exact, rtol=0.01, atol=0.005)


def test_chunks_change_nothing(monkeypatch):
    starts, lengths, which = intervals(100)

    def value_and_gradient():
        point = tensor([1.0, 0.2, 2.0, 1.0, -1.0, 0.8]).requires_grad_()
        values = LeakyEngine(0.01, 0.2, no_grid).log_density(driven(point, starts), lengths, which)
        return values.detach(), torch.autograd.grad(values.sum(), point)

    together = value_and_gradient()
    monkeypatch.setattr(engine_module, "_CHUNK", 300)
    monkeypatch.setattr(engine_module, "_HELD", 1)
    torch.testing.assert_close(value_and_gradient(), together, atol=1e-3, rtol=1e-4)


def test_the_distribution_uses_it_for_inputs_of_their_own():
    starts, lengths, _ = intervals(30)
    drift = drifts.OrnsteinUhlenbeck() + drifts.StimulusFilter([1.0, 1.0], 1.0, NOISE)
    tuning = pickle.loads(
        pickle.dumps(ExcursionLength(drift, 0.6, starts, method="grid").tune(lengths))
    )
    assert isinstance(tuning.engine, LeakyEngine)
    bent = drift + drifts.Tanh(1e-9)
    for name in ("log_prob", "log_survival"):
        laws = (ExcursionLength(one, 0.6, starts, tuning=tuning) for one in (drift, bent))
        torch.testing.assert_close(
            *(getattr(law, name)(lengths) for law in laws), atol=0.01, rtol=0
        )


def test_both_solvers_converge_steadily_on_a_fast_input():
    """A tail that is swept away fast, where plain BDF2 is worst at middling steps."""
    table = pd.read_csv(DATA / "driven_input.csv")
    push = drifts.Custom(lambda x, now: tensor(np.interp(now.age, table.t, table.a)))
    law, length = make_law(drifts.OrnsteinUhlenbeck() + push, 2.333), tensor([4.267])
    arguments = law, length, first(length)
    plan = GridEngine(0.03).tuned(*arguments).plan
    grids = [GridEngine(plan=plan.scaled(1, share)) for share in (1 / 8, 1 / 6, 1 / 4, 1 / 2, 1)]
    for engines in (grids, [LeakyEngine(0.03, step, no_grid) for step in (0.2, 0.1, 0.05)]):
        errors = np.array([abs(float(one.log_density(*arguments)) + 7.105) for one in engines])
        # The reference value is itself good to about 0.005.
        assert (np.diff(errors) < 0.005).all() and errors[-1] < 0.01


def test_tables_that_are_kept_follow_every_change():
    starts, lengths, which = intervals(40)
    engine, past = LeakyEngine(0.01, 0.2, no_grid), driven(torch.ones(6).double(), starts).past

    def found(eta, lengths, which, kept):
        eta = tensor(eta).requires_grad_(eta > 1)
        drift = drifts.OrnsteinUhlenbeck() + drifts.History(1.0, eta, last=None)
        drift += drifts.Pulses(2.0, eta, CLOCK[::13]) + drifts.HistoryFilter([1.0, 2.0], 3, last=1)
        law = make_law(drift, 0.8, starts)
        values = engine.log_density(replace(law, past=past) if kept else law, lengths, which)
        return values, torch.autograd.grad(values.sum(), eta) if eta.requires_grad else None

    for eta in (0.5, 0.7, 1.5, 1.5, 0.5):
        for case in ((lengths, which), (lengths * 1.001, which), (lengths, which.flip(0))):
            torch.testing.assert_close(found(eta, *case, True), found(eta, *case, False))
