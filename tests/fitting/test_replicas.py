import numpy as np
import pytest

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.fitting.predictive import replicate_intervals


def test_replicas_in_pieces_have_every_interval_and_the_law_of_whole_ones():
    # The rate settles slowly, so a piece that forgot its past would be too quick.
    speed = drifts.Exp(drifts.History(-0.05, 30.0, last=None) + 2.0)
    process = px.ModulatedProcess(drifts.Forward(8.0), 4.0, speed)
    rng, blank = np.random.default_rng(0), px.Trial([], start=0.0, end=600.0)
    made = process.simulate_each([process] * 9, px.Events([blank]), rng)
    [long], [other] = made[0].trials, made[1].trials
    events = px.Events([long, other.select(slice(5))])
    table = replicate_intervals([process] * 8, events, events.intervals.size, rng, 10**9)
    assert long.times.size > 500 and np.isfinite(table).all()
    assert table.mean() == pytest.approx(np.mean([one.mean_interval for one in made]), rel=0.02)
