import itertools

import numpy as np
import pytest
from scipy import stats

from pyro_excursions import InputError
from pyro_excursions.studies import ranks_inside_band
from pyro_excursions.studies.ranks import _chance_inside, band


@pytest.mark.parametrize(("count", "draws", "level"), [(200, 99, 0.99), (150, 30, 0.9)])
def test_uniform_ranks_leave_the_band_at_its_level(count, draws, level):
    trials = 10_000
    ranks = np.random.default_rng(0).integers(draws + 1, size=(trials, count))
    outside = sum(not ranks_inside_band(one, draws, level) for one in ranks)
    low, high = stats.binom.interval(0.9999, trials, 1 - level)
    assert low <= outside <= high


def test_the_chance_inside_matches_enumeration():
    every = itertools.product(range(4), repeat=6)
    share = np.mean([ranks_inside_band(one, 3, 0.8) for one in every])
    assert 0.8 <= share < 1
    assert _chance_inside(*band(6, 3, 0.8), 6) == pytest.approx(share)


@pytest.mark.parametrize(("shift", "spread"), [(0.5, 1.0), (0.0, 0.5), (0.0, 2.0)])
def test_a_biased_narrow_or_wide_posterior_is_caught(shift, spread):
    rng = np.random.default_rng(0)
    ranks = rng.binomial(99, stats.norm.cdf(rng.normal(size=(50, 200)), shift, spread))
    assert sum(ranks_inside_band(one, 99) for one in ranks) <= 2


@pytest.mark.parametrize("ranks", [[], [100], [-1], [0.5], [np.nan]])
def test_impossible_ranks_are_refused(ranks):
    with pytest.raises(InputError, match="whole number"):
        ranks_inside_band(ranks, 99)
