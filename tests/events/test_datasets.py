from importlib.resources import files

import pytest

import pyro_excursions as px


def test_the_shipped_recordings():
    spikes, beats = px.datasets.grasshopper(), px.datasets.heartbeats()
    assert (len(spikes), len(beats), spikes.unit, beats.unit) == (929, 4685, "s", "s")
    assert spikes.mean_interval == pytest.approx(0.010768, rel=1e-4)
    assert spikes.trials[0].stimulus is None
    assert px.datasets.grasshopper(stimulus=True).trials[0].stimulus.values.size == 20_000


def test_the_position_spans_the_place_cells():
    [trial] = px.datasets.place_cells().trials
    assert trial.inputs["position"].times[[0, -1]].tolist() == [trial.start, trial.end]


def test_their_licences_ship_with_them():
    notice = (files(px.datasets) / "NOTICE.txt").read_text()
    assert "NIPY Developers" in notice
    assert "Pedro Gomes" in notice
    assert "2017 nelpy" in notice
