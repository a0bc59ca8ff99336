"""The compiled recursion behind sums of decaying exponentials, with its adjoints."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.compiling import fast_kernel


@fast_kernel
def _accumulate(jumps: Any, decays: Any) -> Any:
    sums = np.empty(decays.shape)
    sums[0] = jumps[0]
    for n in range(1, len(jumps)):
        for k in range(decays.shape[1]):
            sums[n, k] = sums[n - 1, k] * decays[n, k] + jumps[n]
    return sums


@fast_kernel
def _accumulate_back(decays: Any, sums: Any, cotangents: Any, moving: bool) -> Any:
    by_jumps, later = np.zeros(len(decays)), np.zeros(decays.shape[1])
    by_decays = np.zeros(decays.shape if moving else (0, 0))
    for n in range(len(decays) - 1, -1, -1):
        for k in range(decays.shape[1]):
            later[k] += cotangents[n, k]
            by_jumps[n] += later[k]
        for k in range(decays.shape[1] if moving and n else 0):
            by_decays[n, k] = later[k] * sums[n - 1, k]
        for k in range(decays.shape[1]):
            later[k] *= decays[n, k]
    return by_jumps, by_decays


def _linear_nudge(values: Tensor) -> Tensor:
    return 1e-3 * values.abs().max() + 1e-9


def _nudges(jumps: Tensor, decays: Tensor) -> list[Tensor]:
    return [_linear_nudge(jumps), 1e-4 * (1 - decays) + 1e-12]


def accumulated(jumps: Tensor, decays: Tensor) -> Tensor:
    """`sums[n] = sums[n - 1] * decays[n] + jumps[n]`, for `decays` [events, rates]."""
    moving = decays.requires_grad

    def run(_: bool, *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
        sums = _accumulate(*arrays)

        def pullback(cotangents: np.ndarray) -> Arrays:
            by_jumps, by_decays = _accumulate_back(arrays[1], sums, cotangents, moving)
            # NumPy's zeros cost nothing until they are read.
            return [by_jumps, by_decays if moving else np.zeros(sums.shape)]

        return [sums.view()], pullback

    return Solver(run, _nudges)(jumps, decays)[0]


@fast_kernel
def _weigh(sums: Any, rows: Any, table: Any, heights: Any) -> Any:
    totals = np.empty(len(rows))
    for i, n in enumerate(rows):
        total = 0.0
        for k in range(len(heights)):
            total += sums[n, k] * table[i, k] * heights[k]
        totals[i] = total
    return totals


@fast_kernel
def _weigh_back(decays: Any, sums: Any, rows: Any, table: Any, heights: Any, pulls: Any) -> Any:
    by_jumps, by_heights, later = np.zeros(len(sums)), 0 * heights, 0 * heights
    order, left = np.argsort(rows, kind="mergesort"), len(rows)
    for n in range(len(sums) - 1, -1, -1):
        while left and rows[order[left - 1]] == n:
            left -= 1
            i = order[left]
            for k in range(len(heights)):
                later[k] += pulls[i] * table[i, k] * heights[k]
                by_heights[k] += pulls[i] * table[i, k] * sums[n, k]
        by_jumps[n] = later.sum()
        for k in range(len(heights)):
            later[k] *= decays[n, k]
    return by_jumps, by_heights


class Recursion(NamedTuple):
    """The arguments of `accumulated`, and which of its `rows` each interval reads."""

    jumps: Tensor
    decays: Tensor
    rows: Tensor

    def sums(self) -> Tensor:
        sums = accumulated(self.jumps, self.decays)
        return sums.index_select(0, self.rows.flatten()).view(*self.rows.shape, -1)

    def weighed(self, table: Tensor, heights: Tensor) -> Tensor:
        """`(self.sums() * table) @ heights`, for decays and a table that no parameter changes.

        Torch would spend half of a long catalogue's gradient on arrays of the table's size.
        """
        decays, rows = self.decays.contiguous().numpy(), self.rows.flatten().contiguous().numpy()
        fixed = table.reshape(len(rows), -1).contiguous().numpy()

        def run(_: bool, jumps: np.ndarray, heights: np.ndarray) -> tuple[Arrays, Pullback]:
            given = _accumulate(jumps, decays), rows, fixed, heights
            return [_weigh(*given)], lambda pulls: _weigh_back(decays, *given, pulls)

        solver = Solver(run, lambda *inputs: [_linear_nudge(one) for one in inputs])
        return solver(self.jumps, heights)[0].view(self.rows.shape)
