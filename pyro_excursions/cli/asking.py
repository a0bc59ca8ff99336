"""Questions to a saved fit: `effects`, `contrast`, `sensitivity`, `evidence` and `predictive`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import pyro_excursions as px
from pyro_excursions.cli.options import AsJson, Overwrite, OwnModel, Plot, Saved, drawing
from pyro_excursions.cli.terminal import printable, say

if TYPE_CHECKING:
    import pandas as pd

Seed = Annotated[int, typer.Option(min=0, help="For the random numbers.")]
Level = Annotated[str, typer.Argument(help="A value of a covariate, or a group's label.")]


def _show(table: "pd.DataFrame", as_json: bool) -> None:
    if as_json:
        print(table.to_json(orient="index", indent=2, double_precision=15))
    else:
        table = table.rename(index=lambda name: printable(str(name)))
        say(*table.to_string(float_format="{:.4g}".format).split("\n"))


def _factors(scale: list[str]) -> dict[str, float]:
    try:
        return {name: float(value) for name, _, value in (one.rpartition("=") for one in scale)}
    except ValueError:
        raise px.InputError("--scale takes NAME=FACTOR, as in stimulus=0.5.") from None


def effects(
    saved: Saved,
    draws: Annotated[int | None, typer.Option(help="How many posterior draws to use.")] = None,
    changes: Annotated[
        bool, typer.Option(help="Also switch off each term, and scale each input.")
    ] = True,
    scale: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FACTOR", help="Scale this input. By default each doubles."),
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Give the rate, the CV, the recovery time and more, by group. --plot is a forest plot."""
    from pyro_excursions.report.answers import described

    factors = _factors(scale) if scale else None
    with drawing(plot, overwrite) as draw:
        fit = px.load_fit(saved, model)
        found = px.checks.effects(fit, draws=draws, changes=changes, scale=factors, seed=seed)
        draw(lambda: px.plots.forest(fit, effects=found))
    _show(described(found), as_json)


def contrast(
    saved: Saved,
    name: Annotated[str, typer.Argument(help="A parameter or an effect, such as w or rate.")],
    level: Level,
    reference: Level,
    by: Annotated[str | None, typer.Option(help="The covariate, if several have these.")] = None,
    ratio: Annotated[bool, typer.Option("--ratio", help="Divide, and do not subtract.")] = False,
    plot: Plot = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Compare a parameter or an effect between two levels. --plot is a forest plot."""
    import pandas as pd

    with drawing(plot, overwrite) as draw:
        fit = px.load_fit(saved, model)
        found = px.checks.contrast(fit, name, level, reference, by=by, ratio=ratio)
        draw(lambda: px.plots.forest(fit, name))
    row = found.median, *found.interval, found.probability_greater
    _show(
        pd.DataFrame([row], [found.name], ["median", "q05", "q95", "probability_greater"]), as_json
    )


def sensitivity(saved: Saved, model: OwnModel = None, as_json: AsJson = False) -> None:
    """Say whether the data or the prior decide each parameter and effect."""
    _show(px.checks.sensitivity(px.load_fit(saved, model)), as_json)


def evidence(
    saved: Saved,
    against: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Another fit, for a Bayes factor.")
    ] = None,
    seed: Seed = 0,
    model: OwnModel = None,
    against_model: OwnModel = None,
    as_json: AsJson = False,
) -> None:
    """Give the log marginal likelihood, and with --against a log Bayes factor."""
    import numpy as np
    import pandas as pd

    fits = {"log_evidence": px.load_fit(saved, model)}
    if against is not None:
        fits["against"] = px.load_fit(against, against_model)
        if not np.array_equal(
            fits["log_evidence"].events.intervals, fits["against"].events.intervals
        ):
            raise px.InputError("A Bayes factor needs two fits of the same events, in one unit.")
    found = {name: px.checks.evidence(one, seed=seed) for name, one in fits.items()}
    rows = {name: (one.log_evidence, one.standard_error) for name, one in found.items()}
    if against is not None:
        values, errors = zip(*rows.values(), strict=True)
        rows["log_bayes_factor"] = values[0] - values[1], math.hypot(*errors)
    if as_json:
        _show(pd.DataFrame(rows, ["nats", "standard_error"]).T, True)
    else:
        say(*(f"{name}: {value:.3f} ± {error:.3f} nats" for name, (value, error) in rows.items()))


def predictive(
    saved: Saved,
    statistic: Annotated[str, typer.Argument(help="fano, serial_correlation or bursts.")],
    replicas: Annotated[int, typer.Option(help="How many recordings to simulate.")] = 200,
    seed: Seed = 0,
    plot: Plot = None,
    model: OwnModel = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Set a statistic of the recording against its values in simulated ones."""
    with drawing(plot, overwrite) as draw:
        fit = px.load_fit(saved, model)
        found = px.checks.predictive(fit, statistic, replicas=replicas, seed=seed)
        draw(lambda: px.plots.predictive(fit, statistic, replicas=replicas, seed=seed))
    _show(found.to_frame(), as_json)
