"""The simulator against a NumPy loop with the same step and crossing correction."""

import joblib
import numpy as np

import pyro_excursions as px
from benchmarks.timing import Row, best_seconds
from pyro_excursions.borrowing import torch_threads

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


def our_events() -> int:
    drift = px.drifts.OrnsteinUhlenbeck() + px.drifts.History(2.0, 2.0)
    return len(px.simulate(drift, DELTA, DURATION, num_paths=PATHS, step=STEP, seed=0).events)


def _rate(work) -> float:
    return work() / best_seconds(work, 5)


def rows() -> list[Row]:
    found, theirs = [], _rate(numpy_events)
    for threads, note, target in (
        (joblib.cpu_count(), "", "3 times faster"),
        (1, ", one thread", "none"),
    ):
        with torch_threads(threads):
            work = f"Simulator, history drift, events a second{note}"
            found.append(
                (work, "a NumPy loop over 1,000 paths", _rate(our_events) / theirs, target)
            )
    return found
