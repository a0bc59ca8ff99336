"""A population's cells, as the runs of a study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from pyro_excursions.errors import InputError, check_count, holding_warnings
from pyro_excursions.studies.designs import _checked, _identity
from pyro_excursions.studies.fingerprint import fingerprint
from pyro_excursions.studies.runner import Execution, execute
from pyro_excursions.studies.tasks import Task

if TYPE_CHECKING:
    from pyro_excursions.fitting import Fit
    from pyro_excursions.program.program import Model


def fit_population(
    events: Any,
    model: "Model" = "population",
    *,
    seed: int = 0,
    fit_options: Mapping[str, Any] | None = None,
    **execution: Unpack[Execution],
) -> "Fit":
    """As `fit` on a `Population`, with each cell as a run that Dask can take and a folder can keep.

    Args:
        events: Anything that `read_events` takes, with each event's cell as its mark.
        model: Any model that gives a `Population` whose cells share no parameter.
        seed: As for `fit`, which gives the same draws.
        fit_options: Options of `fit`, such as `inputs` and `holdout`. `checks` is off by default.
        **execution: As for `run`: `client`, `workers`, `folder` and the rest.

    Returns:
        The whole population's fit.

    Raises:
        InputError: If the model is not such a population, or a cell's fit failed.

    Example:
        >>> one = px.ExcursionProcess(px.drifts.Forward(2.0), dist.LogNormal(0.0, 1.0))
        >>> made = px.Events([px.Trial(np.arange(12.0), list("aab" * 4))])
        >>> pair = px.studies.fit_population(
        ...     made, px.Population({"a": one, "b": one}), fit_options={"sampler": "map"},
        ...     workers=1, progress=False,
        ... )
        >>> pair.summary().index.tolist()
        ['delta[0]', 'delta[1]']
    """
    from pyro_excursions.fitting import by_cell, pipeline
    from pyro_excursions.fitting.plan import Options
    from pyro_excursions.fitting.result import delivered

    check_count("seed", seed, 0)
    given = _checked(model, fit_options)
    if given.get("max_time") is not None:
        raise InputError("fit_population takes no max_time: give it a folder, and interrupt it.")
    options, control = Options.among(given | {"seed": seed}), pipeline.Control(1, given["checks"])
    stimulus, inputs = given.pop("stimulus", None), given.pop("inputs", None)
    with pipeline.running(seed):
        job = pipeline.prepared(events, model, options, control, stimulus, inputs)
        if not by_cell.factorises(job.program):
            raise InputError("fit_population needs a Population whose cells share no parameter.")
        calls, data = by_cell.cell_fits(job), fingerprint(job.program.events)
    tasks = [Task(call, {"cell": name, "seed": seed}, data) for name, call in calls.items()]
    with holding_warnings():
        table = execute(tasks, _identity("fit_population", model, given), execution)
    for name, failure in table[["cell", "failure"]].dropna().to_numpy():
        raise InputError(f"The fit of cell {name} failed. {failure}")
    parts = {row["cell"]: row for row in table.to_dict("records")}
    with pipeline.running(seed):
        return delivered(lambda: pipeline.supervised(job, lambda _: by_cell.from_cells(job, parts)))
