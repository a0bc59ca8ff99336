"""A compiled solver and its adjoint, as a torch function with derivatives of every order.

The adjoint gives first derivatives exactly. Higher ones are central differences of the adjoint,
taken in the solver's own inputs, so that torch still differentiates the user's drift exactly.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Arrays = Sequence[np.ndarray]
Pullback = Callable[..., Arrays]


class Solver(NamedTuple):
    """
    Attributes:
        run: Takes whether a gradient is wanted, then the inputs. Returns the outputs, and the
            function from their gradients to those of the inputs.
        nudges: From the inputs, how far a difference may move each of their entries.
    """

    run: Callable[..., tuple[Arrays, Pullback]]
    nudges: Callable[..., Sequence[Tensor]]

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        wanted = torch.is_grad_enabled() and any(one.requires_grad for one in inputs)
        return _Outputs.apply(self, wanted, *inputs)


def _arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    return [one.detach().contiguous().numpy() for one in tensors]


def _tensors(arrays: Arrays) -> tuple[Tensor, ...]:
    return tuple(map(torch.from_numpy, arrays))


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solver: Solver, wanted: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs, ctx.pullback = solver.run(wanted, *_arrays(inputs))
        ctx.solver = solver
        ctx.save_for_backward(*inputs)
        return _tensors(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, *_tensors(ctx.pullback(*_arrays(cotangents)))
        inputs = ctx.saved_tensors
        return (
            None,
            None,
            *_Gradients.apply(ctx.solver, ctx.pullback, len(inputs), *inputs, *cotangents),
        )


class _Gradients(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, solver: Solver, pullback: Pullback | None, count: int, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.solver, ctx.count = solver, count
        ctx.save_for_backward(*tensors)
        pullback = pullback or solver.run(True, *_arrays(tensors[:count]))[1]
        return _tensors(pullback(*_arrays(tensors[count:])))

    @staticmethod
    def backward(ctx: Any, *directions: Tensor) -> tuple[Tensor | None, ...]:
        solver, tensors = ctx.solver, ctx.saved_tensors
        inputs, cotangents = tensors[: ctx.count], tensors[ctx.count :]
        with torch.no_grad():
            pairs = list(zip(directions, solver.nudges(*inputs), strict=True))
            size = max(float((direction / nudge).abs().max()) for direction, nudge in pairs)
            step = 1 / size if size > 0 else min(float(nudge.min()) for _, nudge in pairs)

        def at(offset: float) -> tuple[Tensor, ...]:
            moved = [one + offset * way for one, way in zip(inputs, directions, strict=True)]
            return *_Gradients.apply(solver, None, ctx.count, *moved, *cotangents), *solver(*moved)

        sides = zip(at(step), at(-step), strict=True)
        return None, None, None, *((ahead - behind) / (2 * step) for ahead, behind in sides)
