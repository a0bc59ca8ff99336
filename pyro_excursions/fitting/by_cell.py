"""Fitting a population one cell at a time, which is exact where the cells share no parameter."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import as_completed
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np
import torch
import xarray as xr

from pyro_excursions.errors import holding_warnings, warn
from pyro_excursions.events import Events
from pyro_excursions.fitting import generated
from pyro_excursions.fitting.datasets import by_draw, of_runs
from pyro_excursions.fitting.plan import Options
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.result import Fit
from pyro_excursions.fitting.target import Target
from pyro_excursions.global_state import torch_threads
from pyro_excursions.processes.members import site_name
from pyro_excursions.processes.population.cells import by_cell
from pyro_excursions.processes.population.process import Population
from pyro_excursions.program.program import Program
from pyro_excursions.workers import worker_pool

# Fewer than a single fit takes from SVI's guide, since each draw holds every cell.
_SVI_DRAWS = 400
# What a cell's fit hands back: only numbers, text and lists, so that a study can store it.
Part = dict[str, Any]


def factorises(program: Program) -> bool:
    """Whether the model is a population in which every parameter belongs to one cell."""
    process = program.at_medians()
    if not isinstance(process, Population):
        return False
    prefixes = tuple(site_name(name, "") for name in process.names)
    return all(site.startswith(prefixes) for site in program.sites)


def _fit_cell(fit: Callable[..., Fit], events: Events, model: Any, options: Options) -> Part:
    with holding_warnings() as held, torch_threads(1):
        own = fit(events, model, **asdict(options), processes=1, checks=False, progress=False)
    groups = own._groups
    return {
        "latent": {name: values.tolist() for name, values in own._latent.items()},
        "chains": own.posterior.sizes["chain"],
        "elbo": groups["elbo"]["elbo"].values.tolist() if "elbo" in groups else [],
        "diverging": groups["sample_stats"]["diverging"].values.ravel().tolist()
        if "sample_stats" in groups
        else [],
        "info": {key: value for key, value in own.info.items() if key != "fingerprint"},
        "held": held,
    }


@dataclass(frozen=True)
class CellFits:
    """A population's fit as a job for each cell, and the way to join what they return."""

    program: Program
    description: dict[str, Any]
    heldout: Events | None
    options: Options
    checks: bool
    reporter: Reporter

    def jobs(self, fit: Callable[..., Fit]) -> dict[str, Callable[[], Part]]:
        """By cell, for those that have something to fit. `fit` is the public function."""
        population, asked = self.program.at_medians(), self.options
        # All cells must have draws of one shape, and NUTS would take minutes for each.
        sampler = "svi" if asked.sampler == "auto" else asked.sampler
        draws = asked.draws or (_SVI_DRAWS if sampler == "svi" else None)
        options = replace(asked, sampler=sampler, draws=draws, holdout=None, rounding="ignore")
        seeds = np.random.SeedSequence(asked.seed).generate_state(len(population.names)).tolist()
        views = by_cell(self.program.events, population.names)
        return {
            name: partial(_fit_cell, fit, views[name], model, replace(options, seed=seed))
            for (name, model), seed in zip(population.models.items(), seeds, strict=True)
            if any(site.startswith(site_name(name, "")) for site in self.program.sites)
        }

    def run(self, fit: Callable[..., Fit], processes: int | None) -> Fit:
        """On this machine."""
        began, jobs, parts = time.perf_counter(), self.jobs(fit), {}
        workers = min(processes or joblib.cpu_count(), len(jobs))
        with self.reporter.stage(f"Fitting {len(jobs)} cells", len(jobs)):
            if workers == 1:
                for name, job in jobs.items():
                    parts[name] = job()
                    self.reporter.reach(len(parts))
            else:
                with worker_pool(workers) as pool:
                    futures = {pool.submit(job): name for name, job in jobs.items()}
                    for future in as_completed(futures):
                        parts[futures[future]] = future.result()
                        self.reporter.reach(len(parts))
        return self.joined({name: parts[name] for name in jobs}, began)

    def joined(self, parts: Mapping[str, Part], began: float) -> Fit:
        """One fit, whose n-th draw is made of every cell's n-th."""
        fit = self._bare(parts, time.perf_counter() - began)
        if self.checks:
            fit = self._checked(fit)
        if self.heldout is not None:
            with self.reporter.stage("Scoring the held-out intervals"):
                scores = fit.score(self.heldout).pointwise
            fit = fit._with({"heldout": xr.Dataset({"log_density": ("interval", scores)})})
        with holding_warnings() as held:
            generated.warn_of_trouble(fit)
        # A cell's own warning says no more than the whole fit's, if that has one.
        for message in (held or [one for part in parts.values() for one in part["held"]])[:1]:
            warn(message)
        return fit

    @torch.no_grad()
    def _bare(self, parts: Mapping[str, Part], seconds: float) -> Fit:
        latent = {
            site_name(cell, name): torch.tensor(values, dtype=torch.float64)
            for cell, part in parts.items()
            for name, values in part["latent"].items()
        }
        first, size = next(iter(parts.values())), len(next(iter(latent.values())))
        runs = (self.program.replay({k: v[n] for k, v in latent.items()}) for n in range(size))
        posterior, kept = of_runs([replace(run, process=None) for run in runs], first["chains"])
        lengths = self.program.events.intervals
        observed = xr.Dataset({"length": ("interval", lengths)}, {"interval": range(len(lengths))})
        groups = {"posterior": posterior, "latent": kept, "observed_data": observed}
        infos = {cell: part["info"] for cell, part in parts.items()}
        info = first["info"] | {
            "model": self.description,
            "settings": asdict(self.options),
            "converged": all(one["converged"] for one in infos.values()),
            "notes": [f"Cell {k}: {note}" for k, one in infos.items() for note in one["notes"]],
            "seconds": seconds,
        }
        plan = info["plan"]
        plan["settings"] |= {"seed": self.options.seed, "cells": len(parts)}
        plan["reasons"]["cells"] = "Each is fitted apart. The other settings are the first cell's."
        if self.options.sampler == "auto":
            plan["reasons"]["sampler"] = "NUTS would take minutes for each cell."
        if first["diverging"]:
            diverging = np.any([part["diverging"] for part in parts.values()], 0)
            groups["sample_stats"] = by_draw({"diverging": diverging}, first["chains"])
        if first["elbo"]:
            info["steps"] = steps = max(len(part["elbo"]) for part in parts.values())
            # A cell that converged early stays at the mean of its last steps.
            traces = (
                np.pad(part["elbo"], (0, steps - len(part["elbo"])), "mean", stat_length=50)
                for part in parts.values()
            )
            groups["elbo"] = xr.Dataset({"elbo": ("step", sum(traces))})
        bare = Fit(groups, info, self.program.events, self.heldout, self.program)
        return bare._with({}, fingerprint=bare._fingerprint())

    @torch.no_grad()
    def _checked(self, fit: Fit) -> Fit:
        target = Target(self.program, fit._likelihood())
        with self.reporter.stage("Auditing the likelihood"):
            groups = {"log_likelihood": generated.pointwise(fit, target)}
            audit = asdict(generated.audit(fit, target))
        with self.reporter.stage("Simulating from the posterior and the prior"):
            rng = np.random.default_rng(self.options.seed)
            simulated, notes = generated.predictive(fit, target, rng)
        groups["observed_data"] = generated.observed(target)
        return fit._with(groups | simulated, audit=audit)._noting(*notes)
