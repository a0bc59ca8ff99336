"""Holding a user's `Drift` to its `uses`, which decides which intervals share a law."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError

# What a drift may depend on. "age" and "leg" keep all intervals on one law; the rest do not.
EVERYTHING = frozenset({"x", "age", "leg", "time", "past", "trial"})
# For each thing that can be read, the declarations that cover it. The first is the usual one.
_NEEDS = {
    "age": [{"age"}, {"time"}],
    "rising": [{"leg"}],
    "t": [{"time"}, {"age", "past"}],
    "start": [{"time"}, {"past"}],
    "trial": [{"trial"}, {"past"}],
    "trials": [{"trial"}, {"past"}],
} | dict.fromkeys(("times", "row", "count", "signs", "columns"), [{"past"}])
_TRIAL_STATES = torch.tensor([-1.3, -0.2, 0.1, 0.7, 2.1], dtype=torch.float64)


def check_uses(drift: Any) -> None:
    uses = drift.uses
    if isinstance(uses, str) or not set(uses) <= EVERYTHING:
        raise InputError(
            f"{type(drift).__name__}.uses is {uses!r}, but must be a set of words among "
            f"{', '.join(sorted(EVERYTHING))}."
        )


def _undeclared(drift: Any, read: str, word: str) -> InputError:
    return InputError(
        f"{type(drift).__name__} reads {read}, which its `uses` leaves out: add {word!r} to it."
    )


class _Guarded:
    """Raises when something is read that the drift did not declare."""

    def __getattribute__(self, name: str) -> Any:
        held = object.__getattribute__(self, "__dict__")
        drift = held.get("_drift")
        if drift is not None and name == "remembered":
            return held["_plain"].remembered
        if drift is None or name not in _NEEDS:
            return object.__getattribute__(self, name)
        if not any(words.issubset(drift.uses) for words in _NEEDS[name]):
            where = "now" if isinstance(self, Now) else "now.past"
            raise _undeclared(drift, f"{where}.{name}", min(_NEEDS[name][0]))
        return getattr(held["_plain"], name)


class _GuardedNow(_Guarded, Now):
    pass


class _GuardedPast(_Guarded, Past):
    pass


def _guarded(kind: type, plain: Any, drift: Any, **changed: Any) -> Any:
    guarded: Any = object.__new__(kind)
    own = {one.name: vars(plain)[one.name] for one in fields(plain)}
    vars(guarded).update(own | changed, _plain=plain, _drift=drift)
    return guarded


def checked_forward(forward: Callable[..., Tensor], drift: Any, x: Tensor, now: Now) -> Tensor:
    """`forward(drift, x, now)`, or an error if that reads more than the drift's `uses`."""
    check_uses(drift)
    if isinstance(now, _GuardedNow):
        return forward(drift, x, now)
    guarded = _guarded(_GuardedNow, now, drift, past=_guarded(_GuardedPast, now.past, drift))
    if "x" in drift.uses:
        return forward(drift, x, guarded)
    # Several states in a dimension of their own cost nothing, unless they are read.
    dims = max(x.dim(), now.age.dim(), now.past.start.dim(), len(drift.batch_shape))
    value = forward(drift, _TRIAL_STATES.reshape(-1, *(1,) * dims), guarded)
    if value.dim() <= dims:
        return value
    if not torch.allclose(value, value[:1], equal_nan=True):
        raise _undeclared(drift, "x", "x")
    return value[0]
