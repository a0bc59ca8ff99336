"""Many lengths for the cost of a few: estimate each law at nodes, and interpolate."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.importance.queries import (
    Estimate,
    Queries,
    brownian_log_density,
    sides_of,
)
from pyro_excursions.engines.importance.sampler import Sampler

_SPACING, _OVERHANG, _BEYOND = 0.25, 1e-3, 0.1
_ORDER = 6
_MOST_NODES = 400
_SPLIT_ABOVE = 0.015
# Where the drift is read within each cell. Uneven places are harder for a period to match.
_WITHIN = np.array([0.0, 0.27, 0.5, 0.69])


def place_nodes(lengths: Tensor, shortest: float | None = None) -> np.ndarray:
    """Log lengths that span `lengths`.

    With a `shortest`, they go a little further up, and on down to it more sparsely.
    """
    low, high = (math.log(bound) for bound in lengths.detach().aminmax())
    low = min(low, high - 0.1)
    cells = min(max(math.ceil((high - low) / _SPACING), 12), 80)
    if shortest is None:
        # The longest node costs the most, so none lies far beyond the lengths.
        return np.linspace(low - _OVERHANG, high + _OVERHANG, cells + 1)
    spacing, lowest = (high - low) / cells, max(min(math.log(shortest), low - 0.7), low - 14)
    # Cells widen towards the long lengths, where a node costs the most and the density is plain.
    along, top = np.linspace(1, 0, cells + 2), high + min(spacing, _BEYOND)
    nodes = list(low - spacing + (top - low + spacing) * along * (1 + along**2 / 4) / 1.25)
    while nodes[-1] > lowest:
        spacing = min(1.4 * spacing, max(spacing, 1.5 * _SPACING))
        nodes.append(nodes[-1] - spacing)
    return np.array(nodes[::-1])


def shortest_likely(law: Law) -> float:
    """A length that a path without drift all but never beats."""
    distance = float(law.delta.detach().min()) * len(law.geometry.legs)
    return max(distance**2 / 25, 1e-300)


@lru_cache(maxsize=8)
def _stencils(places: tuple[float, ...], order: int) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's nearest nodes, and the matrix from their values to its polynomial."""
    nodes = np.array(places)
    first = np.clip(np.arange(len(nodes) - 1) + 1 - order // 2, 0, len(nodes) - order)
    index = first[:, None] + np.arange(order)
    offsets = (nodes[index] - nodes[:-1, None]) / np.diff(nodes)[:, None]
    return index, np.linalg.inv(offsets[..., None] ** np.arange(order))


@torch.no_grad()
def _missed_between(law: Law, nodes: np.ndarray) -> np.ndarray:
    """By law and cell, the nats that a drift's changes between the nodes may add.

    A push near the end of an interval moves its log-density by about the push times the root of
    its duration. Nodes that step over an oscillation cannot show that, so the drift itself is read.
    """
    logs = np.append(nodes[:-1, None] + np.diff(nodes)[:, None] * _WITHIN, nodes[-1])
    ages, rising = torch.from_numpy(np.exp(logs))[:, None], not law.geometry.returns
    level = law.delta * torch.tensor([[[0.0]], [[1.0]]], dtype=torch.float64)
    drift = law(level, ages, rising).detach().expand(2, len(logs), law.size).mT.numpy()
    index, matrix = _stencils(tuple(nodes), _ORDER)
    weights = _WITHIN[:, None] ** np.arange(_ORDER) @ matrix
    smooth = (drift[..., :: len(_WITHIN)][..., index[:, None]] * weights).sum(-1)
    misses = abs(drift[..., :-1].reshape(smooth.shape) - smooth).max((0, 3))
    return misses * np.sqrt(np.diff(np.exp(nodes)))


def locate(nodes: np.ndarray, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The cell of each log length, and how far along it is."""
    edges = torch.from_numpy(nodes)
    cell = torch.searchsorted(edges[1:-1], logs.detach().contiguous())
    return cell, ((logs - edges[cell]) / edges.diff()[cell]).clamp(0, 1)


def node_queries(law: Law, nodes: np.ndarray) -> Queries:
    """The density at every node, by side, then law, then node."""
    sides = torch.tensor(sides_of(law), dtype=torch.float64)
    lengths = torch.from_numpy(np.tile(np.exp(nodes), law.size * len(sides)))
    which = torch.arange(law.size).repeat_interleave(len(nodes)).repeat(len(sides))
    return Queries.densities(law, lengths, which, sides.repeat_interleave(law.size * len(nodes)))


@dataclass(frozen=True, eq=False)
class Curves:
    """A curve of log-densities for each side and law, and the survival at the last node."""

    law: Law
    nodes: np.ndarray
    at_nodes: Estimate
    beyond: Estimate | None

    @classmethod
    def estimate(cls, sampler: Sampler, law: Law, nodes: np.ndarray, survival: bool) -> "Curves":
        queries = node_queries(law, nodes)
        if not survival:
            return cls(law, nodes, sampler(queries), None)
        last = queries.lengths[-1].expand(law.size)
        found = sampler(queries + Queries.survivals(law, last, torch.arange(law.size)))
        beyond = found.take(np.arange(len(queries), len(found.ess))).summed(law.size)
        return cls(law, nodes, found.take(np.arange(len(queries))), beyond)

    @cached_property
    def delta(self) -> Tensor:
        """Delta for each curve."""
        return self.law.delta.expand(self.law.size).repeat(len(sides_of(self.law)))

    @cached_property
    def values(self) -> Tensor:
        return self.at_nodes.value.reshape(-1, len(self.nodes))

    @cached_property
    def _ratios(self) -> Tensor:
        """The log-density over the Brownian one, which is smooth even at short lengths."""
        lengths = torch.from_numpy(np.exp(self.nodes))
        return self.values - brownian_log_density(self.law, self.delta[:, None], lengths)

    @cached_property
    def _pieces(self) -> Tensor:
        """By curve and cell: a polynomial for the ratio, and caps on the ratio and the value.

        The caps stop a wild value at one node from swinging the curve upwards at the next.
        """
        index, matrix = map(torch.from_numpy, _stencils(tuple(self.nodes), _ORDER))
        coefficients = (matrix * self._ratios[:, index][:, :, None]).sum(-1)
        ends = torch.stack([self._ratios + 1, self.values + 50], -1)
        return torch.cat([coefficients, torch.maximum(ends[:, 1:], ends[:, :-1])], -1)

    def _evaluate(self, pieces: Tensor, along: Tensor, delta: Tensor, lengths: Tensor) -> Tensor:
        *coefficients, ratio, highest_ratio, highest = pieces.unbind(0)
        for coefficient in reversed(coefficients):
            ratio = torch.addcmul(coefficient, ratio, along)
        base = brownian_log_density(self.law, delta, lengths)
        return torch.minimum(torch.minimum(ratio, highest_ratio) + base, highest)

    def log_density(self, curve: Tensor, lengths: Tensor) -> tuple[Tensor, np.ndarray]:
        """The log-densities, and the flat position of each one's cell."""
        cell, along = locate(self.nodes, lengths.log())
        cell = curve * (len(self.nodes) - 1) + cell
        table = self._pieces.flatten(0, 1).T.contiguous()
        pieces = table.gather(1, cell.expand(len(table), -1))
        delta = self.law.delta if self.law.delta.numel() == 1 else self.delta[curve]
        return self._evaluate(pieces, along, delta, lengths), cell.numpy()

    def subdivided(self, parts: int) -> tuple[np.ndarray, Tensor]:
        """Edges that cut each cell into `parts`, and each curve's log mass in each part."""
        along = (np.arange(parts) + 0.5) / parts
        widths = np.diff(self.nodes)[:, None]
        logs = self.nodes[:-1, None] + widths * along
        pieces = self._pieces.permute(2, 0, 1)[..., None]
        lengths = torch.from_numpy(np.exp(logs))
        values = self._evaluate(pieces, torch.from_numpy(along), self.delta[:, None, None], lengths)
        masses = values + torch.from_numpy(logs + np.log(widths / parts))
        return np.append(logs - 0.5 * widths / parts, self.nodes[-1]), masses.flatten(1)

    @cached_property
    def interpolation_error(self) -> np.ndarray:
        """By curve and cell, from how far a cubic is from the quintic in the cell's middle."""
        ratios, middles = self._ratios.detach().numpy(), []
        for order in (_ORDER, _ORDER - 2):
            index, matrix = _stencils(tuple(self.nodes), order)
            middles.append((ratios[:, index] * (0.5 ** np.arange(order) @ matrix)).sum(-1))
        # Nodes that miss an oscillation can agree by chance, but seldom in three cells running.
        gap = np.pad(np.abs(middles[0] - middles[1]), ((0, 0), (1, 1)))
        error = 2 * np.maximum.reduce([gap[:, :-2], gap[:, 1:-1], gap[:, 2:]])
        if not self.law.uses & {"age", "time"}:
            return error
        missed = _missed_between(self.law, self.nodes)
        return np.maximum(error, np.tile(missed, (len(sides_of(self.law)), 1)))

    def cell_errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effective paths, noise and step error, by curve and cell."""
        ess, noise, step = (one.reshape(-1, len(self.nodes)) for one in self.at_nodes[1:])
        return (
            np.minimum(ess[:, 1:], ess[:, :-1]),
            np.maximum(noise[:, 1:], noise[:, :-1]),
            np.maximum(step[:, 1:], step[:, :-1]) + self.interpolation_error,
        )

    def refined(self, sampler: Sampler, lengths: Tensor) -> "Curves":
        """With cells halved where they are too wide, and hold lengths or mass."""
        curves, logs = self, lengths.detach().log()
        for _ in range(4):
            nodes, error = curves.nodes, curves.interpolation_error
            rough = error > _SPLIT_ABOVE
            if not rough.any():
                break
            # More nodes cannot mend noisy ones.
            rough &= error > curves.cell_errors()[1]
            log_masses = curves.values.detach().numpy() + nodes
            log_masses = np.maximum(log_masses[:, 1:], log_masses[:, :-1])
            wanted = np.bincount(locate(nodes, logs)[0], minlength=len(nodes) - 1) > 0
            wanted = (wanted & (log_masses > -1e3)) | (
                (log_masses > -7) & (self.beyond is not None)
            )
            split = (rough & wanted).any(0)
            if not split.any() or len(nodes) + split.sum() > _MOST_NODES:
                break
            middles = (0.5 * (nodes[1:] + nodes[:-1]))[split]
            found = curves.at_nodes.join(sampler(node_queries(self.law, middles)))
            old = np.arange(error.shape[0] * len(nodes)).reshape(-1, len(nodes))
            new = old.size + np.arange(len(old) * len(middles)).reshape(len(old), -1)
            nodes = np.append(nodes, middles)
            index = np.hstack([old, new])[:, np.argsort(nodes)]
            curves = Curves(self.law, np.sort(nodes), found.take(index.ravel()), self.beyond)
        return curves
