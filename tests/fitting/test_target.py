"""The log-posterior."""

import pickle

import numpy as np
import torch

from pyro_excursions.fitting.preparation import prepare
from pyro_excursions.fitting.target import Target
from pyro_excursions.program.program import Program, resolve

RNG = np.random.default_rng(0)
BURSTS = (RNG.exponential(1.0, 120) ** 3 + 1e-3).cumsum()


def target_of(model, events):
    function, _ = resolve(model)
    program = Program(function, prepare(events, None, function, "merge", "auto", None)[0])
    likelihood = program.at_medians().likelihood(program.events, method="grid", seed=0)
    return Target(program, likelihood)


def around(target, spread):
    return torch.from_numpy(np.random.default_rng(1).normal(0, spread, (6, target.program.size)))


def test_no_digit_depends_on_earlier_calls_or_on_the_process():
    target = target_of("history", BURSTS)
    vectors = around(target, 1.0)
    first = [float(target(vector)) for vector in vectors]
    sent = pickle.loads(pickle.dumps(target))
    assert [float(sent(vector)) for vector in vectors.flip(0)][::-1] == first
