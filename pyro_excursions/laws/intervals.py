"""A batch of intervals, and the one place where parameters become values for each of them."""

import copy
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Composite, Drift
from pyro_excursions.drifts.parts.columns import own_values
from pyro_excursions.drifts.past import Past, pick
from pyro_excursions.events import Events
from pyro_excursions.laws.terms import Terms

Value = TypeVar("Value", Tensor, Drift)
Holder = TypeVar("Holder", bound="Parametric")


class Grouping(Protocol):
    """Lets a parameter hold one value for each group. Equal groupings have one `key`."""

    @property
    def key(self) -> Hashable: ...

    def __len__(self) -> int: ...

    def present(self, events: Events) -> np.ndarray:
        """The groups, in order, to which the intervals of these trials may belong."""

    def finder(self, events: Events) -> Callable[[Past], Tensor]:
        """What gives the group of any interval of these trials."""


class Parametric:
    """Something whose drawn parameters are the attributes that `_parameters` names.

    Each is a tensor, a drift, another such object, a list of those, or None. The number beside a
    name says how many last dimensions of a tensor belong to its value, and not to the batch.
    """

    _parameters: ClassVar[Mapping[str, int]] = {}


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals of a recording, or of simulations that continue it.

    Attributes:
        past: Each one's past.
        draw: Each one's draw of the parameters, where several are `stacked`.
        draws: How many are stacked.
        state: [intervals, states]: the law of the hidden state of the interval before each, or
            zeros where there was none.
        kept: What stays the same from one round of a simulation to the next.
    """

    events: Events
    past: Past
    draw: Tensor | None = None
    draws: int = 1
    state: Tensor | None = None
    kept: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, events: Events, terms: Terms, signs: Sequence[np.ndarray] | None) -> Self:
        return cls(events, Past.within(events.trials, terms.trial, terms.count, terms.start, signs))

    def __len__(self) -> int:
        return len(self.past.start)

    def take(self, rows: Tensor) -> Self:
        draw, state = (None if one is None else one[rows] for one in (self.draw, self.state))
        fields = {k: getattr(self.past, k)[rows] for k in ("start", "row", "count", "trial")}
        return replace(self, past=replace(self.past, **fields), draw=draw, state=state)

    def under_each(self, draws: int) -> Self:
        """All the intervals under each of so many stacked draws in turn."""
        draw = torch.arange(draws).repeat_interleave(len(self))
        tiled = self.take(torch.arange(len(self)).repeat(draws))
        return replace(tiled, draw=draw, draws=draws, kept={})

    def members(self, groups: Grouping | None) -> tuple[Tensor, int]:
        """Each interval's place in the parameters' flat batch, and the size of that batch."""
        if groups is None:
            return self.past.trial * 0 if self.draw is None else self.draw, self.draws
        if (key := ("groups", groups.key)) not in self.kept:
            present = torch.from_numpy(groups.present(self.events))
            self.kept[key] = groups.finder(self.events), present
        find, present = self.kept[key]
        if self.draw is None:
            return find(self.past), len(groups)
        place = torch.searchsorted(present, find(self.past))
        return self.draw * len(present) + place, self.draws * len(present)

    def values(
        self, value: Value, groups: Grouping | None, rows: Tensor | None = None, event_dim: int = 0
    ) -> Value:
        """A parameter's value for each interval, or for those in `rows`. One value stays one."""
        if groups is None and self.draws == 1:
            return value
        index, size = self.members(groups)
        if rows is not None or self.draw is None:
            return _taken(value, size, index if rows is None else index[rows], event_dim)
        # The same trains go on for many rounds, and a drift of many parts is slow to take.
        known = self.kept.get(id(value))
        if known is None or not known[1].equal(index):
            known = self.kept[id(value)] = value, index, _taken(value, size, index, event_dim)
        return known[2]

    def distinct(
        self, uses: frozenset[str], groups: Grouping | None, columns: tuple[str, ...] = ()
    ) -> tuple[Self, Tensor]:
        """One of each set of intervals that a drift cannot tell apart; and each interval's set.

        Besides what it `uses`, the drift may read `columns` of a table of choices.
        """
        past, seen = self.past, uses & {"time", "past", "trial"}

        def found() -> tuple[Intervals | None, Tensor]:
            if past.carried is not None and seen - {"trial"}:
                return None, torch.arange(len(self))
            keys = [self.members(groups)[0], past.trial * bool(seen - {"time"})]
            keys += [past.start * ("time" in seen), past.count * ("past" in seen)]
            keys += [own_values(past, name)[0] for name in columns]
            table = np.stack([key.numpy() for key in keys if key.any()] or [keys[0].numpy()], 1)
            _, first, which = np.unique(
                table if table.shape[1] > 1 else table[:, 0], True, True, axis=0
            )
            if len(first) == len(self):
                return None, torch.arange(len(self))
            return self.take(torch.from_numpy(first)), torch.from_numpy(which.reshape(-1))

        key = "distinct", seen, columns, None if groups is None else groups.key
        some, which = past.remembered(key, found)
        return self if some is None else cast(Self, some), which


def _taken(value: Value, size: int, index: Tensor, event_dim: int) -> Value:
    shape = torch.Size([size])
    return (
        pick(value, shape, index, event_dim)
        if isinstance(value, Tensor)
        else value.take(shape, index)
    )


def stacked(draws: Sequence[Holder], events: Events, groups: Grouping | None = None) -> Holder:
    """One object with the parameters of all the `draws`, each for every group that `events` has."""
    one, groups = copy.copy(draws[0]), getattr(draws[0], "groups", groups)
    size = 1 if groups is None else len(groups)
    present = torch.tensor([0] if groups is None else groups.present(events))

    def joined(values: Sequence[Any], event_dim: int) -> Any:
        if values[0] is None:
            return None
        if isinstance(values[0], list):
            return [joined(column, event_dim) for column in zip(*values, strict=True)]
        if isinstance(values[0], Parametric):
            return stacked(values, events, groups)
        each = [_taken(value, size, group, event_dim) for value in values for group in present]
        if len(each) == 1:
            return each[0]
        return torch.stack(each) if isinstance(each[0], Tensor) else each[0].stack(each)

    for name, event_dim in one._parameters.items():
        setattr(one, name, joined([getattr(draw, name) for draw in draws], event_dim))
    return one


def mapped(holder: Holder, change: Callable[[Tensor, int], Tensor]) -> Holder:
    """A copy with `change(value, event_dim)` in place of each parameter, in a fixed order."""

    def of(value: Any, event_dim: int) -> Any:
        if isinstance(value, list):
            return [of(one, event_dim) for one in value]
        if isinstance(value, Parametric):
            return mapped(value, change)
        if isinstance(value, Composite):
            return value._over(of(value.parts, 0))
        if isinstance(value, Drift):
            own = value.parameters.items()
            return value._with({k: change(v, value.event_dim(k)) for k, v in own}) if own else value
        return None if value is None else change(value, event_dim)

    one = copy.copy(holder)
    for name, event_dim in one._parameters.items():
        setattr(one, name, of(getattr(holder, name), event_dim))
    return one
