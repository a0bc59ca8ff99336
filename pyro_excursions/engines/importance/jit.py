"""How this engine's kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, while NaN and inf keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, with a cache on disk wherever one can be written."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile into its callers a function that allocates nothing, so counts no references."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "_nrt": False}
    return numba.njit(**options)(function)
