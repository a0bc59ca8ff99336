"""Moments and quantiles of interval laws, from the grid's survival function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyro_excursions.drifts.law import Law
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.interface import Accuracy
from pyro_excursions.errors import warn

Judge = Callable[[Accuracy], None]

# A tail with less than this chance is taken to go on as it began.
_NEGLIGIBLE = 1e-12
# The search for that tail looks from 2**-40 delta**2 to each of these powers in turn.
_FIRST_OCTAVE, _LAST_OCTAVES = -40, (4, 8, 14, 22, 34, 54)
_SEARCH = GridEngine(0.1)
_POINTS = 1024
# A tail must fall faster than 1 / length**k by this factor, the grid's error, to have moment k.
_MARGIN = 1.02


def _flat(lengths: Tensor) -> tuple[Tensor, Tensor]:
    """A table [points, laws] as an engine's lengths and their laws."""
    return lengths.flatten(), torch.arange(lengths.shape[1]).repeat(len(lengths))


@torch.no_grad()
def _log_lengths(law: Law) -> Tensor:
    """[points, laws], evenly spaced over all that has more than a negligible chance."""
    for last in _LAST_OCTAVES:
        octaves = torch.arange(_FIRST_OCTAVE, last + 0.1, 0.25, dtype=torch.float64)[:, None]
        logs = (2 * law.delta.log() + octaves * math.log(2)).expand(-1, law.size)
        search = _SEARCH.tuned(law, *_flat(logs[-1:].exp()), typical=True)
        spent = -search.log_survival(law, *_flat(logs.exp())).reshape(logs.shape)
        if (spent[-1] > -math.log(_NEGLIGIBLE)).all():
            break
    else:
        before, after = (spent[at] - spent[at - 4] for at in (-21, -1))
        if ((after > 4 * before) & (after > 1e-9) & (spent[-1] < -math.log(_NEGLIGIBLE))).any():
            warn("The drift traps the path for over 1e16 delta**2, which is taken as for ever.")
    first = ((spent < _NEGLIGIBLE).sum(0) - 1).clamp(0, len(logs) - 2)
    final = (spent < -math.log(_NEGLIGIBLE)).sum(0).clamp(max=len(logs) - 1)
    low, high = (logs.gather(0, row[None]) for row in (first, final.maximum(first + 1)))
    return low + (high - low) * torch.linspace(0, 1, _POINTS, dtype=torch.float64)[:, None]


@torch.no_grad()
def _tuned(grid: GridEngine, law: Law, lengths: Tensor, judge: Judge) -> GridEngine:
    """For the upper three quarters of the range: the rest has too little chance to matter."""
    some = _flat(lengths[_POINTS // 4 - 1 :: _POINTS // 32])
    grid = grid.tuned(law, *some, typical=True)
    judge(grid.log_survival_and_accuracy(law, *some)[1])
    return grid


def length_moments(grid: GridEngine, law: Law, judge: Judge) -> tuple[Tensor, Tensor]:
    """Each law's mean and variance, inf where they do not exist."""
    logs = _log_lengths(law)
    lengths, step = logs.exp(), logs[1] - logs[0]
    found = _tuned(grid, law, lengths, judge).log_density_and_survival(law, *_flat(lengths))
    density, survival = (one.reshape(logs.shape) for one in found)
    power = (density - survival + logs)[-1].exp()

    def moment(k: int) -> tuple[Tensor, Tensor]:
        terms, exists = (survival + k * logs).exp(), power > _MARGIN * k
        # The sum goes on beyond both ends as a geometric series, so it has no error from them.
        above = terms[-1] / torch.expm1(torch.where(exists, power - k, 1).mul(step).clamp(max=50))
        below = terms[0] / torch.expm1(k * step)
        return k * step * (terms.sum(0) + below + above), exists

    (mean, has_mean), (square, has_variance) = moment(1), moment(2)
    return mean.where(has_mean, torch.inf), (square - mean**2).where(has_variance, torch.inf)


def mean_sign(grid: GridEngine, law: Law, judge: Judge) -> Tensor:
    """Over the cycles of a signed law that end."""
    logs = _log_lengths(law)
    grid, (lengths, which) = _tuned(grid, law, logs.exp(), judge), _flat(logs.exp())
    up, down = (
        (grid.log_density(law, lengths, which, side + 0 * lengths).reshape(logs.shape) + logs)
        for side in (1, -1)
    )
    return torch.tanh((up.logsumexp(0) - down.logsumexp(0)) / 2)


def quantiles(grid: GridEngine, law: Law, levels: Tensor, which: Tensor, judge: Judge) -> Tensor:
    """The length below which law `which[i]` has the chance `levels[i]`; inf if there is none."""
    logs = _log_lengths(law)
    grid, wanted = _tuned(grid, law, logs.exp(), judge), torch.log(-torch.log1p(-levels))
    with torch.no_grad():
        table = (-grid.log_survival(law, *_flat(logs.exp()))).log().reshape(logs.shape)
        row = torch.zeros_like(which)
        for bit in reversed(range(_POINTS.bit_length() - 1)):
            row += 2**bit * (table[row + 2**bit, which] < wanted)
        ended = table[-1, which] > math.log(-math.log(_NEGLIGIBLE) - 2)
        inside = wanted.isfinite() & (ended | (row < _POINTS - 1))
    result = torch.where(levels > 0, torch.inf, 0.0).double()
    if not inside.any():
        return result
    found, which = logs[row, which][inside], which[inside]
    wanted = torch.log(-torch.log1p(-levels[inside]))
    # Newton's steps, on log(-log(survival)). The last two also carry the derivatives.
    for differentiable in (False, False, False, True, True):
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            density, survival = grid.log_density_and_survival(law, found.exp(), which)
            spent = (-survival).clamp(min=1e-300).log()
            slope = (density - survival + found - spent).exp()
            found = found + ((wanted - spent) / slope.clamp(min=1e-12)).clamp(-0.5, 0.5)
    with torch.no_grad():
        judge(grid.accuracy(law, found.exp(), which))
    return result.masked_scatter(inside, found.exp())
