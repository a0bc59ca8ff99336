"""Bayesian point processes whose events are the returns of a hidden diffusion."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `--help` and the readers never wait for torch.
_MODULES = ("drifts",)
_HOMES = {
    "Events": "events",
    "ExcursionWarning": "errors",
    "InputError": "errors",
    "Signal": "events",
}
__all__ = sorted([*_MODULES, *_HOMES])

if TYPE_CHECKING:
    from pyro_excursions import drifts as drifts
    from pyro_excursions.errors import ExcursionWarning as ExcursionWarning
    from pyro_excursions.errors import InputError as InputError
    from pyro_excursions.events import Events as Events
    from pyro_excursions.events import Signal as Signal


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
