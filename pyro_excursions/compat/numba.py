"""Numba's private names."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

# For functions that allocate nothing, and so need not count references.
NO_REFERENCE_COUNTS = {"_nrt": False}


def cache_on_disk(compiled: Any, stamp: Callable[[], bytes]) -> None:
    """Keep the machine code of `compiled` for as long as `stamp()` stays the same.

    Numba's own stamp misses the functions and constants that come from other files. Without the
    source, a folder that can be written, or these names of Numba's, each run compiles anew.
    """
    with suppress(ImportError, AttributeError, TypeError, RuntimeError, OSError):
        from numba.core.caching import FunctionCache

        store: Any = FunctionCache(compiled.py_func)
        # Setting a name that Numba no longer reads would leave stale code in the cache.
        if hasattr(store._cache_file, "_source_stamp") and hasattr(compiled, "_cache"):
            store._cache_file._source_stamp = stamp()
            compiled._cache = store
