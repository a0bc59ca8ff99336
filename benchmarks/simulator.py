"""The simulator against a NumPy loop with the same step and crossing correction."""

from functools import partial

import joblib
import numpy as np

import pyro_excursions as px
from benchmarks.timing import Row, times_as_long
from pyro_excursions.global_state import torch_threads

PATHS, STEP, DURATION, DELTA = 1000, 0.01, 200.0, 0.5


def numpy_events() -> int:
    rng, count = np.random.default_rng(0), 0
    x, age, falling = np.zeros(PATHS), np.zeros(PATHS), np.zeros(PATHS, bool)
    for _ in range(round(DURATION / STEP)):
        new = x + (2 * np.exp(-age / 2) - x) * STEP + STEP**0.5 * rng.standard_normal(PATHS)
        level = np.where(falling, 0, DELTA)
        crossed = rng.random(PATHS) < np.exp(-2 * (x - level) * (new - level) / STEP)
        event = crossed & falling
        count += event.sum()
        x, age, falling = new, np.where(event, 0, age + STEP), falling ^ crossed
    return count


def our_events(threads: int) -> int:
    drift = px.drifts.OrnsteinUhlenbeck() + px.drifts.History(2.0, 2.0)
    with torch_threads(threads):
        return len(px.simulate(drift, DELTA, DURATION, num_paths=PATHS, step=STEP, seed=0).events)


def _speed_up(threads: int) -> float:
    ours = partial(our_events, threads)
    return times_as_long(numpy_events, ours, 7) * ours() / numpy_events()


def rows() -> list[Row]:
    work, against = "Simulator, history drift, events a second", "a NumPy loop over 1,000 paths"
    return [
        (work, against, _speed_up(joblib.cpu_count()), "3 times faster"),
        ("The same, on one thread", against, _speed_up(1), "none"),
    ]
