"""One call from event times to a fit."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import torch
import xarray as xr
from threadpoolctl import threadpool_limits

import pyro_excursions
from pyro_excursions.errors import InputError, check_count, holding_warnings
from pyro_excursions.events import Events
from pyro_excursions.fitting import generated
from pyro_excursions.fitting.approximation_error import measure_error
from pyro_excursions.fitting.by_cell import CellFits, factorises
from pyro_excursions.fitting.datasets import of_vectors
from pyro_excursions.fitting.plan import RIVAL_MODE, Options, gradients_to_compare
from pyro_excursions.fitting.preparation import default_model, prepare, warn_of_ignored_inputs
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.refining import refined_draws
from pyro_excursions.fitting.result import Fit, FitInterrupted
from pyro_excursions.fitting.sampling import Draws, Session, checked_options, draw
from pyro_excursions.fitting.search import Searcher
from pyro_excursions.global_state import PYRO_LOCK, torch_seed
from pyro_excursions.program.program import Model, Program, resolve

_PACKAGES = ("torch", "pyro-ppl", "arviz", "numba", "numpy", "scipy", "xarray")


def fit(
    events: Any,
    model: Model | None = None,
    *,
    stimulus: Any = None,
    inputs: Mapping[str, Any] | None = None,
    sampler: str = "auto",
    method: str = "auto",
    tolerance: float | None = None,
    holdout: float | None = None,
    seed: int = 0,
    ties: str = "merge",
    rounding: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    processes: int | None = None,
    steps: int | None = None,
    guide: str = "auto",
    batch_size: int | None = None,
    checks: bool = True,
    progress: bool = True,
) -> Fit:
    """Fit a model to event times.

    Args:
        events: Anything that `read_events` takes.
        model: A built-in model's name; a process with priors; a Pyro function `model(events)`
            that returns a process, or a .py file that defines one; or a plain Pyro model that
            takes the intervals and observes them with an `ExcursionLength`. By default "stimulus"
            if one is given, "inputs" if there are named inputs, and else "history".
        stimulus: Anything that `read_stimulus` takes.
        inputs: More of those, by name.
        sampler: "nuts", "svi" or "map". "auto" is NUTS, unless that would take hours.
        method: The engine: "importance", "grid", or "auto" to let the data decide.
        tolerance: The grid's typical error for an interval, in nats, in place of the process's.
        holdout: The share of the intervals, the last ones, to keep back and score.
        seed: For the sampler, the simulations and the importance engine's paths.
        ties: "merge" counts simultaneous events as one. "keep" needs the events' `tick`.
        rounding: "auto" sets the events' `tick` if their clock is coarse enough to matter.
        chains: For NUTS.
        target_accept: For NUTS: from 0.85 to 0.95, higher if the posterior has an awkward shape.
        warmup: For NUTS: from 20 to 300 steps, likewise. `Fit.plan` gives what was used, and why.
        draws: 500 for each chain of NUTS, or 1,000 from SVI's guide.
        processes: How many chains run at once. By default, one to a core.
        steps: The most steps of SVI or MAP: up to 4,000, and fewer if each is slow.
        batch_size: The intervals in a step of SVI: 256 if each has its own law, and else all.
        guide: For SVI, "full", "low_rank" or "diagonal". "auto" is full unless the model is large.
        checks: Whether to add the audit, an approximation's error, and the prior, predictive and
            log-likelihood groups.
        progress: Whether to show progress on standard error.

    Returns:
        The posterior, with the data, the plan that was followed and the checks' results. If it
        cannot be trusted, one `ExcursionWarning` says why.

    Raises:
        InputError: If the events, the model or an option cannot be used.
        FitInterrupted: On Ctrl-C, once a chain has finished.

    Example:
        Inverse Gaussian intervals have the mean `2 * delta / speed`.

        >>> speed = dist.LogNormal(3.0, 1.0)
        >>> model = px.ExcursionProcess(px.drifts.Forward(speed), delta=0.1)
        >>> found = px.fit(events, model, sampler="map", checks=False, progress=False)
        >>> round(0.2 / found.summary()["mean"].item() / events.mean_interval, 1)
        1.0
    """
    options, reporter = checked_options(locals()), Reporter(progress)
    function, description = resolve(default_model(stimulus, inputs) if model is None else model)
    with _running(seed, processes) as began:
        events, heldout = prepare(events, stimulus, function, ties, rounding, holdout, inputs)
        program = Program(function, events, tolerance)
        if stimulus is not None or inputs:
            warn_of_ignored_inputs(program)
        if factorises(program):
            cells = CellFits(program, description, heldout, options, checks, reporter)
            return cells.run(fit, processes)
        with reporter.stage("Finding the mode"), holding_warnings():
            start = Searcher(program, options).start()
        session = Session(start, options, processes, reporter, np.random.default_rng(seed))
        result = _built(session, draw(session), description, heldout, began, checks)
    generated.warn_of_trouble(result)
    return result


def refine(fit: Fit, draws: int | None, processes: int | None, checks: bool, progress: bool) -> Fit:
    if factorises(fit._own_program):
        raise InputError("A population cannot be refined: fit it again with the sampler nuts.")
    options = Options.among(fit.info["settings"] | {"sampler": "nuts", "draws": draws})
    with _running(options.seed, processes) as began:
        session, found = refined_draws(fit, options, processes, Reporter(progress))
        began -= fit.info["seconds"]
        result = _built(session, found, fit.info["model"], fit.heldout, began, checks)
    generated.warn_of_trouble(result)
    return result


@contextmanager
def _running(seed: int, processes: int | None) -> Iterator[float]:
    """Yields the time at which the run began."""
    if processes is not None:
        check_count("processes", processes)
    # Idle BLAS threads spin, and would take the cores from the kernels.
    with PYRO_LOCK, torch_seed(seed), threadpool_limits(1, "blas"):
        yield time.perf_counter()


def _built(
    session: Session,
    draws: Draws,
    model: dict[str, Any],
    heldout: Events | None,
    began: float,
    checks: bool,
) -> Fit:
    target, plan = session.start.target, draws.plan
    posterior, latent = of_vectors(target.program, draws.vectors, draws.chains)
    groups = {"posterior": posterior, "latent": latent, "observed_data": generated.observed(target)}
    versions = {"pyro-excursions": pyro_excursions.__version__, "python": python_version()}
    info = {
        "model": model,
        "settings": asdict(session.options),
        "plan": asdict(plan),
        "sampler": plan.sampler,
        "method": plan.method,
        "method_reason": plan.reasons["method"],
        "converged": True,
        "notes": [],
        "versions": versions | {name: version(name) for name in _PACKAGES},
        "seconds": time.perf_counter() - began,
    }
    bare = Fit(
        draws.groups | groups, info | draws.info, target.program.events, heldout, target.program
    )
    bare = bare._with({}, fingerprint=bare._fingerprint())
    missed = [-peak.height for peak in session.start.rivals if not draws.reach(peak.vector)]
    if (rival := min(missed, default=np.inf)) < RIVAL_MODE:
        bare = bare._noting(
            f"The posterior has a second mode, {max(rival, 0):.1f} nats lower at its peak, which "
            "this fit may leave out. Narrow the priors to choose between them."
        )
    if draws.interrupted:
        raise FitInterrupted(
            bare._noting(f"The fit was interrupted after {draws.chains} of {plan.chains} chains.")
        )
    try:
        checked = _checked(bare, session, draws) if checks else bare
        if heldout is None:
            return checked
        with session.reporter.stage("Scoring the held-out intervals"):
            scores = bare.score(heldout).pointwise
        return checked._with({"heldout": xr.Dataset({"log_density": ("interval", scores)})})
    except KeyboardInterrupt:
        note = "The fit was interrupted after sampling, in its checks."
        raise FitInterrupted(bare._noting(note)) from None


def _checked(fit: Fit, session: Session, draws: Draws) -> Fit:
    target, stage, info = session.start.target, session.reporter.stage, {}
    with stage("Auditing the likelihood"), torch.no_grad():
        pointwise = {"log_likelihood": generated.pointwise(fit, target, draws.vectors)}
        info["audit"] = asdict(generated.audit(fit, target))
    gradients = gradients_to_compare(target.facts, draws.info.get("steps", 0))
    if draws.gaussian is not None and gradients:
        with stage("Measuring the approximation's error"), holding_warnings():
            exact, seed = session.start.surrogate, session.options.seed
            error = measure_error(exact, draws.gaussian, fit.posterior, gradients, seed)
        info["approximation_error"] = asdict(error)
    with stage("Simulating from the posterior and the prior"), torch.no_grad():
        simulated, notes = generated.predictive(fit, target, session.rng)
    return fit._with(pointwise | simulated, **info)._noting(*notes)
