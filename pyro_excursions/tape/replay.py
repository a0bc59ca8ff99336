"""A tape, swept forwards for the value and backwards for the gradient."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

# From the pull on a step's result, that result and its arguments: the pull on one argument.
Rule = Callable[..., Any]
# The first two slots hold the vector, and whether its gradient is wanted.
VECTOR, WANTED = 0, 1


class OtherBranchError(Exception):
    """At this vector the function decides something otherwise than it did on the tape."""


class Tape:
    """Steps that each fill one slot from earlier ones. `result` is the slot of the value."""

    def __init__(self) -> None:
        self.result = VECTOR
        self._slots: list[Any] = [None, None]
        self._forwards: list[tuple[int, Any, Callable[..., Any]]] = []
        self._backwards: list[tuple[int, Any, list[tuple[int, Rule]]]] = []

    def constant(self, value: Any) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def step(
        self, function: Callable[..., Any], slots: Sequence[int], rules: Sequence[Rule | None] = ()
    ) -> int:
        """The slot of `function` of those `slots`. Only arguments with a rule get a gradient."""
        slot = self.constant(None)
        read = itemgetter(*slots) if len(slots) > 1 else itemgetter(slice(slots[0], slots[0] + 1))
        self._forwards.append((slot, read, function))
        if pulled := [(one, rule) for one, rule in zip(slots, rules, strict=False) if rule]:
            self._backwards.insert(0, (slot, read, pulled))
        return slot

    def __call__(self, vector: np.ndarray, wanted: bool) -> tuple[float, Any] | None:
        """The value, and the gradient if it is `wanted`. None where the tape does not hold."""
        values: list[Any] = [vector, wanted, *self._slots[2:]]
        with np.errstate(all="ignore"):
            try:
                for slot, read, function in self._forwards:
                    values[slot] = function(*read(values))
            except OtherBranchError:
                return None
            value, gradient = float(values[self.result]), self._gradient(values) if wanted else 0.0
            # NumPy and torch may differ in what overflows, and torch has the last word.
            return (value, gradient) if np.isfinite(value + gradient).all() else None

    def _gradient(self, values: list[Any]) -> np.ndarray:
        pulls: list[Any] = [None] * len(values)
        pulls[VECTOR], pulls[self.result] = np.zeros(len(values[VECTOR])), np.float64(1)
        for slot, read, pulled in self._backwards:
            if pulls[slot] is not None:
                given = pulls[slot], values[slot], *read(values)
                for one, rule in pulled:
                    pulls[one] = rule(*given) if pulls[one] is None else pulls[one] + rule(*given)
        return pulls[VECTOR]
