"""What the tests of signed, transformed and quoted processes share."""

import numpy as np
from scipy import stats

import pyro_excursions as px

QUICK = {"method": "grid", "checks": False, "progress": False, "processes": 1}


def simulated(process, duration, trials=1, seed=0):
    template = px.Events([px.Trial(np.zeros(0), start=0.0, end=duration)] * trials)
    return process.simulate_each([process], template, np.random.default_rng(seed))[0]


def assert_likelihood_agrees(process, events):
    """The likelihood's residuals are uniform. Each trial must hold many events."""
    likelihood = process.likelihood(events, method="grid", seed=0)
    residuals = likelihood.residuals(process, np.random.default_rng(0))
    assert stats.kstest(residuals, "uniform").pvalue > 0.001


def assert_recovered(fit, truth, widest):
    """Each true value is within 3.5 sds of a posterior whose sd is at most `widest` of it."""
    table = fit.summary()
    for name, value in truth.items():
        mean, sd = table.loc[name, ["mean", "sd"]]
        assert abs(mean - value) < 3.5 * sd, (name, mean, sd)
        assert sd < widest * abs(value), (name, sd)
