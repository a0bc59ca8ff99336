"""NWB files, as PyNWB writes them."""

from datetime import UTC, datetime

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events, read_stimulus

pynwb = pytest.importorskip("pynwb")
SPIKES = [1.0, 2.0, 3.5, 5.0, 6.0, 9.0]


@pytest.fixture
def recording():
    return pynwb.NWBFile("test", "id", datetime.now(UTC))


@pytest.fixture
def save(recording, tmp_path):
    def saved():
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as file:
            file.write(recording)
        return tmp_path / "a.nwb"

    return saved


def windows(events):
    return [(trial.start, trial.times.tolist(), trial.end) for trial in events.trials]


def test_invalid_times_are_left_out_and_split_the_train(recording, save):
    recording.add_unit(spike_times=SPIKES)
    for start, stop in ((7.0, 8.0), (0.0, 0.5), (3.0, 4.0)):
        recording.add_invalid_time_interval(start, stop)
    path = save()
    events = read_events(path)
    assert windows(events) == [(0.5, [1, 2], 3), (4, [5, 6], 7), (8, [9], None)]
    assert "Left out 1 spike inside the file's invalid_times" in " ".join(events.notes)
    assert [trial.end for trial in read_events(path, end=10).trials] == [3, 7, 10]
    [whole] = read_events(path, trial_column="").trials
    assert (whole.gaps.tolist(), whole.intervals.tolist()) == ([[0, 0.5], [3, 4], [7, 8]], [1, 1])
    assert windows(read_events(path, start=1.5, end=5.5, crop=True)) == [
        (1.5, [2], 3),
        (4, [5], 5.5),
    ]


def test_windows_in_any_order_and_units_with_one_id(recording, save):
    recording.add_unit(id=4, spike_times=SPIKES, obs_intervals=[[4.0, 10.0], [0.0, 3.0]])
    recording.add_unit(id=4, spike_times=SPIKES, obs_intervals=[[0.0, 9.5], [1.5, 4.0]])
    path = save()
    assert windows(read_events(path)) == [(0, [1, 2], 3), (4, [5, 6, 9], 10), (0, SPIKES, 9.5)]
    with pytest.raises(InputError, match=r"'4 \(1\)', '4 \(2\)'"):
        read_events(path, cell=4)
    assert windows(read_events(path, cell="4 (2)")) == [(0, SPIKES, 9.5)]


def test_cutting_by_the_trials_table(recording, save):
    recording.add_unit(spike_times=SPIKES)
    recording.add_unit(spike_times=[1.5])
    recording.add_trial_column("tone", "Which tone was played")
    recording.add_trial(0.5, 3.0, tone="low")
    recording.add_trial(4.0, 7.0, tone="high")
    path = save()
    assert "intervals in 'trials'" in " ".join(read_events(path).notes)
    events = read_events(path, trial_column="trials", cell=0)
    assert windows(events) == [(0.5, [1, 2], 3), (4, [5, 6], 7)]
    assert [trial.covariates["tone"] for trial in events.trials] == ["low", "high"]
    assert "Left out 2 spikes outside the trials" in " ".join(events.notes)
    merged = read_events(path, trial_column="trials", mark_column="cell")
    assert [trial.marks.tolist() for trial in merged.trials] == [["0", "1", "0"], ["0", "0"]]


def test_the_stimulus_is_the_time_series(recording, save):
    recording.add_unit(spike_times=SPIKES)
    facts = {"unit": "A", "starting_time": 1.0, "rate": 2.0, "conversion": 0.5}
    recording.add_stimulus(pynwb.TimeSeries(name="current", data=np.array([2, 6, 4]), **facts))
    recording.add_acquisition(pynwb.TimeSeries(name="speed", data=[8.0, 0.0], **facts))
    path = save()
    signal = read_stimulus(path)
    assert (signal.times.tolist(), signal.values.tolist()) == ([1, 1.5, 2], [1, 3, 2])
    assert read_stimulus(path, column="speed").values.tolist() == [4, 0]
    assert read_stimulus(path, cell=0).times.tolist() == SPIKES
