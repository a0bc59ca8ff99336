"""How much each past event counts in a kernel, by its number or its mark."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.arguments import KeepsArguments
from pyro_excursions.drifts.base import Drift, Parameter, as_parameter
from pyro_excursions.drifts.past import MARK
from pyro_excursions.errors import InputError


class Scale(KeepsArguments, ABC):
    """A factor for each event. The kernel that it scales holds its `parameters`."""

    column: str
    encoding: Hashable
    parameters: dict[str, Any]

    @abstractmethod
    def encoded(self, entries: np.ndarray) -> np.ndarray:
        """Entries of the events' column as the numbers that `factors` takes."""

    @abstractmethod
    def factors(self, kernel: Drift, encoded: Tensor) -> Tensor:
        """For events in the last dimension, before which the kernel's batch lies."""


class ByValue(Scale):
    """Scales a kernel by a number that each event carries, such as a magnitude or a volume.

    The factor is `exp(gain * (value - reference))`, or with `log`, `(value / reference) ** gain`.

    Args:
        key: The name of the number in each trial's `values`, or "mark" if marks are numbers.
        gain: A number, a tensor or a Pyro prior.
        reference: The value whose factor is 1. By default 0, or with `log`, 1.
        log: Whether the factor is a power of the value, as suits volumes.

    Raises:
        InputError: If `reference` is not finite; or, when it is used, if an event lacks the number.

    Example:
        >>> size = px.drifts.ByValue("magnitude", dist.Normal(1.0, 0.5), reference=5.0)
        >>> px.drifts.PowerLaw(1.0, 0.01, 1.1, scale=size)
        PowerLaw(w, c, p, gain)
    """

    def __init__(
        self, key: str, gain: Parameter, *, reference: float | None = None, log: bool = False
    ) -> None:
        self.column, self.log, self.parameters = key, log, {"gain": gain}
        self.reference = float(log) if reference is None else float(reference)
        if not (0 if log else -np.inf) < self.reference < np.inf:
            raise InputError(f"reference must be finite, and with log positive, not {reference}.")
        self.encoding = log, self.reference

    def encoded(self, entries: np.ndarray) -> np.ndarray:
        try:
            entries = entries.astype(float)
        except ValueError:
            entries = np.array([np.nan])
        if not np.isfinite(entries).all() or (self.log and (entries <= 0).any()):
            kind = "positive" if self.log else "finite"
            raise InputError(f"Every event needs a {kind} number for its {self.column!r}.")
        return np.log(entries / self.reference) if self.log else entries - self.reference

    def factors(self, kernel: Drift, encoded: Tensor) -> Tensor:
        return (kernel["gain"][..., None] * encoded).clamp(max=60).exp()


class ByMark(Scale):
    """Scales a kernel by a factor for each mark, which may have either sign.

    Args:
        marks: The marks that the events have.
        factors: One number for each of them, or a Pyro prior of that shape.

    Raises:
        InputError: If there are not as many factors as marks.

    Example:
        >>> side = px.drifts.ByMark(["buy", "sell"], dist.Normal(torch.zeros(2), 1.0))
        >>> px.drifts.History(1.0, 0.5, last=None, scale=side)
        History(w, eta, factors)
    """

    column = MARK

    def __init__(self, marks: Sequence[str], factors: Parameter) -> None:
        self.marks = {str(mark): place for place, mark in enumerate(marks)}
        value: Any = as_parameter("factors", factors)
        shape = value.shape if isinstance(value, Tensor) else value.batch_shape + value.event_shape
        if tuple(shape[-1:]) != (len(self.marks),):
            raise InputError(f"ByMark needs one factor for each of its {len(self.marks)} marks.")
        self.parameters = {"factors": value}
        self.encoding = tuple(self.marks)

    def encoded(self, entries: np.ndarray) -> np.ndarray:
        try:
            return np.array([self.marks[mark] for mark in entries], dtype=float)
        except KeyError as error:
            raise InputError(f"The mark {error} is not among those of ByMark.") from error

    def factors(self, kernel: Drift, encoded: Tensor) -> Tensor:
        chosen = encoded[..., None] == torch.arange(len(self.marks))
        return (kernel["factors"][..., None, :] * chosen).sum(-1)
