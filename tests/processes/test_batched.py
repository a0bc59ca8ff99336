"""Many parameter vectors in one pass, against the same vectors one by one."""

import weakref
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin import MODELS
from pyro_excursions.fitting.datasets import of_runs, of_vectors
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.density import IMPOSSIBLE
from pyro_excursions.program.batched import scores_at
from pyro_excursions.program.program import Program

TIMES = np.random.default_rng(0).gamma(2.0, 0.5, 60).cumsum()
EVENTS = px.read_events(TIMES)
ROUNDED = replace(px.read_events(TIMES.round(1)), tick=0.1)
POSITIVE = dist.LogNormal(0.0, 0.4)


def leaky(**options):
    drift = drifts.OrnsteinUhlenbeck(POSITIVE) + drifts.History(dist.Normal(1.0, 0.5), 0.5)
    return px.ExcursionProcess(drift, dist.LogNormal(-0.7, 0.3), **options)


def with_a_second_observation(events):
    rate = pyro.sample("rate", dist.Gamma(4.0, 4.0))
    pyro.sample("measured", dist.Normal(rate, 0.3), obs=torch.tensor([0.8, 1.1]))
    curve = drifts.HistoryFilter(dist.Normal(torch.zeros(3), 1.0), 2.0, last=1)
    return px.ExcursionProcess(drifts.OrnsteinUhlenbeck(rate) + curve, 0.5)


def branching(events):
    rate = pyro.sample("rate", POSITIVE)
    return px.ExcursionProcess(drifts.OrnsteinUhlenbeck(rate if rate > 1 else 2 * rate), 0.5)


def with_a_setting_that_varies(events):
    span = float(pyro.sample("span", POSITIVE))
    curve = drifts.HistoryFilter([2.0, 1.0], span, last=1)
    return px.ExcursionProcess(drifts.OrnsteinUhlenbeck(1.0) + curve, 0.5)


def with_a_function(events):
    rate = pyro.sample("rate", POSITIVE)
    return px.ExcursionProcess(lambda x, t: -rate * x, 0.5)


def compared(model, events=EVENTS):
    """The target, some vectors, and whether one pass served."""
    program = Program(model, events)
    target = Target(program, program.at_medians().likelihood(events, method="grid", seed=0))
    vectors = torch.from_numpy(np.random.default_rng(1).normal(0, 0.7, (20, program.size)))
    with torch.no_grad():
        alone = [float(target(vector)) for vector in vectors]
    np.testing.assert_allclose(target.each(vectors), alone, rtol=1e-9)
    runs = [program.at(vector) for vector in vectors]
    for together, apart in zip(of_vectors(program, vectors, 2), of_runs(runs, 2), strict=True):
        xr.testing.assert_allclose(together, apart, rtol=1e-12)
    return target, vectors, scores_at(program, target.likelihood, vectors) is not None


def test_the_processes_of_draws_are_not_all_held_at_once():
    alive, counts = weakref.WeakValueDictionary(), []

    def model(events):
        counts.append(len(alive))
        alive[len(counts)] = process = branching(events)
        return process

    program = Program(model, EVENTS)
    assert of_vectors(program, torch.zeros(50, 1).double(), 1)[0].sizes["draw"] == 50
    assert len(counts) > 50 and max(counts) < 10


@pytest.mark.parametrize(
    "model",
    [
        *(MODELS[name] for name in ("ou", "history", "hitting")),
        leaky(geometry="reflected"),
        leaky(outliers=px.Outliers(dist.Beta(2.0, 20.0), 1.0)),
        px.ExcursionProcess(drifts.Forward(POSITIVE), 0.5),
        with_a_second_observation,
    ],
)
@pytest.mark.parametrize("events", [EVENTS, px.read_events(TIMES, end=TIMES[-1] + 2), ROUNDED])
def test_one_pass_gives_each_vectors_own_value(model, events):
    assert compared(model, events)[2]


@pytest.mark.parametrize("model", [branching, with_a_setting_that_varies, with_a_function])
def test_a_model_that_hides_its_parameters_runs_one_by_one(model):
    assert not compared(model)[2]


def test_a_refused_vector_spoils_no_other():
    def model(events):
        return px.ExcursionProcess(
            drifts.OrnsteinUhlenbeck(), pyro.sample("d", dist.Normal(1, 0.1))
        )

    target, vectors, _ = compared(model)
    before, vectors[3] = target.each(vectors), -20
    after = target.each(vectors)
    assert after[3] == IMPOSSIBLE
    np.testing.assert_allclose(np.delete(after, 3), np.delete(before, 3), rtol=1e-9)
