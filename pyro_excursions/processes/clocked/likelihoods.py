"""The three likelihoods of a process on a clock."""

from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.engines.joint import particles
from pyro_excursions.engines.joint.bridges import bridge_steps
from pyro_excursions.engines.joint.gibbs import HiddenPath
from pyro_excursions.engines.signs import filter as exact
from pyro_excursions.engines.signs.filter import UNREACHABLE, AxisDrifts
from pyro_excursions.engines.signs.lattice import Brownian, Lattice, girsanov
from pyro_excursions.engines.signs.recursions import LOST
from pyro_excursions.engines.signs.ticks import Ticks
from pyro_excursions.errors import InputError, warn
from pyro_excursions.processes.clocked.timeline import Timeline
from pyro_excursions.processes.process import Likelihood

_NATS_PER_EVENT = 1e-3
_BURN_IN = 12


class Drawn(Protocol):
    """What these likelihoods ask of a drawn process."""

    @property
    def height(self) -> Tensor | None:
        """delta, or None for sign changes."""

    def on_lattice(self, timeline: Timeline, position: Tensor) -> AxisDrifts: ...

    def along(self, timeline: Timeline, x: Tensor) -> Tensor: ...


class Coupled(Drawn, Protocol):
    """A drawn process whose axes may interact."""

    def drift(self, x: Tensor) -> Tensor: ...


Scored = TypeVar("Scored", bound=Drawn)


class _OnTimeline(Likelihood[Scored]):
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.observed, self.complete = timeline.observed, timeline.complete

    def _terms(self, logs: Tensor, rows: np.ndarray | None = None) -> Tensor:
        terms = self.timeline.terms(logs)
        return terms if rows is None else terms[rows]


class FilterLikelihood(_OnTimeline[Drawn]):
    """The exact likelihood of axes that do not interact.

    `ticks` may orient the axes, which keeps a fit on one mirror mode. Predictions never do.
    """

    method = "grid"
    reason = "No axis depends on another, so a filter on a grid sums over the hidden path exactly."

    def __init__(self, timeline: Timeline, ticks: Ticks, lattice: Lattice) -> None:
        super().__init__(timeline)
        self.ticks, self.lattice = ticks, lattice
        self._for_signs = None if timeline.cycles else Brownian.on(lattice, None, 1)

    @classmethod
    @torch.no_grad()
    def tuned(
        cls, process: Drawn, timeline: Timeline, ticks: Ticks, tolerance: float | None = None
    ) -> Self:
        """On the first lattice that a finer one confirms, to `tolerance` nats an event."""
        one = cls(timeline, ticks, Lattice.covering(ticks, process.height))
        for _ in range(3):
            # The error of cycles falls with their bins, not with the spacing of the nodes.
            lattice = one.lattice.wider() if timeline.cycles else one.lattice.finer()
            finer = cls(timeline, ticks, lattice)
            logs = one._logs(process, ticks)
            gap = abs(float(logs.sum() - finer._logs(process, ticks).sum()))
            if (
                gap < (tolerance or _NATS_PER_EVENT) * (ticks.counts.sum() + 1)
                and (logs > LOST).all()
            ):
                return one
            one = finer
        usual = gap < _NATS_PER_EVENT * (ticks.counts.sum() + 1) and (logs > LOST).all()
        warn(
            "The filter cannot be made as exact as `tolerance` asks: raise it."
            if usual
            else UNREACHABLE
        )
        return one

    def _parts(self, process: Drawn) -> tuple[Brownian, AxisDrifts]:
        most = int(self.ticks.counts.max())
        brownian = self._for_signs or Brownian.on(self.lattice, process.height, most)
        return brownian, process.on_lattice(self.timeline, brownian.position)

    def _logs(self, process: Drawn, ticks: Ticks) -> Tensor:
        return exact.log_probabilities(ticks, *self._parts(process))

    def __call__(self, process: Drawn, rows: np.ndarray | None = None) -> Tensor:
        return self._terms(self._logs(process, self.ticks).sum(1), rows)

    def pointwise(self, process: Drawn) -> Tensor:
        logs = self._logs(process, self.timeline.ticks)
        if (logs == LOST).any():
            warn(UNREACHABLE)
        return self._terms(logs.sum(1))

    def finer(self, process: Drawn) -> Self:
        if not self.timeline.cycles:
            return type(self)(self.timeline, self.ticks, self.lattice.finer())
        timeline = self.timeline.finer()
        lattice = replace(self.lattice.wider(), step=timeline.ticks.step)
        return type(self)(timeline, timeline.ticks, lattice)

    @torch.no_grad()
    def residuals(self, process: Drawn, rng: np.random.Generator) -> np.ndarray:
        return self.timeline.residuals(self._logs(process, self.timeline.ticks).numpy(), rng)

    @torch.no_grad()
    def paths(
        self, process: Drawn, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and layers of hidden paths, each [draws, ticks, axes]."""
        return exact.sample_paths(self.ticks, *self._parts(process), draws, rng)


class PathLikelihood(_OnTimeline[Coupled]):
    """Axes that interact. A call redraws the hidden path, and gives its log-density.

    That is not the likelihood, but on average it has the likelihood's gradient. `pointwise`
    gives the likelihood itself, by a particle filter.
    """

    method = "paths"
    reason = "The axes interact, so their hidden path is redrawn given the events at every step."
    smooth = False

    def __init__(self, timeline: Timeline, ticks: Ticks, process: Coupled, seed: int) -> None:
        super().__init__(timeline)
        self.ticks, self.seed = ticks, seed
        self._path = HiddenPath(ticks, Lattice.covering(ticks, process.height), seed)
        self._warm = False
        self._sided: Ticks | None = None
        self._latest: tuple[Coupled, Tensor] | None = None

    def _redraw(self, process: Coupled) -> bool:
        if not self._warm:
            sweeps = (self._path.redraw(process.drift, process.height) for _ in range(_BURN_IN))
            self._warm = all(sweeps)
        return self._path.redraw(process.drift, process.height)

    def __call__(self, process: Coupled, rows: np.ndarray | None = None) -> Tensor:
        if not self._redraw(process) and not self._warm:
            warn(UNREACHABLE)
        return self._terms(self._path.log_density(process.drift, process.height), rows)

    def _with_sides(self, process: Coupled) -> Ticks:
        """The ticks with the starting sides of a sampled path: particles cannot carry all 2^d."""
        if self._sided is None:
            self._redraw(process)
            ticks = self._sided = self.timeline.ticks
            if not self.timeline.cycles and not ticks.sides.all():
                # A path of its own, since the orientation of a fit means nothing to new events.
                free = PathLikelihood(self.timeline, ticks, process, self.seed)
                _, [layers] = free.paths(process, 1, np.random.default_rng(self.seed))
                self._sided = replace(ticks, sides=1 - 2 * layers[ticks.bounds[:-1]])
        return self._sided

    @torch.no_grad()
    def pointwise(self, process: Coupled) -> Tensor:
        # The audit asks twice in a row for each draw.
        if self._latest is not None and self._latest[0] is process:
            return self._latest[1]
        ticks = self._with_sides(process)
        brownian = self._path.brownian(process.height)
        count, rng = max(2048, 256 * ticks.axes), np.random.default_rng(self.seed)
        logs = particles.log_probabilities(ticks, brownian, process.drift, count, rng)
        if (logs == LOST).any():
            warn("No particle could explain some event, so its score is far too low.")
        if not self.timeline.cycles:
            # A path without signs stands for its mirror image too.
            logs[ticks.bounds[:-1]] += np.log(2) * ~self.timeline.ticks.sides.any(1)
        self._latest = process, self._terms(torch.as_tensor(logs))
        return self._latest[1]

    def finer(self, process: Coupled) -> Likelihood:
        alone = FilterLikelihood(self.timeline, self.timeline.ticks, self._path.lattice)
        return _Corrected(self, alone, alone.finer(process))

    def paths(
        self, process: Coupled, draws: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and layers of hidden paths, each [draws, ticks, axes]."""
        self._path.rng, values, layers = rng, [], []
        for _ in range(draws):
            if not self._redraw(process):
                raise InputError(UNREACHABLE)
            values.append(self._path.values(self._path.brownian(process.height)).detach().numpy())
            layers.append(self._path.layers.T.copy())
        return np.stack(values), np.stack(layers)


class _Corrected(_OnTimeline[Coupled]):
    """A path likelihood, less the error that its lattice and bins make on each axis alone.

    That is the error which can move a posterior. A fit never sees the noise of the particles,
    and comparing two particle filters would show nothing else.
    """

    method = "paths"
    reason = "The path likelihood, corrected by a finer grid."
    smooth = False

    def __init__(self, joint: PathLikelihood, coarse: Likelihood, fine: Likelihood) -> None:
        super().__init__(joint.timeline)
        self.joint, self.coarse, self.fine = joint, coarse, fine

    def __call__(self, process: Coupled, rows: np.ndarray | None = None) -> Tensor:
        return self.joint(process, rows) + self.fine(process, rows) - self.coarse(process, rows)

    def pointwise(self, process: Coupled) -> Tensor:
        return self.joint.pointwise(process) + self.fine(process) - self.coarse(process)

    def finer(self, process: Coupled) -> Self:
        return type(self)(self.joint, self.coarse, self.fine.finer(process))


class BridgeLikelihood(_OnTimeline[Drawn]):
    """The baseline: the mean log-weight of Brownian bridges pinned to 0 at the events."""

    method = "bridge"
    reason = "The Brownian-bridge baseline was asked for. Its scores are not log-densities."

    def __init__(self, timeline: Timeline, seed: int, effort: int = 1) -> None:
        super().__init__(timeline)
        self.seed, self.effort = seed, effort
        # The noise in the gradient falls with the recording's length as with the paths' number.
        pairs = effort * int(np.clip(4000 // timeline.ticks.size, 1, 32))
        self._before, self._jumps = bridge_steps(timeline.ticks, pairs, seed)

    def __call__(self, process: Drawn, rows: np.ndarray | None = None) -> Tensor:
        drift = process.along(self.timeline, self._before)
        weights = girsanov(drift, self._jumps, self.timeline.ticks.step)
        return self._terms(weights.mean(0).sum(1), rows)

    def finer(self, process: Drawn) -> Self:
        return type(self)(self.timeline, self.seed + 1, 4 * self.effort)
