"""Any kind of model, run as a function of one unconstrained vector."""

import inspect
import runpy
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.builtin import MODELS
from pyro_excursions.compat.pyro import active_handlers, undecorated
from pyro_excursions.drifts.handlers import under_handlers_of
from pyro_excursions.errors import InputError, holding_warnings, warn
from pyro_excursions.events import Events
from pyro_excursions.global_state import PYRO_LOCK, torch_seed, with_validation
from pyro_excursions.processes.process import Process
from pyro_excursions.program.bounds import Bounds
from pyro_excursions.program.centring import Centring, Walk, spread_of
from pyro_excursions.program.coordinates import middle_and_spread, onto_support
from pyro_excursions.program.runner import Choose, Run, Runner, outside_support

# In the priors' spreads: how far from their medians each try looks for a point that is possible.
_TRIES = np.geomspace(0.5, 16, 200)

Model = str | PathLike[str] | Process | Callable[..., object]


def resolve(model: Model) -> tuple[Process | Callable[..., object], dict[str, Any]]:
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
    plain = {"name": getattr(model, "__name__", type(model).__name__), "builtin": False}
    return model, getattr(model, "_description", plain)


class Program:
    """A model bound to its training events.

    Its vector is unconstrained, 0 at the priors' medians, and in units of their spreads. So
    optimisers and samplers see the same problem in any time unit. Where the model's other sites
    rule out the medians, 0 is a point near them that they allow. It is `random` if the model
    draws numbers of its own, as a subsampled plate of other data does.
    """

    def __init__(self, model: Process | Callable[..., object], events: Events) -> None:
        self.model, self.events = model, events
        self._arguments = arguments_for(model, events)
        self.sites: dict[str, tuple[slice, Tensor, Tensor]] = {}
        self.size = 0
        self._bounds: Bounds | None = None
        self._held: set[str] = set()
        self.offset_sites: list[slice] = []
        self.centring: Centring | None = None
        with PYRO_LOCK, torch_seed(0), torch.no_grad():
            if self._find_origin():
                self._bounds = Bounds.around_zero(self.refuses, self.size)
            before = torch.get_rng_state()
            self.at_medians()
            self.random = not before.equal(torch.get_rng_state())
        if self.random:
            self._held = set()

    def _find_origin(self) -> bool:
        """Register the sites at a point that the model allows; failing that, at their medians."""
        rng = np.random.default_rng(0)
        for attempt, distance in enumerate([0.0, *_TRIES]):
            try:
                self._register(distance, rng, together=attempt % 2 == 1)
            except ValueError as error:
                if not outside_support(error):
                    raise
            else:
                if not self.refuses(torch.zeros(self.size, dtype=torch.float64)):
                    return True
        self._register(0.0, rng, True)
        return False

    def _register(self, distance: float, rng: np.random.Generator, together: bool) -> None:
        """The entries of a site may move `together`, as they must if each has a bound."""

        def choose(name: str, prior: Any) -> tuple[Tensor, None]:
            if prior.support.is_discrete:
                raise InputError(f"The prior of {name} is discrete, and fit needs continuous ones.")
            transform = onto_support(prior)
            centre, spread = middle_and_spread(prior, transform)
            steps = rng.standard_normal(() if together else centre.shape)
            centre = centre + distance * spread * torch.from_numpy(steps)
            self.sites[name] = slice(self.size, self.size + centre.numel()), centre, spread
            self.size += centre.numel()
            if spread_of(prior) is not None:
                self.offset_sites.append(self.sites[name][0])
            return transform(centre), None

        self.sites, self.size, self.offset_sites = {}, 0, []
        self._run(runner := Runner(choose, self.events, False))
        # The events are scored whole, so their own subsample makes nothing random.
        self._held = runner.plates_of_events
        if not self.size:
            raise InputError("The model has nothing to fit: give at least one parameter a prior.")

    def call(self) -> Process | None:
        """Run the model under the active handlers, and draw any process that it returns."""
        return called(self.model, self._arguments)

    @torch.no_grad()
    def refuses(self, vector: Tensor) -> bool:
        """Whether a site rules out this vector. Any other fault is left to show in a real run."""
        try:
            with warnings.catch_warnings(action="ignore"), holding_warnings():
                return not self.at(vector).log_prior > -torch.inf
        except Exception as error:
            return outside_support(error)

    @torch.no_grad()
    def allowed(self, vectors: Tensor) -> Tensor:
        """Those of `vectors` that no site rules out."""
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return vectors[torch.vmap(lambda one: self.at(one).log_prior)(vectors) > -torch.inf]
        return vectors[torch.tensor([not self.refuses(vector) for vector in vectors])]

    def _runner(self, choose: Choose, scoring: bool = False) -> Runner:
        return Runner(choose, self.events, scoring, self._held)

    def _run(self, runner: Runner) -> Run:
        with PYRO_LOCK, with_validation(), runner:
            runner.run.process = self.call() or runner.run.process
        if runner.run.process is None:
            raise InputError(
                "The model must return a process, such as ExcursionProcess(drift, delta), or "
                "observe its intervals with an ExcursionLength."
            )
        return runner.run

    def at(self, vector: Tensor, *, scoring: bool = True, walk: Walk | None = None) -> Run:
        if walk is None and self.centring:
            walk = Walk(self.centring)
        inside, log_jacobian = self._bounds.inside(vector) if self._bounds else (vector, None)

        def choose(name: str, prior: Distribution) -> tuple[Tensor, Tensor]:
            place, centre, spread = self.sites[name]
            entries = walk.to_site(inside[place], prior) if walk else inside[place]
            free = torch.addcmul(centre, spread, entries.reshape(centre.shape))
            return onto_support(prior)(free), free

        run = self._run(self._runner(choose, scoring))
        run.log_jacobian = log_jacobian
        if walk and (own := walk.log_jacobian) is not None:
            run.log_jacobian = own if log_jacobian is None else own + log_jacobian
        return run

    def vector_of(self, values: Mapping[str, Tensor]) -> Tensor:
        """The vector at which the latent sites have these values."""
        walk = Walk(self.centring)

        def place(name: str, prior: Distribution) -> Tensor:
            _, centre, spread = self.sites[name]
            entries = (onto_support(prior).inv(values[name]) - centre) / spread
            return walk.from_site(entries.flatten(), prior)

        vector = torch.cat(self._by_site(values, place))
        return self._bounds.inverse(vector) if self._bounds else vector

    def log_priors(self, values: Mapping[str, Tensor]) -> Tensor:
        """The log-density of each of `sites`, at its value and with no Jacobian."""
        found = self._by_site(values, lambda name, prior: prior.log_prob(values[name]).sum())
        return torch.stack([one.double() for one in found])

    def _by_site(
        self, values: Mapping[str, Tensor], read: Callable[[str, Distribution], Tensor]
    ) -> list[Tensor]:
        """What `read` makes of each latent site's name and prior, in a run at these values."""
        found = {}

        def choose(name: str, prior: Distribution) -> tuple[Tensor, None]:
            found[name] = read(name, prior)
            return values[name], None

        self._run(self._runner(choose))
        return [found[name] for name in self.sites]

    def common_axes(self) -> Tensor:
        """Whether each axis is one that all groups share, and not a group's offset."""
        common = torch.ones(self.size, dtype=torch.bool)
        for place in self.offset_sites:
            common[place] = False
        return common

    @torch.no_grad()
    def curved_axes(self, vector: Tensor, steps: Tensor) -> list[int]:
        """The axes along which some site's value is not linear, within `steps` of `vector`."""

        def values(at: Tensor) -> Tensor:
            run = self.at(at, scoring=False)
            return torch.cat([one.flatten() for one in (run.latent | run.derived).values()])

        def curved(step: Tensor) -> bool:
            if self.refuses(vector + step) or self.refuses(vector - step):
                return True
            ahead, behind = values(vector + step) - here, here - values(vector - step)
            rounding = 1e-6 * (ahead.abs() + here.abs())
            return bool(((ahead - behind).abs() > rounding).any())

        here = values(vector)
        return [axis for axis, step in enumerate(steps.diag()) if curved(step)]

    def at_medians(self) -> Any:
        """The process at the priors' medians."""
        return self.at(torch.zeros(self.size, dtype=torch.float64), scoring=False).process

    def replay(self, values: Mapping[str, Tensor]) -> Run:
        """The run whose latent sites have these values."""
        shapes = {name: tuple(value.shape) for name, value in values.items()}

        def choose(name: str, prior: Distribution) -> tuple[Tensor, None]:
            if len(values) != len(self.sites) or shapes.get(name) != (
                *prior.batch_shape,
                *prior.event_shape,
            ):
                raise InputError(
                    f"This is not the model that was fitted: it has the sites "
                    f"{sorted(self.sites)}, and the fit has {shapes}."
                )
            return values[name], None

        return self._run(self._runner(choose))

    def from_prior(self) -> Run:
        """A run at a draw from the priors, by torch's generator."""
        return self._run(self._runner(lambda name, prior: (prior.sample().double(), None)))


def called(model: Process | Callable[..., object], arguments: tuple[Any, ...]) -> Process | None:
    if isinstance(model, Process):
        return model if model.is_drawn else model.draw()
    function, decorators = undecorated(model)
    with ExitStack() as stack:
        for handler in decorators:
            stack.enter_context(handler)
        if not isinstance(made := function(*arguments), Process):
            return None
        with under_handlers_of(made):
            if any(isinstance(h, MaskMessenger | ScaleMessenger) for h in active_handlers()):
                warn("A scale or a mask around a process reaches its priors, not its events.")
            return made if made.is_drawn else made.draw()


def arguments_for(model: Process | Callable[..., object], events: Events) -> tuple[Any, ...]:
    """A parameter named `events` gets the recording; any other gets its intervals."""
    if isinstance(model, Process):
        return ()
    model = undecorated(model)[0]
    names = list(inspect.signature(getattr(model, "forward", model)).parameters)
    if not names:
        return ()
    return (events,) if names[0] == "events" else (torch.from_numpy(events.intervals.copy()),)
