"""The stages of every fit: prepare, sample, check, and score what was held out."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from operator import methodcaller
from os import PathLike
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np
import torch
import xarray as xr
from threadpoolctl import threadpool_limits

import pyro_excursions
from pyro_excursions.errors import check_count, holding_warnings
from pyro_excursions.events import Events
from pyro_excursions.files import check_writable
from pyro_excursions.fitting import generated
from pyro_excursions.fitting.approximation_error import measure_error
from pyro_excursions.fitting.datasets import observed, of_vectors, spread_out
from pyro_excursions.fitting.densities import log_priors
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.pilot import centring_dataset
from pyro_excursions.fitting.plan import (
    RIVAL_MODE,
    Options,
    Plan,
    gradients_to_compare,
    values_to_search,
)
from pyro_excursions.fitting.preparation import prepare, warn_of_ignored_inputs
from pyro_excursions.fitting.sampling import Draws, Session, draw, in_place_of_draws
from pyro_excursions.fitting.score import score_of
from pyro_excursions.fitting.search import Searcher, Start
from pyro_excursions.fitting.target import Target
from pyro_excursions.fitting.watch import OutOfTime, Watch
from pyro_excursions.global_state import PYRO_LOCK, torch_seed
from pyro_excursions.interrupts import deadline_after, interruptible
from pyro_excursions.program.cross_check import traced_run
from pyro_excursions.program.program import Model, Program, resolve
from pyro_excursions.progress import Reporter

_PACKAGES = ("torch", "pyro-ppl", "arviz", "numba", "numpy", "scipy", "xarray")
_TRACED_DRAWS = 4
# Two of the times at which a fit can be `unfinished`.
IN_SEARCH, IN_CHECKS = "during the search for the mode", "after sampling, during its checks"


class Unfinished(KeyboardInterrupt):
    """An interrupt, with what had been made by then."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted


Checkpoint = str | PathLike[str] | Callable[[Fitted], None]


class Control:
    """What is asked of a run, besides the `Options` that decide its draws.

    A `checkpoint` that is a file also gets the result. A function gets only those before it.
    """

    def __init__(
        self,
        processes: int | None = 1,
        checks: bool = False,
        progress: bool = False,
        max_time: float | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        if processes is not None:
            check_count("processes", processes)
        self.processes, self.checks, self.saves_result = processes, checks, False
        if isinstance(checkpoint, str | PathLike):
            check_writable(Path(checkpoint))
            checkpoint, self.saves_result = methodcaller("save", checkpoint, overwrite=True), True
        self.watch = Watch[Fitted](deadline_after(max_time), checkpoint)
        self.reporter = Reporter(progress, self.watch.deadline)


@dataclass(frozen=True)
class Job:
    """A model bound to its events. `model` is the description that a saved fit holds.

    `earlier` is the fit that is being refined.
    """

    program: Program
    model: dict[str, Any]
    heldout: Events | None
    options: Options
    control: Control
    earlier: Fitted | None = None


@contextmanager
def running(seed: int) -> Iterator[None]:
    # Idle BLAS threads spin, and would take the cores from the kernels.
    with interruptible(), PYRO_LOCK, torch_seed(seed), threadpool_limits(1, "blas"):
        yield


def prepared(
    source: object,
    model: Model,
    options: Options,
    control: Control,
    stimulus: object = None,
    inputs: Mapping[str, object] | None = None,
) -> Job:
    function, description = resolve(model)
    events, heldout = prepare(
        source, stimulus, function, options.ties, options.rounding, options.holdout, inputs
    )
    program = Program(function, events)
    if stimulus is not None or inputs:
        warn_of_ignored_inputs(program)
    return Job(program, description, heldout, options, control)


def supervised(job: Job, work: Callable[[Job], Fitted]) -> Fitted:
    """What `work` makes; or the best that it has at the deadline, or on an interrupt."""
    control, watch = job.control, job.control.watch
    try:
        try:
            with interruptible(), watch.watching():
                fit = work(job)
        except OutOfTime:
            fit = watch.so_far()._stopped("ran out of time")
            fit = fit if "unfitted_cells" in fit.info else _scored(job, fit)
            generated.warn_of_trouble(fit)
    except KeyboardInterrupt:
        if watch.best is None:
            raise
        fit = watch.so_far()._stopped("was interrupted")
        if control.saves_result:
            watch.keep(fit)
        raise Unfinished(fit) from None
    if control.saves_result:
        watch.keep(fit)
    return fit


def fit_jointly(
    job: Job, near: torch.Tensor | None = None, rng: np.random.Generator | None = None
) -> Fitted:
    """All the parameters at once. The search for the mode begins `near` a vector, if given."""
    options, control = job.options, job.control
    # A model that Pyro reads differently is refused before the wait, as well as after it.
    traced_run(job.program, torch.zeros(job.program.size, dtype=torch.float64))
    ended = job.earlier is None or job.earlier.info.get("unfinished") != IN_SEARCH

    def highest() -> Fitted:
        own, vector = searcher.rough.likelihood, control.watch.highest[1]
        plan = Plan().choosing("method", own.method, own.reason)
        point = in_place_of_draws(plan, searcher.origin if vector is None else vector, IN_SEARCH)
        return _or_earlier(job, _of_draws(job, searcher.rough, point)._with({}, converged=False))

    with control.reporter.stage("Finding the mode"), holding_warnings():
        searcher = Searcher(job.program, options, near, ended)
        control.reporter.guess(values_to_search(searcher.rough.facts, searcher.plan))
        control.watch.best = highest
        start = searcher.start()
    session = session_of(job, start, rng or np.random.default_rng(options.seed))
    return from_draws(job, session, draw(session))


def _or_earlier(job: Job, fit: Fitted) -> Fitted:
    """The draws that are being refined are worth more than a mode."""
    if job.earlier is None or fit._size > 1 or job.earlier._size == 1:
        return fit
    return job.earlier._stopped_at("before it had new draws", settings=fit.info["settings"])


def session_of(job: Job, start: Start, rng: np.random.Generator) -> Session:
    def offer(so_far: Callable[[], Draws]) -> None:
        job.control.watch.best = lambda: _or_earlier(job, _bare(job, start, so_far()))

    return Session(start, job.options, job.control.processes, job.control.reporter, rng, offer)


def from_draws(job: Job, session: Session, draws: Draws) -> Fitted:
    return finished(job, _bare(job, session.start, draws), (session, draws))


def _of_draws(job: Job, target: Target, draws: Draws) -> Fitted:
    plan = draws.plan
    info = {"plan": asdict(plan), "sampler": plan.sampler, "method": plan.method}
    info |= {"method_reason": plan.reasons["method"]} | draws.info
    groups = draws.groups | {"observed_data": observed(target.likelihood.observed)}
    fit = assembled(job, of_vectors(job.program, draws.vectors, draws.chains), groups, info)
    return fit._stopped_at(draws.unfinished) if draws.unfinished else fit


def _bare(job: Job, start: Start, draws: Draws) -> Fitted:
    some = draws.vectors[spread_out(len(draws.vectors), _TRACED_DRAWS)]
    with holding_warnings():
        start.target.cross_check(torch.cat([start.whitening.centre[None], some]))
    bare = _of_draws(job, start.target, draws)
    missed = [-peak.log_density for peak in start.rivals if not draws.reach(peak.vector)]
    if (rival := min(missed, default=np.inf)) >= RIVAL_MODE:
        return bare
    return bare._noting(
        f"The posterior has a second mode, {max(rival, 0):.1f} nats lower at its peak, which "
        "this fit may leave out. Narrow the priors to choose between them."
    )


def assembled(
    job: Job,
    sites: tuple[xr.Dataset, xr.Dataset],
    groups: Mapping[str, xr.Dataset],
    info: Mapping[str, Any],
) -> Fitted:
    """A fit without its checks, from the reported and the latent `sites`."""
    versions = {"pyro-excursions": pyro_excursions.__version__, "python": python_version()}
    before = job.earlier.info["seconds"] if job.earlier else 0
    whole = {"converged": True, "notes": [], **info} | {
        "model": job.model,
        "settings": asdict(job.options),
        "versions": versions | {name: version(name) for name in _PACKAGES},
        "seconds": time.perf_counter() - job.control.watch.began + before,
    }
    groups = {**groups, "posterior": sites[0], "latent": sites[1]}
    if centring := job.program.centring:
        groups["centring"] = centring_dataset(centring)
    bare = Fitted(groups, whole, job.program.events, job.heldout, job.program)
    return bare._with({}, fingerprint=bare._fingerprint())


def finished(job: Job, bare: Fitted, sampled: tuple[Session, Draws] | None = None) -> Fitted:
    """With its checks and its held-out score. `sampled` is the run that made all its draws."""
    watch, fit = job.control.watch, bare
    watch.best = lambda: fit._stopped_at(IN_CHECKS)
    for groups, info, notes in _checks(job, bare, sampled) if job.control.checks else ():
        fit = fit._with(groups, **info)._noting(*notes)
    # The score was asked for by name, so it is made however late.
    watch.deadline = math.inf
    fit = _scored(job, fit)
    generated.warn_of_trouble(fit)
    return fit


def _scored(job: Job, fit: Fitted) -> Fitted:
    if job.heldout is None:
        return fit
    with job.control.reporter.stage("Scoring the held-out intervals"):
        scores = score_of(fit, job.heldout).pointwise
    return fit._with({"heldout": xr.Dataset({"log_density": ("interval", scores)})})


def _checks(
    job: Job, fit: Fitted, sampled: tuple[Session, Draws] | None
) -> Iterator[tuple[dict[str, xr.Dataset], dict[str, Any], list[str]]]:
    """What each adds to the fit's groups, info and notes, the most needed first."""
    session, draws = sampled or (None, None)
    stage, seed = job.control.reporter.stage, job.options.seed
    with stage("Auditing the likelihood"), torch.no_grad():
        target = session.start.target if session else Target(job.program, fit._likelihood())
        audit = asdict(generated.audit(fit, target))
    yield {"observed_data": observed(target.likelihood.observed)}, {"audit": audit}, []
    gradients = gradients_to_compare(target.facts, fit.info.get("steps", 0))
    if session and draws and draws.gaussian is not None and gradients:
        with stage("Measuring the approximation's error", 3 * gradients, True), holding_warnings():
            exact = session.start.surrogate
            error = measure_error(exact, draws.gaussian, fit.posterior, gradients, seed)
        yield {}, {"approximation_error": asdict(error)}, []
    with stage("Scoring each interval"), torch.no_grad():
        pointwise = generated.pointwise(fit, target, draws.vectors if draws else None)
    yield {"log_likelihood": pointwise, "log_prior": log_priors(fit)}, {}, []
    with stage("Simulating from the posterior and the prior"), torch.no_grad():
        rng = session.rng if session else np.random.default_rng(seed)
        simulated, notes = generated.predictive(fit, target, rng)
    yield simulated, {}, notes
