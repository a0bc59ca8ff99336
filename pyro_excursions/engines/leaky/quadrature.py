"""Log-densities at given numbers of steps, as a torch function."""

import math
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import erf
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.drifts.law import Law, finite
from pyro_excursions.drifts.past import Now
from pyro_excursions.engines.leaky.intervals import ROWS, solve_intervals, step_constants

# The most that nodes are apart, in standard deviations of a step. The sums err by about
# exp(-(pi / this)**2) where a path is pinned, and far less elsewhere. Where delta gains a node,
# most intervals' errors change at once. At 1.0 that is 0.4 nats over a thousand, and the gradient
# in between is so biased that it misleads a transport map.
_WIDEST_SPACING = 0.8
# The cells of the last step.
_LAST_EDGES = np.array([0, 0.5, 0.75, 0.875, 1])
_NUDGE = 1e-4


class _Cells(NamedTuple):
    """Each interval's first column, each column's interval, and the cells in shares of a length."""

    firsts: np.ndarray
    owners: Tensor
    middles: Tensor
    widths: Tensor


@lru_cache(maxsize=8)
def _cells(steps_as_bytes: bytes) -> _Cells:
    steps = np.frombuffer(steps_as_bytes, np.int64)
    counts = -(-(2 * steps + 2) // ROWS)
    firsts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(steps)), counts)
    own = steps[owners]
    cell = (np.arange(len(owners)) - firsts[owners]) * ROWS + np.arange(ROWS)[:, None]
    last = (cell - (2 * own - 2)).clip(0, 3)
    widths = np.diff(_LAST_EDGES)[last]
    middles = np.minimum(cell / 2, own - 1) + _LAST_EDGES[last] + widths / 2
    return _Cells(firsts, *map(torch.from_numpy, (owners, middles / own, widths / own)))


@cache
def _last_step_weights() -> np.ndarray:
    """How the input in the last step's four cells, and a steady force, bend the density.

    To first order a force adds its integral against the mean path, which is a Bessel bridge from z
    standard deviations down to 0. Each row holds that effect as a cubic in 1 / (1 + z).
    """
    z, edges = np.linspace(0.5, 8, 60), np.sin(np.linspace(0, np.pi / 2, 1025)) ** 2
    share, middles = edges[1:-1, None], (edges[1:] + edges[:-1]) / 2
    line, sd = z * (1 - share), np.sqrt(share * (1 - share))
    mean = (line + sd**2 / line) * erf(line / sd / math.sqrt(2))
    mean += sd * math.sqrt(2 / math.pi) * np.exp(-((line / sd) ** 2) / 2)
    bulge = np.pad(mean - line, ((1, 1), (0, 0)))
    # The input is taken as the cubic that has the four cells' means.
    powers = np.arange(1, 5)
    means = np.diff(_LAST_EDGES[:, None] ** powers / powers, axis=0) / np.diff(_LAST_EDGES)[:, None]
    cubics = middles[:, None] ** (powers - 1) @ np.linalg.inv(means)
    effects = np.vstack(
        [-cubics.T @ np.diff(bulge, axis=0), 2 * np.trapezoid(bulge, edges, axis=0)]
    )
    basis = (1 / (1 + z[:, None])) ** powers[:3]
    return np.ascontiguousarray(np.linalg.lstsq(basis, effects.T)[0].T)


def _run(
    steps: np.ndarray,
    cells: _Cells,
    passage: bool,
    floor: float,
    bias: float,
    wanted: bool,
    sizes: np.ndarray,
    table: np.ndarray,
    held: np.ndarray,
) -> tuple[Arrays, Pullback]:
    """The nodes follow the `held` sizes, which the differences for second derivatives leave be."""
    tops = tops_of(held[1], held[2])
    own, slopes = step_constants(sizes, tops, bias, wanted)
    given = steps, cells.firsts, own, table, _last_step_weights()
    order = np.lexsort((-steps, tops))
    values, doubts, by_own, by_table = solve_intervals(order, tops, given, passage, floor, wanted)

    def pullback(cotangents: np.ndarray, _: np.ndarray) -> Arrays:
        by_own[-1] = 1
        return (
            (slopes * by_own).sum(1) * cotangents,
            by_table * cotangents[cells.owners.numpy()],
            0 * held,
        )

    return (values + own[-1], np.fmin(doubts, 1e30)), pullback


def _nudges(sizes: Tensor, table: Tensor, held: Tensor) -> list[Tensor]:
    theta, delta, step = sizes
    scales = torch.stack([theta.abs() + 0.01 / step, delta, step]), table.abs() + step.max() ** -0.5
    return [*(_NUDGE * scale for scale in scales), torch.ones_like(held)]


def pull_of(law: Law) -> tuple[Tensor, Tensor]:
    """Theta, and the drift's constant part, from its terms `-theta (x - centre)`."""
    zero = law.delta.new_zeros(())
    leaks = [term for term in law.drift.terms if "x" in term.uses]
    thetas = [term["theta"] for term in leaks] or [zero]
    pulls = [term["theta"] * term["centre"] for term in leaks] or [zero]
    return finite(sum(thetas[1:], thetas[0])), finite(sum(pulls[1:], pulls[0]))


def tops_of(delta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """How many nodes span delta."""
    return np.ceil((delta / np.sqrt(step) / _WIDEST_SPACING).clip(1, 1e9)).astype(np.int64)


def _moments(law: Law, lengths: Tensor, which: Tensor, cells: _Cells) -> Now:
    spans, past = lengths[cells.owners], law.take(which[cells.owners]).past
    return Now(cells.middles * spans, True, past, cells.widths * spans)


def log_densities(
    law: Law,
    lengths: Tensor,
    which: Tensor,
    steps: np.ndarray,
    floor: float,
    bias: float,
    remember: bool = False,
) -> tuple[Tensor, ...]:
    """With each one's doubt. To `remember` keeps the drift's tables that no parameter changes."""
    cells, passage = _cells(steps.tobytes()), not law.geometry.returns
    # A user's code might change the kept ages in place.
    keep = remember and not (lengths.requires_grad or law.drift._black_box)
    key = keep and (law.size, *(np.asarray(one).tobytes() for one in (lengths, which, steps)))
    now = law.past.remembered(key, lambda: _moments(law, lengths, which, cells))
    owners = which[cells.owners]
    table = law.take(owners, now.past).input_at(now)
    theta, constant = pull_of(law)
    # A passage is the falling leg of the mirrored path.
    constant = constant - theta * law.delta if passage else constant
    table = table + (constant if constant.numel() == 1 else constant[owners])
    table = (-table if passage else table).expand(cells.middles.shape)

    step = lengths / torch.from_numpy(steps)
    own = (one.expand(len(step)) if one.numel() == 1 else one[which] for one in (theta, law.delta))
    sizes = torch.stack([*own, step])
    run = partial(_run, steps, cells, passage, floor, bias)
    return Solver(run, _nudges)(sizes, table, sizes.detach())
