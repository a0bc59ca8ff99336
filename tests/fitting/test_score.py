"""An interval's score does not hang on the engine that the other intervals call for."""

import numpy as np
import pyro.distributions as dist
import pytest

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.engines.leaky import LeakyEngine

TOLERANCE = 0.05
DRIFT = drifts.OrnsteinUhlenbeck(2.0) + drifts.StimulusFilter([12.0, -6.0], 0.2)


@pytest.fixture(scope="module")
def fit():
    noise = px.Signal(np.linspace(0, 100, 2001), np.random.default_rng(0).standard_normal(2001))
    events = px.simulate(DRIFT, 0.5, 99.0, stimulus=noise, seed=0).events
    model = px.ExcursionProcess(DRIFT, dist.LogNormal(-0.7, 0.1))
    return px.fit(events, model, sampler="map", checks=False, progress=False)


def test_the_grid_gives_each_interval_the_score_that_quadrature_does(fit, monkeypatch):
    assert isinstance(fit._likelihood().engine, LeakyEngine)
    by_quadrature = fit.score(fit.events, finer=True).pointwise
    monkeypatch.setattr(LeakyEngine, "tuned", lambda *arguments: None)
    unchecked = fit._likelihood().pointwise(fit._central).numpy()[:-1]
    assert abs(unchecked - by_quadrature).max() > 2 * TOLERANCE
    np.testing.assert_allclose(fit.score(fit.events).pointwise, by_quadrature, atol=TOLERANCE)
    monkeypatch.setattr("pyro_excursions.fitting.score._FINEST", 1)
    with pytest.warns(px.ExcursionWarning, match="too coarse"):
        fit.score(fit.events)
