import numpy as np
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.global_state import torch_threads
from tests.reference import tensor

LEAK = drifts.OrnsteinUhlenbeck()


def test_crossings_between_steps_are_counted():
    """Without the correction, this step makes the mean 19% too long."""
    lengths = px.simulate(LEAK, 0.5, num_events=20_000, step=0.01, seed=0).events.intervals
    grid = torch.linspace(1e-3, 40, 4000).double()
    mean = torch.trapezoid(
        px.ExcursionLength(LEAK, 0.5, method="grid").log_survival(grid).exp(), grid
    )
    assert lengths.mean() == pytest.approx(float(mean), rel=0.025)


def test_a_steady_push_is_inverse_gaussian():
    lengths = px.simulate(drifts.Forward(8.0), 4.0, num_events=5000, seed=0).events.intervals
    assert stats.kstest(lengths, stats.invgauss(1 / 64, scale=64).cdf).pvalue > 0.001


def test_paths_agree_with_their_events():
    made = px.simulate(LEAK, 0.5, 20.0, num_paths=200, step=0.002, return_paths=True, seed=0)
    assert made.paths.shape == (200, 10_001) and np.isfinite(made.paths).all()
    assert made.paths[:, 2000:].var() == pytest.approx(0.5, abs=0.04)
    for path, times, unfinished in zip(made.paths, made.times, made.unfinished, strict=True):
        ends = np.searchsorted(made.t, times)
        assert (abs(path[ends]) < 0.3).all()
        assert all(piece.max() > 0.38 for piece in np.split(path, ends)[:-1])
        assert unfinished == pytest.approx(20 - times[-1])


def test_an_initial_state_beyond_delta_is_already_falling():
    made = px.simulate(
        drifts.Forward(1.0), 0.5, num_events=1, num_paths=3000, initial_state=2.0, seed=0
    )
    assert stats.kstest(np.concatenate(made.times), stats.invgauss(0.5, scale=4).cdf).pvalue > 0.001


def test_batched_parameters_each_get_their_paths():
    made = px.simulate(drifts.Forward(tensor([1.0, 4.0])), 2.0, num_events=500, num_paths=2, seed=0)
    np.testing.assert_allclose([t[-1] / 500 for t in made.times], [4, 4, 1, 1], rtol=0.08)


def test_a_seed_fixes_the_result():
    a, b, c = (px.simulate(LEAK, 0.5, 30.0, seed=seed).times[0].tolist() for seed in (1, 1, 2))
    assert a == b != c


def test_trapped_paths_are_reported():
    with pytest.warns(px.ExcursionWarning, match="cut off"):
        made = px.simulate(
            drifts.OrnsteinUhlenbeck(1.0, -9.0), 3.0, 50.0, num_events=3, num_paths=4, seed=0
        )
    assert made.cut_off.all() and (made.unfinished == 50).all()


def test_a_runaway_history_stops():
    drift = drifts.Forward(drifts.Constant(1.0) + drifts.History(2.0, 5.0, last=None))
    with pytest.raises(px.InputError, match="ran away"):
        px.simulate(drift, 0.5, 1000.0, seed=0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "duration"), ({"duration": -1}, "duration"), ({"duration": 1, "step": 0}, "step")],
)
def test_bad_settings(options, cause):
    with pytest.raises(px.InputError, match=cause):
        px.simulate(LEAK, 0.5, **options)


def test_the_number_of_threads_changes_no_event():
    made = []
    for threads in (1, 2):
        with torch_threads(threads):
            made.append(px.simulate(lambda x, t: -x, 0.5, 5.0, num_paths=1500, seed=0).events)
    assert len(made[0]) > 1500
    assert np.array_equal(made[0].intervals, made[1].intervals)
