"""Operational time: the integral of a rate over the age of an interval, and its inverse."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Breaks, Drift, Sum, leaves
from pyro_excursions.drifts.features import breakpoints
from pyro_excursions.drifts.law import Law, finite
from pyro_excursions.drifts.parts.transforms import Product
from pyro_excursions.drifts.past import Now, Past
from pyro_excursions.errors import InputError

# The rate, with the parameters of these intervals, or of all.
RateOf = Callable[[Tensor | None], Drift]

# Gauss's two points, as shares of a panel.
_NODES = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)
_MOST_PANELS, _MOST_HALVINGS = 2_000_000, 5
# With more than these, long silences are worth crossing in panels that grow.
_MANY_PANELS = 2000
# The typical error of the rate's integral, in nats.
TOLERANCE, ROUGH_TOLERANCE = 0.01, 0.05
# In node updates of the grid: one part of the rate at one node, and in closed form over a term.
_WORK_AT_A_NODE, _WORK_OF_A_KERNEL = 2, 40
# Inversion reads the integral at so many ages at a time, each at most this many times the last.
_WINDOW, _GROWTH, _MOST_WINDOWS = 112, 1.25, 100_000
# It also reads it at each jump, and these shares of a step later, while the jump's effect fades.
_AFTER_A_JUMP = np.array([0, 1 / 16, 1 / 4, 1 / 2])


def rate_at(rate: Drift, now: Now) -> Tensor:
    return _positive(rate.forward(now.age.new_zeros(()), now))


def _positive(values: Tensor) -> Tensor:
    if (values < 0).any():
        raise InputError(
            "The rate is negative at some times: put it inside drifts.Exp, or give its parts "
            "priors that are positive."
        )
    return finite(values)


def exact_integral(rate: Drift, now: Now) -> Tensor | None:
    """From the interval's start to `now`; None if it has no closed form."""
    if isinstance(rate, Sum):
        parts: list[Any] = [exact_integral(part, now) for part in rate.parts]
        return None if any(part is None for part in parts) else sum(parts[1:], parts[0])
    if isinstance(rate, Product):
        for steady, other in (rate.parts, rate.parts[::-1]):
            if not steady.uses & {"age", "time"}:
                integral = exact_integral(other, now)
                zero = now.age.new_zeros(())
                return None if integral is None else steady.forward(zero, now) * integral
    return rate._integral(now)


def _edges(first: float, growth: float, step: float, last: float) -> np.ndarray:
    """Ages from 0 to beyond `last`, whose gaps grow from `first` until they reach `step`."""
    turn = max(min(step / (growth - 1), last), first)
    growing = first * growth ** np.arange(math.ceil(math.log(turn / first, growth)) + 1)
    even = np.arange(1, max(last - growing[-1], 0) / step + 2) * min(step, last)
    return np.concatenate([[0.0], growing, growing[-1] + even])


def _rungs(ladder: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first `counts[i]` ages of the ladder for each i in turn, after their i."""
    owners = np.arange(len(counts)).repeat(counts)
    return owners, ladder[np.arange(len(owners)) - (counts.cumsum() - counts)[owners]]


class _Query(NamedTuple):
    """Moments in some terms. With a mesh, the integral to each runs from one edge to another.

    `nodes` are the mesh's and then the moments themselves, so that one call gives all the rates.
    """

    rows: Tensor
    at: Now
    node_rows: Any = None
    nodes: Any = None
    widths: Any = None
    spans: Any = None


@dataclass(frozen=True, eq=False)
class OperationalClock:
    """Integrates a rate within the terms of a likelihood, by a rule that is frozen.

    Attributes:
        past: That of each term.
        first, growth, step: Gauss's panels begin with the width `first`, and grow up to `step`.
            `first` is 0 where the integral has a closed form.
        breaks: More edges, at the rate's jumps.
        after: If it is not 0, the panels begin again at each break with this width, and grow.
        work: Of a call, in node updates of the grid.
        steady: Whether the rate stays fixed during each term.
    """

    past: Past
    first: float = 0.0
    growth: float = 2.0
    step: float = math.inf
    breaks: Breaks = (np.zeros(0, int), np.zeros(0))
    after: float = 0.0
    work: float = 0.0
    steady: bool = False
    _queries: deque[_Query] = field(default_factory=lambda: deque(maxlen=4), init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_queries": deque(maxlen=4)}

    @classmethod
    @torch.no_grad()
    def tuned(cls, rate_of: RateOf, past: Past, lengths: Tensor, tolerance: float) -> Self:
        """The coarsest rule whose mean error is within `tolerance` of the mean integral."""
        rate, ages = rate_of(None), lengths.numpy()
        parts = sum(bool(part.uses & {"age", "time"}) for part in leaves(rate))
        if exact_integral(rate, Now(lengths, True, past)) is not None:
            steady = not rate.uses & {"age", "time"}
            return cls(past, work=parts * len(ages) * _WORK_OF_A_KERNEL, steady=steady)
        longest = ages.mean() if "time" in rate.uses else math.inf
        step, lasting = (
            min(4 * of(past), longest) for of in (rate._time_scale, rate._lasting_scale)
        )
        law = Law(rate, lengths.new_ones(1), past, len(ages))
        first, least = min(np.quantile(ages, 0.01) / 2, step), ages.sum() / _MOST_PANELS
        clock = cls(past, first, 3.0, max(step, least), breakpoints(law, ages))
        if lasting > step and clock.panels(lengths) > _MANY_PANELS:
            jumps = breakpoints(law, ages, crowded=True)
            sparse = replace(clock, step=max(lasting, least), breaks=jumps, after=step)
            clock = sparse if 2 * sparse.panels(lengths) < clock.panels(lengths) else clock
        for _ in range(_MOST_HALVINGS):
            if (
                2 * clock.panels(lengths) > _MOST_PANELS
                or clock.error(rate_of, lengths) < tolerance
            ):
                break
            clock = clock.finer()
        return replace(clock, work=parts * len(_NODES) * clock.panels(lengths) * _WORK_AT_A_NODE)

    def finer(self) -> Self:
        first, growth, step = self.first / 2, self.growth**0.5, self.step / 2
        finer = replace(self, first=first, growth=growth, step=step, after=self.after / 2)
        return replace(finer, work=2 * self.work)

    def panels(self, lengths: Tensor) -> int:
        if not self.first:
            return 0
        edges = _edges(self.first, self.growth, self.step, float(lengths.max()))
        more = len(self._at_breaks(lengths.numpy())[0])
        return int(np.searchsorted(edges, lengths.numpy()).sum()) + more

    def _at_breaks(self, horizons: np.ndarray) -> Breaks:
        """The edges at the breaks before each term's horizon, and those that follow them."""
        inside = self.breaks[1] < horizons[self.breaks[0]]
        owners, ages = (one[inside] for one in self.breaks)
        if not (self.after and len(ages)):
            return owners, ages
        last = np.diff(owners, append=-1) != 0
        room = np.where(last, horizons[owners], np.roll(ages, -1)) - ages
        ladder = _edges(self.after, self.growth, math.inf, room.max())
        which, rungs = _rungs(ladder, np.searchsorted(ladder, room))
        return owners[which], ages[which] + rungs

    @torch.no_grad()
    def error(self, rate_of: RateOf, lengths: Tensor) -> float:
        """The mean error of the terms' integrals, over their mean: about that in nats."""
        if not self.first:
            return 0.0
        rows = torch.arange(len(lengths))
        own, fine = (one.elapsed(rate_of, rows, lengths) for one in (self, self.finer()))
        return float((own - fine).abs().sum() / fine.sum().clamp(min=1e-300))

    def _moments(self, rows: Tensor, ages: Tensor) -> Now:
        return Now(ages, True, self.past.take(self.past.start.shape, rows))

    def _query(self, rows: Tensor, ages: Tensor) -> _Query:
        for query in self._queries:
            if query.rows.equal(rows) and query.at.age.equal(ages):
                return query
        query = _Query(rows, self._moments(rows, ages.clone()))
        self._queries.append(self._meshed(query) if self.first else query)
        return self._queries[-1]

    def _meshed(self, query: _Query) -> _Query:
        rows, ages = query.rows.numpy(), query.at.age.numpy()
        horizons = np.zeros(len(self.past.start))
        np.maximum.at(horizons, rows, ages)
        ladder = _edges(self.first, self.growth, self.step, ages.max())
        counts = np.searchsorted(ladder, horizons).clip(min=np.isin(np.arange(len(horizons)), rows))
        parts = _rungs(ladder, counts), self._at_breaks(horizons), (rows, ages)
        owners, edges = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((edges, owners))
        owners, edges = owners[order], edges[order]
        kept = owners[1:] == owners[:-1]
        widths, before = np.diff(edges)[kept], np.append(0, kept.cumsum())
        spans = before[[np.searchsorted(owners, rows), np.argsort(order)[-len(rows) :]]]
        node_rows = torch.from_numpy(owners[1:][kept].repeat(len(_NODES)))
        nodes = torch.from_numpy((edges[:-1][kept, None] + widths[:, None] * _NODES).ravel())
        node_rows, nodes = torch.cat([node_rows, query.rows]), torch.cat([nodes, query.at.age])
        tables = map(torch.from_numpy, (widths / len(_NODES), spans))
        return _Query(query.rows, query.at, node_rows, self._moments(node_rows, nodes), *tables)

    def elapsed(self, rate_of: RateOf, rows: Tensor, ages: Tensor) -> Tensor:
        """The rate's integral, from the start of term `rows[i]` to `ages[i]`."""
        if self.first or self.steady:
            return self.elapsed_and_rate(rate_of, rows, ages)[0]
        integral = exact_integral(rate_of(rows), self._query(rows, ages).at)
        assert integral is not None
        return _positive(integral)

    def elapsed_and_rate(
        self, rate_of: RateOf, rows: Tensor, ages: Tensor
    ) -> tuple[Tensor, Tensor]:
        """That integral, and the rate at its end."""
        if self.steady:
            # Asked of all the terms, whose tables of the past are kept between calls.
            now = Now(ages.new_zeros(()), True, self.past)
            rate = rate_at(rate_of(None), now).expand(self.past.start.shape)[rows]
            return rate * ages, rate
        query = self._query(rows, ages)
        if not self.first:
            rate = rate_at(rate_of(rows), query.at).expand(ages.shape)
            return self.elapsed(rate_of, rows, ages), rate
        values = rate_at(rate_of(query.node_rows), query.nodes)
        inner, ends = values.split([len(values) - len(ages), len(ages)])
        first, second = inner.view(-1, len(_NODES)).unbind(1)
        totals = torch.cat([values.new_zeros(1), ((first + second) * query.widths).cumsum(0)])
        return totals[query.spans[1]] - totals[query.spans[0]], ends


def _integrals(rate: Drift, past: Past, ages: Tensor, start: Tensor) -> Tensor:
    """To each of `ages` [ages, 1 or intervals], given `start`, that to the first of them."""
    exact = exact_integral(rate, Now(ages, True, past))
    if exact is not None:
        return _positive(exact).expand(len(ages), len(start))
    widths = ages.diff(dim=0)
    nodes = (ages[:-1, None] + widths[:, None] * torch.from_numpy(_NODES)[:, None]).flatten(0, 1)
    values = rate_at(rate, Now(nodes, True, past)).expand(len(nodes), len(start))
    areas = values.unflatten(0, (-1, len(_NODES))).mean(1) * widths
    return torch.cat([start[None], start + areas.cumsum(0)])


class Inverter:
    """Finds the ages at which a rate's integral reaches given values, for a simulation."""

    def __init__(self) -> None:
        self.log_scale = math.nan

    def ages(self, rate: Drift, past: Past, wanted: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """inf where the integral is not reached by the horizon."""
        zero = torch.zeros(len(wanted), dtype=torch.float64)
        steady, open_ = not rate.uses & {"age", "time"}, np.isfinite(wanted) & (horizons > 0)
        found = np.full(len(wanted), np.inf)
        if steady or (math.isnan(self.log_scale) and open_.any()):
            guess = wanted / rate_at(rate, Now(zero, True, past)).numpy().clip(1e-100)
            if steady:
                return guess
            self.log_scale = float(np.median(np.log(np.minimum(guess, horizons)[open_] + 1e-100)))
        scale = math.exp(self.log_scale)
        step = min(rate._time_scale(past), scale / 4) if "time" in rate.uses else math.inf
        last, start = 0.0, zero
        for _ in range(_MOST_WINDOWS):
            if not open_.any() or last > 1e30 * scale:
                break
            ages = _with_jumps(_window(last, min(1e-7 * scale, step), step), rate, past, open_)
            table = _integrals(rate, past, torch.from_numpy(ages), start)
            last, start, totals = ages[-1, 0], table[-1], table.numpy()
            done = np.flatnonzero(open_ & (totals[-1] >= wanted))
            found[done] = _crossing(
                np.broadcast_to(ages, totals.shape)[:, done], totals[:, done], wanted[done]
            )
            open_ &= np.isinf(found) & (last < horizons)
        if (known := found[np.isfinite(found) & (found > 0)]).size:
            self.log_scale += (np.log(known).mean() - self.log_scale) / 20
        return found


def _window(last: float, first: float, step: float) -> np.ndarray:
    gaps = np.minimum((last or first) * (_GROWTH - 1) * _GROWTH ** np.arange(_WINDOW), step)
    return last + np.concatenate([[0.0], (gaps + first * (not last) * (gaps == gaps[0])).cumsum()])


def _with_jumps(ages: np.ndarray, rate: Drift, past: Past, open_: np.ndarray) -> np.ndarray:
    """[ages, 1 or intervals]: with each interval's jumps, so that none acts before its time."""
    law = Law(rate, past.start.new_ones(1), past, len(open_))
    owners, jumps = breakpoints(law, np.full(len(open_), ages[-1]), begin=ages[0], crowded=True)
    owners, jumps = owners[open_[owners]], jumps[open_[owners]]
    if not len(jumps):
        return ages[:, None]
    place = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((place.max() + 1, len(open_)), ages[-1])
    table[place, owners] = jumps
    later = table + np.diff(ages).max() * _AFTER_A_JUMP[:, None, None]
    every = [ages[:, None].repeat(len(open_), 1), *np.minimum(later, ages[-1])]
    return np.sort(np.concatenate(every), 0)


def _crossing(ages: np.ndarray, totals: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Between two ages the integral is taken as a power of the age, or from 0 as a line."""
    row, column = (totals < wanted).sum(0).clip(1), np.arange(len(wanted))
    (early, late), (low, high) = (one[[row - 1, row], column] for one in (ages, totals))
    with np.errstate(divide="ignore", invalid="ignore"):
        power = early * (late / early) ** (np.log(wanted / low) / np.log(high / low))
        line = early + (late - early) * np.nan_to_num((wanted - low) / (high - low))
    return np.where((low > 0) & (early > 0), power, line)
