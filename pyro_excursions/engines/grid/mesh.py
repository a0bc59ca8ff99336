"""Where the grid's nodes lie, in age and in distance from the absorbing level."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from pyro_excursions.drifts.geometry import Geometry

CLOSED = -1


@dataclass(frozen=True)
class Plan:
    """A resolution. Distances are in units of delta, so the grid moves smoothly with delta.

    Ages form one endless sequence, whatever the lengths asked for: steps grow from nothing until
    `onset`, then in proportion to the age, with extra steps spread evenly up to `busy_until`.

    Attributes:
        cells: Cells between 0 and delta; a multiple of 4, so that it can be halved twice.
        extents: How far the rising and the falling layer reach beyond delta.
        spreads: For each, the distance beyond delta at which its cells begin to grow.
        steps_per_fold: Steps for each factor of e in age.
        busy_steps: About how many extra steps there are.
        abrupt: Whether to scan a user's function for breakpoints, at which the steps restart.
        rough: Whether to average the drift over each cell, since it has narrow features in x.
    """

    cells: float
    extents: tuple[float, float]
    spreads: tuple[float, float]
    onset: float
    steps_per_fold: float
    busy_until: float
    busy_steps: float
    abrupt: bool = False
    rough: bool = False

    def scaled(self, space: float, time: float) -> Self:
        """This plan with `space` times the cells and `time` times the steps."""
        return replace(
            self,
            cells=max(4, 4 * round(self.cells * space / 4)),
            steps_per_fold=self.steps_per_fold * time,
            busy_steps=self.busy_steps * time,
        )

    def position(self, age: Any) -> Any:
        """How many steps lead to `age`."""
        gradual = 2 * self.steps_per_fold * np.arcsinh(np.sqrt(age / self.onset))
        return gradual + self.busy_steps * np.arcsinh(age / self.busy_until)

    def density(self, age: Any) -> Any:
        """Steps per unit of time at `age`."""
        gradual = self.steps_per_fold / (np.sqrt(age) * np.sqrt(age + self.onset))
        return gradual + self.busy_steps / np.hypot(age, self.busy_until)

    def steps_to(self, age: Any) -> Any:
        """A multiple of 4 steps that passes `age`, with one to spare for the hazard's slope."""
        return 4 * (np.floor((self.position(age) + 1) / 4 + 1e-6).astype(np.int64) + 1)

    def outer_cells(self, leg: int) -> int:
        spread = self.spreads[leg]
        return 4 * math.ceil(self.cells * spread * math.asinh(self.extents[leg] / spread) / 4)

    def work(self, ages: Any) -> int:
        """Node updates in a solve up to each of `ages`."""
        nodes = 2 * self.cells + self.outer_cells(0) + self.outer_cells(1)
        return int(self.steps_to(ages).sum() * nodes)


def ages_of(plan: Plan, steps: int) -> np.ndarray:
    """The ages of the first `steps` steps, and 0."""
    return _ages(plan, 64 * math.ceil(steps / 64))[: steps + 1]


@lru_cache(maxsize=64)
def _ages(plan: Plan, steps: int) -> np.ndarray:
    wanted = np.arange(1.0, steps + 1)
    trial = math.log(min(plan.onset, plan.busy_until)) + np.arange(-30.0, 230.0, 0.5)
    log_age = np.interp(np.log(wanted), np.log(plan.position(np.exp(trial))), trial)
    for _ in range(4):
        age = np.exp(log_age)
        log_age -= np.clip((plan.position(age) - wanted) / (plan.density(age) * age), -1, 1)
    return np.concatenate([[0.0], np.exp(log_age)])


class Space(NamedTuple):
    """Layers of nodes, in one array. A layer has one more face than nodes.

    Attributes:
        layers: By layer: first node, last node + 1, leg (0 rising), and where the mass that
            leaves by its first and last face goes: a node, CLOSED, or -2 - k for output k.
        gaps: Across each face, the change in x / delta.
        lifts, drops: The rates of diffusion from each node to the next and to the one before.
        source: The node where the path begins.
        faces, nodes: Their x / delta.
        widths: Each node's share of the line.
        rising_faces: How many faces, the first ones, belong to the rising leg.
    """

    layers: np.ndarray
    gaps: np.ndarray
    lifts: np.ndarray
    drops: np.ndarray
    source: int
    faces: np.ndarray
    nodes: np.ndarray
    widths: np.ndarray
    rising_faces: int


def _distances(plan: Plan, leg: int, coarsening: int) -> np.ndarray:
    even = np.arange(0, plan.cells + plan.outer_cells(leg) + 1, coarsening) / plan.cells
    spread = plan.spreads[leg]
    return np.where(even <= 1, even, 1 + spread * np.sinh((even - 1) / spread))


@lru_cache(maxsize=64)
def space_of(plan: Plan, geometry: Geometry, coarsening: int) -> Space:
    """The layers of `geometry`, with cells `coarsening` times those of `plan`."""
    cells = int(plan.cells) // coarsening
    # Each line runs from an absorbing level outwards, as x / delta.
    if geometry.two_sided:
        rising, sides = np.linspace(1, -1, 2 * cells + 1), [1, -1]
    else:
        rising, sides = 1 - _distances(plan, 0, coarsening), [1]
        rising = rising[: cells + 1] if geometry.reflected else rising
    outputs = [-2 - k for k in range(len(sides))]
    lines, exits = [rising], [(*outputs, CLOSED)[:2]]
    if geometry.returns:
        # What leaves the rising layer enters its side's falling layer, at the node on delta.
        falling, first = _distances(plan, 1, coarsening), len(rising) - len(sides)
        entries = [first + k * (len(falling) - 1) + cells - 1 for k in range(len(sides))]
        lines += [side * falling for side in sides]
        exits = [(*entries, CLOSED)[:2], *((output, CLOSED) for output in outputs)]
    layers: list[tuple[int, ...]] = []
    parts = []
    for line, (near, far) in zip(lines, exits, strict=True):
        line = np.append(line, line[-1]) if far == CLOSED else line
        gaps = np.diff(line)
        widths = abs(gaps[:-1] + gaps[1:]) / 2
        conductance = np.divide(0.5, abs(gaps), out=np.zeros_like(gaps), where=gaps != 0)
        first = layers[-1][1] if layers else 0
        layers.append((first, first + len(widths), int(first > 0), near, far))
        rates = conductance[1:] / widths, conductance[:-1] / widths
        parts.append((gaps, *rates, line[:-1] + gaps / 2, line[1:-1], widths))
    gaps, lifts, drops, faces, nodes, widths = map(np.concatenate, zip(*parts, strict=True))
    rising_faces = len(parts[0][0])
    return Space(
        np.array(layers), gaps, lifts, drops, cells - 1, faces, nodes, widths, rising_faces
    )
