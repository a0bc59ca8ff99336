"""Whether ranks are uniform, by a band that holds their whole ECDF at once."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, which spares each worker a second.

from pyro_excursions.errors import InputError


def ranks_inside_band(ranks: Any, draws: int, level: float = 0.99) -> bool:
    """Test whether ranks are uniform, by a band that holds their whole distribution at once.

    Args:
        ranks: Whole numbers from 0 to `draws`.
        draws: The number of posterior draws among which each truth was ranked.
        level: Independent uniform ranks pass with this probability, or just above.

    Returns:
        Whether the ranks' cumulative counts stay in the band.

    Raises:
        InputError: If a rank is out of range.

    Example:
        >>> px.studies.ranks_inside_band(np.arange(100) % 10, draws=9)
        True
        >>> px.studies.ranks_inside_band(np.arange(100) % 5, draws=9)
        False
    """
    counts = cumulative_counts(ranks, draws)
    lower, upper = band(int(counts[-1]), int(draws), level)
    return bool(((lower <= counts) & (counts <= upper)).all())


def cumulative_counts(ranks: Any, draws: int) -> np.ndarray:
    """How many ranks are at most 0, at most 1, and so on."""
    ranks = np.asarray(ranks, dtype=float).ravel()
    if draws < 1 or not ranks.size or not np.isin(ranks, np.arange(draws + 1)).all():
        raise InputError(f"There must be some ranks, each a whole number from 0 to {draws}.")
    return np.bincount(ranks.astype(int), minlength=int(draws) + 1).cumsum()


@lru_cache(maxsize=32)
def band(count: int, draws: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Limits of the cumulative counts: binomial intervals, widened until they hold together."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, not {level}.")
    shares = np.arange(1, draws + 2) / (draws + 1)

    def limits(tail: float) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = scipy.stats.binom.ppf([[tail], [1 - tail]], count, shares).astype(int)
        return lower, upper

    # Bonferroni's tail is surely small enough, and the pointwise one surely not too small.
    safe, bold = (1 - level) / (2 * draws), (1 - level) / 2
    for _ in range(14):
        middle = (safe * bold) ** 0.5
        if _chance_inside(*limits(middle), count) >= level:
            safe = middle
        else:
            bold = middle
    return limits(safe)


def _chance_inside(lower: np.ndarray, upper: np.ndarray, count: int) -> float:
    """Exact: the counts of the ranks are independent Poisson variables, given their sum."""
    step = np.trim_zeros(scipy.stats.poisson.pmf(np.arange(count + 1), count / len(lower)), "b")
    mass, first = np.ones(1), 0
    for low, high in zip(lower, upper, strict=True):
        mass, first = np.convolve(mass, step)[low - first : high - first + 1], low
    return float(mass.sum() / scipy.stats.poisson.pmf(count, count))
