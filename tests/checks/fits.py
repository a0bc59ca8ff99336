"""Small fits that the tests of checks, plots, the report and the command line share."""

import dataclasses
from functools import cache

import numpy as np
import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import of_vectors
from pyro_excursions.program.program import Program

DRIFT = drifts.OrnsteinUhlenbeck(2.0) + drifts.History(4.0, 0.5)
TRUTH = px.ExcursionProcess(DRIFT, 0.5)
PRIOR = px.ExcursionProcess(
    drifts.OrnsteinUhlenbeck(2.0)
    + drifts.History(dist.Normal(3.0, 2.0), dist.LogNormal(-0.5, 0.5)),
    0.5,
)


def quick_fit(events, model, **settings):
    """A fit too short to be trusted, so its warnings are held."""
    with holding_warnings():
        return px.fit(
            events, model, **({"sampler": "svi", "steps": 60, "progress": False} | settings)
        )


@cache
def recording():
    return dataclasses.replace(px.simulate(DRIFT, 0.5, num_events=400, seed=1).events, unit="s")


@cache
def by_nuts():
    settings = {"sampler": "nuts", "chains": 2, "warmup": 30, "draws": 300, "processes": 1}
    return quick_fit(recording(), PRIOR, method="grid", holdout=0.25, **settings)


def altered(fit, *, groups=None, info=None, events=None):
    """A copy of `fit` with some of its parts replaced."""
    parts = fit._groups | (groups or {}), fit.info | (info or {})
    return Fit(*parts, events or fit.events, fit.heldout, fit._program)


def wave(duration):
    times = np.linspace(0, duration, int(20 * duration) + 1)
    return px.Signal(times, np.sin(2 * times))


@cache
def driven():
    """Trials that repeat a stimulus, fitted by the mode alone."""
    leak = drifts.OrnsteinUhlenbeck(2.0)
    truth = leak + drifts.StimulusFilter([2.0, 1.0], 0.4)
    events = px.simulate(truth, 0.4, 6.0, num_paths=10, stimulus=wave(8), seed=2).events
    prior = leak + drifts.StimulusFilter(dist.Normal(1.0, 1.0).expand([2]), 0.4)
    return quick_fit(events, px.ExcursionProcess(prior, 0.4, first="reset"), sampler="map")


@cache
def multivariate():
    from pyro_excursions.drifts.fields import Coordinatewise
    from pyro_excursions.processes.clocked.multivariate import MultivariateProcess

    def process(theta):
        field = Coordinatewise(drifts.OrnsteinUhlenbeck(theta))
        return MultivariateProcess(field, step=0.1, marks=["$\\frac{$", "<b>x</b>"])

    events, _ = process(1.0).simulate_with_path(30.0, seed=3)
    return quick_fit(events, process(dist.LogNormal(0.0, 0.5)), steps=30, draws=50)


def at_medians(model, events):
    """A fit whose one draw is the priors' medians, made without a search."""
    program = Program(model, events)
    posterior, latent = of_vectors(program, torch.zeros(1, program.size, dtype=torch.float64), 1)
    info = {"model": {"name": "model", "builtin": False}, "settings": {"ties": "keep"}}
    info |= {"sampler": "map", "method": "grid"}
    fit = Fit({"posterior": posterior, "latent": latent}, info, events, None, program)
    return fit._with({}, fingerprint=fit._fingerprint())
