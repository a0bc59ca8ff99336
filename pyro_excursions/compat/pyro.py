"""Pyro's private names."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import FrameType
from typing import Any, NamedTuple

from pyro.distributions import MaskedDistribution
from pyro.infer import NUTS
from pyro.nn.module import PyroModule, _Context, pyro_method
from pyro.ops.integrator import potential_grad
from pyro.poutine.messenger import Messenger, _bound_partial, _context_wrap
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

# The plates with which Pyro's algorithms run a whole model many times at once.
PARTICLE_PLATES = frozenset(
    {"num_particles_vectorized", "_num_predictive_samples", "_num_posterior_samples", "particles"}
)
_MODULE_CALLS = (PyroModule.__call__.__code__, pyro_method(lambda self: None).__code__)

# For each `PyroModule` that is being called, its context and the values that it has drawn.
ModuleCaches = list[tuple[_Context, dict[str, Tensor]]]


def active_handlers() -> tuple[Messenger, ...]:
    """The outermost comes first."""
    return tuple(_PYRO_STACK)


@contextmanager
def also_active(handlers: list[Messenger]) -> Iterator[None]:
    """Put back handlers that have exited, without the resets that entering them would make."""
    depth = len(_PYRO_STACK)
    _PYRO_STACK.extend(handlers)
    try:
        yield
    finally:
        del _PYRO_STACK[depth:]


def undecorated(model: Callable[..., Any]) -> tuple[Callable[..., Any], list[Messenger]]:
    """The function inside `pyro.condition(model, ...)` and its like, and their handlers."""
    handlers = []
    while isinstance(model, _bound_partial):
        # Unpickling merges the two partials into one.
        call = model.func if isinstance(model.func, partial) else model
        if call.func is not _context_wrap:
            break
        handler, model = call.args
        handlers.append(handler)
    return model, handlers


def is_deterministic(site: Mapping[str, Any]) -> bool:
    """Whether `pyro.deterministic` made this site."""
    return bool(site["infer"].get("_deterministic"))


def mask_of(law: MaskedDistribution) -> Tensor | bool:
    return law._mask


def module_caches() -> ModuleCaches:
    """Pyro keeps no list of the modules that are being called, so they are found on the stack."""
    contexts = {}
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code is _MODULE_CALLS[0] or frame.f_code is _MODULE_CALLS[1]:
            context = frame.f_locals["self"]._pyro_context
            contexts[id(context)] = context
        frame = frame.f_back
    return [(context, dict(context.cache)) for context in contexts.values()]


@contextmanager
def with_module_caches(caches: ModuleCaches) -> Iterator[None]:
    """Let modules whose calls have ended answer with the values that they drew then."""
    before = [context.cache for context, _ in caches]
    for context, cache in caches:
        context.cache, context.active = dict(cache), context.active + 1
    try:
        yield
    finally:
        for (context, _), cache in zip(caches, before, strict=True):
            context.cache, context.active = cache, context.active - 1


class Trajectory(NamedTuple):
    """The point that a trajectory chose, its energies there, and the kinetic one at its start."""

    position: dict[str, Tensor]
    potential: float
    kinetic: float
    first_kinetic: float
    diverged: bool


class SteeredNUTS(NUTS):
    """NUTS whose start and potential may change between trajectories, and which reports on each.

    The step size never exceeds `longest_step`.
    """

    def __init__(self, longest_step: float, **options: Any) -> None:
        super().__init__(**options)
        self.longest_step, self.first_kinetic = longest_step, 0.0
        self.kinetic_at: dict[float, float] = {}

    def trajectory(self, start: dict[str, Tensor], depth: int, resumed: bool) -> Trajectory:
        """It is `resumed` if the last one ended at `start`, under the same potential."""
        self._adapter.step_size = min(self.step_size, self.longest_step)
        self._max_tree_depth, self.kinetic_at, before = depth, {}, len(self._divergences)
        if not resumed:
            gradient, potential = potential_grad(self.potential_fn, start)
            self._cache(start, potential, gradient)
        position = self.sample(start)
        potential, diverged = float(self._potential_energy_last), len(self._divergences) > before
        kinetic = self.kinetic_at.get(potential, self.first_kinetic)
        return Trajectory(position, potential, kinetic, self.first_kinetic, diverged)

    def _find_reasonable_step_size(self, z: Any) -> float:
        return min(self.step_size, self.longest_step)

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.first_kinetic = float(self._kinetic_energy(unscaled))
        return momentum, unscaled

    def _build_basetree(self, *arguments: Any) -> Any:
        leaf = super()._build_basetree(*arguments)
        self.kinetic_at[float(leaf.z_proposal_pe)] = float(self._kinetic_energy(leaf.r_sum))
        return leaf
