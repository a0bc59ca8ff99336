"""Files in the shapes that each field's programs export, against their right readings."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

from pyro_excursions.errors import InputError, option
from pyro_excursions.events import read_events

pytestmark = pytest.mark.filterwarnings("error")
EXPORTS = Path(__file__).parents[1] / "data" / "exports"
EXPECTED = list(csv.DictReader((EXPORTS / "expected.csv").read_text().splitlines()))
# The files that are refused at first, and the answers that their messages ask for.
ANSWERS = {
    "polar_logger_RR.txt": ("column", "RR-interval [ms]"),
    "bids_trial_na.tsv": ("trial_column", ""),
}


@pytest.mark.parametrize("row", EXPECTED, ids=lambda row: row["file"] + row["options"])
def test_an_export_is_read_rightly_or_refused_with_advice_that_works(row):
    path, options = EXPORTS / row["file"], json.loads(row["options"])
    if path.suffix == ".ndk":
        pytest.importorskip("obspy", exc_type=ImportError)
    if row["must"] == "ask":
        with pytest.raises(InputError, match="--column"):
            read_events(path, **options)
        return
    if row["must"] == "read or ask" and row["file"] in ANSWERS:
        setting, answer = ANSWERS[row["file"]]
        with pytest.raises(InputError) as refusal:
            read_events(path, **options)
        assert option(setting) in str(refusal.value)
        options[setting] = answer
    events = read_events(path, **options)
    assert (len(events), len(events.trials)) == (int(row["events"]), int(row["sequences"]))
    assert events.mean_interval == pytest.approx(float(row["mean_interval"]), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("unit_time.csv", 1),
        ("channel_time_grouped.csv", "c1"),
        ("phy", 1),
        ("kilosort.npz", 1),
        ("wave_clus_times.mat", 1),
        ("neuroexplorer.txt", "sig001a"),
        ("mc_datatool.txt", "Spikes 1 20"),
        ("axion_footer.csv", "A1_11"),
        ("easytpp.json", 1),
    ],
)
def test_one_option_picks_one_cell_in_every_format(name, cell):
    events = read_events(EXPORTS / name, cell=cell)
    assert (len(events), len(events.trials)) == (27, 1)
    assert events.intervals[0] / events.intervals[1] == pytest.approx(147.6 / 53.5)
    assert len(read_events(EXPORTS / name).trials) == 3
    with pytest.raises(InputError, match="--cell .* must be one of"):
        read_events(EXPORTS / name, cell=7)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("catalog_unsorted.csv", "were sorted"),
        ("fecha_hora.csv", "Joined the columns 'Fecha', 'Hora'"),
        ("binance_trades.csv", "ms since 1970"),
        ("axion_footer.csv", "below the data, starting with 'Well Information'"),
        ("empatica_IBI.csv", "2 gaps"),
        ("bids_trial_counter.tsv", "only counts rows"),
        ("neurokit_peaks.csv", "--bin-width"),
        ("wave_clus_times.mat", "Did not use the variables 'spikes'"),
        ("phy", "30000 Hz"),
    ],
)
def test_what_was_assumed_or_left_is_noted(name, note):
    assert note in " ".join(read_events(EXPORTS / name).notes)


def test_marks_and_cells_come_along():
    assert read_events(EXPORTS / "easytpp.json").mark_names == ("0", "1")
    for name in ("phy", "neuroexplorer.txt", "mc_datatool.txt", "wave_clus_times.mat"):
        merged = read_events(EXPORTS / name, mark_column="cell")
        assert (len(merged), len(merged.trials), len(merged.mark_names)) == (90, 1, 3)
    for name in ("phy", "unit_time.csv", "wave_clus_times.mat"):
        cells = [trial.covariates["cell"] for trial in read_events(EXPORTS / name).trials]
        assert cells == ["1", "2", "3"]


@pytest.mark.parametrize("groups", ["cluster_group.tsv", "cluster_groups.csv"])
def test_a_curated_phy_folder(tmp_path, groups):
    folder = shutil.copytree(EXPORTS / "phy", tmp_path / "sorted")
    (folder / groups).write_text("cluster_id\tgroup\n1\tgood\n2\tnoise\n")
    (folder / "params.py").write_text("raise SystemExit\r\nsample_rate = 3e4  # Hz\r\n")
    events = read_events(folder)
    assert [trial.label for trial in events.trials] == ["1", "3"]
    assert (events.trials[0].times[0], "calls noise" in " ".join(events.notes)) == (0.0013, True)
    assert len(read_events(folder / "params.py", cell=2)) == 90 - len(events)
    (folder / "params.py").unlink()
    assert read_events(folder).unit == "samples"
    with pytest.raises(InputError, match="sample_rate"):
        read_events(folder, unit="s")


def additions(count, random):
    """Columns that say nothing about the events, under names that are telling or not."""
    for name in ("id", "extra"):
        yield name, 5_000 + np.arange(count)
        yield name, 70_000 + random.integers(1, 9, count).cumsum()
    yield "extra", np.full(count, 7)
    yield "extra", np.sort(random.uniform(0, 500, count)).round(4)
    yield "extra", np.linspace(0.5, 9.5, count).round(6)


def assert_same_or_refused(path, before):
    try:
        after = read_events(path)
    except InputError as error:
        assert " in Python)" in str(error)
        return False
    assert [t.times.tolist() for t in after.trials] == [t.times.tolist() for t in before.trials]
    return True


PLAIN_TABLES = {
    "usgs_gap.csv": ",",
    "ymdhms.csv": ",",
    "fecha_hora.csv": ";",
    "taq_compact_date.csv": ",",
    "zmap_decimal_year.dat": "\t",
    "zmap_whole_year.dat": "\t",
    "binance_trades.csv": ",",
    "lobster_message.csv": ",",
    "rr_with_dropouts.csv": ",",
    "neurokit_peaks.csv": ",",
    "unit_time.csv": ",",
    "rt_trial_counter.csv": ",",
    "bids_trial_counter.tsv": "\t",
}


@pytest.mark.parametrize("name", PLAIN_TABLES)
def test_an_added_column_never_changes_the_events_in_silence(name, tmp_path):
    separator, random = PLAIN_TABLES[name], np.random.default_rng(list(name.encode()))
    header = None if (EXPORTS / name).read_text()[0].isdigit() else 0
    frame = pd.read_csv(EXPORTS / name, sep=separator, header=header, dtype=str)
    before, path, same = read_events(EXPORTS / name), tmp_path / name, []
    for title, column in additions(len(frame), random):
        for place in {0, int(random.integers(frame.shape[1])), frame.shape[1]}:
            wider = frame.copy()
            wider.insert(place, title, column)
            wider.to_csv(path, sep=separator, header=header == 0, index=False)
            same.append(assert_same_or_refused(path, before))
    assert np.mean(same) > 0.4


@pytest.mark.parametrize("seed", range(4))
def test_a_column_added_to_unfamiliar_numbers_changes_nothing_in_silence(seed, tmp_path):
    random, path = np.random.default_rng(seed), tmp_path / "events.csv"
    intervals = random.gamma(3, 0.3, random.integers(15, 80)).round(4)
    for values in (intervals, intervals.cumsum(), (1000 * intervals).astype(int).cumsum()):
        for header in (True, False):
            pd.DataFrame({"x": values}).to_csv(path, header=header, index=False)
            before = read_events(path, decimal=".")
            for title, column in additions(values.size, random):
                pd.DataFrame({"x": values, title: column}).to_csv(path, header=header, index=False)
                assert_same_or_refused(path, before)


@pytest.mark.parametrize("name", ["raster.mat", "wave_clus_times.mat", "kilosort.npz"])
def test_an_unused_variable_never_changes_the_events_in_silence(name, tmp_path):
    random, path, matlab = np.random.default_rng(0), tmp_path / name, name.endswith(".mat")
    loaded = loadmat(EXPORTS / name) if matlab else np.load(EXPORTS / name)
    variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
    before = read_events(EXPORTS / name)
    for count in (8, 90, 300):
        for title, column in [*additions(count, random), ("extra", random.random((count, 3)))]:
            more = {title: column, **variables}
            savemat(path, more) if matlab else np.savez(path, **more)
            assert assert_same_or_refused(path, before)
