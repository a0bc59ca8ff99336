"""How our Numba kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, while NaN and inf keep their meaning.
_RELAXED = ("contract", "reassoc", "arcp", "nsz")


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(error_model="numpy", **options)(function)


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return _compiled(function, cache=True, nogil=True, **options)
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable.
        return _compiled(function, nogil=True, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, with a cache on disk wherever one can be written."""
    return _cached(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small step of a kernel into its callers."""
    return _compiled(function, forceinline=True)


def fast_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose arithmetic may be rearranged, so that its loops vectorise."""
    return _cached(function, fastmath=set(_RELAXED))


def fast_inlined(function: Callable[..., Any]) -> Any:
    """A step of a `fast_kernel`. It counts no references, so it must allocate nothing."""
    return _compiled(function, fastmath=set(_RELAXED), forceinline=True, _nrt=False)
