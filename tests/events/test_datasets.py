from importlib.resources import files

import numpy as np
import pytest

import pyro_excursions as px


def test_the_shipped_recordings():
    spikes, beats = px.datasets.grasshopper(), px.datasets.heartbeats()
    assert (len(spikes), len(beats), spikes.unit, beats.unit) == (929, 4685, "s", "s")
    assert spikes.mean_interval == pytest.approx(0.010768, rel=1e-4)
    assert spikes.trials[0].stimulus is None
    assert px.datasets.grasshopper(stimulus=True).trials[0].stimulus.values.size == 20_000


def test_the_place_cells_are_simulated_and_have_fields():
    events = px.datasets.place_cells()
    [trial], [again] = events.trials, px.datasets.place_cells().trials
    position = trial.inputs["position"]
    assert "Simulated" in events.notes[0] and trial.times.tolist() == again.times.tolist()
    assert position.times[[0, -1]].tolist() == [trial.start, trial.end]
    places = np.interp(trial.times[trial.marks == "14"], position.times, position.values)
    assert np.median(places) == pytest.approx(240, abs=10)


def test_their_licences_ship_with_them():
    notice = (files(px.datasets) / "NOTICE.txt").read_text()
    assert "NIPY Developers" in notice
    assert "Pedro Gomes" in notice
