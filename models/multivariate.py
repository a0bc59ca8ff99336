"""Marked events from a diffusion with one axis for each mark.

Each axis makes an event when it returns to 0 from its own height. All axes share one pull, whose
shape is learned, and push each other linearly.

    pyro-excursions fit FILE --out DIR --model models/multivariate.py --sampler svi
"""

import math

import pyro.distributions as dist
import torch

import pyro_excursions as px
from pyro_excursions.drifts.fields import Linear, SharedSpline


def model(events):
    marks = events.mark_names
    axes = len(marks)
    # Your own priors are in the file's time unit. These follow the mean wait for one mark.
    wait = events.mean_interval * axes
    pull = SharedSpline(2 * math.sqrt(wait), slope=-2 / wait, scale=1 / wait, odd=True)
    pushes = Linear(dist.Normal(torch.zeros(axes, axes), 2 / wait))
    delta = dist.LogNormal(torch.full((axes,), math.log(0.4 * math.sqrt(wait))), 0.5)
    return px.MultivariateProcess(pull + pushes, delta=delta, marks=marks)
