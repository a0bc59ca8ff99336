"""One call from event times to a fit."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events
from pyro_excursions.fitting.by_cell import factorises, fit_by_cell
from pyro_excursions.fitting.pipeline import (
    Checkpoint,
    Control,
    fit_jointly,
    prepared,
    running,
    supervised,
)
from pyro_excursions.fitting.preparation import chosen_model
from pyro_excursions.fitting.prior import from_prior
from pyro_excursions.fitting.result import Fit, delivered
from pyro_excursions.fitting.sampling import checked_options
from pyro_excursions.program.program import Model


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
    max_time: float | None = None,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Fit a model to event times.

    Args:
        events: Anything that `read_events` takes.
        model: A built-in model's name; a process with priors; a Pyro function `model(events)`
            that returns a process, or a .py file that defines one; or a plain Pyro model that
            takes the intervals and observes them with an `ExcursionLength`. By default "stimulus"
            if one is given, "inputs" if there are named inputs, and else "history".
            "auto" chooses as the command line does, which is "heartbeat" for a steady rhythm.
        stimulus: Anything that `read_stimulus` takes.
        inputs: More of those, by name.
        sampler: "nuts", "svi" or "map". "auto" is NUTS, unless that would take hours. "prior"
            fits nothing, and draws from the prior.
        method: The engine: "importance", "grid", or "auto" to let the data decide.
        tolerance: The grid's typical error for an interval, in nats, in place of the process's.
        holdout: The share of the intervals, the last ones of each group, to keep back and score.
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
        max_time: In seconds. The fit returns about then with the best that it has, and leaves out
            the checks that it had no time for. `Fit.refine` goes on from there.
        checkpoint: A new file, in which the best so far is saved about once a minute, and the
            result at the end. After a crash, `load_fit(checkpoint).refine()` goes on from it.

    Returns:
        The posterior, with the data, the plan that was followed and the checks' results. If it
        cannot be trusted, one `ExcursionWarning` says why.

    Raises:
        InputError: If the events, the model or an option cannot be used.
        FitInterrupted: On Ctrl-C or SIGTERM, with the best so far.

    Example:
        Inverse Gaussian intervals have the mean `2 * delta / speed`.

        >>> speed = dist.LogNormal(3.0, 1.0)
        >>> model = px.ExcursionProcess(px.drifts.Forward(speed), delta=0.1)
        >>> found = px.fit(events, model, sampler="map", checks=False, progress=False)
        >>> round(0.2 / found.summary()["mean"].item() / events.mean_interval, 1)
        1.0
    """
    options = checked_options(locals())
    control = Control(processes, checks, progress, max_time, checkpoint)
    path = Path(checkpoint) if isinstance(checkpoint, str | PathLike) else None
    if path and path.exists() and path.stat().st_size:
        raise InputError(
            f"{checkpoint} exists: go on from it with load_fit and refine, or name another file."
        )
    events = read_events(events)
    model = chosen_model(model, events, stimulus, inputs)
    with running(seed):
        job = prepared(events, model, options, control, stimulus, inputs)
        work = fit_by_cell if factorises(job.program) else fit_jointly
        return delivered(lambda: supervised(job, from_prior if sampler == "prior" else work))
