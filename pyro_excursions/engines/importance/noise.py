"""The fixed noise behind the paths: scrambled Sobol points, the same at every call."""

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

# Times share a Sobol sequence in blocks, so a time's noise does not depend on how many follow.
_BLOCK = 32


def _points(paths: int, dimensions: int, seed: int, block: int) -> np.ndarray:
    generator = np.random.default_rng([seed % 2**63, block])
    points = qmc.Sobol(dimensions, seed=generator).random_base2((paths - 1).bit_length())
    if block:
        # Shuffling unties the blocks; within powers of two, it keeps each prefix balanced.
        for power in range(4, (paths - 1).bit_length() + 1):
            generator.shuffle(points[0 if power == 4 else 2 ** (power - 1) : 2**power])
    return points[:paths] + 2.0**-31


@lru_cache(maxsize=6)
def _noise(paths: int, blocks: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    noise = np.empty((paths, blocks * _BLOCK, 2), dtype=np.float32)
    for block in reversed(range(blocks)):
        points = _points(paths, 1 + 2 * _BLOCK, seed, block)
        times = slice(block * _BLOCK, (block + 1) * _BLOCK)
        noise[:, times, 0] = special.ndtri(points[:, 1::2])
        noise[:, times, 1] = -2 * np.log(points[:, 2::2])
    return points[:, 0].copy(), noise


def path_noise(paths: int, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A uniform for each path, and for each path and time a normal and a chi-square of 2."""
    longest = next((size for size in (128, 512, 1024) if size >= steps), steps)
    return _noise(paths, longest // _BLOCK + 1, seed)
