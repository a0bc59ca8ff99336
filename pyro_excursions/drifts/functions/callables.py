"""Drifts from a user's own function."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from pyro_excursions.drifts.base import Drift, as_drift, broadcast_shapes, check_repeatable
from pyro_excursions.drifts.functions.binding import Binding
from pyro_excursions.drifts.parts.basic import Constant
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.errors import InputError

_MEANING = {"age": "age", "rising": "leg", "t": "time", "past": "past"}


class _Watched:
    """Stands in for `Now`, and notes what a function asks of it."""

    def __init__(self, now: Now) -> None:
        self._now = now
        self.asked: set[str] = set()

    def __getattr__(self, name: str) -> object:
        self.asked.add(name)
        return getattr(self._now, name)


class Custom(Drift):
    """A drift of your own, `function(x, now, **parameters)`, whose parameters may be priors.

    The function must act on each element alone. What it reads from `now` at a first trial call
    decides whether intervals share one law, so it must read the same things at every call.

    Args:
        function: A torch function of the state `x` and a `Now`, which has `age`, `t`, `rising`
            and `past`.
        name: A prefix for the parameters' names in a fit.
        **parameters: Numbers, tensors or Pyro priors. The function gets each as a tensor.

    Example:
        >>> def ramp(x, now, slope):
        ...     return -x + slope * (1 - now.age).clamp(min=0)
        >>> px.simulate(px.drifts.Custom(ramp, slope=3.0), 0.5, num_events=20, seed=0).events
        Events(20 events in 1 trial(s))
    """

    def __init__(
        self, function: Callable[..., object], *, name: str | None = None, **parameters: Any
    ) -> None:
        super().__init__(name=name, **parameters)
        self.function = function

    _black_box = True
    # The values of `rising` that the function can tell apart.
    _legs: tuple[bool, ...] = (True, False)

    def _bound(self) -> Drift:
        bound = self._with(self.parameters)
        bound._binding = None
        # With gradients, since Pyro's sites keep the values that this first call gives them.
        bound._binding = Binding(self.function, bound._rehearse)
        return bound

    def _rehearse(self) -> None:
        state = torch.tensor(0.3, dtype=torch.float64)
        past = Past.alone(0 * state)
        for rising in self._legs:
            self._try(state, Now(state, rising, past))

    def draw(self) -> Drift:
        return super().draw()._bound()

    def _call(self, function: Callable[..., object], x: Tensor, now: Any) -> object:
        return function(x, now, **{key: self[key] for key in self.parameters})

    def forward(self, x: Tensor, now: Now) -> Tensor:
        binding = self._binding
        with binding.active() if binding else nullcontext():
            value = self._call(
                binding.restored(self.function) if binding else self.function, x, now
            )
        if not isinstance(value, Tensor | int | float):
            raise InputError(f"The drift must return a torch tensor, not {type(value).__name__}.")
        return value.to(x.dtype) if isinstance(value, Tensor) else x.new_tensor(value)

    def _try(self, x: Tensor, now: Any) -> Tensor:
        try:
            return self.forward(x, now)
        except (IndexError, RuntimeError) as error:
            raise InputError(
                f"The drift failed on a state of shape {tuple(x.shape)}; it must act on each "
                f"element of any shape: {error}"
            ) from error

    @cached_property
    def _probe(self) -> tuple[torch.Size, frozenset[str]]:
        past = Past.alone(torch.zeros((), dtype=torch.float64))
        states = torch.tensor([0.3, 0.2, 0.1], dtype=torch.float64)
        ages = torch.tensor([0.5, 0.4, 0.3, 0.2, 0.1], dtype=torch.float64)
        with torch.no_grad():
            one = check_repeatable(lambda: self._try(states[0], Now(ages[0], True, past)))
            ones = (1,) * one.dim()
            x, age = states.reshape(1, 3, *ones), ages.reshape(5, 1, *ones)
            full = torch.Size((5, 3, *one.shape))
            uses: set[str] = set()
            for rising in self._legs:
                now = _Watched(Now(age, rising, past))
                many = self._try(x, now)
                fits = many.dim() <= len(full) and all(
                    size in (1, wanted)
                    for size, wanted in zip(many.shape[::-1], full[::-1], strict=False)
                )
                if not fits or (
                    rising and not many.expand(full)[0, 0].allclose(one, 1e-3, 1e-5, True)
                ):
                    raise InputError(
                        f"The drift returned the wrong shape, {tuple(many.shape)}, or mixed its "
                        f"elements, for x of shape {tuple(x.shape)} and t of shape "
                        f"{tuple(age.shape)}: it must give one value for each pair of x and t."
                    )
                shape = (1,) * (len(full) - many.dim()) + many.shape
                uses |= self._reads(now.asked, shape[0] > 1)
                if shape[1] > 1:
                    uses.add("x")
        return torch.Size(one.shape), frozenset(uses | ({"trial"} if "past" in uses else set()))

    def _reads(self, asked: set[str], varies_with_age: bool) -> set[str]:
        found = {_MEANING[name] for name in asked if name in _MEANING}
        return found if varies_with_age else found - {"age"}

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return self._probe[1]

    @property
    def batch_shape(self) -> torch.Size:
        return self._probe[0]

    def _with(self, parameters: dict[str, Any]) -> Self:
        changed = super()._with(parameters)
        changed.__dict__.pop("_probe", None)
        return changed

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        if not self.batch_shape:
            return self
        return Gathered([self], pick(_positions(self.batch_shape), shape, index))

    def stack(self, drifts: Sequence[Any]) -> Drift:
        same = (one.function is self.function and one._binding == self._binding for one in drifts)
        if all(same) and not self.parameters:
            return self
        return Gathered(drifts, torch.arange(len(drifts)))


class _OfTime(Custom):
    """A plain `function(x, t)`."""

    _legs = (True,)

    def _call(self, function: Callable[..., object], x: Tensor, now: Any) -> object:
        t = now.t
        if isinstance(function, torch.nn.Module):
            dtype = next((weight.dtype for weight in function.parameters()), x.dtype)
            x, t = torch.broadcast_tensors(x.to(dtype), t.to(dtype))
        try:
            return function(x, t)
        except RuntimeError:
            # A function that stacks x and t needs them in one shape; one that closes over a
            # float32 network needs that type too.
            x, t = torch.broadcast_tensors(x, t)
            try:
                return function(x, t)
            except RuntimeError:
                return function(x.float(), t.float())

    def _reads(self, asked: set[str], varies_with_age: bool) -> set[str]:
        # Such a function is always handed t, so only its result shows whether it uses it.
        return {"time"} if varies_with_age else set()


def _positions(shape: torch.Size) -> Tensor:
    return torch.arange(shape.numel()).reshape(shape)


class Gathered(Drift):
    """Chosen members of a batch that is hidden in functions, whose parameters cannot be indexed.

    The batch is either one batched function, or a list of unbatched ones.
    """

    def __init__(self, members: Sequence[Drift], chosen: Tensor) -> None:
        super().__init__()
        self.members, self.chosen = members, chosen
        self.uses = members[0].uses

    @property
    def _black_box(self) -> bool:
        return self.members[0]._black_box

    @property
    def batch_shape(self) -> torch.Size:
        return self.chosen.shape

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        return Gathered(self.members, pick(self.chosen, shape, index))

    def stack(self, drifts: Sequence[Any]) -> Drift:
        return Gathered(drifts, torch.arange(len(drifts)))

    def forward(self, x: Tensor, now: Now) -> Tensor:
        size = broadcast_shapes(self.chosen.shape, now.past.start.shape, x.shape[-1:]).numel()
        chosen = self.chosen.expand(size)
        if self.members[0].batch_shape:
            return self._from_batched(x, now, chosen)
        groups = [torch.nonzero(chosen == member)[:, 0] for member in chosen.unique()]
        values = []
        for rows in groups:
            member = self.members[int(chosen[rows[0]])]
            value = member.forward(_columns(x, rows), _now_at(now, size, rows))
            values.append(value * torch.ones(len(rows), dtype=x.dtype))
        lead = broadcast_shapes(*(value.shape[:-1] for value in values))
        joined = torch.cat([value.expand(*lead, -1) for value in values], -1)
        return joined[..., torch.cat(groups).argsort()]

    def _from_batched(self, x: Tensor, now: Now, chosen: Tensor) -> Tensor:
        # Lay the wanted columns out as [repeats, *the function's batch], and read them back.
        member = self.members[0]
        shape = member.batch_shape
        order = chosen.argsort(stable=True)
        repeat = torch.empty_like(chosen)
        repeat[order] = torch.arange(len(chosen)) - torch.searchsorted(chosen[order], chosen[order])
        repeats = int(repeat.max()) + 1
        slots = repeat * shape.numel() + chosen
        rows = torch.zeros(repeats * shape.numel(), dtype=torch.long)
        rows[slots] = torch.arange(len(chosen))
        rows = rows.reshape(repeats, *shape)
        value = member.forward(_columns(x, rows), _now_at(now, len(chosen), rows))
        value = value * torch.ones(rows.shape, dtype=x.dtype)
        return value.flatten(-rows.dim())[..., slots]


def _columns(tensor: Tensor, rows: Tensor) -> Tensor:
    if tensor.dim() == 0:
        return tensor
    if tensor.shape[-1] == 1:
        return tensor.reshape(*tensor.shape[:-1], *(1,) * rows.dim())
    return tensor[..., rows]


def _now_at(now: Now, size: int, rows: Tensor) -> Now:
    step = None if now.step is None else _columns(now.step, rows)
    return Now(_columns(now.age, rows), now.rising, now.past.take(torch.Size([size]), rows), step)


@as_drift.register(object)
def _wrapped(drift: Any) -> Drift:
    if isinstance(drift, Drift):
        return drift
    if callable(drift) and not isinstance(drift, torch.distributions.Distribution):
        return _OfTime(drift)
    return Constant(drift)
