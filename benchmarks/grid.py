"""Speed and memory of the grid engine."""

import resource
import sys
from dataclasses import replace

import joblib
import numpy as np
import torch

import pyro_excursions as px
from benchmarks.timing import Row, best_seconds
from pyro_excursions.borrowing import torch_threads
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.workers import worker_pool
from tests.reference import CASES, make_law, tensor

drifts = px.drifts


def _one_law(count: int) -> float:
    lengths = tensor(np.random.default_rng(0).uniform(0.1, 13, count))

    def work() -> None:
        drift = drifts.OrnsteinUhlenbeck(tensor(1.0).requires_grad_())
        px.ExcursionLength(drift, 0.5, method="grid").log_prob(lengths).sum().backward()

    return best_seconds(work, 10)


def _own_inputs(count: int, scalar: bool = False) -> tuple[float, float]:
    """Seconds for intervals that each meet another stretch of a stimulus, and the peak GB."""
    rng = np.random.default_rng(0)
    clock = np.arange(0, 2000, 0.05)
    signal = px.Signal(clock, rng.standard_normal(len(clock)))
    starts, which = tensor(rng.uniform(0, 1900, count)), torch.arange(count)
    lengths = px.simulate(drifts.OrnsteinUhlenbeck(), 0.5, num_events=count + 1, seed=0).events
    lengths = tensor(lengths.intervals)

    def law():
        drift = drifts.OrnsteinUhlenbeck(tensor(1.0).requires_grad_())
        drift += drifts.StimulusFilter(tensor([1.0, -1.0, 0.5]).requires_grad_(), 2.0, signal)
        return make_law(drift, 0.5, starts)

    # One plan for every size, so that only the number of intervals differs.
    case = CASES["ou"]
    engine = GridEngine(0.01).tuned(case.law, case.lengths, torch.zeros(7, dtype=torch.long))
    engine = replace(engine, lanes=1) if scalar else engine
    with torch_threads(1 if scalar else joblib.cpu_count()):
        seconds = best_seconds(
            lambda: engine.log_density(law(), lengths, which).sum().backward(), 3 if scalar else 5
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)


def rows() -> list[Row]:
    with worker_pool(1) as fresh:
        (few, _), (scalar, _), (many, peak) = (
            fresh.submit(_own_inputs, *arguments).result()
            for arguments in ((5_000,), (5_000, True), (50_000,))
        )
    return [
        (
            "Grid, 100,000 intervals of one law",
            "1,000 intervals",
            _one_law(100_000) / _one_law(1_000),
            "at most 5 times the time",
        ),
        (
            "Grid, 5,000 intervals with their own inputs",
            "scalar, one thread",
            scalar / few,
            "6 times faster",
        ),
        (
            f"The same, 50,000 intervals ({peak:.2f} GB)",
            "5,000",
            many / few,
            "at most 11 times the time, under 2 GB",
        ),
    ]
