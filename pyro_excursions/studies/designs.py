"""Studies of fits: at chosen truths, at truths from the prior, and of many recordings.

Torch is imported inside the functions, so that jobs which need none start quickly.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack
from urllib.parse import quote

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, check_count
from pyro_excursions.studies.fingerprint import contents, fingerprint
from pyro_excursions.studies.runner import (
    Execution,
    Grid,
    cells_of,
    execute,
    plan,
    values_of,
)
from pyro_excursions.studies.scoring import SCORE_COLUMNS, score_fit
from pyro_excursions.studies.study import Study
from pyro_excursions.studies.tasks import Task, seed_for

if TYPE_CHECKING:
    from pyro_excursions.fitting import Fit
    from pyro_excursions.program.program import Model
    from pyro_excursions.studies.priors import Prior


def recover(
    simulate: Callable[..., Any],
    model: "Model",
    truths: Grid,
    sizes: float | Iterable[float],
    *,
    runs: int = 30,
    seed: int = 0,
    fit_options: Mapping[str, Any] | None = None,
    **execution: Unpack[Execution],
) -> Study:
    """Simulate from known parameters, fit, and see how well the fits recover them.

    Args:
        simulate: `simulate(size, seed, **truth)` returns what `fit` takes, or a `Simulation`.
        model: Any model that `fit` takes.
        truths: Each true value's list, which are crossed; or a list of dicts. Those that are
            named as the model's parameters are scored.
        sizes: The amounts of data, in whatever `simulate` counts, such as seconds or events.
        runs: How many simulations to fit for each truth and size.
        seed: A run's seed comes from this, its settings and its number.
        fit_options: Keywords for `fit`.
        **execution: `folder`, `workers`, `client`, `retry`, `force` and `progress`, as for `run`.

    Returns:
        A `Study`, with a row in its table for each run and parameter.

    Raises:
        InputError: If an option is wrong, or the folder belongs to another study.

    Example:
        >>> push = px.drifts.Forward(4.0)
        >>> def simulate(size, seed, delta):
        ...     return px.simulate(push, delta, num_events=size, seed=seed)
        >>> model = px.ExcursionProcess(push, delta=dist.LogNormal(0.0, 0.5))
        >>> px.studies.recover(
        ...     simulate, model, {"delta": [1.0]}, sizes=50, runs=2,
        ...     fit_options={"sampler": "map"}, workers=1, progress=False,
        ... )
        Study(2 runs in 1 condition(s), 0 failed)
    """
    options = _checked(model, fit_options)
    cells = cells_of(truths)
    sizes = _sizes(sizes)
    if taken := {name for cell in cells for name in cell} & {"size", *SCORE_COLUMNS}:
        raise InputError(f"The table has its own column {min(taken)!r}: rename that true value.")
    if not callable(simulate):
        raise InputError("simulate must be a function simulate(size, seed, **truth).")
    cells = [cell | {"size": size} for cell in cells for size in sizes]
    tasks = plan(partial(_recovery_run, simulate, model, options), cells, runs, seed)
    identity = _identity("recover", model, options) | {"simulate": simulate}
    return Study(execute(tasks, identity, execution))


def calibrate(
    model: "Model",
    sizes: float | Iterable[float],
    *,
    simulate: Callable[..., Any] | None = None,
    like: Any = None,
    runs: int = 200,
    seed: int = 0,
    fit_options: Mapping[str, Any] | None = None,
    **execution: Unpack[Execution],
) -> Study:
    """Check a posterior's uncertainty, by fitting data whose truth was drawn from the prior.

    This is simulation-based calibration. If all is right, the truth's rank among the posterior
    draws is uniform, which `Study.calibration` tests.

    Args:
        model: Any model that `fit` takes.
        sizes: Intervals in each trial, unless `simulate` counts something else.
        simulate: `simulate(size, seed, **truth)`, which gets every reported parameter. By default
            the model simulates itself.
        like: A recording whose trials, stimuli and covariates the simulations copy. A model whose
            priors adapt to the data takes them from this recording, in every run.
        runs, seed, fit_options, **execution: As for `recover`.

    Returns:
        A `Study`, with a row in its table for each run and parameter.

    Raises:
        InputError: If the model's priors depend on the data and `like` is missing.

    Example:
        >>> model = px.ExcursionProcess(px.drifts.Forward(4.0), delta=dist.LogNormal(0.0, 0.5))
        >>> quick = {"sampler": "svi", "steps": 20}
        >>> px.studies.calibrate(model, 50, runs=2, fit_options=quick, workers=1, progress=False)
        Study(2 runs in 1 condition(s), 0 failed)
    """
    from pyro_excursions.studies.priors import Prior

    options, sizes = _checked(model, fit_options), _sizes(sizes)
    prior = Prior(model, like, options.get("stimulus"))
    if simulate is None:
        prior.check_simulates(sizes)
    job = partial(_calibration_run, simulate, prior, options)
    tasks = plan(job, [{"size": size} for size in sizes], runs, seed)
    identity = _identity("calibrate", model, options)
    identity |= {"simulate": simulate, "like": contents(like)}
    return Study(execute(tasks, identity, execution))


def fit_each(
    recordings: Mapping[Any, Any] | Iterable[Any],
    model: "Model" = "history",
    *,
    seed: int = 0,
    fit_options: Mapping[str, Any] | None = None,
    save: str | PathLike[str] | None = None,
    **execution: Unpack[Execution],
) -> pd.DataFrame:
    """Fit one model to each of many recordings, apart and in parallel.

    Args:
        recordings: Things that `fit` takes, by name or in a list. In a list, a file is named by
            its path and anything else by its position.
        model: Any model that `fit` takes.
        save: A folder for the fits, each as `NAME.nc`. The `file` column has their paths.
        seed, fit_options, **execution: As for `recover`.

    Returns:
        A table with a row for each recording and parameter.

    Raises:
        InputError: If there is no recording, or two have one name.

    Example:
        >>> model = px.ExcursionProcess(px.drifts.Forward(4.0), delta=dist.LogNormal(0.0, 0.5))
        >>> cells = {"fast": np.cumsum([0.4, 0.6] * 5), "slow": np.cumsum([0.9, 1.2] * 5)}
        >>> table = px.studies.fit_each(
        ...     cells, model, fit_options={"sampler": "map"}, workers=1, progress=False
        ... )
        >>> table[["recording", "parameter"]].values.tolist()
        [['fast', 'delta'], ['slow', 'delta']]
    """
    check_count("seed", seed, 0)
    options, tasks = _checked(model, fit_options), []
    for name, source in _named(recordings).items():
        own, inputs = seed_for(seed, name), fingerprint(contents(source))
        file = None if save is None else Path(save) / f"{quote(str(name), safe=' ')}.nc"
        call = partial(_recording_run, source, model, options, own, file)
        labels = {"recording": name, "seed": own}
        tasks.append(Task(call, labels, fingerprint([inputs, file]), file))
    if len({str(task.file).casefold() for task in tasks}) < len(tasks) and save is not None:
        raise InputError("Two recordings would be saved as one file: give them different names.")
    return execute(tasks, _identity("fit_each", model, options), execution)


def _recovery_run(
    simulate: Any, model: Any, options: dict[str, Any], /, seed: int, size: Any, **truth: Any
) -> pd.DataFrame:
    events = _simulated(simulate, size, seed, truth)
    return score_fit(_fit(events, model, options, seed_for(seed, "fit")), truth)


def _calibration_run(
    simulate: Any, prior: "Prior", options: dict[str, Any], /, seed: int, size: Any
) -> pd.DataFrame:
    truth, process = prior.draw(seed_for(seed, "truth"))
    if simulate is None:
        events = prior.simulate(process, size, seed)
    else:
        events = _simulated(simulate, size, seed, truth)
    return score_fit(_fit(events, prior.model, options, seed_for(seed, "fit")), truth)


def _recording_run(
    source: Any, model: Any, options: dict[str, Any], seed: int, file: Path | None
) -> pd.DataFrame:
    fit = _fit(source, model, options, seed)
    if file is None:
        return score_fit(fit)
    fit.save(file, overwrite=True)
    return score_fit(fit).assign(file=str(file))


def _simulated(simulate: Any, size: Any, seed: int, truth: Mapping[str, Any]) -> Any:
    from pyro_excursions.global_state import torch_seed
    from pyro_excursions.processes.simulate import Simulation

    # A distribution's `sample` takes no seed.
    with torch_seed(seed):
        made = simulate(size, seed, **truth)
    return made.events if isinstance(made, Simulation) else made


def _fit(events: Any, model: Any, options: dict[str, Any], seed: int) -> "Fit":
    from pyro_excursions.fitting import fit

    return fit(events, model, seed=seed, processes=1, **options)


def _checked(model: Any, fit_options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The fit's options. A mistake is reported now, and not once for each run."""
    from pyro_excursions.fitting import fit
    from pyro_excursions.fitting.sampling import checked_options
    from pyro_excursions.program.program import resolve

    if model != "auto":
        resolve(model)
    options = {"checks": False, "progress": False, **(fit_options or {})}
    defaults = {name: one.default for name, one in inspect.signature(fit).parameters.items()}
    if own := options.keys() & {"events", "model", "seed", "processes"}:
        raise InputError(f"The study sets each fit's {min(own)}: take it out of fit_options.")
    if options.get("checkpoint") is not None:
        raise InputError("A study takes no checkpoint: its folder keeps each run.")
    if unknown := options.keys() - defaults.keys():
        raise InputError(f"fit has no option {min(unknown)!r}.")
    checked_options(options)
    return options


def _sizes(sizes: Any) -> list[Any]:
    sizes = values_of(sizes)
    if not sizes or not all(isinstance(one, Real) and 0 < float(one) < np.inf for one in sizes):
        raise InputError(f"sizes must be positive numbers, not {sizes}.")
    return sizes


def _identity(design: str, model: Any, options: dict[str, Any]) -> dict[str, Any]:
    options = options | {"stimulus": contents(options.get("stimulus"))}
    return {"design": design, "model": contents(model), "fit_options": options}


def _named(recordings: Any) -> dict[Any, Any]:
    if isinstance(recordings, Mapping):
        pairs = list(recordings.items())
    elif isinstance(recordings, Iterable) and not isinstance(recordings, str | pd.DataFrame):
        pairs = [
            (fspath(one) if isinstance(one, str | PathLike) else place, one)
            for place, one in enumerate(recordings)
        ]
    else:
        raise InputError("recordings must be a list of recordings, or a dict of them by name.")
    if not pairs:
        raise InputError("There are no recordings to fit.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("The list of recordings has the same file twice.")
    return dict(pairs)
