"""Fitting a population one cell at a time, which is exact where the cells share no parameter."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr

from pyro_excursions.errors import holding_warnings, warn
from pyro_excursions.events import Events
from pyro_excursions.fitting.datasets import by_draw, observed, of_latent
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.pipeline import (
    IN_CHECKS,
    Control,
    Job,
    assembled,
    finished,
    fit_jointly,
    prepared,
    running,
)
from pyro_excursions.fitting.plan import Options
from pyro_excursions.global_state import torch_threads
from pyro_excursions.interrupts import poll
from pyro_excursions.processes.members import all_own, site_name
from pyro_excursions.processes.offers import Cells
from pyro_excursions.processes.population.cells import by_cell
from pyro_excursions.program.program import Model, Program
from pyro_excursions.workers import in_workers

# Fewer than a single fit takes from SVI's guide, since each draw holds every cell.
_SVI_DRAWS = 400
# What a cell's fit hands back: only numbers, text and lists, so that a study can store it.
Part = dict[str, Any]


def factorises(program: Program) -> bool:
    """Whether the model is a population in which every parameter belongs to one cell."""
    process = program.at_medians()
    return isinstance(process, Cells) and all_own(process.names, program.sites)


def _fit_cell(events: Events, model: Model, options: Options) -> Part:
    with holding_warnings() as held, torch_threads(1), running(options.seed):
        own = fit_jointly(prepared(events, model, options, Control()))
    groups = own._groups
    return {
        "latent": {name: values.tolist() for name, values in own._latent.items()},
        "posterior": {
            name: v.to_numpy().reshape(own._size, *v.shape[2:]).tolist()
            for name, v in own.posterior.items()
        },
        "chains": own.posterior.sizes["chain"],
        "elbo": groups["elbo"]["elbo"].values.tolist() if "elbo" in groups else [],
        "diverging": groups["sample_stats"]["diverging"].values.ravel().tolist()
        if "sample_stats" in groups
        else [],
        "n_steps": groups["sample_stats"]["n_steps"].values.ravel().tolist()
        if "sample_stats" in groups
        else [],
        "info": {key: value for key, value in own.info.items() if key != "fingerprint"},
        "held": held,
    }


def cell_fits(job: Job) -> dict[str, Callable[[], Part]]:
    """A call for each cell that has something to fit."""
    population, asked = job.program.at_medians(), job.options
    # All cells must have draws of one shape, and NUTS would take minutes for each.
    sampler = "svi" if asked.sampler == "auto" else asked.sampler
    draws = asked.draws or (_SVI_DRAWS if sampler == "svi" else None)
    options = replace(asked, sampler=sampler, draws=draws, holdout=None, rounding="ignore")
    seeds = np.random.SeedSequence(asked.seed).generate_state(len(population.names)).tolist()
    views = by_cell(job.program.events, population.names)
    return {
        name: partial(_fit_cell, views[name], model, replace(options, seed=seed))
        for (name, model), seed in zip(population.models.items(), seeds, strict=True)
        if any(site.startswith(site_name(name, "")) for site in job.program.sites)
    }


def fit_by_cell(job: Job) -> Fitted:
    """On this machine. The cells that an earlier, unfinished fit has are not fitted again."""
    calls, control, parts = cell_fits(job), job.control, dict[str, Part]()
    if job.earlier is not None:
        parts = json.loads(job.earlier._groups["cells"]["parts"].to_numpy().tobytes())
        control.watch.best = lambda: _some_cells(job, parts, list(calls))
    left, before = {name: call for name, call in calls.items() if name not in parts}, len(parts)

    def finish(name: str, part: Part) -> None:
        parts[name] = part
        control.watch.best = lambda: _some_cells(job, parts, list(calls))
        control.reporter.reach(len(parts) - before)

    with control.reporter.stage(f"Fitting {len(left)} cells", len(left)):
        if (workers := min(control.processes or joblib.cpu_count(), len(left))) > 1:
            waiting = iter(left.items())
            in_workers(lambda: next(waiting, None), workers, finish, poll)
        else:
            for name, call in left.items():
                finish(name, call())
    return from_cells(job, {name: parts[name] for name in calls})


def _some_cells(job: Job, parts: Mapping[str, Part], cells: list[str]) -> Fitted:
    """Each finished cell's own rows, as `NAME_CELL`, and all that is needed to go on."""
    if len(parts) == len(cells):
        return _joined(job, {name: parts[name] for name in cells})._stopped_at(IN_CHECKS)
    first = next(iter(parts.values()))
    posterior, latent = (
        by_draw(
            {spell(c, k): np.array(v) for c, part in parts.items() for k, v in part[key].items()},
            first["chains"],
        )
        for key, spell in (("posterior", "{1}_{0}".format), ("latent", site_name))
    )
    stored = xr.Dataset({"parts": ("byte", np.frombuffer(json.dumps(parts).encode(), np.uint8))})
    info = first["info"] | _of_all(parts)
    info["unfitted_cells"] = [name for name in cells if name not in parts]
    fit = assembled(job, (posterior, latent), {"cells": stored}, info)
    return fit._stopped_at(f"after {len(parts)} of {len(cells)} cells")


def _of_all(parts: Mapping[str, Part]) -> dict[str, Any]:
    infos = {cell: part["info"] for cell, part in parts.items()}
    return {
        "converged": all(one["converged"] for one in infos.values()),
        "notes": [f"Cell {k}: {note}" for k, one in infos.items() for note in one["notes"]],
    }


def from_cells(job: Job, parts: Mapping[str, Part]) -> Fitted:
    """One fit, whose n-th draw is made of every cell's n-th."""
    with job.control.reporter.stage("Joining the cells"):
        joined = _joined(job, parts)
    with holding_warnings() as held:
        fit = finished(job, joined)
    # A cell's own warning says no more than the whole fit's, if that has one.
    for message in held or [one for part in parts.values() for one in part["held"]][:1]:
        warn(message)
    return fit


def _joined(job: Job, parts: Mapping[str, Part]) -> Fitted:
    latent = {
        site_name(cell, name): torch.tensor(values, dtype=torch.float64)
        for cell, part in parts.items()
        for name, values in part["latent"].items()
    }
    first = next(iter(parts.values()))
    groups = {"observed_data": observed(job.program.events.intervals)}
    info = first["info"] | _of_all(parts)
    plan = info["plan"]
    plan["settings"] |= {"seed": job.options.seed, "cells": len(parts)}
    plan["reasons"]["cells"] = "Each is fitted apart. The other settings are the first cell's."
    if job.options.sampler == "auto":
        plan["reasons"]["sampler"] = "NUTS would take minutes for each cell."
    if first["diverging"]:
        diverging = np.any([part["diverging"] for part in parts.values()], 0)
        steps_made = np.sum([part["n_steps"] for part in parts.values()], 0)
        groups["sample_stats"] = by_draw(
            {"diverging": diverging, "n_steps": steps_made}, first["chains"]
        )
    if first["elbo"]:
        info["steps"] = steps = max(len(part["elbo"]) for part in parts.values())
        # A cell that converged early stays at the mean of its last steps.
        traces = (
            np.pad(part["elbo"], (0, steps - len(part["elbo"])), "mean", stat_length=50)
            for part in parts.values()
        )
        groups["elbo"] = xr.Dataset({"elbo": ("step", sum(traces))})
    return assembled(job, of_latent(job.program, latent, first["chains"]), groups, info)
