"""The lattice filter against closed forms, Gaussian orthants and the reference laws."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Coordinatewise
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess
from pyro_excursions.processes.clocked.sign_changes import SignChangeProcess
from tests.reference import CASES

STEP = 0.1


def log_probability(process, events):
    terms = process.likelihood(events)(process)
    return terms.sum().item() + len(events) * math.log(process.step)


@pytest.mark.parametrize("steps", [2, 10, 1000])
def test_a_random_walk_keeps_its_sign_as_sparre_andersen_says(steps):
    quiet = Events([Trial(np.zeros(0), start=0.0, end=steps * STEP)])
    expected = math.log(2 * math.comb(2 * steps, steps) / 4**steps)
    assert log_probability(SignChangeProcess(0.0, STEP), quiet) == pytest.approx(expected, abs=3e-3)


def orthant(signs, rates, inputs):
    """The chance of these signs under x += (inputs - rates * x) * STEP + noise."""
    mixing, mean = np.zeros((len(signs) + 1, len(signs))), np.zeros(len(signs) + 1)
    for n, (rate, push) in enumerate(zip(rates, inputs, strict=True)):
        mixing[n + 1] = (1 - rate * STEP) * mixing[n]
        mixing[n + 1, n] = math.sqrt(STEP)
        mean[n + 1] = (1 - rate * STEP) * mean[n] + push * STEP
    mixing, mean = mixing[1:] * signs[:, None], mean[1:] * signs
    covariance = mixing @ mixing.T
    return multivariate_normal(-mean, covariance, seed=0).cdf(np.zeros(len(signs)))


SIGNS = np.array([-1, -1, 1, 1, -1, -1])
AGES = np.array([0, 1, 2, 0, 1, 0]) * STEP
TIMES = np.arange(6) * STEP


@pytest.mark.parametrize(
    ("drift", "rates", "inputs"),
    [
        (
            drifts.OrnsteinUhlenbeck(2.0) + drifts.History(2.5, 0.2),
            np.full(6, 2.0),
            2.5 * np.exp(-AGES / 0.2),
        ),
        (lambda x, t: 1 - 10 * t * x, 10 * TIMES, np.ones(6)),
    ],
    ids=["history", "state and time mixed"],
)
def test_a_linear_drift_gives_a_gaussian_orthant(drift, rates, inputs):
    process = SignChangeProcess(drift, STEP)
    times = np.array([3, 5]) * STEP
    signed = Events([Trial(times, values={"sign": [1, -1]}, start=0.0, end=0.6)])
    unsigned = Events([Trial(times, start=0.0, end=0.6)])
    one, mirror = orthant(SIGNS, rates, inputs), orthant(-SIGNS, rates, inputs)
    assert log_probability(process, signed) == pytest.approx(math.log(one), abs=5e-3)
    assert log_probability(process, unsigned) == pytest.approx(math.log(one + mirror), abs=5e-3)


def with_history(v):
    return SignChangeProcess(drifts.OrnsteinUhlenbeck(v[0]) + drifts.History(v[1], v[2]), STEP)


def with_cycles(v):
    field = Coordinatewise(drifts.OrnsteinUhlenbeck(v[0]))
    return MultivariateProcess(field, delta=v[1:], marks="ab", resolution=0.07)


@pytest.mark.parametrize("make", [with_history, with_cycles])
def test_each_terms_gradient_matches_finite_differences(make):
    values = torch.tensor([1.3, 0.6, 0.45], dtype=torch.float64)
    events, _ = make(values).simulate_with_path(20.0, signs=False)
    likelihood = make(values).likelihood(events)
    assert torch.autograd.gradcheck(lambda v: likelihood(make(v)), values.requires_grad_())


@pytest.mark.parametrize("name", ["ou", "ou_shifted", "cubic"])
def test_binned_cycles_converge_to_the_reference_law(name):
    case, errors = CASES[name], []
    for width in (0.02, 0.005):
        found = []
        for length in case.lengths[1:].tolist():
            centred = length / (round(length / width) + 0.5)
            field = Coordinatewise(case.drift)
            process = MultivariateProcess(field, delta=case.delta, resolution=centred)
            events = Events([Trial(np.array([length]), marks=["a"], start=0.0)])
            found.append(process.likelihood(events)(process).item())
        errors.append(np.abs(found - case.log_density[1:].numpy()).max())
    assert errors[1] < min(0.025, errors[0] / 2.5)


@pytest.mark.parametrize("w", [30.0, 300.0, 1e6, 1e200])
def test_a_wild_drift_gains_nothing_and_stays_finite(w):
    sane = with_history([1.0, 0.5, 1.0])
    events, _ = sane.simulate_with_path(20.0)
    likelihood = sane.likelihood(events)
    for values in ([1.0, w, 1.0], [w, 0.5, 1.0], [-w, -w, 1.0]):
        values = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        total = likelihood(with_history(values)).sum()
        total.backward()
        assert -math.inf < total < likelihood(sane).sum() - 20
        assert values.grad.isfinite().all()
