import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.checks import wasserstein
from tests.marked import QUICK

SPEED, DELTA, HORIZON = 0.8, 0.4, 3.0
TRUTH = stats.invgauss(1 / (2 * DELTA * SPEED), scale=4 * DELTA**2)
PROCESS = px.ExcursionProcess(drifts.Forward(SPEED), DELTA)


def test_distances_and_bound_match_the_inverse_gaussians():
    events = px.read_events(TRUTH.rvs(400, random_state=0).cumsum())
    found, ages = wasserstein(PROCESS, events, horizon=HORIZON), np.linspace(0, HORIZON, 3001)
    data, driftless = stats.ecdf(events.intervals).cdf.evaluate(ages), stats.levy(scale=0.64)

    def area(values):
        return np.trapezoid(abs(values), ages)

    divergence = SPEED**2 / 2 * area(TRUTH.sf(ages))
    assert found.divergence == pytest.approx(divergence, rel=0.03)
    assert found.bound == pytest.approx(HORIZON * (divergence / 2) ** 0.5, rel=0.02)
    assert found.distance == pytest.approx(area(TRUTH.cdf(ages) - data), abs=0.01)
    assert found.moved == pytest.approx(area(TRUTH.cdf(ages) - driftless.cdf(ages)), abs=0.02)
    assert found.needed == pytest.approx(area(data - driftless.cdf(ages)), abs=0.02)
    assert found.moved < found.bound
    assert found.p_value > 0.01


def test_other_data_are_found_to_be_far():
    times = np.random.default_rng(0).gamma(8, 1 / 8, 400).cumsum()
    model = px.ExcursionProcess(drifts.Forward(SPEED), dist.LogNormal(-1.0, 1.0))
    fit = px.fit(times, model, sampler="map", **QUICK)
    found = wasserstein(fit)
    assert found.distance > 3 * found.typical
    assert found.p_value < 0.01
    with pytest.raises(px.InputError, match="horizon"):
        wasserstein(fit, horizon=0.0)
