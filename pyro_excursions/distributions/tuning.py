"""The engine for a distribution's call: chosen anew and judged, or frozen once by a tuning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.features import Features, features_of
from pyro_excursions.drifts.geometry import Geometry
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.choice import ENGINES, paths_can_follow
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Accuracy, Engine
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.errors import InputError, check_choice, warn
from pyro_excursions.laws.base import Cases
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.laws.solvers import FEW_LAWS, Numerics, Solvers

# A frozen grid or proposal has margins for a drift or a delta about 1.5 times as large or small.
_NEAR = 0.4
# The typical error of a recording's many laws stays as small under inputs 3 times as large.
_NEAR_INPUT = 1.1
_LONGER = 1.25
# In nats an interval. No sampler accepts parameters that fit so much worse than the tuned ones.
_HOPELESS = 1.0
# So many laws are sketched when a tuning is made, and at each call.
_TUNED_LAWS, _CHECKED_LAWS = 4096, 64
# Where a drift is sketched: in units of delta, and as shares of the longest tuned length.
_STATES = torch.tensor([-4, -1, 0, 0.5, 1, 2, 5], dtype=torch.float64)[:, None]
_AGES = torch.logspace(-3, 0, 12, dtype=torch.float64)[:, None, None]
_OUTWARDS = np.array([-1.0, 1.0])


class _Default(float):
    """A number that can be told from the same one given by a user."""


TOLERANCE: float = _Default(0.005)


def grid_of(numerics: Numerics) -> GridEngine:
    return GridEngine(float(numerics.tolerance or TOLERANCE))


def warn_unless_trusted(numerics: Numerics, accuracy: Accuracy) -> None:
    doubtful = ~accuracy.trusted
    if not doubtful.any() or (numerics.importance and numerics.importance.estimator != "weighted"):
        return
    if accuracy.ess.isinf().all():
        cause = "the grid is too coarse for the drift. Lower `tolerance`"
    elif (accuracy.step_error > accuracy.monte_carlo_error)[doubtful].all():
        cause = "the paths' steps are too long. Raise `num_steps` or use method='grid'"
    else:
        cause = "too few paths carry the weight. Raise `num_paths` or use method='grid'"
    warn(f"Some log-probabilities cannot be trusted: {cause}; `diagnostics` shows which.")


def untuned(numerics: Numerics, cases: Cases, signs: Tensor | None) -> Diffusion:
    """For this call alone, with an interval for each law. Paths and grids tune as they go."""
    paths = numerics.importance
    if numerics.method == "importance" and paths is not None:
        solvers = Solvers(paths if paths_can_follow(paths, *cases) else grid_of(numerics))
    elif numerics.method == "grid" and not LeakyEngine.applies(cases.law):
        solvers = Solvers(grid_of(numerics))
    else:
        solvers = Solvers().tuned(cases, signs, numerics, None)
    judge = partial(warn_unless_trusted, numerics)
    return Diffusion(cases.law, torch.arange(cases.law.size), solvers, judge)


def _ends(values: np.ndarray) -> np.ndarray:
    return np.stack([values.min(-1), values.max(-1)], -1)


class _Sketch(NamedTuple):
    """The least and the most over some laws, on a scale like a log, in the last dimension."""

    delta: np.ndarray
    state_part: np.ndarray
    input_part: np.ndarray

    @classmethod
    def of(cls, law: Law, longest: float, most: int) -> Self:
        if law.size > most:
            some, past = torch.linspace(0, law.size - 1, most).long(), law.past
            taken = partial(past.take, torch.Size([law.size]), some)
            law = law.take(some, past.remembered(("sketched", law.size, most), taken))
        x, ages, delta = _STATES * law.delta, _AGES * longest, law.delta.detach().numpy()
        unit, legs = delta.clip(longest**0.5 / 4), (True, False)[: 1 + ("leg" in law.uses)]

        def extremes(part: Callable[[bool], Tensor]) -> np.ndarray:
            values = np.broadcast_arrays(*(part(leg).detach().numpy() * unit for leg in legs))
            return np.arcsinh(_ends(np.stack(values, -2)))

        state, inputs = partial(law.state_part, x, ages), partial(law.input_part, ages)
        if law.geometry.chooses:
            room = (law.delta - law.origin.abs(), *(law.bound_at(ages) + 0 * ages + law.delta / 8))
            delta = np.stack(np.broadcast_arrays(*(one.detach().numpy() for one in room)))
        return cls(np.log(_ends(delta)), extremes(state), extremes(inputs))

    def covers(self, other: "_Sketch", margins: Sequence[float]) -> bool:
        triples = zip(self, other, margins, strict=True)
        return all(((new - old) * _OUTWARDS).max() < margin for old, new, margin in triples)


@dataclass(frozen=True, eq=False)
class Tuning:
    """Solvers that were frozen and checked for one law, and the laws for which that holds.

    Attributes:
        hopeless: A mean log-density below which a recording's laws need only be solved roughly.
    """

    numerics: Numerics
    solvers: Solvers
    geometry: Geometry
    lengths: tuple[float, float]
    sketch: _Sketch
    margins: tuple[float, float, float]
    features: Features
    hopeless: float | None

    @classmethod
    def of(cls, numerics: Numerics, cases: Cases, signs: Tensor | None, recorded: bool) -> Self:
        """The many laws of a `recorded` past get the solvers that `fit` would give them."""
        (law, lengths, which), own, margins = cases, numerics, (_NEAR, _NEAR, _NEAR)
        if many := recorded and law.size > FEW_LAWS:
            tolerance = None if isinstance(numerics.tolerance, _Default) else numerics.tolerance
            own = replace(numerics, tolerance=tolerance, worst_case=False)
            margins = _NEAR, _NEAR, _NEAR_INPUT
        solvers = Solvers().tuned(cases, signs, own, None)
        warn_unless_trusted(numerics, solvers.engine.accuracy(*cases, signs))
        # An engine may put off tuning for survival, until the drift has perhaps changed.
        solvers.engine.log_survival(law, lengths[:1], which[:1])
        span = float(lengths.min()), float(lengths.max())
        sketch = _Sketch.of(law, span[1], _TUNED_LAWS)
        usual = float(solvers.engine.log_density(*cases, signs).mean()) if many else None
        hopeless, features = None if usual is None else usual - _HOPELESS, features_of(*cases)
        return cls(numerics, solvers, law.geometry, span, sketch, margins, features, hopeless)

    @property
    def engine(self) -> Engine:
        return self.solvers.engine

    def diffusion(self, cases: Cases, signs: Tensor | None) -> Diffusion:
        """With an interval for each law."""
        solvers = self.solvers if self.suits(*cases) else self._if_hopeless(cases, signs)
        if solvers is None:
            return untuned(self.numerics, cases, signs)
        return Diffusion(cases.law, torch.arange(cases.law.size), solvers)

    def _if_hopeless(self, cases: Cases, signs: Tensor | None) -> Solvers | None:
        """Solvers of fixed cost for the wild proposals of a warm-up, which could take minutes."""
        if self.hopeless is None or not torch.is_grad_enabled() or not self._serves(*cases):
            return None
        engine = self.engine.grid if isinstance(self.engine, LeakyEngine) else self.engine
        rough = engine.log_density(*cases, signs)
        return Solvers(engine) if rough.requires_grad and rough.mean() < self.hopeless else None

    @torch.no_grad()
    def suits(self, law: Law, lengths: Tensor, which: Tensor) -> bool:
        return self._serves(law, lengths, which) and self.sketch.covers(
            _Sketch.of(law, self.lengths[1], _CHECKED_LAWS), self.margins
        )

    @torch.no_grad()
    def _serves(self, law: Law, lengths: Tensor, which: Tensor) -> bool:
        """Whether these are the kind of law and of lengths that were tuned for."""
        (shortest, longest), (least, most) = self.lengths, map(float, lengths.aminmax())
        covered = shortest / _LONGER <= least and most <= longest * _LONGER
        if law.geometry != self.geometry or not covered or not self.engine.applies(law):
            return False
        # Only a user's code can be rough in the state.
        if self.features.abrupt and (self.features.rough or not law.drift._black_box):
            return True
        found = features_of(law, lengths, which)
        return all(known or not now for known, now in zip(self.features, found, strict=True))


def numerics_of(
    method: str,
    num_paths: int | None,
    num_steps: int | None,
    seed: int,
    estimator: Any,
    tolerance: float,
    tuning: Tuning | None,
) -> Numerics | Tuning:
    check_choice("method", method, tuple(ENGINES))
    if estimator != "weighted" and method != "importance":
        raise InputError(f"estimator={estimator!r} needs method='importance'.")
    sizes = {"num_paths": num_paths, "num_steps": num_steps, "tolerance": tolerance}
    for name, size in sizes.items():
        if size is not None and not size > 0:
            raise InputError(f"{name} must be positive, not {size}.")
    if tuning is not None and not isinstance(tuning, Tuning):
        raise InputError("tuning must be the result of a law's `tune`.")
    paths = ImportanceEngine(num_paths, num_steps, seed, estimator)
    return tuning or Numerics(method, tolerance, seed, importance=paths, worst_case=True)
