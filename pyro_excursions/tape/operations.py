"""The torch functions that a tape can hold, by name.

Each has its NumPy twin, and then a rule for each argument that takes a gradient. In a rule, `g` is
the pull on the result `y`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_ndtr, xlogy

Operation = tuple[Callable[..., Any], *tuple[Callable[..., Any] | None, ...]]


def _clamp(a: Any, min: Any = None, max: Any = None) -> Any:
    raised = a if min is None else np.maximum(a, min)
    return raised if max is None else np.minimum(raised, max)


def _restored(reduced: Any, dim: Any) -> Any:
    return reduced if dim is None or not reduced.ndim else np.expand_dims(reduced, dim)


_PRODUCT = (
    lambda table, weights: table @ weights.reshape(table.shape[-1:]),
    lambda g, y, table, weights: np.multiply.outer(g, weights),
    lambda g, y, table, weights: g.ravel() @ table.reshape(-1, len(weights)),
)

# These broadcast their arguments.
ELEMENTWISE: dict[str, Operation] = {
    "add": (lambda a, b: a + b, lambda g, y, a, b: g, lambda g, y, a, b: g),
    "sub": (lambda a, b: a - b, lambda g, y, a, b: g, lambda g, y, a, b: -g),
    "__rsub__": (lambda a, b: b - a, lambda g, y, a, b: -g),
    "mul": (lambda a, b: a * b, lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    "div": (lambda a, b: a / b, lambda g, y, a, b: g / b, lambda g, y, a, b: -g * y / b),
    "__rdiv__": (lambda a, b: b / a, lambda g, y, a, b: -g * y / a),
    "addcmul": (
        lambda a, b, c, value=1: a + b * value * c,
        lambda g, y, a, b, c, value: g,
        lambda g, y, a, b, c, value: g * c * value,
        lambda g, y, a, b, c, value: g * (b * value),
    ),
    "neg": (lambda a: -a, lambda g, y, a: -g),
    "abs": (lambda a: abs(a), lambda g, y, a: g * np.sign(a)),
    "square": (lambda a: a * a, lambda g, y, a: 2 * g * a),
    "pow": (lambda a, b: a**b, lambda g, y, a, b: g * b * a ** (b - 1)),
    "sqrt": (lambda a: np.sqrt(a), lambda g, y, a: g / (2 * y)),
    "exp": (lambda a: np.exp(a), lambda g, y, a: g * y),
    "expm1": (lambda a: np.expm1(a), lambda g, y, a: g * (y + 1)),
    "log": (lambda a: np.log(a), lambda g, y, a: g / a),
    "log1p": (lambda a: np.log1p(a), lambda g, y, a: g / (1 + a)),
    "tanh": (lambda a: np.tanh(a), lambda g, y, a: g * (1 - y * y)),
    "sigmoid": (lambda a: expit(a), lambda g, y, a: g * y * (1 - y)),
    "softplus": (lambda a: np.logaddexp(a, 0), lambda g, y, a: g * expit(a)),
    "log_sigmoid": (lambda a: log_expit(a), lambda g, y, a: g * expit(-a)),
    "special_log_ndtr": (
        lambda a: log_ndtr(a),
        lambda g, y, a: g * np.exp(-a * a / 2 - y) / np.sqrt(2 * np.pi),
    ),
    "xlogy": (lambda a, b: xlogy(a, b), None, lambda g, y, a, b: g * a / b),
    "logaddexp": (
        lambda a, b: np.logaddexp(a, b),
        lambda g, y, a, b: g * expit(a - b),
        lambda g, y, a, b: g * expit(b - a),
    ),
    "lerp": (
        lambda a, b, share: (1 - share) * a + share * b,
        lambda g, y, a, b, share: g * (1 - share),
        lambda g, y, a, b, share: g * share,
        lambda g, y, a, b, share: g * (b - a),
    ),
    "nan_to_num": (lambda a, nan: np.nan_to_num(a, nan=nan), lambda g, y, a, nan: g * (y == a)),
    "clamp": (_clamp, lambda g, y, a, low, high: g * (y == a)),
    "ge": (lambda a, b: a >= b,),
    "gt": (lambda a, b: a > b,),
    "le": (lambda a, b: a <= b,),
    "lt": (lambda a, b: a < b,),
    "where": (
        lambda mask, a, b: np.where(~mask, b, a),
        None,
        lambda g, y, mask, a, b: np.where(mask, g, 0),
        lambda g, y, mask, a, b: np.where(mask, 0, g),
    ),
    "masked_fill": (lambda a, mask, b: np.where(mask, b, a), lambda g, y, a, mask, b: g * ~mask),
}

# These sum along a dimension. A product is of a table, whose last dimension has the weights.
SUMS: dict[str, Operation] = {
    "sum": (
        lambda a, dim=None: np.add.reduce(a, dim),
        lambda g, y, a, dim: np.zeros(a.shape) + _restored(g, dim),
    ),
    "mean": (
        lambda a, dim=None: np.add.reduce(a, dim) / (a.size if dim is None else a.shape[dim]),
        lambda g, y, a, dim: np.zeros(a.shape) + _restored(g, dim) * (y.size / a.size),
    ),
    "cumsum": (
        lambda a, dim: a.cumsum(dim),
        lambda g, y, a, dim: np.flip(np.flip(g, dim).cumsum(dim), dim),
    ),
    "diff": (
        lambda a, dim=-1: np.diff(a, 1, dim),
        lambda g, y, a, dim: -np.diff(g, 1, dim, 0, 0),
    ),
    "matmul": _PRODUCT,
    "linalg_vecdot": _PRODUCT,
}

# These only move entries about. Run on the entries' numbers, they show where each one goes.
MOVES = frozenset({
    "__getitem__", "as_tensor", "broadcast_tensors", "cat", "chunk", "contiguous", "detach",
    "double", "expand", "flatten", "index_put", "index_select", "masked_scatter", "pad", "repeat",
    "reshape", "squeeze", "stack", "take", "to", "unbind", "unsqueeze", "view",
})  # fmt: skip

# These do not read the values of their first argument.
BLIND = frozenset({
    "__len__", "device", "dim", "dtype", "full_like", "grad_fn", "ndim", "new_tensor", "new_zeros",
    "numel", "ones_like", "requires_grad", "shape", "size", "zeros_like",
})  # fmt: skip
