"""A model with other priors, formulas for its parameters, or more parts in its drift."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Drift, as_parameter
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.printing import Row, Tabular, described
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, read_events
from pyro_excursions.formulas.bound import Bound, cells_apart
from pyro_excursions.formulas.design import Formula
from pyro_excursions.formulas.spelling import NeedsCode, parsed, spelled
from pyro_excursions.formulas.table import rows_of_model, stand_ins
from pyro_excursions.processes.population.cells import by_cell
from pyro_excursions.processes.population.process import Population
from pyro_excursions.processes.process import Process
from pyro_excursions.program.program import resolve

# A fit binds its model to a few versions of its recording.
_MOST_KEPT = 4


class Model(Tabular):
    """A model with some things changed. It goes wherever a model does.

    Args:
        base: A built-in model's name, or anything else that `fit` takes as a model.
        priors: For any reported parameter or coefficient: another prior, or a number that fixes
            it, in the events' own unit. A prior may be text, such as "LogNormal(-6.5, 0.5)".
        formulas: Such as "w ~ 1 + dose + (1|cell)", at most one for each parameter. Terms are the
            trials' covariates and the events' values. A positive parameter has a log link.
        add: A part, or a list of them, to add to the drift.

    Raises:
        InputError: If a formula or a prior cannot be read. Names are checked against the recording.

    Example:
        >>> model = px.Model("history", priors={"eta": dist.LogNormal(-6.5, 0.5), "theta": 900.0})
        >>> sorted(px.fit(events, model, sampler="map", checks=False, progress=False).posterior)
        ['bias', 'delta', 'eta', 'w']
    """

    def __init__(
        self,
        base: Any,
        priors: Mapping[str, Any] | None = None,
        formulas: str | Sequence[str] | None = None,
        add: Any = None,
    ) -> None:
        if not isinstance(priors, Mapping | None):
            raise InputError("priors must be a dict from each parameter's name to its prior.")
        self.base, about = resolve(base)
        self.priors = {str(name): _prior(name, one) for name, one in (priors or {}).items()}
        texts = [formulas] if isinstance(formulas, str) else formulas or ()
        self.formulas = [Formula(text) for text in texts]
        names = [formula.parameter for formula in self.formulas]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]} has two formulas: join their terms with +.")
        parts = add if isinstance(add, list | tuple) else [] if add is None else [add]
        parts = [parsed(part) if isinstance(part, str) else part for part in parts]
        self.add: list[Drift] = [term for part in parts for term in as_drift(part).terms]
        self._description = self._described(about)
        if isinstance(inner := self.base, Model):
            self.base, self.priors = inner.base, inner.priors | self.priors
            self.formulas[:0] = [one for one in inner.formulas if one.parameter not in names]
            self.add[:0] = inner.add
        self._others: tuple[Events, ...] = ()
        self._kept: dict[Events, Bound | Population] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _described(self, about: dict[str, Any]) -> dict[str, Any]:
        """What a saved fit holds: the base's description, and the arguments of this model."""
        formulas = list(map(str, self.formulas))
        words = [*formulas, *(f"{name} set" for name in self.priors), *map(repr, self.add)]
        label = about.get("label", about["name"])
        about = about | {"label": f"{label} with {', '.join(words)}" if words else label}
        try:
            priors = {name: spelled(prior) for name, prior in self.priors.items()}
            own = {"priors": priors, "formulas": formulas, "add": list(map(spelled, self.add))}
        except NeedsCode:
            return about | {"builtin": False, "changes": []}
        return about | {"changes": [*about.get("changes", ()), own]}

    def _bound(self, events: Events) -> Bound | Population:
        if events not in self._kept:
            self._kept = dict(list(self._kept.items())[-_MOST_KEPT:])
            self._kept[events] = _covered(self._bind(events), events, self._others)
        return self._kept[events]

    def _bind(self, events: Events) -> Bound | Population:
        if (population := cells_apart(self.base, events)) is None:
            add = sum(self.add[1:], self.add[0]) if self.add else None
            return Bound(self.base, events, self.priors, self.formulas, add)
        # Such cells are fitted one at a time, so each needs the changes in a model of its own.
        changes = self.priors, list(map(str, self.formulas)), self.add
        cells = population.models.items()
        return Population({name: Model(cell.model, *changes) for name, cell in cells}, events)

    def _covering(self, fitted: Events, *others: Events) -> Self:
        """A model whose processes also have values for the trials of the `others`."""
        wider = copy.copy(self)
        wider._others = (*self._others, *others)
        wider._kept[fitted] = _covered(self._bound(fitted), fitted, wider._others)
        return wider

    def __call__(self, events: Events) -> Process:
        """As a Pyro function: sample every prior, and return the process with those values."""
        process = copy.copy(self._bound(events).draw())
        process.is_drawn = True
        return process

    def table(self, events: Any) -> pd.DataFrame:
        """Every parameter and coefficient, with its prior as it is scaled to a recording.

        Args:
            events: Anything that `read_events` takes.

        Returns:
            A row for each, with its `unit`, `prior` and `formula`. Where a built-in model has no
            named prior, the quantiles are of 100 draws. A population shows its first cell.

        Raises:
            InputError: If the model does not suit the recording.

        Example:
            >>> px.Model("history", {"theta": 900.0}).table(events).loc["theta", "prior"]
            '= 900'
        """
        events = read_events(events)
        table = pd.DataFrame(self._rows_on(events, True)).drop(columns="part")
        table["unit"] = table["unit"].replace(r"\bT\b", events.unit or "T", regex=True)
        return table.set_index("parameter")

    def _rows_on(self, events: Events, on_data: bool) -> list[Row]:
        if isinstance(bound := self._bound(events), Bound):
            return list(rows_of_model(bound, on_data))
        first = bound.names[0]
        return bound.models[first].model._rows_on(by_cell(events, bound.names)[first], on_data)

    def _meanings(self, events: Events) -> dict[str, str]:
        """A sentence on each site that a formula makes or changes."""
        regressions = getattr(self._bound(events), "regressions", ())
        return {site: text for one in regressions for site, text in one.meanings().items()}

    def __repr__(self) -> str:
        return str(self)

    def _title(self) -> str:
        return f"Model({self._description['label']})"

    def _rows_of_base(self) -> list[Row]:
        if isinstance(self.base, Process):
            return list(self.base._rows())
        for events in stand_ins():
            # A user's model may need any covariate or input. Then only the changes are shown.
            with suppress(Exception):
                return Model(self.base)._rows_on(events, False)
        return []

    def _rows(self) -> Iterator[Row]:
        known = self._rows_of_base()
        added = [row for part in self.add for row in part._rows()]
        formulas = {one.parameter: str(one) for one in self.formulas}
        listed = {row.parameter.partition("[")[0] for row in known + added}
        others = [Row(name) for name in formulas | self.priors if name not in listed]
        for row in known + added + others:
            # The states of a regime share a name.
            name = row.parameter.partition("[")[0]
            prior = described(self.priors[name]) if name in self.priors else row.prior
            yield row._replace(prior=prior, formula=formulas.get(name, ""))


def _covered(
    bound: Bound | Population, fitted: Events, others: Sequence[Events]
) -> Bound | Population:
    if not others:
        return bound
    if isinstance(bound, Bound):
        return bound.covering(others)
    views = [by_cell(events, bound.names) for events in (fitted, *others)]
    cells = {
        k: cell.model._covering(*(one[k] for one in views)) for k, cell in bound.models.items()
    }
    return Population(cells, fitted)


def changed_as(base: Any, description: Mapping[str, Any]) -> Any:
    """`base` with the changes that a saved fit describes, unless it is a `Model` already."""
    for change in () if isinstance(base, Model) else description.get("changes", ()):
        base = Model(base, **change)
    return base


def _prior(name: str, given: Any) -> Any:
    if isinstance(given, Distribution) and not hasattr(given, "to_event"):
        raise InputError(f"The prior of {name} must come from pyro.distributions, not from torch.")
    prior = as_parameter(f"The prior of {name}", parsed(given) if isinstance(given, str) else given)
    if isinstance(prior, Tensor) and not torch.isfinite(prior).all():
        raise InputError(f"{name} must be fixed at a finite number.")
    return prior
