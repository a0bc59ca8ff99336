"""How much faster a study of real fits runs on two workers than on one.

Run with `python -m benchmarks studies`, on a machine with two idle cores.
"""

import time

import pyro.distributions as dist

import pyro_excursions as px
from benchmarks.timing import Row

LEAK = px.drifts.OrnsteinUhlenbeck(2.0)
MODEL = px.ExcursionProcess(LEAK + px.drifts.History(dist.LogNormal(0.5, 0.7), 0.3), 0.5)


def simulate(size: int, seed: int, w: float) -> px.Events:
    return px.simulate(LEAK + px.drifts.History(w, 0.3), 0.5, num_events=size, seed=seed).events


def timed(workers: int, runs: int, draws: int) -> tuple[float, list[float]]:
    """The seconds that a study takes, with its workers' start, and its posterior means."""
    options = {"sampler": "nuts", "method": "grid", "chains": 1, "warmup": draws, "draws": draws}
    began = time.perf_counter()
    study = px.studies.recover(
        simulate, MODEL, {"w": 2.0}, 300, runs=runs, fit_options=options, workers=workers
    )
    seconds = time.perf_counter() - began
    if study.table["failure"].notna().any():
        raise RuntimeError("A run failed, so the time says nothing.")
    return seconds, study.table["mean"].tolist()


def rows(runs: int = 48, draws: int = 40) -> list[Row]:
    """Work, what it is set against, the ratio of their speeds, and its target."""
    # Compiles the kernels, which would otherwise count against one worker alone.
    timed(1, 1, 5)
    (alone, expected), (together, found) = (timed(workers, runs, draws) for workers in (1, 2))
    if found != expected:
        raise RuntimeError("The results depend on the number of workers.")
    work = f"A study of {runs} NUTS fits on two workers ({together:.0f} s)"
    return [(work, f"one worker ({alone:.0f} s)", alone / together, "at least 1.7")]
