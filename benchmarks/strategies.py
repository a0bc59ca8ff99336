"""Each strategy of `fit`, on and off: python -m benchmarks.strategies DATA [STRATEGY ...]

A strategy of the search is judged by the mode's log-posterior, and one of sampling by the least
effective size in the tails of 2,000 draws. Each runs on recordings of the kind that it is for.
"""

import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import arviz as az
import numpy as np
import pyro.distributions as dist
import torch

import pyro_excursions as px
from benchmarks.cases import MODELS, pulsed
from pyro_excursions.fitting import plan, search
from pyro_excursions.fitting.preparation import prepare
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.program.program import Program, resolve


def _recordings(data: Path) -> dict[str, tuple[Any, Any]]:
    driven = px.datasets.grasshopper(stimulus=True)
    spikes = driven.trials[0].times
    histories = ("nerve", "coal", "geyser", "quakes_phuket")
    return {name: (data / f"{name}.csv", "history") for name in histories} | {
        "hitting": (spikes[spikes > 6], "hitting"),
        "stimulus": (driven, "stimulus"),
        "pulses": (pulsed(), MODELS / "exogenous.py"),
        "more pulses": (pulsed(3000), MODELS / "exogenous.py"),
        "pulses on the grid": (pulsed(3000), _pulsed_cubic()),
    }


def _pulsed_cubic() -> px.ExcursionProcess:
    """Path integration does not apply to it."""
    pull = px.drifts.Product(dist.LogNormal(0.0, 0.7), px.drifts.Polynomial([0, -1, 0, -0.1]))
    pulses = px.drifts.Pulses(dist.Normal(0.0, 3.0), dist.LogNormal(0.0, 0.7))
    return px.ExcursionProcess(pull + pulses, dist.LogNormal(-0.7, 0.5))


def _mode(events: Any, model: Any) -> str:
    function, _ = resolve(model)
    program = Program(function, prepare(events, None, function, "merge", "auto", None)[0])
    start = search.Searcher(program, plan.Options()).start()
    return f"log-posterior {float(start.surrogate(start.whitening.centre)):.1f}"


def _nuts(events: Any, model: Any) -> str:
    options: dict[str, Any] = {"method": "grid"}
    fit = px.fit(events, model, processes=1, checks=False, progress=False, **options)
    diverged = int(fit.idata.sample_stats["diverging"].sum())
    ess = float(az.ess(fit.posterior, method="tail").to_dataarray().min())
    return f"tail ESS {ess:.0f}, {diverged} divergences"


def _svi(events: Any, model: Any) -> str:
    options: dict[str, Any] = {"sampler": "svi", "checks": False, "progress": False}
    first, second = (px.fit(events, model, seed=seed, **options).summary() for seed in (0, 1))
    apart = np.abs((first["mean"] - second["mean"]) / first["sd"]).max()
    return f"two seeds' means are {apart:.2f} sd apart"


def _searching(**settings: Any) -> Callable[[], Any]:
    def planned(facts: plan.Facts, options: plan.Options) -> plan.Search:
        return replace(plan.plan_search(facts, options), **settings)

    return partial(patch.object, search, "plan_search", planned)


# For each: how to switch it off, how to judge it, and on which recordings.
STRATEGIES: dict[str, tuple[Callable[[], Any], Callable[[Any, Any], str], tuple[str, ...]]] = {
    "restarts": (_searching(restarts=None), _mode, ("coal", "geyser", "quakes_phuket")),
    "wide_starts": (
        partial(patch.object, search, "explore", lambda best, *_: (best, [])),
        _mode,
        ("coal", "geyser", "quakes_phuket"),
    ),
    "subset": (_searching(subset=None), _mode, ("more pulses", "pulses on the grid")),
    "fisher": (_searching(fisher=False), _mode, ("stimulus",)),
    "control_variate": (_searching(control_variate=False), _svi, ("more pulses",)),
    "mixture": (
        partial(patch.object, plan, "mixture_rounds", lambda *_: 0),
        _nuts,
        ("nerve", "coal"),
    ),
    "one_pass": (partial(patch.object, IntervalLikelihood, "shared", False), _nuts, ("nerve",)),
    "transport": (
        partial(patch.object, plan, "transport_rounds", lambda *_: 0),
        _nuts,
        ("hitting",),
    ),
}


def main(data: Path, names: list[str]) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", px.ExcursionWarning)
    recordings = _recordings(data)
    for kind in ("coal", "pulses"):
        _mode(*recordings[kind])
    print("| strategy | recording | on | off |\n" + "|---" * 4 + "|")
    for name in names or STRATEGIES:
        switched_off, judge, suited = STRATEGIES[name]
        for recording in suited:
            cells = [name, recording]
            for setting in (nullcontext, switched_off):
                with setting():
                    began = time.process_time()
                    outcome = judge(*recordings[recording])
                cells.append(f"{outcome}; {time.process_time() - began:.0f} s")
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
