"""Pyro's handlers, kept for the priors that are sampled after a model has returned.

A model hands `fit` a process whose priors are not yet drawn. By the time that they are, a
`with pyro.condition(...)` around its parts has ended, and must be put back.
"""

import copy
from contextlib import AbstractContextManager, nullcontext

from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.messenger import Messenger
from torch.distributions import Distribution

from pyro_excursions.compat.pyro import active_handlers, also_active


class HandlerLog(Messenger):
    """Within it, each prior and process remembers the user's handlers under which it was made."""

    def __init__(self) -> None:
        super().__init__()
        # The object is held so that no other can take its id.
        self.made: dict[int, tuple[object, list[Messenger]]] = {}


def _log_and_handlers() -> tuple[HandlerLog | None, list[Messenger]]:
    """The innermost log and the user's handlers within it. Plates are the data's, not a prior's."""
    inner: list[Messenger] = []
    for handler in reversed(active_handlers()):
        if isinstance(handler, HandlerLog):
            return handler, inner
        ours = type(handler).__module__.startswith("pyro_excursions.")
        if not (ours or isinstance(handler, IndepMessenger)):
            inner.insert(0, handler)
    return None, []


def note_handlers(made: object) -> None:
    log, handlers = _log_and_handlers()
    if log is not None and handlers:
        log.made[id(made)] = made, handlers


def with_handlers_noted(prior: Distribution) -> Distribution:
    """A copy if there are any handlers, since parts under others may share the prior."""
    if _log_and_handlers()[1]:
        prior = copy.copy(prior)
        note_handlers(prior)
    return prior


def under_handlers_of(made: object) -> AbstractContextManager[None]:
    log, active = _log_and_handlers()
    if log is None or id(made) not in log.made:
        return nullcontext()
    return also_active([handler for handler in log.made[id(made)][1] if handler not in active])
