"""Choices and response times by condition, and the evidence that led to each."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_excursions.checks.hidden import Smoother
from pyro_excursions.checks.replicas import simulated
from pyro_excursions.checks.statistics import Predictive
from pyro_excursions.checks.subject import NotApplicable, Subject, fit_of
from pyro_excursions.drifts.parts.columns import what_differs
from pyro_excursions.errors import InputError, check_count, listed
from pyro_excursions.events import Events
from pyro_excursions.events.choices import DEADLINE, NO_RESPONSE, table_of_choices
from pyro_excursions.fitting import Fit
from pyro_excursions.formulas.design import level_name
from pyro_excursions.processes.process import Process

QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
REPLICAS = 50
# A column of numbers with more values than the first is cut into the second's equal shares.
_MOST_LEVELS, _BINS = 12, 6
# Fewer responses have no quantiles worth a look.
_FEWEST = 5
_POSTERIOR_DRAWS = 5

By = str | Sequence[str] | None


class Responses(NamedTuple):
    """Tables [1 + replicas, rows], the recorded rows first.

    A sign is 1 for the upper bound and -1 for the lower. It is 0 for no response, with a NaN time.
    """

    times: np.ndarray
    signs: np.ndarray


def check_choices(process: Process) -> None:
    if not process.replays_rows:
        raise NotApplicable("This needs a model of choices, such as ddm.")


def responses(fit: Fit, replicas: int = REPLICAS, seed: int = 0) -> Responses:
    check_choices(process := fit_of(fit)._central)
    check_count("replicas", replicas)

    def signs_of(events: Events) -> np.ndarray:
        pairs = zip(process.signs_of(events), events.trials, strict=True)
        return np.concatenate([signs[trial.scored] for signs, trial in pairs])

    every = [fit.events, *simulated(fit, replicas, seed)]
    signs = np.array([signs_of(one) for one in every])
    return Responses(np.where(signs == 0, np.nan, [one.intervals for one in every]), signs)


def _usual_column(fit: Fit, table: pd.DataFrame) -> list[str]:
    """The first that the model reads within a session, or else the first with a few levels."""
    process = fit._central
    read = [*getattr(process.groups, "of_events", ())]
    read += [key for drift in process.drifts for key in what_differs(drift)[1]]
    own = table.drop(columns=["rt", "response", DEADLINE], errors="ignore")
    few = [name for name in own if 1 < own[name].nunique() <= _MOST_LEVELS]
    within = [name for name in few if name in fit.events.trials[0].values]
    return [*read, *within, *few][:1]


def conditions(fit: Fit, by: By) -> tuple[np.ndarray, pd.Index]:
    """Each row's condition, or -1; and the conditions, which are numbers if one column is."""
    check_choices(fit_of(fit)._central)
    table = table_of_choices(fit.events)
    names = _usual_column(fit, table) if by is None else [by] if isinstance(by, str) else list(by)
    known = [name for name in table if name not in ("rt", "response")]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"There is no column {unknown[0]!r}, only {listed(known) or 'none'}.")
    if not names:
        return np.zeros(len(table), int), pd.Index(["all"], name="condition")
    for name in names:
        if table[name].dtype.kind == "f" and table[name].nunique() > _MOST_LEVELS:
            bins = pd.qcut(table[name], _BINS, labels=False, duplicates="drop")
            table[name] = (
                table[name].groupby(bins).transform(lambda one: float(f"{one.mean():.3g}"))
            )
    groups = table.groupby(names if len(names) > 1 else names[0])
    levels = groups.size().index
    if len(names) > 1:
        levels = pd.Index([", ".join(map(level_name, one)) for one in levels])
    return groups.ngroup().fillna(-1).to_numpy(int), levels.rename(", ".join(names))


def choices(
    fit: Fit, by: By = None, *, replicas: int = REPLICAS, seed: int = 0
) -> dict[str, Predictive]:
    """The choices and response times of each condition, against those simulated for the same rows.

    Args:
        fit: A fit of a model of choices, or one of its prior alone.
        by: The column, or columns, that make the conditions. By default the first that the model
            reads. Numbers with more than 12 values are cut into six equal shares.
        replicas: How many tables to simulate.
        seed: For the simulations.

    Returns:
        By condition and response: "share", of all the rows; "mean_rt"; and "quantiles", at 0.1,
        0.3, 0.5, 0.7 and 0.9. The upper bound's response is the first. Fewer than five responses
        have no times. Print any of them for its bands and p-values.

    Raises:
        InputError: If the table has no such column.
        NotApplicable: If the model is not one of choices.

    Example:
        >>> table = px.datasets.choices(60)
        >>> ddm = px.fit(table, "ddm", sampler="map", checks=False, progress=False)
        >>> px.checks.choices(ddm, "coherence", replicas=5)["share"].observed.shape
        (7, 2)
    """
    (codes, levels), (times, signs) = conditions(fit, by), responses(fit, replicas, seed)
    marks = dict(zip((1, -1), fit._central.marks, strict=True))
    sides = {sign: mark for sign, mark in marks.items() if mark != NO_RESPONSE}
    sides |= {0: NO_RESPONSE} if DEADLINE in fit.events.trials[0].values else {}
    found = np.full((len(times), len(levels), len(sides), 2 + len(QUANTILES)), np.nan)
    for code, (place, sign) in ((c, one) for c in range(len(levels)) for one in enumerate(sides)):
        given, own = signs[:, codes == code] == sign, found[:, code, place]
        own[:, 0] = given.mean(1)
        if sign and (enough := given.sum(1) >= _FEWEST).any():
            some = np.where(given, times[:, codes == code], np.nan)[enough]
            own[enough, 1], own[enough, 2:] = (
                np.nanmean(some, 1),
                np.nanquantile(some, QUANTILES, 1).T,
            )
    coords = {"condition": levels.to_numpy(), "response": list(sides.values())}

    def paired(name: str, values: np.ndarray, **more: Any) -> Predictive:
        table = xr.DataArray(values, coords | more, ("draw", *coords, *more), name)
        table.attrs["by"] = levels.name
        return Predictive(table[0], table[1:])

    return {
        "share": paired("share", found[..., 0]),
        "mean_rt": paired("mean_rt", found[..., 1]),
        "quantiles": paired("quantiles", found[..., 2:], quantile=list(QUANTILES)),
    }


def _typical_rows(table: pd.DataFrame) -> list[int]:
    """For each response, a quick one and a slow one."""
    rows = []
    for _, own in table.dropna(subset="rt").groupby("response"):
        rows += [
            int((own["rt"] - own["rt"].quantile(level)).abs().idxmin()) for level in (0.3, 0.9)
        ]
    return list(dict.fromkeys(rows))


@torch.no_grad()
def decision_paths(
    source: Fit | Process,
    events: Any = None,
    *,
    rows: Sequence[int] | None = None,
    points: int = 100,
    draws: int = 100,
    seed: int = 0,
) -> xr.DataArray:
    """Draws of the evidence's path, given each row's choice and response time.

    A path rests at its start during the delay, which is put first. It is NaN where a draw takes
    the response for a lapse.

    Args:
        source, events: As for `hidden_path`.
        rows: Positions in `table_of_choices`. By default a quick and a slow one of each response.
        points: How many times, evenly from the stimulus to the response.
        draws: How many paths.
        seed: For the paths.

    Returns:
        The evidence by draw, row and point, with the coordinates `time` and `response`.

    Raises:
        InputError: If there is no such row.
        NotApplicable: If the model is not one of choices.

    Example:
        >>> process, table = px.ChoiceProcess(1.0, 1.0, delay=0.2), px.datasets.choices(9)
        >>> px.checks.decision_paths(process, table, rows=[0, 5], points=20, draws=3).shape
        (3, 2, 20)
    """
    subject, rng = Subject(source, events), np.random.default_rng(seed)
    check_choices(subject.central)
    check_count("points", points, 2)
    table, likelihood = table_of_choices(subject.events), subject.by_term("evidence")
    rows, terms = _typical_rows(table) if rows is None else list(rows), likelihood.terms
    if not rows or not all(isinstance(r, int | np.integer) and 0 <= r < len(table) for r in rows):
        raise InputError(f"rows must be positions from 0 to {len(table) - 1}.")
    # The ends are moved in a little, since each is also a moment of the neighbouring row.
    ages = terms.length[rows, None] * np.linspace(1e-6, 1 - 1e-6, points)
    processes, paths = Counter(subject.repeated(draws, _POSTERIOR_DRAWS)), []
    for row, own in zip(rows, ages, strict=True):
        smoother = Smoother(likelihood, int(terms.trial[row]), terms.start[row] + own)
        paths.append(np.concatenate([smoother.paths(*one, rng) for one in processes.items()]))
    coords: dict[str, Any] = {"row": rows, "time": (("row", "point"), ages)}
    coords["response"] = "row", table["response"].to_numpy()[rows]
    return xr.DataArray(np.stack(paths, 1), coords, ("draw", "row", "point"), "evidence")
