"""A distribution's parameters and shapes, and the laws that they stand for."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from pyro_excursions.compat.pyro import active_handlers
from pyro_excursions.compat.torch import untraced
from pyro_excursions.distributions.past import (
    Marks,
    Recording,
    advising_past,
    as_events,
    past_of,
    subsample_of,
    warn_if_past_is_needed,
)
from pyro_excursions.drifts.base import Drift, broadcast_shapes, check_positive, leaves
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.parts.breakpoints import Breakpoints
from pyro_excursions.drifts.past import Past
from pyro_excursions.errors import InputError, warn
from pyro_excursions.laws.intervals import Intervals

Numbers = Tensor | np.ndarray | Sequence[float] | float
DriftLike = Drift | Callable[[Tensor, Tensor], Tensor] | Tensor | float


class BatchOfLaws(TorchDistribution):
    arg_constraints = {"delta": constraints.positive, "start": constraints.real}
    marks: Marks | None = None
    # With a recording: each interval's past, the rows that a plate chose, and whether the
    # parameters are still those of all the rows.
    _past: Past | None = None
    _rows: Tensor | None = None
    _for_all_rows = True

    def __init__(
        self,
        drift: DriftLike,
        delta: Numbers,
        start: Numbers,
        past: Recording | None,
        geometry: Geometry,
        breakpoints: Numbers | None,
        validate_args: bool | None,
    ) -> None:
        if isinstance(delta, torch.distributions.Distribution):
            raise InputError("delta is a prior: draw it with pyro.sample, and pass the value.")
        self.geometry = geometry
        # A trace must see the drift draw its priors, and need not mind what else it sees.
        quietly = warnings.catch_warnings(action="ignore", category=torch.jit.TracerWarning)
        with quietly if (tracing := torch.jit.is_tracing()) else nullcontext():
            self.delta, self.start = as_tensor(delta), as_tensor(start)
            self.drift = as_drift(drift)._bound()
        given = [v.dtype for v in (delta, start) if isinstance(v, Tensor) and v.is_floating_point()]
        self._dtype = given[0] if given else torch.get_default_dtype()
        with untraced():
            if breakpoints is not None:
                self.drift += Breakpoints(breakpoints)
            check_positive("delta", self.delta)
            if not self.start.isfinite().all():
                raise InputError("start must be finite.")
            shape = broadcast_shapes(self.drift.batch_shape, self.delta.shape, self.start.shape)
            if past is not None:
                shape = self._see(past, shape)
            # Pyro scores a traced site later, when the drift may have become another.
            later = self.drift._black_box and any(
                isinstance(handler, TraceMessenger) for handler in active_handlers()
            )
            self._as_made = self._trial_value() if later and not tracing else None
        event_shape = torch.Size([2] if geometry.two_sided else [])
        super().__init__(shape, event_shape, validate_args=False)
        self._validate_args = type(self)._validate_args if validate_args is None else validate_args

    def _see(self, past: Recording, shape: torch.Size) -> torch.Size:
        """Take in a recording. Returns the batch's shape, from that of the parameters."""
        if self.start.any():
            raise InputError("Give start or past, not both: past says when each interval begins.")
        self._events = as_events(past)
        self._past = past_of(self._events, self.marks)
        self._rows = subsample_of(size := len(self._past.start))
        count = size if self._rows is None else len(self._rows)
        # As anywhere in Pyro, parameters that are made inside a plate are those of its rows.
        self._for_all_rows = self._rows is None or (count != size and shape[-1:] == (size,))
        whole = broadcast_shapes(shape, torch.Size([size if self._for_all_rows else count]))
        return torch.Size([*whole[:-1], count])

    def _chosen_rows(self) -> Tensor | None:
        """The recording's intervals that the batch stands for; None for all, in order."""
        if self._past is None or self._rows is not None:
            return self._rows
        return subsample_of(len(self._past.start))

    @property
    def batch_shape(self) -> torch.Size:
        """A law of a whole recording takes the size of a plate that subsamples it."""
        if (rows := self._chosen_rows()) is None:
            return self._batch_shape
        with untraced():
            return torch.Size([*self._batch_shape[:-1], len(rows)])

    @torch.no_grad()
    def _trial_value(self) -> Tensor:
        """A few numbers that depend on every tensor of this law."""
        total, rows = self.delta.sum() + self.start.sum(), self._chosen_rows()
        if self._past is None:
            with advising_past(self.drift):
                return self.drift._trial_value() + 0 * total
        first = self._past.take(self._past.start.shape, torch.tensor(0))
        return self.drift._trial_value(first) + 0 * (total if rows is None else total + rows.sum())

    def _sources(self) -> list[object]:
        """Tensors that between them carry Pyro's marks of all that this law depends on."""
        return [self._as_made, self.delta, self.start, *(p.parameters for p in leaves(self.drift))]

    def _warn_if_changed(self) -> None:
        if self._as_made is None:
            return
        if not self._trial_value().allclose(self._as_made, equal_nan=True):
            warn(
                "The drift has changed since its distribution was made, so Pyro scores another "
                "law. Do not change what it reads in place; bind it, as in `lambda x, t, r=r:`."
            )

    @untraced()
    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        shape = torch.Size(map(int, batch_shape))
        if broadcast_shapes(self.batch_shape, shape) != shape:
            raise InputError(
                f"Cannot expand a batch of {tuple(self.batch_shape)} to {tuple(shape)}."
            )
        # Parameters keep their own shapes, so that intervals of one law still share one solve.
        expanded = copy.copy(self)
        expanded._batch_shape, expanded._rows = shape, self._chosen_rows()
        return expanded

    def _law(self) -> tuple[Law, Tensor]:
        """The distinct laws, and a tensor that broadcasts to the batch and indexes them."""
        drift, delta = self.drift, self.delta.double().nan_to_num(1.0).clamp(1e-30, 1e30)
        if (past := self._past) is None:
            warn_if_past_is_needed(drift)
            return Law.flatten(drift, delta, Past.alone(self.start.double()), self.geometry)
        rows = self._chosen_rows()
        if rows is not None and not self._for_all_rows:
            past, rows = past.take(past.start.shape, rows), None
        if drift.batch_shape or delta.shape or drift.uses & {"time", "past"}:
            law, which = Law.flatten(drift, delta, past, self.geometry)
        else:
            some, which = Intervals(self._events, past).distinct(drift.uses, None)
            law = Law(drift, delta.reshape(-1), some.past, len(some), self.geometry)
        if rows is not None and which.shape[-1:] == past.start.shape:
            used, which = which[..., rows].unique(return_inverse=True)
            return law.take(used), which
        return law, which


def as_tensor(value: Numbers) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    return torch.tensor(np.array(value, dtype=np.float64))
