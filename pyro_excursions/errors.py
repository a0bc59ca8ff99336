"""The library's one error and one warning, and what their messages share."""

import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral


class InputError(ValueError):
    """Data, a model or a setting that cannot be used. The message names the cause.

    Example:
        >>> px.Trial([0.1, 0.5], marks=["a"])
        Traceback (most recent call last):
        pyro_excursions.errors.InputError: There are 2 event times but 1 marks.
    """


class ExcursionWarning(UserWarning):
    """An estimate that cannot be trusted. The message names the setting to change.

    Example:
        A script that nobody watches can turn these warnings into errors.

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", px.ExcursionWarning)
        ...     score = fit.score(events, draws=4)
    """


def option(name: str) -> str:
    """An option in both of its spellings."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def quoted(text: object, width: int = 40) -> str:
    """Text in quotes, shortened, with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= width else text[: width - 1] + "…")


def listed(names: Iterable[object], most: int = 8, width: int = 40) -> str:
    """The first few names, quoted."""
    names = list(names)
    shown = ", ".join(quoted(name, width) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "2 lines"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_count(name: str, value: object, least: int = 1) -> None:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_choice(name: str, value: object, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}.")


def refuses_values(error: Exception) -> bool:
    """Whether we or a distribution refused some values, and no code of a user's failed."""
    modules = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    # NumPy and SciPy only report the mistakes of their callers.
    *_, raiser = (name for name in modules if not name.startswith(("numpy", "scipy")))
    ours = raiser.startswith(("pyro_excursions", "torch.distributions", "pyro.distributions"))
    return ours or isinstance(error, InputError | OverflowError)


_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


def warn(message: str) -> None:
    """Warn that an estimate cannot be trusted.

    Python shows each distinct text once, so keep figures that vary from call to call out of it.
    """
    held = _held.get()
    if held is None:
        warnings.warn(message, ExcursionWarning, stacklevel=_depth_of_caller())
    elif message not in held:
        held.append(message)


def _depth_of_caller() -> int:
    """The stack level, seen from `warn`, of the first line outside this package."""
    frame, depth = sys._getframe(1), 1
    ours = "pyro_excursions", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, depth = frame.f_back, depth + 1
    return depth


@contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect our warnings instead of showing them, as while an optimiser tries wild values."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
