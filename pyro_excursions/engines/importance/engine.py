"""The importance-sampling engine."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self, get_args

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.importance.brownian import Estimator
from pyro_excursions.engines.importance.integrals import integrated_survival, log_normaliser
from pyro_excursions.engines.importance.nodes import (
    Curves,
    node_queries,
    place_nodes,
    shortest_likely,
)
from pyro_excursions.engines.importance.queries import Estimate, Queries, sides_of
from pyro_excursions.engines.importance.sampler import TOLERANCE, Sampler
from pyro_excursions.engines.importance.thinning import SURPLUS
from pyro_excursions.engines.importance.tuning import Tuning, tune_separate, tune_shared
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.errors import InputError, check_choice

# Finite in float32, even when summed over many intervals.
_LOWEST = -1e30


@dataclass(frozen=True)
class ImportanceEngine:
    """Girsanov's weight, averaged over cycles from a proposal that follows the drift.

    The estimate is a fixed, piecewise smooth function of the laws, with its exact gradient.

    Attributes:
        num_paths: Effective paths for each length. By default 256, and more where they are noisy.
        num_steps: Steps for each path. By default as many as the drift needs, up to 1,024.
        seed: Chooses the paths' noise.
        estimator: "weighted", or for comparison the paper's "jensen" bound over exact cycles,
            or its Algorithm 1, "vervaat". Survival is always weighted.
        normalise: Whether to divide a shared law's density by its estimated total probability,
            which removes the error that all its lengths have in common.
        tuning: The choices that `tuned` froze.
    """

    num_paths: int | None = None
    num_steps: int | None = None
    seed: int = 0
    estimator: Estimator = "weighted"
    normalise: bool = False
    tuning: Tuning | None = None

    def __post_init__(self) -> None:
        for name, least in (("num_paths", 1), ("num_steps", 2), ("seed", 0)):
            value = getattr(self, name)
            if value is None and name != "seed":
                continue
            if not isinstance(value, Integral) or int(value) < least:
                raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        check_choice("estimator", self.estimator, get_args(Estimator))

    def applies(self, law: Law) -> bool:
        return True

    def points_in(self, tick: float) -> int:
        # A difference of two noisy survival values would be mostly noise.
        return 5

    def log_density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Tensor:
        return self._density(law, lengths, which, signs, check=False).value.clamp(min=_LOWEST)

    def log_survival(self, law: Law, lengths: Tensor, which: Tensor) -> Tensor:
        return self._survival(law, lengths, which, check=False).value.clamp(_LOWEST, 0)

    def accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> Accuracy:
        with torch.no_grad():
            return self.log_density_and_accuracy(law, lengths, which, signs)[1]

    def log_density_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None = None
    ) -> tuple[Tensor, Accuracy]:
        estimate = self._density(law, lengths, which, signs, check=True)
        return estimate.value.clamp(min=_LOWEST), _accuracy(estimate)

    def log_survival_and_accuracy(
        self, law: Law, lengths: Tensor, which: Tensor
    ) -> tuple[Tensor, Accuracy]:
        estimate = self._survival(law, lengths, which, check=True)
        return estimate.value.clamp(_LOWEST, 0), _accuracy(estimate)

    def tuned(self, law: Law, lengths: Tensor, which: Tensor) -> Self:
        """A faster copy for laws near `law` and lengths like these, with nothing left to jump."""
        fresh = replace(self, tuning=None)
        if not len(lengths):
            return fresh
        sampler, lengths = fresh._sampler(check=False), lengths.detach()
        if fresh._nodes(law, lengths) is None:
            return replace(self, tuning=tune_separate(sampler, law, lengths, which))
        return replace(self, tuning=tune_shared(sampler, law, lengths))

    def cost(self, law: Law, lengths: Tensor, which: Tensor) -> int:
        """How many times the paths of one `log_density` read the drift."""
        if not len(lengths):
            return 0
        engine = self._covering(lengths)
        nodes = engine._nodes(law, lengths)
        if nodes is None:
            queries = Queries.densities(law, lengths, which, None)
        else:
            queries = node_queries(law, nodes)
        steps, paths, _ = engine._sampler(check=False).sizes(queries)
        return int((steps * paths).sum() * (SURPLUS if self.estimator == "weighted" else 1))

    @property
    def _normalises(self) -> bool:
        return self.normalise and self.estimator == "weighted"

    def _sampler(self, check: bool) -> Sampler:
        schedule = None if self.tuning is None else self.tuning.schedule
        return Sampler(self.num_paths, self.num_steps, self.seed, self.estimator, schedule, check)

    def _covering(self, lengths: Tensor, below: bool = True) -> Self:
        """This engine, or an untuned one if the lengths lie beyond its nodes."""
        if self.tuning is None or self.tuning.nodes is None:
            return self
        low, high = (math.log(bound) for bound in lengths.detach().aminmax())
        nodes = self.tuning.nodes
        outside = high > nodes[-1] or (below and low < nodes[0])
        return replace(self, tuning=None) if outside else self

    def _for_densities(self) -> Self:
        """A cheaper engine for when the survival serves only as a sliver of the total."""
        if self.tuning is None or not self.tuning.remote_tail:
            return self
        schedule = replace(self.tuning.schedule, rough_survival=True)
        return replace(self, tuning=replace(self.tuning, schedule=schedule))

    def _nodes(self, law: Law, lengths: Tensor) -> np.ndarray | None:
        """The nodes for the density, or None if each length is better estimated on its own."""
        if self.estimator == "vervaat":
            return None
        if self.tuning is not None:
            nodes = self.tuning.nodes
            few = nodes is not None and (law.size == 1 or law.size * len(nodes) < len(lengths))
            return nodes if few else None
        nodes = place_nodes(lengths)
        if len(lengths) <= law.size * len(nodes) * len(sides_of(law)):
            return None
        return place_nodes(lengths, shortest_likely(law)) if self._normalises else nodes

    def _curves(
        self, law: Law, nodes: np.ndarray, lengths: Tensor, survival: bool, check: bool
    ) -> Curves:
        sampler = self._sampler(check)
        curves = Curves.estimate(sampler, law, nodes, survival)
        if self.tuning is None and self.estimator == "weighted":
            return curves.refined(self._sampler(check), lengths)
        return curves

    def _density(
        self, law: Law, lengths: Tensor, which: Tensor, signs: Tensor | None, check: bool
    ) -> Estimate:
        if law.geometry.two_sided and signs is None:
            raise InputError("A signed law needs the sign of each interval.")
        if self.estimator == "vervaat" and (law.geometry.reflected or not law.geometry.returns):
            raise InputError(f'estimator="vervaat" has no {law.geometry} form; use "weighted".')
        if not len(lengths):
            return _nothing(lengths)
        engine = self._covering(lengths)
        nodes = engine._nodes(law, lengths)
        if nodes is None:
            return engine._sampler(check)(Queries.densities(law, lengths, which, signs))
        curves = engine._for_densities()._curves(law, nodes, lengths, self._normalises, check)
        curve = which
        if law.geometry.two_sided and signs is not None:
            curve = which + law.size * (signs < 0)
        value, cell = curves.log_density(curve, lengths)
        if curves.beyond is not None:
            total = log_normaliser(curves, curves.beyond)
            value = value - (total if law.size == 1 else total[which])
        if not check:
            return _nothing(value)
        return Estimate(value, *(one.ravel()[cell] for one in curves.cell_errors()))

    def _survival(self, law: Law, lengths: Tensor, which: Tensor, check: bool) -> Estimate:
        if not len(lengths):
            return _nothing(lengths)
        if self.estimator != "weighted":
            weighted = replace(self, estimator="weighted", tuning=None)
            return weighted._survival(law, lengths, which, check)
        engine = self._covering(lengths, below=False)
        if law.size > 4 and len(lengths) < 4 * law.size:
            queries = Queries.survivals(law, lengths, which)
            return engine._sampler(check)(queries).summed(len(lengths))
        nodes = None if engine.tuning is None else engine.tuning.nodes
        if nodes is None:
            engine = replace(engine, tuning=None)
            nodes = place_nodes(lengths, shortest_likely(law))
        curves = engine._curves(law, nodes, lengths, True, check)
        assert curves.beyond is not None
        return integrated_survival(curves, curves.beyond, lengths, which)


def _nothing(value: Tensor) -> Estimate:
    """An estimate without errors, for when there are none or nobody asks."""
    return Estimate(value, np.zeros(0), np.zeros(0), np.zeros(0))


def _accuracy(estimate: Estimate) -> Accuracy:
    ess, noise, step = (torch.from_numpy(np.ascontiguousarray(one)) for one in estimate[1:])
    return Accuracy(ess, noise, step, (noise <= TOLERANCE) & (step <= TOLERANCE))
