"""Fitting and scoring our model. Each run has a process of its own, for the sake of its memory."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pyro_excursions as px
from benchmarks.timing import peak_megabytes

# The finer grid is slow, so it gives the change in the score over a few draws.
_FINER_DRAWS = 4


class Scored(NamedTuple):
    """Held-out scores, what a finer grid adds to them on average, and facts about the fit."""

    pointwise: np.ndarray
    shift: float
    facts: dict[str, Any]


def _scored(train, test, model, options, path) -> Scored:
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", px.ExcursionWarning)
        fit = px.fit(train, model, processes=1, checks=False, progress=False, **options)
        facts = {"sampler": fit.sampler, "cpu_seconds": round(time.process_time() - began)}
        facts["megabytes"] = round(peak_megabytes())
        fit.save(path, overwrite=True)
        pointwise = fit.score(test, censored=True).pointwise
    plain, finer = (fit.score(test, draws=_FINER_DRAWS, finer=one).mean for one in (False, True))
    facts["warning"] = " ".join(str(w.message) for w in caught if w.category is px.ExcursionWarning)
    return Scored(pointwise, finer - plain, facts)


def scored(train: px.Events, test: px.Events, model: Any, options: dict, path: Path) -> Scored:
    """The fit is saved at `path`, for a closer look."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_scored, train, test, model, options, path).result()
