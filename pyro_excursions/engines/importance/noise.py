"""The fixed noise behind the paths: scrambled Sobol points, the same at every call."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from pyro_excursions.compiling import inlined

# Times share a Sobol sequence in blocks, so a time's noise does not depend on how many follow.
_BLOCK = 32
_FEWEST_ROWS = 1024


class Noise(NamedTuple):
    """Rows of noise, of which every aligned run of a power of two is balanced.

    Attributes:
        uniform: For each row.
        steps: For each row and time, a normal and a chi-square of two degrees.
        offset: One more uniform.
    """

    uniform: np.ndarray
    steps: np.ndarray
    offset: float


@inlined
def rows_for(paths: int) -> int:
    """How many rows so many paths are chosen from."""
    rows = _FEWEST_ROWS
    while rows < 2 * paths:
        rows *= 2
    return rows


def _points(rows: int, dimensions: int, seed: int, block: int) -> np.ndarray:
    generator = np.random.default_rng([seed % 2**63, block])
    points = qmc.Sobol(dimensions, seed=generator).random_base2(rows.bit_length() - 1)
    if block:
        # Swapping halves of aligned runs unties the blocks, and keeps each run balanced.
        index = np.arange(rows)
        for bit in range(_FEWEST_ROWS.bit_length() - 1):
            flips = np.random.default_rng([seed % 2**63, block, bit + 1]).random(rows >> bit + 1)
            index ^= (flips < 0.5).repeat(2 << bit) << bit
        points = points[index]
    return points + 2.0**-31


@lru_cache(maxsize=4)
def _noise(rows: int, blocks: int, seed: int) -> Noise:
    noise = np.empty((rows, blocks * _BLOCK, 2), dtype=np.float32)
    for block in reversed(range(blocks)):
        points = _points(rows, 2 + 2 * _BLOCK, seed, block)
        times = slice(block * _BLOCK, (block + 1) * _BLOCK)
        noise[:, times, 0] = special.ndtri(points[:, 1:-1:2])
        noise[:, times, 1] = -2 * np.log(points[:, 2:-1:2])
    return Noise(points[:, 0].copy(), noise, float(points[0, -1]))


def path_noise(paths: int, steps: int, seed: int) -> Noise:
    longest = next((size for size in (128, 512, 1024) if size >= steps), steps)
    return _noise(rows_for.py_func(paths), longest // _BLOCK + 1, seed)
