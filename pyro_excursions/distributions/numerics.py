"""A distribution's numerical settings, and the engine that they give for some lengths."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from pyro_excursions.drifts.features import Features, features_of
from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.choice import ENGINES, Request, choose, paths_can_follow
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.grid.tuning import sample_of
from pyro_excursions.engines.importance import ImportanceEngine
from pyro_excursions.engines.interface import Accuracy, Engine
from pyro_excursions.engines.leaky import LeakyEngine
from pyro_excursions.errors import InputError, check_choice, warn

# A frozen grid or proposal has margins for a drift or a delta about 1.5 times as large or small.
_NEAR = 0.4
_LONGER = 1.25
_SKETCHED_LAWS = 64
# Where a drift is sketched: in units of delta, and as shares of the longest tuned length.
_STATES = torch.tensor([-4, -1, 0, 0.5, 1, 2, 5], dtype=torch.float64)[:, None]
_AGES = torch.logspace(-3, 0, 12, dtype=torch.float64)[:, None, None]


@dataclass(frozen=True)
class Numerics:
    method: str
    importance: ImportanceEngine
    grid: GridEngine

    def frozen(self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None) -> Engine:
        request = Request(law, lengths, which, signs, self.importance, self.grid)
        return choose(self.method, request).engine

    def engine(self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None) -> Engine:
        """An engine for this call alone. The paths and the grid can tune as they go."""
        if self.method == "importance":
            followed = paths_can_follow(self.importance, law, lengths, which)
            return self.importance if followed else self.grid
        if self.method == "grid" and not LeakyEngine.applies(law):
            return self.grid
        return self.frozen(law, lengths, which, signs)

    def warn_unless_trusted(self, accuracy: Accuracy) -> None:
        doubtful = ~accuracy.trusted
        if not doubtful.any() or self.importance.estimator != "weighted":
            return
        if accuracy.ess.isinf().all():
            cause = "the grid is too coarse for the drift. Lower `tolerance`"
        elif (accuracy.step_error > accuracy.monte_carlo_error)[doubtful].all():
            cause = "the paths' steps are too long. Raise `num_steps` or use method='grid'"
        else:
            cause = "too few paths carry the weight. Raise `num_paths` or use method='grid'"
        warn(f"Some log-probabilities cannot be trusted: {cause}; `diagnostics` shows which.")


def _sketch(law: Law, lengths: Tensor, which: Tensor, longest: float) -> tuple[Tensor, Tensor]:
    """The least and the most, over the laws, of delta and of the drift, on a scale like a log."""
    law = sample_of(law, lengths, which, _SKETCHED_LAWS)[0]
    unit = law.delta.clamp(min=longest**0.5 / 4)
    drifts = [law(_STATES * law.delta, _AGES * longest, leg) * unit for leg in (True, False)]
    full = len(_AGES), len(_STATES), law.size
    rows = [drift.asinh().expand(full).flatten(0, 1) for drift in drifts]
    return torch.cat([*rows, law.delta.log().expand(1, law.size)]).aminmax(dim=1)


@dataclass(frozen=True, eq=False)
class Tuning:
    """An engine that was frozen and checked for one law, and the laws for which that holds."""

    numerics: Numerics
    engine: Engine
    geometry: str
    lengths: tuple[float, float]
    sketch: tuple[Tensor, Tensor]
    features: Features

    @classmethod
    def of(
        cls, numerics: Numerics, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None
    ) -> Self:
        engine = numerics.frozen(law, lengths, which, signs)
        numerics.warn_unless_trusted(engine.accuracy(law, lengths, which, signs))
        # An engine may put off tuning for survival, until the drift has perhaps changed.
        engine.log_survival(law, lengths[:1], which[:1])
        span = float(lengths.min()), float(lengths.max())
        sketch = tuple(_sketch(law, lengths, which, span[1]))
        features = features_of(law, lengths, which)
        return cls(numerics, engine, law.geometry, span, sketch, features)  # type: ignore[arg-type]

    @torch.no_grad()
    def suits(self, law: Law, lengths: Tensor, which: Tensor) -> bool:
        shortest, longest = self.lengths
        covered = shortest / _LONGER <= lengths.min() and lengths.max() <= longest * _LONGER
        if law.geometry != self.geometry or not covered or not self.engine.applies(law):
            return False
        low, high = _sketch(law, lengths, which, longest)
        if not ((low > self.sketch[0] - _NEAR) & (high < self.sketch[1] + _NEAR)).all():
            return False
        found = features_of(law, lengths, which)
        return all(known or not now for known, now in zip(self.features, found, strict=True))


def numerics_of(
    method: str,
    num_paths: int | None,
    num_steps: int | None,
    seed: int,
    estimator: Any,
    tolerance: float,
    tuning: Any,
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
    importance = ImportanceEngine(num_paths, num_steps, seed, estimator)
    return tuning or Numerics(method, importance, GridEngine(tolerance))
