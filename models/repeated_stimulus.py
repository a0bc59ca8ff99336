"""The cell of neuron.py over repeats of one stimulus, with a free curve of time beside its filters.

    pyro-excursions fit spikes.csv --stimulus in.csv --out fit --model models/repeated_stimulus.py

The curve takes up whatever the filters miss. So it predicts further repeats better, says nothing of
a new stimulus, and shows when the filters are wrong. Each trial's clock starts at 0.
"""

import math
import runpy
from pathlib import Path

import pyro.distributions as dist
import torch

import pyro_excursions as px

neuron = runpy.run_path(str(Path(__file__).with_name("neuron.py")))["model"]
KNOTS_AN_INTERVAL = 4


def model(events):
    cell, typical = neuron(events), events.mean_interval
    duration = max(trial.times[-1] for trial in events.trials if trial.times.size)
    heights = torch.zeros(round(KNOTS_AN_INTERVAL * duration / typical) + 4)
    missed = px.drifts.Trend(dist.Normal(heights, 2 / math.sqrt(typical)), (0.0, duration))
    return px.ExcursionProcess(cell.drift + missed, cell.delta, outliers=cell.outliers)
