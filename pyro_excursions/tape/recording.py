"""Recording a tape from one run of a function.

Whatever does not depend on the vector becomes a constant. If the function does anything else with
a tensor that does, such as reading it as a Python number, it has no tape.
"""

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.linalg import norm
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from pyro_excursions.adjoint import Solver, decided, solved
from pyro_excursions.tape.operations import BLIND, ELEMENTWISE, MOVES, SUMS
from pyro_excursions.tape.replay import VECTOR, WANTED, OtherBranchError, Rule, Tape

# A tape is checked this far from where it was recorded, and must agree with torch this closely.
_CHECKED_AT, _SAME = 1e-3, 1e-9
_signature = cache(inspect.signature)


class _UnknownError(TypeError):
    """A tape cannot hold this operation. NumPy raises the like for arguments that it refuses."""


def record(function: Callable[[Tensor], Tensor], vector: Tensor) -> Tape | None:
    """The tape of a fixed, scalar `function` near `vector`, or None if it has none."""
    with torch.enable_grad():
        point = vector.detach().requires_grad_()
        with _Recorder(point) as recorder:
            value = function(point)
        if recorder.failed or not (recorder.varies(value) and value.requires_grad):
            return None
        tape, tape.result = recorder.tape, recorder.slot(value)
        point = (vector.detach() + _CHECKED_AT).requires_grad_()
        value = function(point)
        expected = value.item(), torch.autograd.grad(value, point)[0].numpy()
    if not (replayed := tape(point.detach().numpy(), True)):
        return None
    pairs = zip(replayed, expected, strict=True)
    return tape if all(norm(a - b) < _SAME * (1 + norm(b)) for a, b in pairs) else None


class _Recorder(TorchFunctionMode):
    def __init__(self, vector: Tensor) -> None:
        super().__init__()
        self.tape, self.failed = Tape(), False
        # The tensors are held, so that no other can take their ids.
        self.varying: dict[int, tuple[int, Tensor]] = {id(vector): (VECTOR, vector)}

    def varies(self, value: Any) -> bool:
        return id(value) in self.varying

    def slot(self, value: Any) -> int:
        known = self.varying.get(id(value))
        return known[0] if known else self.tape.constant(copy.copy(_plain(value)))

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        name = getattr(function.__self__, "__name__", "") if name == "__get__" else name
        if not self.failed and any(map(self.varies, _flat(args[name in BLIND :], kwargs))):
            try:
                self._add(function, name, args, kwargs, result)
            except (TypeError, ValueError):
                # The function runs on, since an error raised here could be caught by its own code.
                self.failed = True
        return result

    def _add(self, function: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        if function is decided:
            self.tape.step(partial(_check, args[0], result), list(map(self.slot, args[1:])))
        elif function is solved:
            self._add_solver(args[0], args[1:], result)
        elif name in MOVES:
            self._add_moves(function, args, kwargs, result)
        elif name in ELEMENTWISE or name in SUMS:
            self._add_arithmetic(name, args, kwargs, result)
        else:
            raise _UnknownError

    def _made(self, result: Any, function: Any, args: Sequence[Any], rules: Sequence[Any]) -> None:
        """Add the step that makes `result`. Gradients flow where they do in torch."""
        if result.dtype not in (torch.float64, torch.bool):
            raise _UnknownError
        flows = [self.varies(one) and one.requires_grad and result.requires_grad for one in args]
        rules = [*rules, *[None] * (len(args) - len(rules))]
        if any(flow and rule is None for flow, rule in zip(flows, rules, strict=True)):
            raise _UnknownError
        used = [rule if flow else None for flow, rule in zip(flows, rules, strict=True)]
        slot = self.tape.step(function, list(map(self.slot, args)), used)
        self.varying[id(result)] = slot, result

    def _add_arithmetic(self, name: str, args: Any, kwargs: Any, result: Tensor) -> None:
        function, *rules = ELEMENTWISE.get(name) or SUMS[name]
        bound = _signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        with np.errstate(all="ignore"):
            # One name can have several meanings, by its arguments' order or shapes.
            if not _same(function(*map(_plain, bound.args)), _plain(result)):
                raise _UnknownError
        for place, (rule, one) in enumerate(zip(rules, bound.args, strict=False)):
            if rule and name in ELEMENTWISE and self.varies(one) and one.shape != result.shape:
                rules[place] = _summed(rule, one.shape, result.shape)
        self._made(result, function, bound.args, rules)

    def _add_moves(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        given = [one for one in _flat(args, kwargs) if isinstance(one, Tensor)]
        if any(one.dtype != torch.float64 for one in filter(self.varies, given)):
            raise _UnknownError
        sources = list({id(one): one for one in given if one.is_floating_point()}.values())
        # Entry 0 is the zero that padding adds.
        sources.insert(0, torch.zeros(1, dtype=torch.float64))
        bounds = np.cumsum([0, *(one.numel() for one in sources)])
        numbers = {
            id(one): torch.arange(first, stop, dtype=torch.float64).reshape(one.shape)
            for one, first, stop in zip(sources, bounds, bounds[1:], strict=False)
        }
        args, kwargs = tree_map_only(Tensor, lambda one: numbers.get(id(one), one), (args, kwargs))
        entries = _joined(*map(_plain, sources))
        for made, moved in zip(*map(_flat, ([result], [function(*args, **kwargs)])), strict=True):
            index = moved.real.numpy().astype(np.int64)
            if not np.array_equal(entries.take(index, mode="clip"), _plain(made)):
                raise _UnknownError
            used = np.unique(np.searchsorted(bounds, index, "right") - 1)
            if self.varies(made) or not any(self.varies(sources[one]) for one in used):
                continue
            if len(used) > 1:
                source = torch.cat([one.reshape(-1) for one in sources])
                parts = zip(sources, bounds, bounds[1:], strict=False)
                rules = [partial(_part, slice(a, b), one.shape) for one, a, b in parts]
                self._made(source, _joined, sources, rules)
            else:
                source, index = sources[used[0]], index - bounds[used[0]]
            self._add_take(source, index, made)

    def _add_take(self, source: Tensor, index: np.ndarray, made: Tensor) -> None:
        flat, size, old, new = index.ravel(), source.numel(), tuple(source.shape), index.shape
        if not np.array_equal(flat, np.arange(size)):
            rules = [lambda g, y, a: np.bincount(flat, g.ravel(), size).reshape(old)]
            self._made(made, lambda a: a.take(index), [source], rules)
        elif old != new or made.requires_grad != source.requires_grad:
            rules = [lambda g, y, a: g.reshape(old)[()]]
            self._made(made, lambda a: a.reshape(new)[()], [source], rules)
        else:
            self.varying[id(made)] = self.slot(source), made

    def _add_solver(self, solver: Solver, inputs: Sequence[Tensor], outputs: Any) -> None:
        """The pull on a solve is a list of its outputs' places and pulls, which `+` joins."""

        def pull_back(pulls: Any, solve: Any, *_: Any) -> Any:
            known = dict(pulls)
            found = (known.get(k, np.zeros(one.shape)) for k, one in enumerate(solve[0]))
            return solve[1](*_contiguous(*found))

        rules = [
            (lambda g, *_, k=k: g[k]) if self.varies(one) and one.requires_grad else None
            for k, one in enumerate(inputs)
        ]
        arrays = self.tape.step(_contiguous, list(map(self.slot, inputs)), rules)
        solve = self.tape.step(lambda a, want: solver.run(want, *a), [arrays, WANTED], [pull_back])
        for k, one in enumerate(outputs):
            rule = (lambda g, *_, k=k: [(k, g)]) if one.requires_grad else None
            self.varying[id(one)] = self.tape.step(lambda a, k=k: a[0][k], [solve], [rule]), one


def _same(found: Any, expected: Any) -> bool:
    if found.shape != expected.shape:
        return False
    exactly = (found == expected).all()
    return bool(exactly or (abs(found - expected) < _SAME * (1 + abs(expected))).all())


def _plain(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (value.double() if value.is_floating_point() else value).detach().numpy()[()]


def _flat(args: Sequence[Any], kwargs: Any = None) -> list[Any]:
    """The arguments, with the members of their lists and tuples, and the bounds of slices."""
    found = []
    for one in (*args, *(kwargs or {}).values()):
        if isinstance(one, slice):
            one = one.start, one.stop, one.step
        found += _flat(one) if isinstance(one, list | tuple) else [one]
    return found


def _check(decide: Callable[..., Any], recorded: Any, *arrays: Any) -> None:
    if not np.array_equal(decide(*arrays), recorded):
        raise OtherBranchError


def _contiguous(*arrays: Any) -> list[np.ndarray]:
    return [np.asarray(one, order="C") for one in arrays]


def _joined(*arrays: Any) -> np.ndarray:
    return np.concatenate(arrays, None)


def _part(place: slice, shape: torch.Size, pull: np.ndarray, *_: Any) -> Any:
    return pull[place].reshape(shape)[()]


def _summed(rule: Rule, shape: torch.Size, full: torch.Size) -> Rule:
    """`rule`, for an argument that was broadcast from `shape` to `full`."""
    if not shape:
        return lambda *given: np.add.reduce(rule(*given), None)
    sizes = (1,) * (len(full) - len(shape)) + tuple(shape)
    dims = tuple(dim for dim, size in enumerate(sizes) if size != full[dim])
    return lambda *given: np.add.reduce(rule(*given), dims).reshape(shape)
