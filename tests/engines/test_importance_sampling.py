"""What a sampler needs of the importance engine: gradients, smoothness and safety."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch

from pyro_excursions.drifts import Constant, History, OrnsteinUhlenbeck
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.errors import InputError
from tests.reference import CASES, KICKS, make_law, tensor

ENGINE = ImportanceEngine()
FEW = tensor([0.3, 1.0, 2.0])
MANY = tensor(np.geomspace(0.3, 3, 200))
RECEPTOR = [9.7, 3.4, 16, 0.13, 0.74]


def alone(lengths):
    return torch.zeros(len(lengths), dtype=torch.long)


def history_law(p):
    p = tensor(p)
    return make_law(OrnsteinUhlenbeck(p[0]) + Constant(p[1]) + History(p[2], p[3]), p[4])


def assert_gradient(function, point):
    """Of each of the function's values, and of their sum."""

    def values(p):
        found = function(p).reshape(-1)
        return torch.cat([found, found.sum()[None]])

    point = tensor(point)
    found = torch.autograd.functional.jacobian(values, point).T
    for nudge in (1e-5, 1e-4, 1e-3):
        nudges = nudge * torch.eye(len(point), dtype=torch.float64)
        expected = torch.stack([values(point + e) - values(point - e) for e in nudges]) / 2 / nudge
        excess = (found - expected).abs() / (0.005 * expected.abs()).clamp(min=0.002)
        assert excess.max() <= 1, nudge


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("ou", [1, 0, 0, 1]),
        ("history", [1, 0, 2, 2]),
        ("receptor", RECEPTOR[:4]),
        ("regular", [4, -1, 14, 0.4]),
        ("kick100", [1, 1, 100, 1.05]),
    ],
)
def test_gradients_on_the_reference_laws(name, parameters):
    case = (CASES | KICKS)[name]
    lengths = case.lengths[: 6 if name in CASES else 2]
    assert_gradient(
        lambda p: ENGINE.log_density(history_law(p), lengths, alone(lengths)),
        [*parameters, case.delta],
    )


@pytest.mark.parametrize("geometry", ["cycle", "signed", "passage", "reflected"])
@pytest.mark.parametrize("method", ["log_density", "log_survival"])
def test_gradients_agree_with_finite_differences(geometry, method):
    signs = [tensor([1, -1, 1])] if method == "log_density" else []

    def total(p):
        def drift(x, t):
            return p[0] * torch.exp(-t) * (1 + 0.2 * x) - p[1] * x - 0.2 * x**3

        law = make_law(drift, p[2], geometry=geometry)
        return getattr(ImportanceEngine(64), method)(law, FEW, alone(FEW), *signs)

    assert_gradient(total, [0.7, 1.3, 0.61])


def test_gradients_through_nodes_and_normalisation():
    engine = ImportanceEngine(normalise=True)
    assert_gradient(
        lambda p: engine.log_density(history_law(p), MANY, alone(MANY)).mean(), RECEPTOR
    )


def test_a_tuned_gradient_agrees_with_finite_differences():
    tuned = ImportanceEngine(normalise=True).tuned(history_law(RECEPTOR), MANY, alone(MANY))
    assert_gradient(lambda p: tuned.log_density(history_law(p), MANY, alone(MANY))[::40], RECEPTOR)


def test_a_tuned_log_likelihood_has_no_ripple():
    case, levels = CASES["receptor"], np.linspace(0.001, 0.999, 1000)
    lengths = tensor(np.interp(-np.log1p(-levels), -case.log_survival, case.lengths))
    tuned = ImportanceEngine(normalise=True).tuned(case.law, lengths, alone(lengths))
    deltas = np.linspace(0.7, 0.8, 41)
    laws = (history_law([*RECEPTOR[:4], delta]) for delta in deltas)
    totals = [float(tuned.log_density(law, lengths, alone(lengths)).sum()) for law in laws]
    assert np.ptp(totals - np.polynomial.Polynomial.fit(deltas, totals, 6)(deltas)) < 0.02


def test_a_tuned_gradient_is_the_exact_engines():
    tuned = ImportanceEngine(normalise=True).tuned(history_law(RECEPTOR), MANY, alone(MANY))
    logs = tensor([8.0, 3.0, 19.0, 0.11, 0.6]).log().requires_grad_()
    found, expected = (
        torch.autograd.grad(
            one.log_density(history_law(logs.exp()), MANY, alone(MANY)).mean(), logs
        )
        for one in (tuned, GridEngine())
    )
    np.testing.assert_allclose(found[0], expected[0], atol=0.03)


def test_the_estimate_does_not_jump_when_the_steps_double():
    length = tensor([4.0])

    def call(method, rate):
        return float(method(make_law(OrnsteinUhlenbeck(rate), 0.5), length, alone(length)))

    low, high = 2.0, 4.2
    while high - low > 1e-9:
        middle = (low + high) / 2
        same = call(ENGINE.cost, middle) == call(ENGINE.cost, low)
        low, high = (middle, high) if same else (low, middle)
    assert call(ENGINE.cost, high) == 2 * call(ENGINE.cost, low)
    assert abs(call(ENGINE.log_density, high) - call(ENGINE.log_density, low)) < 1e-5


def test_chunks_give_the_values_and_gradients_of_single_laws():
    rates = tensor(np.linspace(0.5, 2, 4000)).requires_grad_()
    lengths, engine = tensor(np.linspace(2, 0.3, 4000)), ImportanceEngine(num_paths=16)
    found = engine.log_density(make_law(OrnsteinUhlenbeck(rates), 0.5), lengths, torch.arange(4000))
    (gradient,) = torch.autograd.grad(found.sum(), rates)
    for i in (0, 1234, 3999):
        law, length = make_law(OrnsteinUhlenbeck(rates[i]), 0.5), lengths[i : i + 1]
        one = engine.log_density(law, length, alone(length))[0]
        torch.testing.assert_close(found[i], one)
        torch.testing.assert_close(gradient[i], torch.autograd.grad(one, rates)[0][i])


def test_a_tuned_engine_pickles_and_holds_away_from_its_law():
    engine = ImportanceEngine(normalise=True).tuned(history_law(RECEPTOR), MANY, alone(MANY))
    engine = pickle.loads(pickle.dumps(engine))
    for parameters in ([5, 1.5, 28, 0.08, 0.3], [13, 4.5, 15, 0.15, 0.8]):
        law = history_law(parameters)
        found = engine.log_density(law, MANY, alone(MANY))
        error = found - GridEngine().log_density(law, MANY, alone(MANY))
        assert error[MANY < 2].square().mean().sqrt() < 0.03


def test_a_tuned_log_likelihood_holds_where_the_leak_is_four_times_as_stiff():
    """Chains stick there, in the tail of a cortical cell's posterior, if it is nats too high."""
    lengths = tensor(np.random.default_rng(0).gamma(3, 0.027, 200))
    mode = history_law([35, 1.0, 9, 0.06, 0.134]), lengths, alone(lengths)
    engine = ImportanceEngine(normalise=True).tuned(*mode)
    for parameters in ([155, 17.6, 23.5, 0.008, 0.075], [140, 16.0, 30, 0.008, 0.1]):
        tail = history_law(parameters), lengths, alone(lengths)
        assert abs((engine.log_density(*tail) - GridEngine().log_density(*tail)).sum()) < 0.7


def test_an_engine_tuned_for_one_kick_is_cheap_and_holds_for_a_far_stronger_one():
    mild, strong = KICKS["kick35"], KICKS["kick100"]
    lengths = tensor(np.geomspace(4.6, 50, 300))
    cases = history_law([1, 1.2, 35, 0.9, 1]), lengths, alone(lengths)
    engine = ImportanceEngine(normalise=True).tuned(*cases)
    assert engine.cost(*cases) < ImportanceEngine(normalise=True).cost(*cases) / 10
    for case, law in ((mild, cases[0]), (strong, history_law([1, 1, 100, 1.05, 1]))):
        found, accuracy = engine.log_density_and_accuracy(law, case.lengths, alone(case.lengths))
        np.testing.assert_allclose(found, case.log_density, atol=0.05)
        assert accuracy.trusted[1:5].all()


@pytest.mark.parametrize("unit", [1e-6, 86400.0])
def test_the_time_unit_does_not_matter(unit):
    scaled = np.array(RECEPTOR) * unit ** np.array([-1, -0.5, -0.5, 1, 0.5])
    found = ENGINE.log_density(history_law(scaled), FEW * unit, alone(FEW)) + math.log(unit)
    expected = ENGINE.log_density(history_law(RECEPTOR), FEW, alone(FEW))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("tune", [False, True])
def test_wild_parameters_get_a_finite_low_density(tune):
    engine, lengths = ImportanceEngine(16, normalise=True), MANY[::8]
    if tune:
        engine = engine.tuned(history_law(RECEPTOR), lengths, alone(lengths))
    wild = [[-1e30, -1e4, 1e5, 1e30], [-1e30, 1e4], [-1e5, 1e30], [1e30], [1e-30, 1e-6, 1e3, 1e30]]
    changes = [{i: value} for i, values in enumerate(wild) for value in values]
    changes += [{0: a, 2: b, 4: c} for a, b, c in itertools.product([1e-9, 1e9], repeat=3)]
    for change in changes:
        p = tensor([change.get(i, value) for i, value in enumerate(RECEPTOR)]).requires_grad_()
        found = engine.log_density(history_law(p), lengths, alone(lengths))
        survival = engine.log_survival(history_law(p), FEW, alone(FEW))
        (gradient,) = torch.autograd.grad(found.sum() + survival.sum(), p)
        assert torch.cat([found, survival, gradient]).isfinite().all(), change
        assert found.mean() < -3, change


@pytest.mark.parametrize(
    "engine", [ImportanceEngine(num_steps=4), ImportanceEngine(num_steps=24), ImportanceEngine(4)]
)
def test_poor_settings_are_right_or_untrusted(engine):
    for case in CASES.values():
        found, accuracy = engine.log_density_and_accuracy(
            case.law, case.lengths, alone(case.lengths)
        )
        assert not (accuracy.trusted & ((found - case.log_density).abs() > 0.15)).any(), case.name


def test_seeds_are_repeatable_and_distinct():
    law = history_law(RECEPTOR)
    a, b, c = (ImportanceEngine(seed=s).log_density(law, FEW, alone(FEW)) for s in (1, 1, 2))
    assert a.equal(b) and not a.equal(c)


@pytest.mark.parametrize("setting", [{"num_paths": 0}, {"num_steps": 1.5}, {"estimator": "elbo"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        ImportanceEngine(**setting)
