"""A gradient of a plain Pyro model with `past=` and a tuning, against the same inside `fit`."""

from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

import pyro_excursions as px
from benchmarks.timing import Row, times_as_long
from pyro_excursions import drifts
from pyro_excursions.fitting.target import Target
from pyro_excursions.global_state import torch_threads
from pyro_excursions.program.program import Program

DELTA, PRIOR = 0.5, dist.Normal(1.0, 1.0)
LEAK = drifts.OrnsteinUhlenbeck(2.0)
PULSES = np.random.default_rng(0).exponential(1.0, 2000).cumsum()
DRIFTS: dict[str, Callable[[object], drifts.Drift]] = {
    "all past events": lambda w: LEAK + drifts.History(w, 2.0, last=None),
    "pulses": lambda w: LEAK + drifts.Pulses(w, 0.5, PULSES),
    "all past events, cubic leak": lambda w: (
        drifts.Polynomial([0.0, -1.0, 0.0, -1.0]) + drifts.History(w, 1.0, last=None)
    ),
    "the last event": lambda w: LEAK + drifts.History(w, 2.0),
}


def slowdown(drift: Callable[[object], drifts.Drift], count: int, method: str) -> float:
    events = px.simulate(drift(1.0), DELTA, num_events=count + 1, seed=0).events
    lengths = torch.from_numpy(events.intervals)
    tuning = px.ExcursionLength(drift(1.0), DELTA, past=events, method=method).tune(lengths)

    def model() -> None:
        law = px.ExcursionLength(drift(pyro.sample("w", PRIOR)), DELTA, past=events, tuning=tuning)
        with pyro.plate("intervals", len(lengths)):
            pyro.sample("lengths", law, obs=lengths)

    point = {"w": torch.tensor(1.1, dtype=torch.float64)}
    start = pyro.infer.autoguide.init_to_value(values=point)
    potential = initialize_model(model, init_strategy=start)[1]
    program = Program(px.ExcursionProcess(drift(PRIOR), DELTA), events)
    target = Target(program, program.at_medians().likelihood(events, method=method, seed=0))
    vector = point["w"][None] - 1
    return times_as_long(
        lambda: potential_grad(potential, point), lambda: target.value_and_gradient(vector), 9
    )


def rows() -> list[Row]:
    cases = [(name, count, "grid") for name in DRIFTS for count in (100, 400)]
    with torch_threads(1):
        return [
            (
                f"Plain Pyro gradient, {name}, {count} intervals, {method}",
                "the same inside `fit`",
                slowdown(DRIFTS[name], count, method),
                "at most 2 times as long",
            )
            for name, count, method in [*cases, ("all past events", 100, "importance")]
        ]
