"""The log-posterior, with and without its tape."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.preparation import prepare
from pyro_excursions.fitting.target import Target
from pyro_excursions.model.program import Program, resolve

RNG = np.random.default_rng(0)
TIMES = RNG.gamma(3.0, 0.6, 120).cumsum()
BURSTS = (RNG.exponential(1.0, 120) ** 3 + 1e-3).cumsum()
PULSED = px.read_events(TIMES).with_stimulus(px.Signal(RNG.exponential(2.0, 130).cumsum()))
CASES = {
    "history": ("history", TIMES),
    "very short intervals": ("history", BURSTS),
    "a coarse clock": ("ou", replace(px.read_events(np.unique(TIMES.round(1))), tick=0.1)),
    "a formula": ("heartbeat", TIMES),
    "pulses": (Path(__file__).parents[2] / "models" / "exogenous.py", PULSED),
}


def target_of(model, events):
    function, _ = resolve(model)
    program = Program(function, prepare(events, None, function, "merge", "auto", None)[0])
    method = "auto" if model == "heartbeat" else "grid"
    likelihood = program.at_medians().likelihood(program.events, method=method, seed=0)
    return Target(program, likelihood, near=torch.zeros(program.size, dtype=torch.float64))


def around(target, spread):
    return torch.from_numpy(np.random.default_rng(1).normal(0, spread, (6, target.program.size)))


def assert_as_without_a_tape(target, vectors):
    for vector in vectors:
        expected = replace(target, near=None).value_and_gradient(vector)
        torch.testing.assert_close(
            target.value_and_gradient(vector), expected, rtol=1e-7, atol=1e-7
        )
        assert float(target(vector)) == pytest.approx(expected[0], rel=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_tape_changes_no_value_or_gradient(name):
    target = target_of(*CASES[name])
    assert all(target._tape(vector.numpy(), True) for vector in around(target, 0.02))
    assert_as_without_a_tape(target, torch.cat([around(target, 0.1), around(target, 1.5)]))


def test_a_model_that_branches_is_run_itself():
    def model(events):
        theta = pyro.sample("theta", dist.LogNormal(0.0, 1.0))
        return px.ExcursionProcess(drifts.OrnsteinUhlenbeck(theta), 0.5 if theta < 1.2 else 0.8)

    target = target_of(model, TIMES)
    assert_as_without_a_tape(target, around(target, 1.0))


def test_no_digit_depends_on_earlier_calls_or_on_the_process():
    target = target_of(*CASES["very short intervals"])
    vectors = around(target, 1.0)
    first = [float(target(vector)) for vector in vectors]
    sent = pickle.loads(pickle.dumps(target))
    assert [float(sent(vector)) for vector in vectors.flip(0)][::-1] == first
