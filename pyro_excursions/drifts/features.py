"""The jumps and narrow features of a drift, which a solver's own mesh could step over.

Parts declare those that they know. A user's function is scanned for them, far more finely than any
solver reads it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.base import Breaks, PulseBreaks, Sum, broadcast_shapes
from pyro_excursions.drifts.kernels.roughness import JUMP, mark
from pyro_excursions.drifts.law import Law

# Samples of each scan. With many laws, a quarter as many ages keep it cheaper than the solve.
_AGES, _STATES, _FINELY_SCANNED_LAWS = 4096, 2048, 16
_EVEN = np.linspace(-1, 1, _STATES)
_LAWS_AT_ONCE = 128
# In units of delta, and as shares of the horizon: where each scan holds the other variable.
_HELD_STATES = torch.tensor([-1.5, 0.25, 0.75, 1.5, 4.0], dtype=torch.float64)
_HELD_AGES = torch.tensor([0.03, 0.25, 0.6], dtype=torch.float64)
# The effect on a log-density, in nats, above which a feature matters.
_MATTERS = 0.02
# Three rounds of this many cells place a jump to a billionth of the horizon.
_ZOOM, _ROUNDS = 64, 3
# Breakpoints closer than this share of their age are one.
_APART = 1e-8
# An interval with more pulses than this is better served by their mean over each step.
_MOST_PULSES = 64
# Solvers read a drift a little beyond the longest length, so a jump there matters too.
LOOK_AHEAD = 1.5


class Features(NamedTuple):
    """Whether a drift has breakpoints in time, and whether it is rough in the state."""

    abrupt: bool
    rough: bool


def _black_boxes(law: Law, reading: set[str]) -> Law | None:
    terms = [term for term in law.drift.terms if term._black_box and term.uses & reading]
    return replace(law, drift=Sum(terms)) if terms else None


def _table(law: Law, x: Tensor, age: Tensor) -> np.ndarray:
    """The drift on each leg, as [laws, curves, samples], for `x` and `age` in that order too."""
    x, age = x.permute(1, 2, 0), age.permute(1, 2, 0)
    legs = [law(x, age, rising).detach() for rising in (True, False)[: 1 + ("leg" in law.uses)]]
    samples = 1, max(x.shape[1], age.shape[1]), law.size
    legs = [leg.expand(broadcast_shapes(leg.shape, torch.Size(samples))) for leg in legs]
    return torch.cat([leg.permute(2, 0, 1) for leg in legs], 1).contiguous().numpy()


def _along_time(law: Law, ages: np.ndarray) -> np.ndarray:
    x = law.delta[:, None, None] * _HELD_STATES[:, None]
    return _table(law, x, torch.from_numpy(ages)[:, None])


def _located(law: Law, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The age of each law's jump between `low` and `high`."""
    rows = np.arange(len(low))
    for _ in range(_ROUNDS):
        ages = np.linspace(low, high, _ZOOM + 1, axis=1)
        changes = np.diff(_along_time(law, ages))
        cell = abs(changes - np.median(changes, 2, keepdims=True)).max(1).argmax(1)
        low, high = ages[rows, cell], ages[rows, cell + 1]
    return low


@cache
def _shares(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a stretch of time is scanned, and the root of each sample's width."""
    shares = np.linspace(0, 1, count)[1:] ** power
    return shares, np.sqrt(np.gradient(shares))


def _scanned(law: Law, begin: float, horizons: np.ndarray, count: int) -> Breaks:
    # From an event, solvers take their first steps in even roots of the age.
    (shares, roots), spans = _shares(count, 1 if begin else 2), horizons[:, None] - begin
    ages = begin + spans * shares
    marks = mark(_along_time(law, ages), np.sqrt(32 * spans) / _MATTERS * roots, 0.5)
    if not marks.any():
        return np.zeros(0, np.int64), np.zeros(0)
    owners, places = np.nonzero(marks)
    found, jumps = ages[owners, places], marks[owners, places] & JUMP > 0
    if jumps.any():
        high = ages[owners[jumps], places[jumps] + 1]
        found[jumps] = _located(law.take(torch.from_numpy(owners[jumps])), found[jumps], high)
    return owners, found


def _in_groups(law: Law, scan: Callable[[Law, slice], Breaks]) -> list[Breaks]:
    found = []
    for first in range(0, law.size, _LAWS_AT_ONCE):
        rows = slice(first, first + _LAWS_AT_ONCE)
        part = law if law.size <= _LAWS_AT_ONCE else law.take(torch.arange(law.size)[rows])
        owners, ages = scan(part, rows)
        found.append((owners + first, ages))
    return found


@torch.no_grad()
def breakpoints(
    law: Law, horizons: np.ndarray, *, scan: bool = True, begin: float = 0.0, crowded: bool = False
) -> Breaks:
    """Each law's breakpoints from `begin` to its horizon, sorted by law and then by age.

    Pulses that are `crowded` count only on request.
    """
    found = law.drift._breakpoints(law.past, horizons)
    for place, (owners, ages) in enumerate(found):
        if isinstance(found[place], PulseBreaks) and not crowded:
            apart = np.bincount(owners)[owners] <= _MOST_PULSES
            found[place] = owners[apart], ages[apart]
    if scan and (hidden := _black_boxes(law, {"age", "time"})):
        count = _AGES if law.size <= _FINELY_SCANNED_LAWS else _AGES // 4
        found += _in_groups(hidden, lambda part, rows: _scanned(part, begin, horizons[rows], count))
    if not any(len(owners) for owners, _ in found):
        return np.zeros(0, np.int64), np.zeros(0)
    owners, ages = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((ages, owners))
    owners, ages = owners[order], ages[order]
    distinct = (np.diff(owners, prepend=-1) > 0) | (np.diff(ages, prepend=0) > _APART * ages)
    kept = distinct & (ages > begin + _APART * horizons[owners]) & (ages < horizons[owners])
    return owners[kept], ages[kept]


@torch.no_grad()
def edges_in_state(law: Law, horizons: np.ndarray) -> np.ndarray:
    """Where some of the laws jump in the state, or begin or end a narrow feature; over delta."""
    if not (hidden := _black_boxes(law, {"x"})):
        return np.zeros(0)
    if law.size > _FINELY_SCANNED_LAWS:
        some = np.linspace(0, law.size - 1, _FINELY_SCANNED_LAWS).astype(np.int64)
        hidden, horizons = hidden.take(torch.from_numpy(some)), horizons[some]
    delta = hidden.delta.detach().numpy() + np.zeros(hidden.size)
    reach = math.asinh(min(max(8, 3 * (np.sqrt(horizons) / delta).max()), 1e6))
    even = reach * _EVEN
    places, widths = 0.5 + np.sinh(even), np.cosh(even) * (even[1] - even[0])
    ages = torch.from_numpy(horizons)[:, None, None] * _HELD_AGES[:, None]
    curves = _table(hidden, torch.from_numpy(delta[:, None, None] * places), ages)
    marks = mark(curves, delta[:, None] * (32 / _MATTERS) * widths, 1.0)
    return places[np.flatnonzero(marks) % _STATES]


def horizons_of(law: Law, lengths: Tensor, which: Tensor) -> np.ndarray:
    """The longest length of each law; 0 if it has none."""
    if law.size == 1:
        return lengths.detach().numpy().max(keepdims=True)
    horizons = np.zeros(law.size)
    np.maximum.at(horizons, which.numpy(), lengths.detach().numpy())
    return horizons


@torch.no_grad()
def features_of(law: Law, lengths: Tensor, which: Tensor) -> Features:
    horizons = horizons_of(law, lengths, which)
    if not horizons.all():
        used = np.flatnonzero(horizons)
        law, horizons = law.take(torch.from_numpy(used)), horizons[used]
    abrupt = len(breakpoints(law, LOOK_AHEAD * horizons)[0]) > 0
    return Features(abrupt, len(edges_in_state(law, horizons)) > 0)
