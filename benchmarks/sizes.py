"""How long each built-in model takes: python -m benchmarks.sizes [MODEL ...]

A default `fit`, with its checks, on simulated recordings of a usual size and of ten times that.
Times are CPU seconds in one process, after the kernels have been compiled.
"""

import sys
import time
import warnings

import pyro_excursions as px
from tests.released.freeze import recordings

_LIMIT = 300
_QUIET = {"processes": 1, "progress": False}


def timed(events: px.Events, model: str) -> str:
    began = time.process_time()
    fit = px.fit(events, model, max_time=_LIMIT, **_QUIET)
    seconds = f"over {_LIMIT}" if "unfinished" in fit.info else f"{time.process_time() - began:.0f}"
    return f"{len(events.intervals):,} | {seconds}{' (SVI)' if fit.sampler == 'svi' else ''}"


def main(models: list[str]) -> None:
    small, usual, large = (recordings(times) for times in (1, 2, 20))
    print("| model | intervals | s | intervals | s |\n" + "|---" * 5 + "|")
    for model in models or small:
        with warnings.catch_warnings(action="ignore", category=px.ExcursionWarning):
            px.fit(small[model], model, sampler="svi", steps=2, draws=4, **_QUIET)
        cells = (timed(sized[model], model) for sized in (usual, large))
        print("", f"`{model}`", *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
