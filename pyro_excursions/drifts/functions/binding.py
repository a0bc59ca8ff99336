"""A user's function, tied to the values that it would read now.

Pyro scores a site after the model has returned. By then a loop's variable has moved on, and a
`PyroSample` has left its module's cache. Other distributions hold tensors, and never notice.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, TypeVar

from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.runtime import am_i_wrapped
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.trace_messenger import TraceMessenger

from pyro_excursions.compat.pyro import (
    PARTICLE_PLATES,
    active_handlers,
    module_caches,
    with_module_caches,
)
from pyro_excursions.drifts.functions.variables import Snapshot
from pyro_excursions.errors import InputError

T = TypeVar("T")


class _Replay(Messenger):
    """Answers each site that it has seen. While `drawing`, it lets new ones reach the model."""

    def __init__(self, values: dict[str, Any], drawing: bool) -> None:
        super().__init__()
        self.values, self.drawing = values, drawing
        self.pending: dict[int, str] = {}

    def _process_message(self, site: Any) -> None:
        if site["type"] not in ("sample", "param"):
            return
        name = site["name"]
        if self.drawing and site["type"] == "sample" and name not in self.values:
            # Two laws may share one net.
            for handler in active_handlers():
                if isinstance(handler, TraceMessenger) and name in handler.trace.nodes:
                    self.values[name] = handler.trace.nodes[name]["value"]
        if name in self.values:
            site["value"], site["stop"], site["done"] = self.values[name], True, True
        elif self.drawing:
            # Outside a model a parameter stays live, so that an optimiser can move it.
            if site["type"] == "sample" or len(active_handlers()) > 1:
                self.pending[id(site)] = name
        elif site["type"] == "sample":
            raise InputError(
                f"The drift samples {name!r} on some calls only. Sample it before the drift."
            )

    def _postprocess_message(self, site: Any) -> None:
        if (name := self.pending.pop(id(site), None)) is not None:
            self.values[name] = site["value"]


def _handlers_of_the_data() -> list[Messenger]:
    """The model's own plates, and the masks and scales within them."""
    found: list[Messenger] = []
    for handler in active_handlers():
        plate = isinstance(handler, IndepMessenger) and handler.name not in PARTICLE_PLATES
        if plate or (found and isinstance(handler, MaskMessenger | ScaleMessenger)):
            found.append(handler)
    return found


class Binding:
    """What `function` reads from Python and from Pyro. Inside `active`, its `restored` copy
    reads the same again.

    Tensors are not copied, so an optimiser's steps still show. `rehearse` must call the function.
    Any prior that it then reads is drawn once, outside the model's plates: it belongs to the drift,
    not to an interval.
    """

    def __init__(self, function: object, rehearse: Callable[[], object]) -> None:
        self.variables = Snapshot(function, attributes=am_i_wrapped())
        self.sites: dict[str, Any] = {}
        blocked = _handlers_of_the_data()
        with block_messengers(blocked.__contains__), _Replay(self.sites, True):
            rehearse()
        # What the function itself changes, such as a counter, is its own affair.
        self.variables.forget_changed()
        self.caches = module_caches()

    @contextmanager
    def active(self) -> Iterator[None]:
        with with_module_caches(self.caches), _Replay(self.sites, False):
            yield

    def restored(self, thing: T) -> T:
        return self.variables.restored(thing)

    def _values(self) -> list[int]:
        cached = (value for _, cache in self.caches for value in cache.values())
        return [*map(id, (*self.sites.values(), *cached)), *self.variables.ids]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Binding) and self._values() == other._values()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A deep copy shares its functions, and so their variables.
        copied = object.__new__(type(self))
        copied.variables = self.variables
        copied.sites, copied.caches = copy.deepcopy((self.sites, self.caches), memo)
        return copied

    def __getstate__(self) -> dict[str, Any]:
        if self.variables.changed():
            raise InputError(
                "The drift cannot be pickled, since a variable that it reads has changed. Pass "
                "the value as an argument, with functools.partial."
            )
        return vars(self) | {"variables": Snapshot(None, attributes=False)}
