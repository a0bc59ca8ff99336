"""WFDB annotations, as the wfdb package writes them."""

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events

wfdb = pytest.importorskip("wfdb")
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


@pytest.fixture
def annotate(tmp_path):
    def write(samples, labels, extension="atr", fs=100, **fields):
        fields = {k: v if k == "aux_note" else np.array(v) for k, v in fields.items()}
        folder = str(tmp_path)
        wfdb.wrann("r", extension, np.array(samples), [*labels], fs=fs, write_dir=folder, **fields)
        return tmp_path / f"r.{extension}"

    return write


def trains(source, **options):
    return [trial.times.tolist() for trial in read_events(source, **options).trials]


def test_beats_on_two_channels(annotate):
    path = annotate([100, 125, 200, 225, 300, 325], "N" * 6, chan=[0, 1] * 3)
    assert trains(path) == [[1, 2, 3], [1.25, 2.25, 3.25]]
    assert trains(path, cell=1) == [[1.25, 2.25, 3.25]]
    clearest = annotate(range(100, 800, 100), "N" * 7, chan=[0, 0, 0, 1, 0, 0, 0])
    assert trains(clearest) == [[1, 2, 3, 4, 5, 6, 7]]


def test_rhythm_annotations_are_no_beats(annotate):
    path = annotate([100, 900], "++", aux_note=["(N", "(AFIB"])
    with pytest.raises(InputError, match=r"no beats, only '\+'.*--sheet"):
        read_events(path)
    assert trains(path, sheet="+") == [[1, 9]]


@pytest.mark.parametrize(
    ("marks", "subtype", "note"),
    [("~~", -1, ""), ("~~", 3, ""), ("[]", 0, ""), ("!!", 0, ""), ("++", 0, "(VFL")],
)
def test_a_stretch_without_marked_beats_splits_the_sequence(annotate, marks, subtype, note):
    fields = {"subtype": [0, 0, 0, subtype, 0, 0, 0], "aux_note": ["", "", "", note, "", "", ""]}
    path = annotate([100, 200, 300, 350, 850, 900, 1000], f"NNN{marks}VN", **fields)
    assert trains(path) == [[1, 2, 3], [9, 10]]
    assert read_events(path).trials[1].marks.tolist() == ["V", "N"]
    assert trains(path, trial_column="") == [[1, 2, 3, 9, 10]]


def test_noise_through_which_beats_were_marked_splits_nothing(annotate):
    path = annotate([100, 150, 200, 300, 350, 400], "N~NN~N", subtype=[0, 1, 0, 0, 0, 0])
    assert trains(path) == [[1, 2, 3, 4]]


def test_a_comment_in_mid_record(annotate):
    assert trains(annotate([100, 150, 200], 'N"N', aux_note=["", "## lead off", ""])) == [[1, 2]]


def test_the_rate_comes_from_the_file_or_its_header(annotate, tmp_path):
    assert trains(annotate([100, 200], "NN", extension="mine")) == [[1, 2]]
    path = annotate([100, 200], "NN", fs=None)
    assert read_events(path).unit == "samples"
    (tmp_path / "r.hea").write_text("r 1 50 1000\nr.dat 16\n")
    assert trains(path) == [[2, 4]]


def test_the_undocumented_name_that_we_use_is_still_in_wfdb():
    """If this fails, mend `_check_definitions` in events/reading/formats/annotations.py."""
    assert hasattr(wfdb.io.annotation, "proc_ann_bytes")
