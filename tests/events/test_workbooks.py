"""What xlsx cells hold, and what they only seem to hold."""

import zipfile
from contextlib import closing
from datetime import datetime, time, timedelta

import openpyxl
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def book():
    return openpyxl.Workbook()


@pytest.fixture
def save(book, tmp_path):
    def saved(*rows, form=None):
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"][1:] if form else ():
            cell.number_format = form
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return saved


def trains(source, **options):
    return [trial.times.tolist() for trial in read_events(source, **options).trials]


def rewritten(path, *changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            for old, new in changes:
                content = content.replace(old, new)
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("zeros", [False, True])
def test_formulas_without_a_result_are_refused(save, zeros):
    path = save(["time", "x"], [1, 0.5], ["=A2+1", 0.7], ["=A3+1", 0.9])
    # XlsxWriter saves 0, and asks for the formulas to be computed on opening.
    rewritten(path, *[(empty, b"<v>0</v>") for empty in (b"<v />", b"<v></v>") if zeros])
    with pytest.raises(InputError, match="formula in A3 has no saved result"):
        read_events(path)
    events = read_events(path, column="x")
    assert (len(events), "first in A3" in " ".join(events.notes)) == (3, True)


def test_a_formula_whose_result_is_zero(save):
    changes = (b"<v />", b"<v>0</v>"), (b"<v></v>", b"<v>0</v>"), (b'fullCalcOnLoad="1"', b"")
    assert trains(rewritten(save(["time"], ["=1-1"], [2]), *changes)) == [[0, 2]]


@pytest.mark.parametrize(
    "cells",
    [
        [time(0, 0, 0, 1200), time(0, 0, 0, 1400)],
        [timedelta(days=90, microseconds=1200), timedelta(days=90, microseconds=1400)],
        [datetime(2024, 5, 6, 7, 8, 9, 1200), datetime(2024, 5, 6, 7, 8, 9, 1400)],
    ],
)
def test_time_cells_keep_their_microseconds(save, cells):
    path = save(["time"], *([cell] for cell in cells))
    assert read_events(path).intervals == pytest.approx([2e-4], abs=2e-9)


def test_a_numeric_cell_has_no_decimal_mark_to_doubt(save):
    path = save(["time"], [1.234], [2.125], [987])
    assert trains(path) == trains(path, decimal=",") == [[1.234, 2.125, 987]]
    assert trains(save(["1.000,5"]), decimal=",") == [[1.234, 2.125, 987, 1000.5]]


def test_negative_and_long_durations(save):
    path = save(["time"], [timedelta(seconds=-1.5)], [timedelta(0)], [timedelta(hours=5000)])
    assert trains(path, start=-2) == [[-1.5, 0, 18e6]]


def test_times_that_pass_24_hours(save):
    assert trains(save(["time"], [0.75], [1], [1.25], form="h:mm:ss")) == [[64800, 86400, 108000]]


def test_merged_trial_cells_and_a_hidden_sheet(book, save):
    lookup = book.create_sheet("Lookup")
    lookup.append([1, 2, 3])
    lookup.sheet_state = "hidden"
    save(["trial", "time"], [1, 1], [None, 2], [2, 1], [None, 3])
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("A4:A5")
    assert trains(save()) == [[1, 2], [1, 3]]
    assert "not 'Lookup'" in " ".join(read_events(save()).notes)


def test_the_private_names_that_we_use_are_still_in_openpyxl(save):
    """If this fails, mend events/reading/formats/openpyxl_sheet.py, which alone uses them."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    with closing(openpyxl.load_workbook(save([1]), read_only=True)) as book:
        assert hasattr(book.active, "_shared_strings") and hasattr(book.active, "_get_source")
    assert FORMULA_TAG.endswith("}f") and hasattr(WorkSheetParser, "parse_cell")
