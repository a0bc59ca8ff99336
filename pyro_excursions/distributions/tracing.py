"""A law's methods as single operations of a JIT trace.

A trace records torch's operations alone, so it would keep the first call's grid, paths and kernel
results for ever. Here it records one operation that runs the method again, on the current values
of all the tensors that the law reads.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from pyro.ops.provenance import get_provenance, track_provenance
from torch import Tensor

from pyro_excursions.compat.torch import subclasses_as_tensors, untraced
from pyro_excursions.distributions.reading import Swapped, tensors_read
from pyro_excursions.errors import InputError

Method = TypeVar("Method", bound=Callable[..., Tensor])


class _Rerun(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Callable[[Sequence[Tensor]], Tensor], *tensors: Tensor) -> Tensor:
        with untraced(), torch.enable_grad():
            ctx.inputs = [one.detach().requires_grad_(one.requires_grad) for one in tensors]
            ctx.result = call(ctx.inputs)
            value = ctx.result.detach()
        # The tracer insists on seeing the output made.
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise InputError("A JIT-compiled law has no second derivatives: do not compile it.")
        grads = {}
        if ctx.result.requires_grad:
            wanted = [one for one in ctx.inputs if one.requires_grad]
            found = torch.autograd.grad(ctx.result, wanted, cotangent, True, allow_unused=True)
            grads = dict(zip(map(id, wanted), found, strict=True))
        return None, *(grads.get(id(one)) for one in ctx.inputs)


def traceable(method: Method) -> Method:
    """For a method of a law whose `_trial_value()` reads every tensor that the law depends on."""

    @wraps(method)
    def traced(law: Any, *args: Any, **kwargs: Any) -> Tensor:
        # `TraceGraph_ELBO` finds a site's parents by marks on tensors, which kernels do not keep.
        if parents := get_provenance((law._sources(), args)):
            with subclasses_as_tensors():
                return track_provenance(method(law, *args, **kwargs), parents)
        if not torch.jit.is_tracing():
            return method(law, *args, **kwargs)
        old = tensors_read(law._trial_value, *args, *kwargs.values())

        def call(new: Sequence[Tensor]) -> Tensor:
            with Swapped(old, new):
                return method(law, *args, **kwargs)

        return _Rerun.apply(call, *old)

    return cast(Method, traced)
