import numpy as np
import pytest

from pyro_excursions.events import detect_tick, read_events


def continuous(count, seed=0):
    return np.random.default_rng(seed).gamma(3, 0.3, count).cumsum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tick", [0.25, 0.004, 0.001, 1 / 128, 1 / 360, 1 / 30_000])
@pytest.mark.parametrize("decimals", [6, 15])
def test_the_clock_is_found_through_printing(tick, decimals, seed):
    times = np.round(np.rint(continuous(1000, seed) / tick) * tick + 0.013, decimals)
    assert detect_tick(read_events(times)) == pytest.approx(tick, rel=1e-9)


@pytest.mark.parametrize("offset", [0, 1.7e9])
@pytest.mark.parametrize("count", [1, 2, 5, 30, 5000])
def test_continuous_times_have_no_tick(count, offset):
    assert all(detect_tick(read_events(offset + continuous(count, s))) is None for s in range(5))


def test_single_precision_and_large_offsets():
    times = np.round(continuous(200), 3)
    assert detect_tick(read_events(times.astype(np.float32))) == 0.001
    assert detect_tick(read_events(times + 1.7e9)) == 0.001


def test_one_event_off_the_lattice_counts():
    times = np.rint(continuous(100_000) * 100) * 10
    assert detect_tick(read_events(times)) == 10
    times[-1] += 5
    assert detect_tick(read_events(times)) == 5
