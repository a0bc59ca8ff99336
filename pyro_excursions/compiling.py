"""How our Numba kernels are compiled."""

import hashlib
import inspect
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

from pyro_excursions.compat.numba import NO_REFERENCE_COUNTS, cache_on_disk

# Sums may be reordered and fused, while NaN and inf keep their meaning.
_RELAXED = ("contract", "reassoc", "arcp", "nsz")
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(rf"^(?:from|import) {__package__}([\w.]*)(?: import (\([^)]*|.*))?", re.M)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    return numba.njit(error_model="numpy", **options)(function)


@cache
def _imported_files(path: Path) -> list[Path]:
    """The package's files that this one imports. The linter keeps its imports absolute."""
    files = []
    for module, names in _IMPORT.findall(path.read_text(encoding="utf-8")):
        home = _PACKAGE.joinpath(*module.split("."))
        places = [home, *(home / name for name in re.findall(r"\w+", names))]
        files += [place.with_suffix(".py") for place in places] + [home / "__init__.py"]
    return [file for file in files if file.is_file()]


@cache
def _digest(path: Path) -> bytes:
    """A hash of this file, and of all that it imports from the package, however indirectly."""
    files = [path]
    for file in files:
        files += [one for one in dict.fromkeys(_imported_files(file)) if one not in files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    compiled = _compiled(function, nogil=True, **options)
    cache_on_disk(compiled, lambda: _digest(Path(inspect.getfile(function))))
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, with a cache on disk wherever one can be written."""
    return _cached(function)


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that counts no references, so it must allocate nothing."""
    return _cached(function, **NO_REFERENCE_COUNTS)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small step of a kernel into its callers."""
    return _compiled(function, forceinline=True)


def fast_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose arithmetic may be rearranged, so that its loops vectorise."""
    return _cached(function, fastmath=set(_RELAXED))


def inlined_early(function: Callable[..., Any]) -> Any:
    """Inline a large step before its one caller is compiled, so that it is optimised only once."""
    return _compiled(function, inline="always")


def fast_inlined(function: Callable[..., Any]) -> Any:
    """A step of a `fast_kernel`. It counts no references, so it must allocate nothing."""
    return _compiled(function, fastmath=set(_RELAXED), forceinline=True, **NO_REFERENCE_COUNTS)
