"""Tables of the drift over a window of ages, fine enough to interpolate linearly."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.features import breakpoints, edges_in_state
from pyro_excursions.drifts.law import Law
from pyro_excursions.errors import warn

# The step times the drift's slope. The variance of a path is then off by half of this.
STEP_STIFFNESS = 0.008
# Interpolation errors, relative to the drift's own size or to that of diffusion.
_TOLERANCE = 0.004
# A bound's second differences, over delta, count this much: its place must be known more closely.
_BOUND_WEIGHT = 4.0
_AGES = 65
# Up to this many laws, each breakpoint of each is worth a window.
_LAWS_WITH_OWN_WINDOWS = 8
# In units of delta. The finest table has only a few cells in this width. Further from delta / 2
# than paths often go, a steep drift is mostly a wall that keeps them off.
_NARROW, _VISITED = 1 / 16, 1.5


class Window(NamedTuple):
    """`state` is [laws, legs, ages, nodes], `signal` [laws, legs, ages]; any but nodes may be 1.

    Nodes are x / delta - 1/2, with the fourth root of (1 + their size) evenly spaced. If the drift
    is `linear` in x, any one cell serves for all. `bounds` is [laws, ages], of which either may
    be 1.
    """

    begin: float
    end: float
    nodes: np.ndarray
    spacing: float
    state: np.ndarray
    signal: np.ndarray
    limits: np.ndarray
    deltas: np.ndarray
    bounds: np.ndarray
    linear: bool


class Tabulator:
    """Makes one window after another, keeping the length and the cells that proved enough."""

    def __init__(self) -> None:
        self.length = math.nan
        self.cells = 8
        self.breaks = (math.nan, math.nan)

    def window(self, law: Law, begin: float, farthest: float, shortest: float = 0.0) -> Window:
        """The next window, for paths now at most `farthest` deltas from 0."""
        deltas = law.delta.numpy().clip(1e-20, 1e20)
        if not self.length > 0:
            self.length = float(np.median(deltas)) ** 2
            edges = edges_in_state(law, np.full(law.size, self.length))
            gaps = np.diff(edges[abs(edges - 0.5) < _VISITED])
            if ((gaps > 0) & (gaps < _NARROW)).any():
                warn(
                    "The drift has a feature in x that is narrower than the simulator's table, "
                    "so these paths may be wrong. Widen it, or draw lengths by `icdf`."
                )
        floor = max(shortest, 1e-3 * begin, 1e-6 * self.length)
        length = max(self.length if begin == 0 else min(4 * self.length, 8 * begin), floor)
        # A window ends at a breakpoint, so that no table is interpolated across one.
        stop = _next_breakpoint(law, begin, begin + length)
        self.breaks = (begin if begin in self.breaks else math.nan, stop)
        while True:
            end = min(begin + length, stop)
            window = self._tabulate(law, deltas, begin, end, farthest)
            across, along = _roughness(window, farthest)
            if across > _TOLERANCE and self.cells < (512 if law.separable else 64):
                self.cells *= 2
            elif along > _TOLERANCE and min(length, stop - begin) > floor:
                length = max((end - begin) / max(2, min(math.sqrt(along / _TOLERANCE), 8)), floor)
            else:
                self.length = length * (1 if along < _TOLERANCE / 4 else 0.5)
                self.length *= 2 if begin == 0 and along < _TOLERANCE / 4 else 1
                self.length = min(self.length, 1e12 * float(deltas.max()) ** 2)
                return window

    def _tabulate(
        self, law: Law, deltas: np.ndarray, begin: float, end: float, farthest: float
    ) -> Window:
        reach = min(16 + 2 * farthest + 8 * math.sqrt(end - begin) / deltas.min(), 1e12)
        spacing = ((1 + reach) ** 0.25 - 1) / self.cells
        roots = np.arange(-self.cells, self.cells + 1) * spacing
        nodes = np.sign(roots) * ((1 + abs(roots)) ** 4 - 1)
        x = torch.from_numpy((nodes[None, :, None] + 0.5) * deltas)
        age = torch.linspace(begin, end, _AGES, dtype=torch.float64).reshape(-1, 1, 1)
        step = age[1:2] - age[:1]
        for row, edge, inwards in ((0, begin, 1), (-1, end, -1)):
            if edge in self.breaks:
                # The drift jumps here, so it is read just inside the window.
                step = step.expand(_AGES, 1, 1).clone()
                step[row] *= 1e-3
                age[row] += inwards * step[row]
        legs = (True, False) if "leg" in law.uses else (True,)
        state = _laws_first([law.state_part(x, age, leg, step) for leg in legs], len(nodes))
        signal = _laws_first([law.input_part(age, leg, step) for leg in legs], 1)[..., 0]
        gradients = np.diff(state) / np.diff(nodes)
        linear = bool((np.ptp(gradients, 3) <= 1e-9 * abs(gradients[..., 0])).all())
        slopes = abs(gradients).max(2) / deltas[:, None, None]
        # A step may land in a neighbouring cell, so each takes the steepest up to well beyond it.
        folded = np.maximum(slopes[..., self.cells :], slopes[..., self.cells - 1 :: -1])
        outer = nodes[self.cells + 1 :]
        ahead = np.searchsorted(outer, 1.5 * outer + 1).clip(max=self.cells - 1)
        steepest = np.maximum.accumulate(folded, 2)[..., ahead]
        limits = STEP_STIFFNESS / np.concatenate([steepest[..., ::-1], steepest], 2).clip(1e-300)
        if len(limits) > len(state):
            state = state.repeat(len(limits), 0)
        limits = np.maximum(limits, 1e-6 * deltas[:, None, None] ** 2)
        # Each layout of an array would compile the simulator anew.
        signal, limits = np.ascontiguousarray(signal), np.ascontiguousarray(limits)
        bounds = _laws_first([law.bound_at(age).detach()], 1)[:, 0, :, 0].clip(1e-20, 1e20)
        return Window(begin, end, nodes, spacing, state, signal, limits, deltas, bounds, linear)


def _next_breakpoint(law: Law, begin: float, end: float) -> float:
    """The first of these laws' breakpoints, or inf.

    Among many laws, only those that a sample has in common count. Parts average over the rest.
    """
    many = law.size > _LAWS_WITH_OWN_WINDOWS
    if many:
        law = law.take(torch.linspace(0, law.size - 1, _LAWS_WITH_OWN_WINDOWS).long())
    owners, ages = breakpoints(law, np.full(law.size, end), begin=begin)
    # The one at which the last window ended is found again, a little to either side.
    later = ages > begin + 1e-6 * (end - begin)
    owners, ages = owners[later], ages[later]
    if many and len(ages):
        common = np.unique(ages, return_counts=True)
        narrow = (np.diff(owners) == 0) & (np.diff(ages) < 2 * (end - begin) / _AGES)
        if law.drift._black_box and narrow.any() and (common[1] < law.size).any():
            warn(
                "The drift has pulses that are narrower than the simulator's table, at ages that "
                "differ between paths. Simulate fewer at once, or write them with drifts.Pulses."
            )
        ages = common[0][common[1] == law.size]
    return float(ages.min(initial=np.inf))


def _laws_first(legs: list[Tensor], nodes: int) -> np.ndarray:
    table = torch.stack(torch.broadcast_tensors(*legs, torch.empty(1, nodes, 1))[:-1])
    return table.permute(3, 0, 1, 2).contiguous().numpy()


def _roughness(window: Window, farthest: float) -> tuple[float, float]:
    """The interpolation errors in x and in age, where paths are likely to be."""
    nodes, delta = window.nodes, window.deltas[:, None, None, None]
    near = abs(nodes[1:-1]) <= max(3 + farthest, nodes[len(nodes) // 2 + 1])
    gaps = np.diff(nodes)
    bend = abs(np.diff(np.diff(window.state) / gaps)) * (gaps[1:] + gaps[:-1]) / 16
    across = (bend / (abs(window.state[..., 1:-1]) + 1 / delta))[..., near].max()
    along = 0.0
    for table in (window.state[..., 1:-1][..., near], window.signal[..., None]):
        if table.shape[2] > 1:
            bend = abs(np.diff(table, 2, axis=2)) / 8
            # A mean over ages, so that a jump does not shrink the window without end.
            scale = 0.2 * abs(table).mean(2) + 1 / delta[..., 0]
            along = max(along, (1.5 * bend.mean(2) / scale).max(-1).mean())
    brevity = min(1, math.sqrt(window.end - window.begin) / float(np.median(window.deltas)))
    along *= brevity
    if window.bounds.shape[1] > 1:
        bend = abs(np.diff(window.bounds, 2)).mean(1) / window.deltas
        along = max(along, _BOUND_WEIGHT * bend.mean())
    return float(across), float(along)
