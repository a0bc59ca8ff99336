"""Speed and memory of the grid engine."""

from dataclasses import replace

import joblib
import numpy as np
import torch

import pyro_excursions as px
from benchmarks.timing import Row, Work, peak_megabytes, times_as_long
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.grid.solver import WORK_ALONE
from pyro_excursions.global_state import torch_threads
from pyro_excursions.workers import worker_pool
from tests.reference import CASES, make_law, tensor

drifts = px.drifts


def _one_law(count: int) -> Work:
    lengths = tensor(np.random.default_rng(0).uniform(0.1, 13, count))

    def work() -> None:
        drift = drifts.OrnsteinUhlenbeck(tensor(1.0).requires_grad_())
        px.ExcursionLength(drift, 0.5, method="grid").log_prob(lengths).sum().backward()

    return work


def _own_inputs(count: int, alone: bool = False) -> Work:
    """Intervals that each meet another stretch of a stimulus."""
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
    engine = replace(engine, lanes=1) if alone else engine

    def work() -> None:
        with torch_threads(1 if alone else joblib.cpu_count()):
            engine.log_density(law(), lengths, which).sum().backward()

    return work


def _own_input_figures() -> tuple[float, float, float]:
    """The gain over a law at a time, the cost of ten times the intervals, and the peak GB."""
    few = _own_inputs(5_000)
    gain = times_as_long(_own_inputs(5_000, alone=True), few, 3)
    growth = 10 * times_as_long(_own_inputs(50_000), lambda: [few() for _ in range(10)], 5)
    return gain, growth, peak_megabytes() / 1000


def rows() -> list[Row]:
    with worker_pool(1) as fresh:
        gain, growth, peak = fresh.submit(_own_input_figures).result()
    return [
        (
            "Grid, 100,000 intervals of one law",
            "1,000 intervals",
            times_as_long(_one_law(100_000), _one_law(1_000), 15),
            "at most 5 times the time",
        ),
        (
            "Grid, 5,000 intervals with their own inputs",
            "a law at a time, on one thread",
            gain,
            f"{WORK_ALONE} times faster, as plans assume",
        ),
        (
            f"The same, 50,000 intervals ({peak:.2f} GB)",
            "5,000",
            growth,
            "at most 11 times the time, under 2 GB",
        ),
    ]
