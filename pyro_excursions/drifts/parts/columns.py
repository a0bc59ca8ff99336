"""Drifts that read an interval's own row of a table of choices: the values of its last event."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_excursions.drifts.base import Breaks, Drift, Parameter, leaves
from pyro_excursions.drifts.past import Now, Past, column_of, padded
from pyro_excursions.errors import InputError
from pyro_excursions.events import Trial


@lru_cache(maxsize=16)
def _table(trials: tuple[Trial, ...], name: str, numbered: bool) -> Tensor:
    """[columns, trials, events]: the column of this name, or those that add a number to it."""
    names = [name]
    if numbered:
        known = {one for trial in trials for one in trial.values}
        matches = (re.fullmatch(rf"{re.escape(name)}_?(\d+)", one) for one in known)
        names = [one[0] for one in sorted(filter(None, matches), key=lambda one: int(one[1]))]
    if not (trials and names):
        wanted = f"columns {name}_1, {name}_2 and so on" if numbered else f"column {name!r}"
        raise InputError(f"The drift needs a table of choices with the {wanted}.")
    tables = []
    for one in names:
        columns = [column_of(trial, one) for trial in trials]
        if any(column.dtype.kind == "U" for column in columns):
            raise InputError(f"The column {one!r} has text: recode it, or use it in a formula.")
        tables.append(padded([np.append(column, np.nan) for column in columns]))
    return torch.from_numpy(np.stack(tables))


def own_values(past: Past, name: str, numbered: bool = False) -> Tensor:
    """[columns, intervals]: those of the event that ends each interval."""

    def looked_up() -> Tensor:
        table = _table(tuple(past.trials), name, numbered)
        return table[:, past.trial, past.count.clamp(max=table.shape[2] - 1)]

    return past.remembered(("own values", name, numbered), looked_up)


def what_differs(drift: Drift) -> tuple[frozenset[str], tuple[str, ...]]:
    """What a drift uses besides its `Column`s, and their keys."""
    keys = tuple(part.key for part in leaves(drift) if isinstance(part, Column))
    others = (part.uses for part in leaves(drift) if not isinstance(part, Column))
    return (frozenset().union(*others) if keys else drift.uses), keys


class OfRow(Drift):
    """It tells intervals apart as history does, but what it reads is fixed by the experiment."""

    uses = frozenset({"past", "trial"})


class Column(OfRow):
    """`weight` times the number that a column of the table has for each choice.

    Args:
        key: The column's name among the events' `values`.
        weight: A number, a tensor or a Pyro prior.
        name: A prefix for the weight's name in a fit. By default it is `key`.

    Raises:
        InputError: If a choice has no such number, when the drift is used.

    Example:
        >>> px.drifts.Column("coherence", dist.Normal(0.0, 10.0))
        Column(weight)
    """

    def __init__(self, key: str, weight: Parameter = 1.0, *, name: str | None = None) -> None:
        super().__init__(name=name or key, weight=weight)
        self.key = key

    def forward(self, x: Tensor, now: Now) -> Tensor:
        if (values := own_values(now.past, self.key)[0]).isnan().any():
            raise InputError(f"Every choice needs a number in the column {self.key!r}.")
        return self["weight"] * values


class Stages(OfRow):
    """`weight` times an input that changes in steps within each choice, such as gaze or pulses.

    The input is in numbered columns: `key_1`, `key_2` and so on, blank after a row's last stage.
    It is 0 before the first stage, and the last goes on for ever.

    Args:
        key: The stem of those columns' names.
        onsets: When each stage begins, in the time since the evidence began to gather: numbers
            that hold for all rows, or the stem of columns that are numbered in the same way.
        weight: A number, a tensor or a Pyro prior.
        name: A prefix for the weight's name in a fit. By default it is `key`.

    Raises:
        InputError: If the columns are missing, or do not match the onsets, when the drift is used.

    Example:
        >>> px.drifts.Stages("pulse", [0.0, 0.2, 0.4], dist.Normal(0.0, 2.0))
        Stages(weight)
    """

    uses = OfRow.uses | {"age"}

    def __init__(
        self,
        key: str,
        onsets: str | Sequence[float],
        weight: Parameter = 1.0,
        *,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name or key, weight=weight)
        self.key = key
        self.onsets = onsets if isinstance(onsets, str) else tuple(map(float, onsets))

    def _steps(self, past: Past) -> tuple[Tensor, Tensor, Tensor]:
        """[intervals, stages]: each onset, or inf; the input; and its integral up to the onset.

        They begin with a stage of no input, at 0.
        """

        def found() -> tuple[Tensor, Tensor, Tensor]:
            levels = own_values(past, self.key, True).reshape(-1, past.trial.numel())
            if isinstance(self.onsets, str):
                onsets = own_values(past, self.onsets, True).reshape(-1, past.trial.numel())
            else:
                onsets = levels.new_tensor(self.onsets)[:, None]
            absent = levels.isnan()
            if len(onsets) != len(levels) or (onsets.isnan() & ~absent).any():
                raise InputError(f"Each stage of {self.key!r} needs one onset.")
            onsets = torch.where(absent, torch.inf, onsets.clamp(min=0))
            if (onsets[1:] < onsets[:-1]).any():
                raise InputError(f"The stages of {self.key!r} must be in order, with blanks last.")
            used = int((~absent).sum(0).max())
            onsets, levels = (pad(one[:used].T, (1, 0)) for one in (onsets, levels.nan_to_num()))
            areas = levels[:, :-1] * onsets.diff().nan_to_num(posinf=0)
            return onsets.contiguous(), levels, pad(areas.cumsum(1), (1, 0))

        return past.remembered(("stages", self.key, self.onsets), found)

    def onsets_in(self, past: Past) -> Tensor:
        """[stages, intervals], with inf after an interval's last stage."""
        return self._steps(past)[0].T[1:]

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        onsets, levels, _ = (one.numpy() for one in self._steps(past))
        owner, stage = np.nonzero((onsets[:, 1:] < horizons[:, None]) & (np.diff(levels) != 0))
        return [(owner, onsets[owner % len(onsets), stage + 1])]

    def forward(self, x: Tensor, now: Now) -> Tensor:
        onsets, levels, areas = self._steps(now.past)

        def at(age: Tensor) -> tuple[Tensor, Tensor]:
            """The input and its integral."""
            shape = torch.broadcast_shapes(age.shape, now.past.trial.shape)
            age = age.detach().expand(shape).reshape(-1, len(onsets)).T.contiguous()
            stage = (torch.searchsorted(onsets, age, right=True) - 1).clamp_(min=0)
            level = levels.gather(1, stage)
            area = areas.gather(1, stage) + level * (age - onsets.gather(1, stage))
            return level.T.reshape(shape), area.T.reshape(shape)

        if now.step is None:
            return self["weight"] * at(now.age)[0]
        (before, early), (after, late) = (at(now.age + side * now.step) for side in (-0.5, 0.5))
        return self["weight"] * torch.where(before == after, after, (late - early) / now.step)
