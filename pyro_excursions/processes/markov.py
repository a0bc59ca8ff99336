"""The forward and backward recursions of a hidden Markov chain (Rabiner 1989)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.compiling import kernel
from pyro_excursions.errors import InputError

# No state is ruled out for good, so that its logarithm and gradient stay finite.
_LEAST = 1e-300


@kernel
def _filter(log_emissions: Any, moves: Any, initial: Any, opening: Any) -> Any:
    """Each step's law of the state before and after its emission, and the ratio of the two."""
    before, after, ratios = np.zeros((3, *log_emissions.shape))
    states = len(initial)
    for n in range(len(opening)):
        move, top, total = moves[min(n, len(moves) - 1)], log_emissions[n].max(), 0.0
        for k in range(states):
            chance = initial[k] if opening[n] else 0.0
            for j in range(0 if opening[n] else states):
                chance += after[n - 1, j] * move[j, k]
            before[n, k] = max(chance, _LEAST)
            ratios[n, k] = np.exp(log_emissions[n, k] - top)
            total += before[n, k] * ratios[n, k]
        for k in range(states):
            ratios[n, k] /= total
            after[n, k] = before[n, k] * ratios[n, k]
    return before, after, ratios


@kernel
def _filter_back(after: Any, ratios: Any, moves: Any, opening: Any, cotangents: Any) -> Any:
    by_emissions, by_moves = np.zeros(after.shape), np.zeros(moves.shape)
    states = after.shape[1]
    by_initial, by_after, by_before = np.zeros((3, states))
    for n in range(len(opening) - 1, -1, -1):
        mean, own = 0.0, min(n, len(moves) - 1)
        for k in range(states):
            mean += by_after[k] * after[n, k]
        for k in range(states):
            by_emissions[n, k] = after[n, k] * (by_after[k] - mean)
            by_before[k] = cotangents[n, k] + ratios[n, k] * (by_after[k] - mean)
        by_after[:] = 0
        if opening[n]:
            by_initial += by_before
            continue
        for j in range(states):
            for k in range(states):
                by_after[j] += moves[own, j, k] * by_before[k]
                by_moves[own, j, k] += after[n - 1, j] * by_before[k]
    return by_emissions, by_moves, by_initial


def _nudges(log_emissions: Tensor, moves: Tensor, initial: Tensor) -> list[Tensor]:
    return [log_emissions.new_tensor(1e-4), 1e-4 * moves + 1e-12, 1e-4 * initial + 1e-12]


def predicted_states(
    log_emissions: Tensor, moves: Tensor, initial: Tensor, opening: np.ndarray
) -> Tensor:
    """The law of each step's state given the steps before it, [steps, states].

    Args:
        log_emissions: The log-likelihood of each step in each state.
        moves: The transition matrix into each step, or one for all: [steps or 1, from, to].
        initial: The law of the state at each step that is `opening` a sequence, as the first must.
    """

    def run(_: bool, *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
        before, after, ratios = _filter(*arrays, opening)
        return [before], lambda cotangents: _filter_back(
            after, ratios, arrays[1], opening, cotangents
        )

    return Solver(run, _nudges)(log_emissions, moves, initial)[0]


def smoothed_states(
    log_emissions: Tensor, moves: Tensor, initial: Tensor, opening: np.ndarray
) -> Tensor:
    """The law of each step's state given all the steps: the log-likelihood's gradient."""
    with torch.enable_grad():
        free = log_emissions.detach().requires_grad_()
        before = predicted_states(free, moves.detach(), initial.detach(), opening)
        [laws] = torch.autograd.grad((before.log() + free).logsumexp(1).sum(), free)
    return laws.clamp(0, 1)


def stationary(moves: Tensor) -> Tensor:
    """The long-run law of a chain, all of whose states can be reached."""
    unit = torch.eye(moves.shape[-1], dtype=moves.dtype)
    ones = unit.sum(0)[:, None].expand(*moves.shape[:-1], 1)
    try:
        return torch.linalg.solve((unit - moves + 1).mT, ones)[..., 0].clamp(min=_LEAST)
    except torch.linalg.LinAlgError as error:
        raise InputError("Each state must be reachable from the others.") from error
