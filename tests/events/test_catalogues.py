"""Earthquake catalogues, by way of ObsPy."""

import sys
from pathlib import Path

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events

obspy = pytest.importorskip("obspy")
NDK = Path(__file__).parents[1] / "data" / "exports" / "five_lines_an_event.ndk"
SECONDS, SIZES = [0.0, 61.5, 4000.2], [4.1, 2.5, 3.3]


@pytest.fixture(scope="module")
def catalogue():
    from obspy.core.event import Event, Magnitude, Origin

    def event(second, size):
        time = obspy.UTCDateTime(2020, 3, 4, 5, 6, 7) + second
        origin = Origin(time=time, latitude=10.0, longitude=20.0, depth=5000.0)
        return Event(origins=[origin], magnitudes=[Magnitude(mag=size, magnitude_type="ML")])

    return obspy.Catalog([event(*pair) for pair in zip(SECONDS, SIZES, strict=True)][::-1])


@pytest.mark.parametrize("form", [None, "QUAKEML", "NORDIC", "HYPODDPHA"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_catalogue_or_its_file(catalogue, form, tmp_path):
    if form:
        catalogue.write(str(tmp_path / "quakes"), form)
    events = read_events(tmp_path / "quakes" if form else catalogue)
    [trial] = events.trials
    np.testing.assert_allclose([trial.times, trial.values["magnitude"]], [SECONDS, SIZES])
    assert events.origin == "2020-03-04T05:06:07+00:00"


def test_without_obspy_the_format_and_the_extra_are_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "obspy", None)
    with pytest.raises(InputError, match=r"NDK files need an extra.*\[obspy\]"):
        read_events(NDK)
