"""Bayesian point processes whose events are the returns of a hidden diffusion."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `--help` and the readers never wait for torch.
_MODULES = {
    "checks": "checks",
    "datasets": "events.datasets",
    "drifts": "drifts",
    "plots": "plots",
    "studies": "studies",
}
_HOMES = {
    "BidAskProcess": "model.bid_ask",
    "DiffusionProcess": "model.transformed",
    "DrawdownProcess": "model.transformed",
    "Events": "events",
    "ExcursionLength": "distributions",
    "ExcursionProcess": "model.excursions",
    "ExcursionWarning": "errors",
    "Fit": "fitting",
    "FitInterrupted": "fitting",
    "Groups": "model.groups",
    "InputError": "errors",
    "MultivariateDiffusionProcess": "model.transformed",
    "MultivariateProcess": "model.clocked.multivariate",
    "Outliers": "model.outliers",
    "SignChangeProcess": "model.clocked.sign_changes",
    "Signal": "events",
    "SignedExcursion": "distributions",
    "Trial": "events",
    "fit": "fitting",
    "load_fit": "fitting",
    "read_events": "events",
    "read_stimulus": "events",
    "simulate": "simulation.simulate",
    "write_report": "report",
}
__all__ = sorted([*_MODULES, *_HOMES])

if TYPE_CHECKING:
    from pyro_excursions import checks as checks
    from pyro_excursions import drifts as drifts
    from pyro_excursions import plots as plots
    from pyro_excursions import studies as studies
    from pyro_excursions.distributions import ExcursionLength as ExcursionLength
    from pyro_excursions.distributions import SignedExcursion as SignedExcursion
    from pyro_excursions.errors import ExcursionWarning as ExcursionWarning
    from pyro_excursions.errors import InputError as InputError
    from pyro_excursions.events import Events as Events
    from pyro_excursions.events import Signal as Signal
    from pyro_excursions.events import Trial as Trial
    from pyro_excursions.events import datasets as datasets
    from pyro_excursions.events import read_events as read_events
    from pyro_excursions.events import read_stimulus as read_stimulus
    from pyro_excursions.fitting import Fit as Fit
    from pyro_excursions.fitting import FitInterrupted as FitInterrupted
    from pyro_excursions.fitting import fit as fit
    from pyro_excursions.fitting import load_fit as load_fit
    from pyro_excursions.model.bid_ask import BidAskProcess as BidAskProcess
    from pyro_excursions.model.clocked.multivariate import (
        MultivariateProcess as MultivariateProcess,
    )
    from pyro_excursions.model.clocked.sign_changes import SignChangeProcess as SignChangeProcess
    from pyro_excursions.model.excursions import ExcursionProcess as ExcursionProcess
    from pyro_excursions.model.groups import Groups as Groups
    from pyro_excursions.model.outliers import Outliers as Outliers
    from pyro_excursions.model.transformed import DiffusionProcess as DiffusionProcess
    from pyro_excursions.model.transformed import DrawdownProcess as DrawdownProcess
    from pyro_excursions.model.transformed import (
        MultivariateDiffusionProcess as MultivariateDiffusionProcess,
    )
    from pyro_excursions.report import write_report as write_report
    from pyro_excursions.simulation.simulate import simulate as simulate


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
