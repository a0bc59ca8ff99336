"""A curve that is linear between even samples, and level beyond them, averaged over windows."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_excursions.adjoint import Arrays, Pullback, Solver
from pyro_excursions.compiling import inlined, kernel

# In samples. A narrower window is read at its middle.
_NARROWEST = 1e-6


@inlined
def _cell(size: int, place: float) -> tuple[int, float]:
    place = min(max(place, 0.0), size - 1.0)
    row = min(int(place), size - 2)
    return row, place - row


@inlined
def _piece(size: int, low: float, high: float) -> tuple[float, int, float]:
    """Where the straight piece from `low` ends, and the cell of its middle."""
    end = high if low >= size - 1 else min(high, max(np.floor(low) + 1, 0.0))
    row, share = _cell(size, (low + end) / 2)
    return end, row, share


@kernel
def _means(samples: Any, places: Any, widths: Any) -> Any:
    means = np.zeros(len(places))
    for i in range(len(places)):
        half = max(widths[i], _NARROWEST) / 2
        low, high = places[i] - half, places[i] + half
        total, span = 0.0, high - low
        while low < high:
            end, row, share = _piece(len(samples), low, high)
            total += (end - low) * (samples[row] + share * (samples[row + 1] - samples[row]))
            low = end
        means[i] = total / span if span > 0 else samples[_cell(len(samples), low)[0]]
    return means


@kernel
def _means_back(
    samples: Any, places: Any, widths: Any, means: Any, cotangents: Any, moving: bool
) -> Any:
    by_samples, by_windows = np.zeros(len(samples)), np.zeros((2, len(places)))
    for i in range(len(places)):
        half = max(widths[i], _NARROWEST) / 2
        low, high = places[i] - half, places[i] + half
        cotangent = cotangents[i] / max(high - low, _NARROWEST / 2)
        for side in range(2 * moving):
            row, share = _cell(len(samples), high if side else low)
            edge = samples[row] + share * (samples[row + 1] - samples[row])
            by_windows[0, i] += cotangent * edge * (2 * side - 1)
            by_windows[1, i] += cotangent * (edge - means[i]) / 2
        while low < high:
            end, row, share = _piece(len(samples), low, high)
            by_samples[row] += cotangent * (end - low) * (1 - share)
            by_samples[row + 1] += cotangent * (end - low) * share
            low = end
    return by_samples, by_windows[0], by_windows[1]


def _nudges(samples: Tensor, places: Tensor, widths: Tensor) -> list[Tensor]:
    return [samples.abs().max() * 1e-3 + 1e-9, places.new_tensor(1e-3), 1e-3 * widths + 1e-12]


def window_means(samples: Tensor, places: Tensor, widths: Tensor) -> Tensor:
    """`places` and `widths` count samples, and broadcast together."""
    places, widths = torch.broadcast_tensors(places, widths)
    moving = places.requires_grad or widths.requires_grad

    def run(_: bool, *arrays: np.ndarray) -> tuple[Arrays, Pullback]:
        means = _means(*arrays)
        return [means.copy()], lambda cotangents: _means_back(*arrays, means, cotangents, moving)

    return Solver(run, _nudges)(samples, places.reshape(-1), widths.reshape(-1))[0].view(
        places.shape
    )
