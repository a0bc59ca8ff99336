"""Binary formats, and the limits on size."""

import gzip
import io
import struct
import zipfile
import zlib
from datetime import UTC, date, datetime

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events
from pyro_excursions.events.reading.options import LIMITS

TRAINS = [[0.25, 0.5, 2.0], [], [0.125, 1.0]]


def trains_in(source, **options):
    return [trial.times.tolist() for trial in read_events(source, **options).trials]


def test_workbook_with_titles_dates_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "events.xlsx"
    book.active.append(["Recorded by", "me"])
    sheet = book.create_sheet("Beats")
    first, second = datetime(2024, 1, 1), datetime(2024, 1, 1, 0, 0, 2, 500_000)
    for row in (["Export"], [], ["Time", "Mark"], [first, "N"], [], [second]):
        sheet.append(row)
    book.save(path)
    assert trains_in(path) == [[0, 2.5]]
    book.copy_worksheet(sheet).append(["later"])
    book.save(path)
    with pytest.raises(InputError, match="--sheet"):
        read_events(path)
    assert read_events(path, sheet="beats").trials[0].marks.tolist() == ["N", ""]
    with pytest.raises(InputError, match="'later' at row 7"):
        read_events(path, sheet="3")


def test_numpy_files(tmp_path):
    path = tmp_path / "events.npz"
    np.savez(path, *TRAINS)
    assert trains_in(path) == TRAINS
    np.savez(path, spike_times=[1, 2, 1], trial=[1, 1, 2], rate=1000)
    assert trains_in(path) == [[1, 2], [1]]
    np.savez(path, a=[1, 2], b=[3, 4, 5])
    with pytest.raises(InputError, match="--column"):
        read_events(path)
    assert trains_in(path, column="b") == [[3, 4, 5]]
    padded = np.array([[0.25, 0.5, 2], [np.nan] * 3, [0.125, 1, np.nan]], dtype=">f4")
    np.save(tmp_path / "padded.npy", padded)
    assert trains_in(tmp_path / "padded.npy") == TRAINS


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array(TRAINS, dtype=object))
    np.savez(tmp_path / "objects.npz", time=np.array(TRAINS, dtype=object))
    pd.Series([1.0]).to_pickle(tmp_path / "series.pkl")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="pickle"):
            read_events(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_matlab_cells_and_structs(tmp_path, compressed):
    path, cells = tmp_path / "events.mat", np.array([np.array(t) for t in TRAINS], dtype=object)
    savemat(path, {"spikes": cells, "fs": 1e3, "who": "me", "z": 1j}, do_compression=compressed)
    assert trains_in(path) == TRAINS
    savemat(path, {"data": {"rr_ms": [800, 700], "age": 30}}, do_compression=compressed)
    assert (trains_in(path), read_events(path).unit) == ([[0, 800, 1500]], "ms")
    records = np.array([(np.array(t),) for t in TRAINS], dtype=[("times", object)])
    savemat(path, {"trial": records}, do_compression=compressed)
    assert trains_in(path) == TRAINS


def test_matlab_hdf5(tmp_path):
    path = tmp_path / "events.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        cells = [
            file.create_dataset(f"#refs#/{n}", data=[t or [0, 0]]) for n, t in enumerate(TRAINS)
        ]
        cells[1].attrs["MATLAB_empty"] = 1
        file.create_dataset("spikes", data=[[cell.ref] for cell in cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert trains_in(path) == TRAINS


def test_parquet_with_zones_and_lists(tmp_path):
    path = tmp_path / "events.parquet"
    moments = pd.to_datetime([10**18, 10**18 + 7], utc=True).tz_convert("Asia/Tokyo")
    pd.DataFrame({"mark": ["a", "b"]}, index=moments).to_parquet(path)
    assert (trains_in(path), read_events(path).mark_names) == ([[0, 7e-9]], ("a", "b"))
    pd.DataFrame({"spike_times": TRAINS, "depth": [1, 2, 3]}).to_parquet(path)
    assert trains_in(path) == TRAINS
    assert read_events(path).trials[2].covariates == {"depth": 3}


def test_nwb_units_with_their_windows(tmp_path):
    pynwb = pytest.importorskip("pynwb")
    path, recording = tmp_path / "units.nwb", pynwb.NWBFile("test", "id", datetime.now(UTC))
    windows = [[0.0, 3.0], [5.0, 7.0]]
    recording.add_unit(id=4, spike_times=[1.0, 2.0, 4.0, 6.0], obs_intervals=windows)
    recording.add_unit(id=9, spike_times=[1.5], obs_intervals=windows)
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(recording)
    events = read_events(path)
    found = [(t.covariates["cell"], t.start, t.end, t.times.tolist()) for t in events.trials]
    assert found == [("4", 0, 3, [1, 2]), ("4", 5, 7, [6]), ("9", 0, 3, [1.5]), ("9", 5, 7, [])]
    assert "Left out 1 spike outside" in " ".join(events.notes)
    assert trains_in(path, sheet="9") == [[1.5], []]
    assert read_events(path, mark_column="cell").trials[0].marks.tolist() == ["4", "9", "4"]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_wfdb_beats(tmp_path):
    wfdb = pytest.importorskip("wfdb")
    samples = np.array([18, 90, 360, 720])
    wfdb.wrann("rec", "atr", samples, list("+NVN"), fs=360, write_dir=str(tmp_path))
    path = tmp_path / "rec.atr"
    events = read_events(path)
    assert events.trials[0].times.tolist() == [0.25, 1, 2]
    assert (events.trials[0].marks.tolist(), events.unit) == (list("NVN"), "s")
    assert "Left out 1 annotation" in " ".join(events.notes)
    path.write_bytes(path.read_bytes().replace(b"time resolution", b"some other note"))
    with pytest.raises(InputError, match="WFDB"):
        read_events(path)


def zipped(name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


def test_declared_sizes_are_refused_before_any_data_are_read(read, write):
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**10,)}
    np.lib.format.write_array_header_1_0(header, shape)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    matlab = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    for content in (header.getvalue(), zipped("time.npy", header.getvalue()), matlab):
        with pytest.raises(InputError, match="limit"):
            read(content)
    path = write(b"")
    with path.open("wb") as sparse:
        sparse.truncate(LIMITS["bytes"] + 1)
    with pytest.raises(InputError, match="limit"):
        read_events(path)


def test_compressed_files_count_at_their_full_size(read, monkeypatch):
    text = "time\n" + "1\n" * 30_000
    parquet = pd.DataFrame({"time": 1.0, "remark": ["x" * 1000] * 100}).to_parquet()
    in_two_parts = gzip.compress(text.encode()) + gzip.compress(b"1\n")
    contents = [gzip.compress(text.encode()), in_two_parts, zipped("a.csv", text), parquet]
    assert [len(read(content)) for content in contents] == [30_000, 30_001, 30_000, 100]
    monkeypatch.setitem(LIMITS, "bytes", 50_000)
    for content in [*contents, zipped("[Content_Types].xml", text)]:
        assert len(content) < 50_000
        with pytest.raises(InputError, match="limit of 50,000 bytes"):
            read(content)


@pytest.mark.parametrize("what", ["rows", "columns", "trials", "fields"])
def test_limits_on_tables(read, monkeypatch, what):
    monkeypatch.setitem(LIMITS, what, 2)
    with pytest.raises(InputError, match=f"limit of 2 {what}"):
        read("time,trial,x\n1,1,1\n1,2,1\n1,3,1\n")


def test_parquet_times_of_day_in_nanoseconds(tmp_path):
    clock = pa.array([34_200 * 10**9 + 1, 34_201 * 10**9 + 4], pa.time64("ns"))
    for columns in ({}, {"date": [date(2024, 5, 6)] * 2}):
        pq.write_table(pa.table({**columns, "time": clock}), tmp_path / "trades.parquet")
        found = read_events(tmp_path / "trades.parquet").intervals
        assert found == pytest.approx([1 + 3e-9], abs=1e-10)
