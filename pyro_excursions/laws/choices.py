"""From the time that a path takes to reach a bound, to the time of a response."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.parts.basic import Constant
from pyro_excursions.engines.series import SeriesEngine, kept_positive, log_gain_by_spread
from pyro_excursions.laws.base import Cases, IntervalLaw, Wrapper
from pyro_excursions.laws.diffusion import Diffusion
from pyro_excursions.simulation.cycles import Cycles

# Points of Gauss's rules: over a spread of the delay, of the start and of the drift, and over time.
_DELAYS, _STARTS, _DRIFTS, _TIMES = 12, 7, 15, 48
# A decision takes at least this share of its response time. Below that its density is nothing.
_SHORTEST = 1e-4


@cache
def _uniform(count: int) -> tuple[Tensor, Tensor]:
    """Points from 0 to 1 and their log-weights, as columns."""
    nodes, weights = (torch.from_numpy(v)[:, None] for v in np.polynomial.legendre.leggauss(count))
    return (1 + nodes) / 2, (weights / 2).log()


@cache
def _normal(count: int) -> tuple[Tensor, Tensor]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    log_weights = np.log(weights / weights.sum())
    return torch.from_numpy(nodes)[:, None], torch.from_numpy(log_weights)[:, None]


def _of(value: Tensor, rows: Tensor) -> Tensor:
    return value.reshape(()) if value.numel() == 1 else value[rows]


def _densities(law: IntervalLaw, table: Tensor, rows: Tensor, signs: Tensor | None) -> Tensor:
    """At a table of lengths, with a column for each of `rows`."""
    sides = None if signs is None else signs.repeat(len(table))
    return law.log_density(table.flatten(), rows.repeat(len(table)), sides).reshape(table.shape)


@dataclass(frozen=True, eq=False)
class Delayed(Wrapper):
    """Each length is longer by `delay`, which may be spread evenly over a `width` around it.

    Intervals of one `kind` have the same law, so those that miss one deadline share a survival.
    """

    delay: Tensor
    width: Tensor | None = None
    kind: Tensor | None = None

    def _width(self, rows: Tensor) -> Tensor:
        """No delay is negative."""
        assert self.width is not None
        return torch.minimum(_of(self.width, rows), 2 * _of(self.delay, rows)).clamp(min=1e-9)

    def _inner_lengths(self, lengths: Tensor, rows: Tensor, share: Tensor | None = None) -> Tensor:
        """After the delay that lies this `share` of the way through its spread."""
        rest = lengths - _of(self.delay, rows)
        rest = rest if share is None else rest - (share - 0.5) * self._width(rows)
        return kept_positive(rest, _SHORTEST * lengths.detach() + 1e-100)

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        if self.width is None:
            return self.inner.log_density(self._inner_lengths(lengths, rows), rows, signs)
        # Even steps in the root of the time follow the density's steep rise from 0.
        low, high = self._inner_lengths(lengths, rows, lengths.new_tensor([[1], [0]])).sqrt()
        (nodes, weights), span = _uniform(_DELAYS), (high - low).clamp(min=1e-300)
        roots = low + nodes * span
        logs = _densities(self.inner, roots**2, rows, signs) + weights + (2 * roots).log()
        return logs.logsumexp(0) + span.log() - self._width(rows).log()

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        if self.kind is None or lengths.requires_grad:
            return self._survival(lengths, rows)
        # Lengths are differences of times, so equal ones agree only to within rounding.
        seen = self.kind[rows].numpy() + 1j * lengths.float().numpy()
        first, back = map(torch.from_numpy, np.unique(seen, True, True)[1:])
        return self._survival(lengths[first], rows[first])[back]

    def _survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        if self.width is None:
            return self.inner.log_survival(self._inner_lengths(lengths, rows), rows)
        nodes, weights = _uniform(_DELAYS)
        table = self._inner_lengths(lengths, rows, nodes)
        logs = self.inner.log_survival(table.flatten(), rows.repeat(_DELAYS))
        return (logs.reshape(table.shape) + weights).logsumexp(0)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        rows = torch.arange(len(horizons))
        drawn, delays = self.inner.sample(horizons, rng), _of(self.delay, rows).numpy()
        if self.width is not None:
            delays = delays + (rng.random(len(rows)) - 0.5) * self._width(rows).numpy()
        return replace(drawn, lengths=drawn.lengths + delays)

    def components(self, rows: Tensor) -> list[tuple[Tensor, IntervalLaw]]:
        delays = [(torch.zeros(()), self.delay)]
        if self.width is not None:
            width = torch.minimum(self.width, 2 * self.delay)
            pairs = zip(*_uniform(_DELAYS), strict=True)
            delays = [(weight, self.delay + (node - 0.5) * width) for node, weight in pairs]
        parts = self.inner.components(rows)
        return [(own + w, Delayed(law, delay)) for own, law in parts for w, delay in delays]

    def cases(self, lengths: Tensor, rows: Tensor) -> Cases | None:
        return self.inner.cases(self._inner_lengths(lengths, rows), rows)


@dataclass(frozen=True, eq=False)
class Varying(Wrapper):
    """From one interval to the next, a normal term of sd `sv` is added to the drift, and the start
    moves evenly over a `width`. Each has a value for every law of the diffusion, or is None.
    """

    inner: Diffusion
    sv: Tensor | None
    width: Tensor | None

    def _moved(self, which: Tensor, pushes: Tensor, shares: Tensor) -> Diffusion:
        """These laws, with so many sds more drift, and starts at these shares of the spread."""
        law = self.inner.law.take(which)
        if self.sv is not None:
            law = replace(law, drift=law.drift + Constant(_of(self.sv, which) * pushes))
        if self.width is not None:
            law = replace(law, initial=law.origin + _of(self.width, which) * (shares - 0.5))
        return replace(self.inner, law=law, which=torch.arange(len(which)))

    def _rule(self, over_drifts: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The arguments of `_moved` at each point of the rule, and its log-weight."""
        pushes, by_push = _normal(_DRIFTS if over_drifts and self.sv is not None else 1)
        shares, by_share = _uniform(1 if self.width is None else _STARTS)
        table = torch.broadcast_tensors(pushes, shares.T, by_push + by_share.T)
        return table[0].flatten(), table[1].flatten(), table[2].flatten()

    def _at_each_point(self, rows: Tensor, over_drifts: bool) -> tuple[Diffusion, Tensor, Tensor]:
        """One batch of all the laws, its rows [points, rows], and the points' log-weights."""
        pushes, shares, weights = self._rule(over_drifts)
        used, which = self.inner.which[rows].unique(return_inverse=True)
        each = (one.repeat_interleave(len(used)) for one in (pushes, shares))
        places = len(used) * torch.arange(len(weights))[:, None] + which
        return self._moved(used.repeat(len(weights)), *each), places, weights[:, None]

    def _sv_of(self, rows: Tensor, points: int) -> Tensor:
        assert self.sv is not None
        return _of(self.sv, self.inner.which[rows]).expand(len(rows)).repeat(points)

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        steady = signs is not None and not self.inner.law.drift.uses & {"x", "age", "time"}
        laws, places, weights = self._at_each_point(rows, not steady)
        lengths, flat = lengths.repeat(len(places)), places.flatten()
        sides = None if signs is None else signs.repeat(len(places))
        logs = laws.log_density(lengths, flat, sides)
        if steady and sides is not None and self.sv is not None:
            law, sv = laws.law.take(flat), self._sv_of(rows, len(places))
            reached = law.origin + law.input_part(lengths, True) * lengths
            logs = logs + log_gain_by_spread(sides * law.bound_at(lengths) - reached, lengths, sv)
        return (logs.reshape(places.shape) + weights).logsumexp(0)

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        engine = self.inner.solvers.engine
        by_series = isinstance(engine, SeriesEngine) and self.sv is not None
        laws, places, weights = self._at_each_point(rows, not by_series)
        asked = lengths.repeat(len(places)), places.flatten()
        if by_series:
            logs = engine.log_survival(laws.law, *asked, self._sv_of(rows, len(places)))
        else:
            logs = laws.log_survival(*asked)
        return (logs.reshape(places.shape) + weights).logsumexp(0)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        noise = rng.standard_normal(len(horizons)), rng.random(len(horizons))
        return self._moved(self.inner.which, *map(torch.from_numpy, noise)).sample(horizons, rng)

    def components(self, rows: Tensor) -> list[tuple[Tensor, IntervalLaw]]:
        every, which = torch.arange(self.inner.law.size), self.inner.which
        return [
            (weight.expand(len(rows)), replace(self._moved(every, push, share), which=which))
            for push, share, weight in zip(*self._rule(True), strict=True)
        ]


@dataclass(frozen=True, eq=False)
class GoNoGo(Wrapper):
    """Reaching the lower bound makes no event, so an observer cannot tell it from waiting."""

    def log_density(self, lengths: Tensor, rows: Tensor, signs: Tensor | None = None) -> Tensor:
        return self.inner.log_density(lengths, rows, torch.ones_like(lengths))

    def log_survival(self, lengths: Tensor, rows: Tensor) -> Tensor:
        # The points crowd towards 0, where a start near the bound puts much of the density.
        nodes, weights = _uniform(_TIMES)
        logs = _densities(self.inner, lengths * nodes**3, rows, -torch.ones_like(lengths))
        declined = (logs + weights + (3 * lengths * nodes**2).log()).logsumexp(0)
        return torch.logaddexp(self.inner.log_survival(lengths, rows), declined).clamp(max=0)

    def sample(self, horizons: np.ndarray, rng: np.random.Generator) -> Cycles:
        drawn = self.inner.sample(horizons, rng)
        return replace(drawn, lengths=np.where(drawn.signs > 0, drawn.lengths, np.inf))

    def components(self, rows: Tensor) -> list[tuple[Tensor, IntervalLaw]]:
        return [(weight, GoNoGo(law)) for weight, law in self.inner.components(rows)]
