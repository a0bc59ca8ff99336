"""Priors and parts as text, such as `LogNormal(-6.5, 0.5)`: for a command, a table or a saved fit.

The text is parsed and never run. It may hold literals, and calls of the `PRIORS` and the parts.
"""

import ast
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from pyro_excursions import drifts
from pyro_excursions.drifts.arguments import PRIORS, KeepsArguments, arguments_of, prior_arguments
from pyro_excursions.drifts.base import Sum
from pyro_excursions.errors import InputError


class NeedsCode(Exception):
    """Only code can make this value."""


def _part_named(name: str) -> Any:
    found = getattr(drifts, name, None)
    return found if isinstance(found, type) and issubclass(found, KeepsArguments) else None


def spelled(value: Any) -> str:
    """The text that `parsed` turns into an equal value."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return spelled(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelled, value))}]"
    if value is None or type(value) in (bool, int, str, float):
        # Python has no literal for infinity, but this overflows to it.
        return repr(value).replace("inf", "1e999") if type(value) is float else repr(value)
    if isinstance(value, Independent):
        return spelled(value.base_dist)
    if isinstance(value, Sum):
        return " + ".join(map(spelled, value.terms))
    name = type(value).__name__
    if isinstance(value, Distribution) and (own := prior_arguments(value)):
        return f"{name}({', '.join(map(spelled, own))})"
    if type(value) is _part_named(name) and (given := arguments_of(value)):
        options = (f"{key}={spelled(one)}" for key, one in given[1].items())
        return f"{name}({', '.join([*map(spelled, given[0]), *options])})"
    raise NeedsCode(name)


def parsed(text: str) -> Any:
    try:
        return _value(ast.parse(text.strip(), mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RuntimeError, MemoryError) as error:
        raise InputError(
            f"{text!r} is not a number, a list, or a prior with valid arguments such as "
            "LogNormal(-6.5, 0.5)."
        ) from error


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _value(node.left) + _value(node.right)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return ast.literal_eval(node)
    name, arguments = node.func.id, [_value(one) for one in node.args]
    options = {str(one.arg): _value(one.value) for one in node.keywords}
    if part := _part_named(name):
        return part(*arguments, **options)
    if name not in PRIORS:
        raise InputError(f"There is no prior {name}: use {', '.join(PRIORS)}.")
    return getattr(dist, name)(
        *(torch.tensor(one, dtype=torch.float64) for one in arguments),
        **{key: torch.tensor(one, dtype=torch.float64) for key, one in options.items()},
        validate_args=True,
    )
