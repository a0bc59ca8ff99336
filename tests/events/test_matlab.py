"""MATLAB's types, in files of both formats."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["v7", "v7.3"])
def saved(request):
    folder = Path(__file__).parents[1] / "data" / "matlab"
    return lambda name, **options: read_events(folder / f"{name}_{request.param}.mat", **options)


def trains(events):
    return [trial.times.tolist() for trial in events.trials]


def test_objects_are_refused_by_name_and_nothing_takes_their_place(saved):
    with pytest.raises(InputError, match="'time' is a MATLAB datetime.*posixtime.*--column"):
        saved("datetime")
    with pytest.raises(InputError, match="'onsets' is a MATLAB duration"):
        saved("duration")
    events = saved("datetime", column="x")
    assert trains(events) == [[0.5, 1, 2.5]]
    assert "Could not read 'time'" in " ".join(events.notes)


def test_a_sparse_raster_beside_its_time_axis(saved):
    for options in ({}, {"column": "spikes"}, {"sheet": "spikes"}):
        assert trains(saved("sparse", **options)) == [[0.25, 1], [1.75]]


def test_a_logical_raster(saved):
    assert trains(saved("logical")) == [[1, 4], [7]]
    assert trains(saved("logical", bin_width=0.25, cell=2)) == [[1.75]]


def test_marks_in_cells_and_in_a_char_matrix(saved):
    assert saved("marks").trials[0].marks.tolist() == ["N", "", "V"]
    assert saved("marks", mark_column="letters").trials[0].marks.tolist() == ["N", "VV", "A"]
    assert "'z', a MATLAB complex array" in " ".join(saved("marks").notes)


def test_a_time_axis_is_not_taken_for_events(tmp_path):
    path, axis = tmp_path / "signal.mat", np.arange(30) / 8
    for other in (np.ones((3, 30)) * 1j, np.sin(np.ones((3, 30)).cumsum(axis=1))):
        savemat(path, {"time": axis, "x": other})
        with pytest.raises(InputError, match="evenly spaced.*--column"):
            read_events(path)
        assert len(read_events(path, column="time")) == 30


def test_a_sparse_raster_is_never_made_dense(tmp_path):
    raster = csc_array(([1.0, 1.0], ([5, 9_000_000], [0, 999])), shape=(10**7, 1000))
    savemat(tmp_path / "wide.mat", {"spikes": raster})
    assert sum(trains(read_events(tmp_path / "wide.mat")), []) == [5, 9_000_000]


def test_a_sparse_array_with_a_row_out_of_range(write, tmp_path):
    savemat(tmp_path / "a.mat", {"spikes": csc_array(([1.0], ([77], [0])), shape=(99, 2))})
    content = (tmp_path / "a.mat").read_bytes()
    with pytest.raises(InputError, match="damaged"):
        read_events(write(content[:128] + content[128:].replace(b"M\0\0\0", b"M\0\0\1")))
