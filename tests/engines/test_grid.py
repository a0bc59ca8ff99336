import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_excursions import drifts
from pyro_excursions.engines.closed_form import ClosedFormEngine
from pyro_excursions.engines.grid import GridEngine, batches
from tests.reference import CASES, log_tick_probability, make_law, tensor


def both(law, lengths, engine=None):
    return (engine or GridEngine()).log_density_and_survival(law, lengths, zeros(lengths))


def zeros(lengths):
    return torch.zeros(len(lengths), dtype=torch.long)


@pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
def test_every_reference_row(case):
    density, survival = both(case.law, case.lengths)
    assert (density - case.log_density).abs().max() < 0.01
    assert (survival - case.log_survival).abs().max() < 0.01
    assert GridEngine().accuracy(case.law, case.lengths, zeros(case.lengths)).trusted.all()


@pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
def test_each_row_asked_alone(case):
    for length, expected in zip(case.lengths, case.log_density, strict=True):
        assert abs(both(case.law, length[None])[0] - expected) < 0.01


@pytest.mark.parametrize("name", ["ou", "forced", "receptor"])
def test_second_order_without_extrapolation(name):
    case = CASES[name]
    tuned = GridEngine().tuned(case.law, case.lengths, zeros(case.lengths))
    exact = both(case.law, case.lengths, tuned.finer().finer())[0]
    plans = (tuned.plan, tuned.plan.scaled(2, 2))
    errors = [
        (both(case.law, case.lengths, GridEngine(plan=plan, extrapolate=False))[0] - exact).norm()
        for plan in plans
    ]
    assert 1.8 < math.log2(errors[0] / errors[1]) < 2.3


@pytest.mark.parametrize("geometry", ["cycle", "signed", "reflected", "passage"])
@pytest.mark.parametrize("laws", [1, 5])
@pytest.mark.parametrize("separable", [True, False])
def test_gradients(geometry, laws, separable):
    lengths, which = tensor([0.3, 1, 2, 4, 0.02]), torch.arange(5) % laws
    shares = torch.linspace(1, 2, laws).double()

    def law(p):
        drift = drifts.History(p[1] * shares, p[2]) + drifts.Forward(p[4])
        leak = (
            drifts.OrnsteinUhlenbeck(p[0], 0.2)
            if separable
            else lambda x, t: -p[0] * x * (1 + t / 4)
        )
        return make_law(drift + leak, p[3], geometry=geometry)

    p = tensor([1.0, 2, 2, 0.5, 0.3]).requires_grad_()
    engine = GridEngine(0.05).tuned(law(p), lengths, which)
    assert torch.autograd.gradcheck(
        lambda p: torch.cat(engine.log_density_and_survival(law(p), lengths, which)), p, rtol=1e-4
    )


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_wild_parameters_give_a_sub_probability(seed, frozen):
    rng = np.random.default_rng(seed)
    lengths = torch.logspace(-6, 2, 6000, dtype=torch.float64)
    engine = GridEngine(0.1)
    if frozen:
        engine = engine.tuned(CASES["ou"].law, CASES["ou"].lengths, torch.zeros(7).long())
    wild = np.exp(rng.normal(0, 8 if frozen else 3, 6))
    p = tensor(wild * np.append(rng.choice([-1, 1], 4), [1, 1])).requires_grad_()
    drift = drifts.Polynomial(torch.stack([p[0], p[1], 0 * p[0], p[2]])) + drifts.History(
        p[3], p[4]
    )
    density, survival = both(make_law(drift, p[5] * 1), lengths, engine)
    (gradient,) = torch.autograd.grad(density.sum(), p)
    assert density.isfinite().all() and survival.isfinite().all() and gradient.isfinite().all()
    assert (survival <= 0).all() and (survival.diff() <= 1e-9 * survival[1:].abs()).all()
    mass = torch.trapezoid(density.exp() * lengths, lengths.log()) + survival[-1].exp()
    assert mass < 1.002


def test_levy_over_eight_orders_of_magnitude():
    lengths = torch.logspace(-6, 2, 33, dtype=torch.float64)
    density, survival = both(make_law(0.0, 0.01), lengths)
    levy = stats.levy(scale=4e-4)
    np.testing.assert_allclose(density, levy.logpdf(lengths), atol=0.01, rtol=0.002)
    np.testing.assert_allclose(survival, levy.logsf(lengths), atol=0.01)


def test_constant_drift_keeps_the_mass_that_never_returns():
    assert both(make_law(0.8, 0.5), tensor([200.0]))[1].exp() == pytest.approx(
        1 - math.exp(-0.8), abs=0.003
    )


@pytest.mark.parametrize("engine", [GridEngine(), ClosedFormEngine()], ids=["grid", "exact"])
def test_heartbeat_regularity(engine):
    delta = 1 / (2 * 0.06)
    truth = stats.invgauss(0.06**2, scale=4 * delta**2)
    lengths = tensor(truth.ppf([1e-9, 0.001, 0.05, 0.5, 0.95, 0.999]))
    law = make_law(drifts.Forward(2 * delta), delta)
    np.testing.assert_allclose(
        engine.log_density(law, lengths, zeros(lengths)), truth.logpdf(lengths), atol=0.01
    )
    np.testing.assert_allclose(
        engine.log_survival(law, lengths, zeros(lengths)), truth.logsf(lengths), atol=0.01
    )


def test_far_tail_keeps_its_rate():
    case = CASES["ou"]
    rate = float((case.log_density - case.log_survival)[-1].exp())
    survival = both(case.law, tensor([13.0, 1e3, 1e6]))[1]
    np.testing.assert_allclose(-survival.diff() / tensor([987.0, 999e3]), rate, rtol=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_any_time_unit(unit):
    case = CASES["history"]
    law = make_law(lambda x, t: case.drift(x / unit**0.5, t / unit) / unit**0.5, 0.5 * unit**0.5)
    density = both(law, case.lengths * unit)[0] + math.log(unit)
    assert (density - case.log_density).abs().max() < 0.01


def test_batches_equal_single_solves_however_they_are_cut(monkeypatch):
    rng = np.random.default_rng(0)
    starts, lengths = tensor(rng.uniform(0, 9, 70)), tensor(rng.uniform(0.2, 5, 70))
    w, which = tensor(1.5).requires_grad_(), torch.arange(70)
    drift = drifts.OrnsteinUhlenbeck() + drifts.Custom(lambda x, now: w * torch.sin(3 * now.t))
    law = make_law(drift, 0.5, starts)
    engine = GridEngine(0.05).tuned(law, lengths, which)

    def value_and_slope(engine):
        values = engine.log_density(law, lengths, which)
        return torch.cat([values.detach(), torch.autograd.grad(values.sum(), w)[0][None]])

    together = value_and_slope(engine)
    alone = [
        both(make_law(drift, 0.5, s), n[None], engine)[0]
        for s, n in zip(starts, lengths, strict=True)
    ]
    torch.testing.assert_close(together[:-1], torch.cat(alone))
    torch.testing.assert_close(value_and_slope(replace(engine, lanes=1)), together)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("pyro_excursions.engines.grid.solver._WORTH_A_THREAD", 1)
    monkeypatch.setattr("pyro_excursions.engines.grid.solver._KEPT_MASSES", 0)
    torch.testing.assert_close(value_and_slope(engine), together)
    monkeypatch.setattr(batches, "_CHUNK", 1)
    monkeypatch.setattr(batches, "_HELD", 1)
    torch.testing.assert_close(value_and_slope(engine), together)


def test_ticks_match_the_levy_law():
    lengths, levy = tensor([0.0, 0.2, 0.4, 3.0]), stats.levy(scale=0.25)
    ticks = log_tick_probability(
        GridEngine(), make_law(0.0, 0.25), lengths, zeros(lengths), 0.2, None
    )
    np.testing.assert_allclose(
        ticks, np.log(levy.cdf(lengths + 0.1) - levy.cdf(lengths - 0.1)), atol=0.01
    )
    tiny = log_tick_probability(
        GridEngine(), make_law(0.0, 0.25), lengths[1:], zeros(lengths[1:]), 1e-13, None
    )
    np.testing.assert_allclose(tiny - math.log(1e-13), levy.logpdf(lengths[1:]), atol=0.02)
