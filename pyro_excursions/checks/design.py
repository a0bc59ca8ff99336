"""The groups of trials, or the conditions, that a fit's model tells apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_excursions.checks.subject import Subject, once_per_fit
from pyro_excursions.drifts.past import Past
from pyro_excursions.fitting import Fit
from pyro_excursions.formulas.design import level_name
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.processes.offers import OneDiffusion


class Design:
    """
    Attributes:
        renewal: Whether all the intervals of a group have one law.
        by_interval: Whether it is a `renewal` model with formulas on events' values.
        group: Each trial's; or `by_interval`, each interval's.
        levels: By group, each covariate that is constant within the groups and differs among them.
        intervals: One of each group.
    """

    def __init__(self, fit: Fit) -> None:
        process, every = fit._central, Subject(fit).by_term("effects").intervals
        remembers = any(drift.uses & {"time", "past"} for drift in process.drifts)
        self.renewal, self._groups = (
            isinstance(process, OneDiffusion) and not remembers,
            process.groups,
        )
        trials = process.identified(fit.events).trials
        table = pd.DataFrame([{"trial": t.label or None, **t.covariates} for t in trials])
        self.by_interval = self.renewal and not process.renewal
        if self.by_interval:
            rows = self._groups.table.iloc[every.members(self._groups)[0]]
            table = table.iloc[every.past.trial].assign(
                **{k: v.to_numpy() for k, v in rows.items()}
            )
        else:
            own = torch.arange(len(trials))
            past = every.past.times[own, 0], every.past.times, own, 0 * own + 1, own
            every = Intervals(fit.events, Past(*past, every.past.trials, every.past.signs))
        keys = [every.members(one)[0].tolist() for one in (None, *process._groupings)]
        if "trial" in process.uses:
            keys += [table[name].map(str) for name in table if name != "trial"]
        self.group = pd.factorize(pd.Series(list(zip(*keys, strict=True))))[0]
        self.intervals = every.take(torch.from_numpy(np.unique(self.group, return_index=True)[1]))
        by_group = table.groupby(self.group)
        levels = by_group.first().loc[:, (by_group.nunique(dropna=False) == 1).all()]
        self.levels = levels.loc[:, levels.nunique() > 1]
        self.labels = _labels(self.levels)

    def dataset(self, variables: Mapping[str, Any], **coords: Any) -> xr.Dataset:
        """With the dimension "group", unless there is only one."""
        levels = {name: ("group", column.tolist()) for name, column in self.levels.items()}
        found = xr.Dataset(variables, coords | {"group": self.labels})
        found = found.assign_coords({k: v for k, v in levels.items() if k not in found.variables})
        return found if len(self.labels) > 1 else found.squeeze("group", drop=True)

    def spread(self, name: str, table: np.ndarray) -> xr.DataArray:
        """A parameter [draws, the process's own groups], by these groups."""
        own = self.intervals.members(self._groups)[0].numpy()
        return self.dataset({name: (("draw", "group"), table[:, own])})[name]


def _labels(levels: pd.DataFrame) -> list[str]:
    """By the covariates; or where those do not tell, by the trials' labels or by number."""
    for chosen in (levels.drop(columns="trial", errors="ignore"), levels.filter(["trial"])):
        if not (chosen.empty or chosen.duplicated().any()):
            return [
                ", ".join(
                    f"{k}=" * (not isinstance(v, str)) + level_name(v) for k, v in row.items()
                )
                for row in chosen.to_dict("records")
            ]
    return list(map(str, levels.index))


design_of = once_per_fit(Design)
