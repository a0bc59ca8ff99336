"""A digest of a job: the user's code, and the values that it reads."""

import dataclasses
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from io import IOBase
from logging import Logger
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from rich.console import Console

from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.studies.source import names_read, source_of

_INSTALLED = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))
_SCALARS = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_OUTPUTS = (IOBase, Logger, Console)
_DEEPEST = 200
# Use fills these in, so they say nothing of the job. The last are those of torch's transforms.
_CACHES = ("cached_property", "lazy_property")
_CACHED_NAMES = ("_inv", "_cached_x_y")
# So that a release's digests still match: what objects have gained, and where functions were.
_LATER_ATTRIBUTES, _LATER_DEFAULTS = ("_known_trials", "replays_rows"), {"channels": 1}
_EARLIER_MODULES = {"pyro_excursions.processes.simulate": "pyro_excursions.simulation.simulate"}
# Recordings gained these after the first release. Where they are empty, its digests still match.
_LATER_FIELDS = ("inputs", "silent_marks", "merged", "gaps", "channels", "bridged")


def fingerprint(value: Any) -> str:
    """The same in any process, and blind to comments, layout and the names of functions."""
    return _Digest(by_source=True).of(value)


def matches_format_1(value: Any, stored: str | None) -> bool | None:
    """Whether a folder of format 1, which knew functions by their compiled code, was for `value`.

    None if that cannot be told: this package's own objects hold other things in each release.
    """
    digest = _Digest(by_source=False)
    if digest.of(value) == stored:
        return True
    homes = (type(one).__module__ for one, _ in digest.seen.values())
    return None if any(home.startswith("pyro_excursions.") for home in homes) else False


def contents(source: Any) -> Any:
    """A file's digest in place of its path, so that an edit is noticed. Anything else as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    with suppress(OSError), Path(source).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return os.fspath(source)


@dataclasses.dataclass
class _Digest:
    by_source: bool
    # Each object is kept beside its token, so that no other can take its id.
    seen: dict[int, tuple[Any, bytes]] = dataclasses.field(default_factory=dict)

    def of(self, value: Any) -> str:
        return hashlib.sha256(self._token(value, 0)).hexdigest()[:24]

    def _token(self, value: Any, depth: int) -> bytes:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, CodeType) and self.by_source:
            value = source_of(value) or value
        if isinstance(value, _SCALARS):
            return ascii(value).encode()
        if id(value) not in self.seen:
            self.seen[id(value)] = value, b"cycle"
            digest = hashlib.sha256(type(value).__name__.encode())
            if isinstance(value, np.ndarray) and not value.dtype.hasobject:
                digest.update(f"{value.dtype}{value.shape}".encode() + value.tobytes())
            elif depth < _DEEPEST and not isinstance(value, _OUTPUTS):
                for part in _parts(value):
                    digest.update(self._token(part, depth + 1) + b"\0")
            self.seen[id(value)] = value, digest.digest()
        return self.seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: fingerprint(item[0]))
    if isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if isinstance(value, ModuleType):
        return [value.__name__]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        # Where there is no source, the compiled form stands in for it, unread.
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        own = _is_users(getattr(sys.modules.get(value.__module__), "__file__", None) or "")
        members = {k: v for k, v in vars(value).items() if not k.startswith("_") or callable(v)}
        return [value.__name__, *([members, value.__bases__] if own else [])]
    return _object_parts(value)


def _object_parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, pd.DataFrame | pd.Series):
        return [value.to_csv()]
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return [value.detach().cpu().numpy()]
    if hasattr(type(value), "__array__"):
        return [np.asarray(value)]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    if dataclasses.is_dataclass(value):
        held = {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
        if isinstance(value, Events | Trial | Signal):
            empty = [name for name in _LATER_FIELDS if _is_empty(held.get(name))]
            held = {name: one for name, one in held.items() if name not in empty}
        return [type(value), held]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if not hasattr(value, "__dict__") or isinstance(value, np.ufunc):
        text = repr(value)
        return [getattr(value, "__name__", None) if " at 0x" in text else text]
    state = {
        name: held
        for name, held in vars(value).items()
        if type(inspect.getattr_static(type(value), name, None)).__name__ not in _CACHES
        and name not in (*_CACHED_NAMES, *_LATER_ATTRIBUTES)
        and not (type(held) is int and _LATER_DEFAULTS.get(name) == held)
    }
    return [type(value), state]


def _is_empty(value: Any) -> bool:
    return not (value.size if isinstance(value, np.ndarray) else value)


def _is_users(file: str) -> bool:
    packaged = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (packaged or file.startswith((*_INSTALLED, "<frozen")))


def _function_parts(function: FunctionType) -> list[Any]:
    code, enclosed = function.__code__, []
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            enclosed.append(cell.cell_contents)
    if not _is_users(code.co_filename):
        if earlier := _EARLIER_MODULES.get(function.__module__):
            return [earlier, function.__qualname__, None]
        return [function.__module__, function.__qualname__, getattr(function, "__wrapped__", None)]
    read = {n: function.__globals__[n] for n in names_read(code) if n in function.__globals__}
    return [code, function.__defaults__, function.__kwdefaults__, enclosed, read]
