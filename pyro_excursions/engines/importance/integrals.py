"""Total probability and survival, by integrating curves of the density."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from pyro_excursions.drifts.kernels.bases import running_log_sum
from pyro_excursions.engines.importance.nodes import Curves, locate
from pyro_excursions.engines.importance.queries import Estimate

# A log total further below 0 than this means that mass was missed, not that the paths are noisy.
_PLAUSIBLE_LOSS = 0.04
# The range of totals around that loss over which normalising fades out.
_DOUBT = 0.03
_PARTS = 32


def _by_law(curves: Curves, values: Tensor) -> Tensor:
    return values.reshape(-1, curves.law.size, values.shape[-1]).logsumexp(0)


def log_normaliser(curves: Curves, beyond: Estimate) -> Tensor:
    """For each law, the log of a total that should be 1: returned by the last node, or not.

    The second part holds the mass that never returns, so a transient law keeps its own mass.
    """
    returned = _by_law(curves, curves.subdivided(16)[1]).logsumexp(1)
    total = torch.logaddexp(returned, beyond.value)
    # A plausible loss is made good in full: any share of it that is left adds up over the lengths.
    belief = (0.5 + (total + _PLAUSIBLE_LOSS) / _DOUBT).clamp(0, 1)
    return total * belief.square() * (3 - 2 * belief)


def integrated_survival(
    curves: Curves, beyond: Estimate, lengths: Tensor, which: Tensor
) -> Estimate:
    """The mass above each length over the total: monotone, and precise in both tails."""
    edges, by_curve = curves.subdivided(_PARTS)
    masses = _by_law(curves, by_curve).clamp(min=-1e6)
    below = running_log_sum(torch.cat([masses[:, :1] - 10, masses], 1), 1)

    # Each law's errors, by part: those of its sides, in proportion to their mass.
    shape = (-1, *masses.shape)
    share = by_curve.detach().reshape(shape).softmax(0).numpy()
    ess, noise, step = (
        (share * one.repeat(_PARTS, 1).reshape(shape)).sum(0) for one in curves.cell_errors()
    )
    errors = np.stack([1 / ess, noise, step])
    error_below = _running_mean(torch.cat([masses[:, :1] - 10, masses], 1), errors[..., :1], errors)

    # Where a transient law's paths run off the mesh, what has not returned is the better guess.
    returned = below[:, -1].detach().clamp(max=-1e-9).exp().numpy()
    direct = np.stack([1 / beyond.ess, beyond.noise, beyond.step_error])
    by_difference = error_below[..., -1] * returned / (1 - returned)
    by_difference[2] += returned > 0.98
    by_difference[0] = error_below[0, :, -1]
    switch = (direct[1:].sum(0) > 0.05) & (by_difference[1:].sum(0) < direct[1:].sum(0))
    remainder = torch.log(-below[:, -1].clamp(max=-1e-6).expm1())
    overcounted = (beyond.step_error >= 1) & (remainder < beyond.value).numpy()
    switch = (switch & (returned < 0.98)) | overcounted
    last = torch.where(torch.from_numpy(switch), remainder, beyond.value.clamp(min=-1e6))
    descending = torch.cat([last[:, None], masses.flip(1)], 1)
    above = running_log_sum(descending, 1).flip(1)
    error_last = np.where(switch, by_difference, direct)[..., None]
    error_above = _running_mean(descending, error_last, errors[..., ::-1])[..., ::-1]

    table = -softplus(below - above)
    finished = -np.expm1(table.detach().numpy())
    noise, step = finished * error_above[1:] + finished * error_below[1:]
    total = torch.logaddexp(below[:, -1], last).detach().abs().numpy()[:, None]
    step = np.maximum(step, np.where(total > _PLAUSIBLE_LOSS, total * finished, 0))

    cell, _ = locate(edges, lengths.log())
    value = _cubic(edges, table, which, cell, lengths.log().clamp(min=edges[0]))
    place = (which.numpy(), cell.numpy() + 1)
    return Estimate(value, 1 / error_above[0][place].clip(min=1e-300), noise[place], step[place])


def _cubic(edges: np.ndarray, table: Tensor, which: Tensor, cell: Tensor, logs: Tensor) -> Tensor:
    """Between the entries of a falling table. Straight lines would have no second derivative."""
    index = (cell - 1).clamp(0, len(edges) - 4) + torch.arange(4)[:, None]
    places, values = torch.from_numpy(edges)[index], table[which, index]
    for order in (1, 2, 3):
        share = (logs - places[:-order]) / (places[order:] - places[:-order])
        values = values[:-1].lerp(values[1:], share)
    high, low = table[which, cell], table[which, cell + 1]
    slack = 1e-6 * (high - low)
    return values[0].clamp(low - slack, high + slack)


def _running_mean(log_weights: Tensor, first: np.ndarray, rest: np.ndarray) -> np.ndarray:
    values = torch.from_numpy(np.concatenate([first, rest], -1).clip(1e-300, 1e300)).log()
    log_weights = log_weights.detach()
    return ((log_weights + values).logcumsumexp(-1) - log_weights.logcumsumexp(-1)).exp().numpy()
