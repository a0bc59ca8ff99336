"""Any kind of model, run as a function of one unconstrained vector."""

import inspect
import math
import runpy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from pyro.distributions import MaskedDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_excursions.builtin import MODELS
from pyro_excursions.compat.pyro import is_deterministic, mask_of
from pyro_excursions.distributions import ExcursionLength
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.global_state import PYRO_LOCK, torch_seed
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.process import Process
from pyro_excursions.program.coordinates import middle_and_spread, onto_support, underlying_normal
from pyro_excursions.program.plain import process_of

_ROOT_OF_2_PI = math.sqrt(2 * math.pi)

Model = str | PathLike[str] | Process | Callable[..., Any]


def resolve(model: Model) -> tuple[Process | Callable[..., Any], dict[str, Any]]:
    """What to run, and a description that a saved fit can hold."""
    if isinstance(model, str) and model in MODELS:
        return MODELS[model], {"name": model, "builtin": True}
    if isinstance(model, str | PathLike):
        path = Path(model)
        if path.suffix != ".py":
            raise InputError(
                f"There is no model {str(model)!r}: use {', '.join(MODELS)} or a .py file."
            )
        if not path.is_file():
            raise InputError(f"The model file {path} does not exist.")
        try:
            found = runpy.run_path(str(path)).get("model")
        except Exception as error:
            raise InputError(
                f"The model file {path} failed: {type(error).__name__}: {error}"
            ) from error
        if not (isinstance(found, Process) or callable(found)):
            raise InputError(f"The model file {path} must define a function model(events).")
        return found, {
            "name": path.name,
            "builtin": False,
            "source": path.read_text(errors="replace"),
        }
    if not (isinstance(model, Process) or callable(model)):
        raise InputError("model must be a name, a .py file, a process or a Pyro function.")
    return model, {"name": getattr(model, "__name__", type(model).__name__), "builtin": False}


@dataclass
class Run:
    """One run of a model. `log_prior` includes its other observed sites and any Jacobian."""

    process: Any = None
    log_prior: Any = 0.0
    latent: dict[str, Tensor] = field(default_factory=dict)
    derived: dict[str, Tensor] = field(default_factory=dict)


class _Runner(Messenger):
    """Sets each latent site by `choose(name, prior)`, which for scoring also gives its place on the
    real line. Much lighter than a Pyro trace.
    """

    def __init__(self, choose: Callable[[str, Any], Any], events: Events, scoring: bool) -> None:
        super().__init__()
        self.choose = choose
        self.events = events
        self.scoring = scoring
        self.run = Run()

    def keep_reported(self, name: str, value: Tensor) -> Tensor:
        self.run.derived[name] = value
        return value

    def _pyro_param(self, site: Any) -> None:
        raise InputError(
            f"Give {site['name']} a prior with pyro.sample; fit does not train pyro.param."
        )

    def _pyro_sample(self, site: Any) -> None:
        if site_is_subsample(site):
            return
        name, prior, run = site["name"], site["fn"], self.run
        site["stop"] = site["done"] = True
        if is_deterministic(site):
            run.derived[name] = site["value"]
            return
        if site["is_observed"] and isinstance(prior, ExcursionLength):
            if run.process is not None:
                raise InputError("The model must observe its intervals at one site, in a plate.")
            run.process = process_of(site, self.events)
            return
        if not site["is_observed"]:
            if name in run.latent:
                raise InputError(f"Two priors are named {name!r}: give one of the parts a name=.")
            site["value"], free = self.choose(name, prior)
            run.latent[name] = site["value"]
            if self.scoring:
                run.log_prior = run.log_prior + _free_log_density(site, free)
            return
        if self.scoring:
            run.log_prior = run.log_prior + _log_density(
                prior, site["value"], site["mask"], site["scale"]
            )


def _free_log_density(site: Any, free: Tensor) -> Tensor:
    """Of a latent site, on the real line."""
    prior, value, mask, scale = site["fn"], site["value"], site["mask"], site["scale"]
    if (
        mask is None
        and isinstance(scale, float)
        and scale == 1
        and (normal := underlying_normal(prior))
    ):
        # The usual priors, in a quarter of the operations of `log_prob` and a Jacobian.
        miss = (free - normal.loc) / normal.scale
        return torch.addcmul(-(normal.scale * _ROOT_OF_2_PI).log(), miss, miss, value=-0.5).sum()
    jacobian = onto_support(prior).log_abs_det_jacobian(free, value).sum()
    return _log_density(prior, value, mask, scale) + jacobian


def _log_density(law: Any, value: Tensor, mask: Any, scale: Any) -> Tensor:
    if isinstance(law, MaskedDistribution):
        return _log_density(
            law.base_dist, value, mask_of(law) & (True if mask is None else mask), scale
        )
    if mask is None:
        density = law.log_prob(value)
        return (density if isinstance(scale, float) and scale == 1 else density * scale).sum()
    mask = torch.as_tensor(mask)
    if not mask.any():
        return torch.zeros(())
    # A hidden NaN would still spoil the gradient, so a value that counts stands in for it.
    value, kept = torch.broadcast_tensors(value, mask.reshape(mask.shape + (1,) * law.event_dim))
    stand_in = value[kept][: law.event_shape.numel()].reshape(law.event_shape)
    return (law.log_prob(value.where(kept, stand_in)) * scale).where(mask, 0).sum()


class Program:
    """A model bound to its training events.

    Its vector is unconstrained, 0 at the priors' medians, and in units of their spreads. So
    optimisers and samplers see the same problem in any time unit. It is `random` if the model
    draws numbers of its own, as a subsampled plate does.
    """

    def __init__(
        self, model: Process | Callable[..., Any], events: Events, tolerance: float | None = None
    ) -> None:
        self.model, self.events, self.tolerance = model, events, tolerance
        self._arguments = () if isinstance(model, Process) else _arguments_for(model, events)
        self.sites: dict[str, tuple[slice, Tensor, Tensor]] = {}
        self.size = 0
        with PYRO_LOCK, torch_seed(0), torch.no_grad():
            self._run(self._register, False)
            before = torch.get_rng_state()
            self.at_medians()
            self.random = not before.equal(torch.get_rng_state())
        if not self.size:
            raise InputError("The model has nothing to fit: give at least one parameter a prior.")

    def _register(self, name: str, prior: Any) -> tuple[Tensor, None]:
        if prior.support.is_discrete:
            raise InputError(f"The prior of {name} is discrete, and fit needs continuous ones.")
        transform = onto_support(prior)
        centre, spread = middle_and_spread(prior, transform)
        self.sites[name] = slice(self.size, self.size + centre.numel()), centre, spread
        self.size += centre.numel()
        return transform(centre), None

    def _run(self, choose: Callable[[str, Any], Any], scoring: bool) -> Run:
        with PYRO_LOCK, _Runner(choose, self.events, scoring) as runner:
            made = self.model if isinstance(self.model, Process) else self.model(*self._arguments)
            if isinstance(made, Process):
                runner.run.process = made.draw()
        if runner.run.process is None:
            raise InputError(
                "The model must return a process, such as ExcursionProcess(drift, delta), or "
                "observe its intervals with an ExcursionLength."
            )
        if self.tolerance and isinstance(runner.run.process, IntervalProcess):
            runner.run.process.tolerance = self.tolerance
        return runner.run

    def at(self, vector: Tensor, *, scoring: bool = True) -> Run:
        def choose(name: str, prior: Any) -> tuple[Tensor, Any]:
            place, centre, spread = self.sites[name]
            free = torch.addcmul(centre, spread, vector[place].reshape(centre.shape))
            return onto_support(prior)(free), free

        return self._run(choose, scoring)

    def vector_of(self, values: Mapping[str, Tensor]) -> Tensor:
        """The vector at which the latent sites have these values."""
        vector = torch.zeros(self.size, dtype=torch.float64)

        def choose(name: str, prior: Any) -> tuple[Tensor, None]:
            place, centre, spread = self.sites[name]
            vector[place] = ((onto_support(prior).inv(values[name]) - centre) / spread).flatten()
            return values[name], None

        self._run(choose, False)
        return vector

    def at_medians(self) -> Any:
        """The process at the priors' medians."""
        return self.at(torch.zeros(self.size, dtype=torch.float64), scoring=False).process

    def replay(self, values: Mapping[str, Tensor]) -> Run:
        """The run whose latent sites have these values."""
        shapes = {name: tuple(value.shape) for name, value in values.items()}

        def choose(name: str, prior: Any) -> tuple[Tensor, None]:
            if len(values) != len(self.sites) or shapes.get(name) != tuple(prior.shape()):
                raise InputError(
                    f"This is not the model that was fitted: it has the sites "
                    f"{sorted(self.sites)}, and the fit has {shapes}."
                )
            return values[name], None

        return self._run(choose, False)

    def from_prior(self) -> Run:
        """A run at a draw from the priors, by torch's generator."""
        return self._run(lambda name, prior: (prior.sample().double(), None), False)


def _arguments_for(model: Callable[..., Any], events: Events) -> tuple[Any, ...]:
    """A parameter named `events` gets the recording; any other gets its intervals."""
    names = list(inspect.signature(getattr(model, "forward", model)).parameters)
    if not names:
        return ()
    return (events,) if names[0] == "events" else (torch.from_numpy(events.intervals.copy()),)
