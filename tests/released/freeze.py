"""Freeze a release: `python -m tests.released.freeze COMMIT`, with that commit installed.

It writes a small fit of each built-in model, and the public surface, under tests/data/released.
What it wrote is never written again.
"""

import json
import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.builtin import MODELS
from tests.marked import simulated
from tests.released import surface

RELEASES = Path(__file__).parents[1] / "data" / "released"
SCORE_DRAWS = 4


def recordings(times=1.0):
    """One for each built-in model, `times` as long as those that are frozen."""

    def run(process, duration):
        return simulated(process, duration * times)

    leak = drifts.OrnsteinUhlenbeck(2.0)
    plain = run(px.ExcursionProcess(leak + drifts.History(2.0, 0.5), 0.6), 150.0)
    clock = np.arange(0, 90 * times, 0.1)
    signal = px.Signal(clock, np.sin(clock) + np.sin(2.7 * clock))
    driven = px.ExcursionProcess(leak + drifts.StimulusFilter([-1.0, 0.5], 1.0, signal), 0.6)
    quotes = px.BidAskProcess(
        drifts.OrnsteinUhlenbeck(0.8, 100.0),
        0.5,
        sigma=0.6,
        spread=0.3,
        jump=0.2,
        initial_price=100.0,
    )
    field = drifts.fields.Linear([[-1.0, 0.5], [-0.5, -1.0]])
    sizes = 2 + np.random.default_rng(0).exponential(0.5, len(plain)).round(2)
    cells = run(px.ExcursionProcess(leak, 0.5, geometry="signed"), 80.0)
    rows = pd.DataFrame({"rt": 1.0, "response": [1, -1] * math.ceil(50 * times)})
    decision = px.ChoiceProcess(drifts.Constant(0.8), 1.0, delay=0.3)
    [choices] = decision.simulate_each([decision], px.read_events(rows), np.random.default_rng(0))
    return dict.fromkeys(MODELS, plain) | {
        **dict.fromkeys(("ddm", "angle", "weibull", "ornstein"), choices),
        "aftershocks": px.Events([replace(plain.trials[0], values={"magnitude": sizes})]),
        "inputs": run(driven, 85.0).with_inputs(
            {"light": signal, "tone": px.Signal(np.arange(1.0, 85 * times, 3))}
        ),
        "population": cells.with_inputs({"light": signal}),
        "rhythm": run(px.ExcursionProcess(drifts.Forward(12.0), 5.0), 130.0),
        "stimulus": run(driven, 85.0).with_stimulus(signal),
        "heartbeat": run(px.ExcursionProcess(drifts.Forward(12.0), 5.0), 80.0),
        "signed": run(px.ExcursionProcess(leak, 0.5, geometry="signed"), 60.0),
        "drawdown": run(px.DrawdownProcess(1.0, 0.5), 100.0),
        "bid_ask": run(quotes, 50.0),
        "signs": run(px.SignChangeProcess(leak, 0.05), 20.0),
        "multivariate": px.MultivariateProcess(field, step=0.05).simulate_with_path(12.0 * times)[
            0
        ],
    }


def figures_of(fit):
    """What a later release must find in the same file."""
    score = fit.score(fit.events, draws=SCORE_DRAWS)
    return {
        "means": {
            name: v.mean(("chain", "draw")).values.tolist() for name, v in fit.posterior.items()
        },
        "score": score.mean,
        "scored": len(score.pointwise),
        "heldout_score": fit.heldout_score.mean,
        "events": len(fit.events),
        "groups": sorted(fit.idata),
        "rows": list(fit.summary().index),
    }


def main(commit):
    folder = RELEASES / commit
    folder.mkdir(parents=True)
    public = {"names": surface.names(), "commands": surface.commands()}
    public["defaults"] = surface.defaults()
    (folder / "surface.json").write_text(by_line(public))
    figures = {}
    # These fits are far too short to trust, and need only be opened.
    warnings.simplefilter("ignore", px.ExcursionWarning)
    for name, events in recordings().items():
        nuts = {"sampler": "nuts", "chains": 2, "warmup": 20}
        options = nuts if name in ("history", "drawdown") else {"sampler": "svi", "steps": 40}
        fit = px.fit(
            replace(events, source=None), name, holdout=0.2, draws=8, processes=1, **options
        )
        fit.save(folder / f"{name}.nc")
        figures[name] = figures_of(px.load_fit(folder / f"{name}.nc"))
    (folder / "figures.json").write_text(by_line({"fits": figures}))


def by_line(sections):
    """JSON with one line for each entry of each section."""
    blocks = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for title, entries in sections.items()
    ]
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    main(sys.argv[1])
