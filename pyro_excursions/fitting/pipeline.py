"""The stages of every fit: prepare, sample, check, and score what was held out."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
import torch
import xarray as xr
from threadpoolctl import threadpool_limits

import pyro_excursions
from pyro_excursions.errors import check_count, holding_warnings
from pyro_excursions.events import Events
from pyro_excursions.fitting import generated
from pyro_excursions.fitting.approximation_error import measure_error
from pyro_excursions.fitting.datasets import observed, of_vectors, spread_out
from pyro_excursions.fitting.fitted import Fitted
from pyro_excursions.fitting.plan import RIVAL_MODE, Options, gradients_to_compare
from pyro_excursions.fitting.preparation import prepare, warn_of_ignored_inputs
from pyro_excursions.fitting.progress import Reporter
from pyro_excursions.fitting.sampling import Draws, Session, draw
from pyro_excursions.fitting.score import score_of
from pyro_excursions.fitting.search import Searcher
from pyro_excursions.fitting.target import Target
from pyro_excursions.global_state import PYRO_LOCK, torch_seed
from pyro_excursions.program.cross_check import traced_run
from pyro_excursions.program.program import Model, Program, resolve

_PACKAGES = ("torch", "pyro-ppl", "arviz", "numba", "numpy", "scipy", "xarray")
_TRACED_DRAWS = 4


class Unfinished(KeyboardInterrupt):
    """An interrupt, with what had been made by then."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted


@dataclass(frozen=True)
class Control:
    """What is asked of a run, besides the `Options` that decide its draws."""

    processes: int | None = 1
    checks: bool = False
    reporter: Reporter = field(default_factory=lambda: Reporter(False))
    began: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if self.processes is not None:
            check_count("processes", self.processes)


@dataclass(frozen=True)
class Job:
    """A model bound to its events. `model` is the description that a saved fit holds."""

    program: Program
    model: dict[str, Any]
    heldout: Events | None
    options: Options
    control: Control


@contextmanager
def running(seed: int) -> Iterator[None]:
    # Idle BLAS threads spin, and would take the cores from the kernels.
    with PYRO_LOCK, torch_seed(seed), threadpool_limits(1, "blas"):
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


def fit_jointly(
    job: Job, near: torch.Tensor | None = None, rng: np.random.Generator | None = None
) -> Fitted:
    """All the parameters at once. The search for the mode begins `near` a vector, if given."""
    options, control = job.options, job.control
    # A model that Pyro reads differently is refused before the wait, as well as after it.
    traced_run(job.program, torch.zeros(job.program.size, dtype=torch.float64))
    with control.reporter.stage("Finding the mode"), holding_warnings():
        start = Searcher(job.program, options, near).start()
    rng = rng or np.random.default_rng(options.seed)
    session = Session(start, options, control.processes, control.reporter, rng)
    return from_draws(job, session, draw(session))


def from_draws(job: Job, session: Session, draws: Draws) -> Fitted:
    plan, some = draws.plan, draws.vectors[spread_out(len(draws.vectors), _TRACED_DRAWS)]
    with holding_warnings():
        session.start.target.cross_check(torch.cat([session.start.whitening.centre[None], some]))
    info = {"plan": asdict(plan), "sampler": plan.sampler, "method": plan.method}
    info |= {"method_reason": plan.reasons["method"]} | draws.info
    groups = draws.groups | {"observed_data": observed(session.start.target.likelihood.observed)}
    bare = assembled(job, of_vectors(job.program, draws.vectors, draws.chains), groups, info)
    missed = [-peak.log_density for peak in session.start.rivals if not draws.reach(peak.vector)]
    if (rival := min(missed, default=np.inf)) < RIVAL_MODE:
        bare = bare._noting(
            f"The posterior has a second mode, {max(rival, 0):.1f} nats lower at its peak, which "
            "this fit may leave out. Narrow the priors to choose between them."
        )
    if draws.interrupted:
        note = f"The fit was interrupted after {draws.chains} of {plan.chains} chains."
        raise Unfinished(bare._noting(note))
    return finished(job, bare, (session, draws))


def assembled(
    job: Job,
    sites: tuple[xr.Dataset, xr.Dataset],
    groups: Mapping[str, xr.Dataset],
    info: Mapping[str, Any],
) -> Fitted:
    """A fit without its checks, from the reported and the latent `sites`."""
    versions = {"pyro-excursions": pyro_excursions.__version__, "python": python_version()}
    whole = {"converged": True, "notes": [], **info} | {
        "model": job.model,
        "settings": asdict(job.options),
        "versions": versions | {name: version(name) for name in _PACKAGES},
        "seconds": time.perf_counter() - job.control.began,
    }
    groups = {**groups, "posterior": sites[0], "latent": sites[1]}
    bare = Fitted(groups, whole, job.program.events, job.heldout, job.program)
    return bare._with({}, fingerprint=bare._fingerprint())


def finished(job: Job, bare: Fitted, sampled: tuple[Session, Draws] | None = None) -> Fitted:
    """With its checks and its held-out score. `sampled` is the run that made all its draws."""
    try:
        fit = _checked(job, bare, sampled) if job.control.checks else bare
        if job.heldout is not None:
            with job.control.reporter.stage("Scoring the held-out intervals"):
                scores = score_of(bare, job.heldout).pointwise
            fit = fit._with({"heldout": xr.Dataset({"log_density": ("interval", scores)})})
    except KeyboardInterrupt:
        note = "The fit was interrupted after sampling, in its checks."
        raise Unfinished(bare._noting(note)) from None
    generated.warn_of_trouble(fit)
    return fit


def _checked(job: Job, fit: Fitted, sampled: tuple[Session, Draws] | None) -> Fitted:
    session, draws = sampled or (None, None)
    stage, seed = job.control.reporter.stage, job.options.seed
    with stage("Auditing the likelihood"), torch.no_grad():
        target = session.start.target if session else Target(job.program, fit._likelihood())
        groups = {"observed_data": observed(target.likelihood.observed)}
        groups["log_likelihood"] = generated.pointwise(
            fit, target, draws.vectors if draws else None
        )
        info = {"audit": asdict(generated.audit(fit, target))}
    gradients = gradients_to_compare(target.facts, fit.info.get("steps", 0))
    if session and draws and draws.gaussian is not None and gradients:
        with stage("Measuring the approximation's error"), holding_warnings():
            exact = session.start.surrogate
            error = measure_error(exact, draws.gaussian, fit.posterior, gradients, seed)
        info["approximation_error"] = asdict(error)
    with stage("Simulating from the posterior and the prior"), torch.no_grad():
        rng = session.rng if session else np.random.default_rng(seed)
        simulated, notes = generated.predictive(fit, target, rng)
    return fit._with(groups | simulated, **info)._noting(*notes)
