import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.control_variate import with_control_variate
from pyro_excursions.fitting.target import Target
from pyro_excursions.infer.density import Whitening
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.process import likelihood_of
from pyro_excursions.program.program import Program

PULSES = px.Signal(np.random.default_rng(0).exponential(1.0, 4000).cumsum())


def driven(w, eta):
    # Not linear in the state, so that the grid solves it.
    return drifts.Tanh(6.0, 3.0) + drifts.Pulses(w, eta, PULSES)


MODEL = px.ExcursionProcess(driven(dist.Normal(2.0, 1.0), dist.LogNormal(-1.0, 0.3)), 0.5)


@pytest.fixture(scope="module")
def events():
    return px.simulate(driven(2.0, np.exp(-1)), 0.5, num_events=450, seed=0).events


@pytest.fixture(scope="module")
def target(events):
    program = Program(MODEL, events)
    return Target(program, likelihood_of(program.at_medians(), events, Numerics("grid", 0.3)))


def stay(target, frame):
    return frame.centre


def test_it_removes_most_of_the_grids_error_and_the_batches_noise(target):
    mode = torch.zeros(2, dtype=torch.float64)
    near = mode + torch.tensor([0.03, -0.03])
    fixed, _ = with_control_variate(target, Whitening(mode, mode + 0.1), stay)
    truth = float(Target(target.program, target.likelihood.finer(None))(near))
    assert abs(float(fixed(near)) - truth) < abs(float(target(near)) - truth) / 10
    assert fixed.tilt(near) - fixed.tilt(mode) == pytest.approx(
        float(fixed(near) - target(near) - fixed(mode) + target(mode))
    )

    batches = np.arange(448).reshape(7, -1)
    plain, quiet = ([float(one(near, rows)) for rows in batches] for one in (target, fixed))
    assert np.std(quiet) < np.std(plain) / 10


def test_an_error_of_many_sds_refines_the_grid_and_is_then_left_to_the_audit(target):
    mode = torch.zeros(2, dtype=torch.float64)
    refined, _ = with_control_variate(target, Whitening(mode, mode + 1e6), stay)
    assert refined.tilt(mode + 1) == 0
    finest = Target(target.program, target.likelihood.finer(None).finer(None))
    truth, before, after = (one.value_and_gradient(mode)[1] for one in (finest, target, refined))
    assert (after - truth).norm() < (before - truth).norm() / 2


def test_a_vector_is_found_again_from_its_sites(target):
    vector = torch.tensor([0.7, -1.2], dtype=torch.float64)
    assert target.program.vector_of(target.program.at(vector).latent).allclose(vector)


def test_a_tolerance_refines_the_grid_and_is_saved(tmp_path):
    times = px.simulate(drifts.OrnsteinUhlenbeck(), 0.5, num_events=60, seed=0).events
    options = {"sampler": "map", "method": "grid", "checks": False, "progress": False}
    px.fit(times, "ou", tolerance=1e-4, **options).save(tmp_path / "fit.nc")
    fine, usual = px.load_fit(tmp_path), px.fit(times, "ou", **options)
    assert fine._likelihood().work > 2 * usual._likelihood().work
    with pytest.raises(px.InputError, match="tolerance"):
        px.fit(times, "ou", tolerance=0.0)
