"""Missing values, censored rows and empty trials, as files show them."""

import numpy as np
import pandas as pd
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import describe, read_events, read_stimulus

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(2)
RR = RANDOM.integers(700, 950, 40).astype(float)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False, na_rep="NaN")


def windows(events):
    return [(trial.start, trial.times.tolist(), trial.end) for trial in events.trials]


def notes(events):
    return " ".join(events.notes)


def test_cropping(read):
    text = "time,mark\n-2,a\n1,b\n3,c\n5,d\n9,e\n"
    with pytest.raises(InputError, match="before the start.*--crop"):
        read(text, start=2, end=6)
    for events in (
        read(text, start=2, end=6, crop=True),
        read_events(read(text, start=-5, end=6, crop=True), start=2, end=50, crop=True),
    ):
        assert (windows(events), events.mark_names) == ([(2, [3, 5], 6)], ("c", "d"))
        assert "Cropping left out" in notes(events)
    with pytest.raises(InputError, match="No event lies between"):
        read(text, start=20, crop=True)


@pytest.mark.parametrize("lost", [np.nan, 65535, -999, 9999, -1])
def test_a_missing_interval_is_a_gap(read, lost):
    places = [0, 12, 13, 30, 39]
    rr = np.where(np.isin(np.arange(40), places), lost, RR)
    for events in (read(csv(rr=rr)), read_events(rr, kind="intervals")):
        assert [trial.times.size for trial in events.trials] == [12, 17, 9]
        assert events.intervals.tolist() == np.delete(RR, places).tolist()
        assert "gaps in the observation: 5" in notes(events)
    whole = read(csv(rr=rr), trial_column="")
    assert (whole.trials[0].gaps.shape, whole.intervals.size) == ((2, 2), 35)
    assert describe(whole)["mean_interval"] == pytest.approx(np.delete(RR, places).mean())
    assert len(read(csv(rr=rr), missing="skip").trials) == 1


def test_a_code_among_values_like_it_is_data(read):
    assert read(csv(rt=[*RR, 999, 999])).intervals.size == 42
    assert read(csv(rr=[*RR / 1000, 65.535, 0.8])).intervals.size == 41


def test_an_omitted_response_is_no_interval_and_no_gap(read):
    rt = [*RR[:9] / 1000, np.nan, 999, -999, *RR[9:] / 1000]
    events = read(csv(rt=rt, block=1))
    assert len(events.trials) == 1
    np.testing.assert_allclose(events.intervals, RR / 1000)


def test_signed_response_times(read):
    signs = RANDOM.choice([-1, 1], 40)
    [trial] = read(csv(rt=RR * signs)).trials
    assert trial.intervals.tolist() == RR.tolist()
    assert trial.values["sign"][1:].tolist() == signs.tolist()
    with pytest.raises(InputError, match="negative"):
        read(csv(rt=[*RR, -20]), kind="intervals")


def test_a_blank_time_is_an_empty_trial_or_a_question(read):
    events = read("trial,time,dose\n1,0.1,5\n1,0.5,5\n2,,7\n3,0.2,9\n", end=1)
    assert windows(events) == [(None, [0.1, 0.5], 1), (None, [], 1), (None, [0.2], 1)]
    assert events.trials[1].covariates == {"dose": 7}
    text = "time,mark\n1,a\n2,a\n,b\n5,c\n7,c\n"
    with pytest.raises(InputError, match="line 4 is missing.*--missing"):
        read(text)
    assert read(text, missing="gap").intervals.tolist() == [1, 2]
    assert read(text, missing="skip").intervals.tolist() == [1, 3, 2]


def test_a_bin_without_a_count_is_a_gap(read):
    spikes = [0, 1, 0, 0, 1, 0, np.nan, np.nan, 0, 1, 0, 0, 0, 1]
    events = read(csv(time=np.arange(14) / 2, spike=spikes))
    assert windows(events) == [(0, [0.5, 2], 3), (4, [4.5, 6.5], 7)]


def test_magnitudes_that_are_placeholders(read):
    sizes = RANDOM.uniform(2, 5, 30).round(1)
    coded = np.concatenate([[-9.9, 99.9, 9.99], sizes[3:]])
    [trial] = read(csv(time=RR[:30].cumsum(), **{"Magnitude (Mw)": coded})).trials
    np.testing.assert_equal(trial.values["magnitude (mw)"], [np.nan] * 3 + [*sizes[3:]])


SPANS = {"id": [1, 1, 1, 2, 2, 3], "start": [4, 0, 9, 0, 5, 2], "stop": [9, 4, 12, 3, 8, 7]}
HAPPENED = np.array([1, 1, 0, 1, 1, 0])


@pytest.mark.parametrize(
    ("status", "options"),
    [
        ({"event": HAPPENED}, {}),
        ({"event": HAPPENED}, {"column": "stop", "trial_column": "id"}),
        ({"status": HAPPENED > 0}, {}),
        ({"censored": 1 - HAPPENED}, {}),
        ({"status": np.where(HAPPENED, "relapse", "Censored")}, {}),
        ({"status": HAPPENED + 1}, {"censored": "status=1"}),
        ({"arrest": HAPPENED}, {"censored": "arrest"}),
    ],
)
def test_recurrent_events_by_subject(read, status, options):
    events = read(csv(**SPANS, **status, age=[50, 50, 50, 60, 60, 70]), **options)
    assert windows(events) == [(0, [4, 9], 12), (0, [3, 8], 8), (2, [], 7)]
    assert (events.trials[1].gaps.tolist(), events.intervals.tolist()) == ([[3, 5]], [5])
    assert [trial.covariates["age"] for trial in events.trials] == [50, 60, 70]


@pytest.mark.parametrize(
    "status",
    [{"status": HAPPENED + 1}, {"cens": HAPPENED}, {"status": np.where(HAPPENED, "dead", "alive")}],
)
def test_an_unclear_coding_is_asked_about(read, status):
    for columns in (SPANS, {"duration": [5, 2, 7, 1, 6, 3]}):
        with pytest.raises(InputError, match="ended without an event.*--censored"):
            read(csv(**columns, **status))


@pytest.mark.parametrize("name", ["duration", "time", "interval", "T"])
def test_a_status_beside_durations(read, name):
    columns = {name: [5, 2, 7, 1, 6, 3], "status": HAPPENED}
    by_subject = read(csv(id=SPANS["id"], **columns))
    assert windows(by_subject) == [(None, [0, 5, 7], 14), (None, [0, 1, 7], None), (None, [0], 3)]
    for events in (read(csv(**columns)), read(csv(id=range(6), **columns))):
        assert events.intervals.tolist() == [5, 2, 1, 6]
        assert [t.end - t.times[-1] for t in events.trials if t.end is not None] == [7, 3]


def test_a_status_that_only_ends_each_subject(read):
    events = read(csv(id=SPANS["id"], time=[1, 4, 9, 2, 3, 7], status=[1, 1, 0, 1, 0, 0]))
    assert windows(events) == [(None, [1, 4], 9), (None, [2], 3), (None, [], 7)]


def test_other_flags_censor_nothing(read):
    flags = np.arange(40) % 3 > 0
    for columns in (
        {"id": range(40), "time": RR.cumsum(), "event": 1 * flags},
        {"onset": RR.cumsum(), "duration": RR, "status": 1 * flags},
        {"time": RR.cumsum(), "event": 1 + flags},
    ):
        assert read(csv(**columns)).trials[0].times.tolist() == RR.cumsum().tolist()
    assert read(csv(rr=RR, status=1 * flags)).intervals.size == 40
    assert read(csv(interval=RR, status=1 * flags), censored="").intervals.size == 40


def test_trials_without_a_row_are_noted_and_can_be_kept(read):
    text = "trial,time\n1,0.1\n1,0.4\n4,0.2\n6,0.3\n6,0.9\n"
    assert "3 of the 6 trials" in notes(read(text)) and "'1-6' as --trials" in notes(read(text))
    for trials in ("1-6", 6, range(1, 7)):
        assert [t.times.size for t in read(text, trials=trials).trials] == [2, 0, 0, 1, 0, 2]
    with pytest.raises(InputError, match="--trials .* lacks '6'"):
        read(text, trials=4)


def test_a_cell_that_is_silent_in_some_trials(read):
    text = csv(unit=[7, 7, 7, 9, 9, 9], trial=[0, 0, 1, 0, 0, 0], time=[1, 2, 3, 4, 5, 6])
    for options in ({}, {"cell": 9}):
        assert "--trials" in notes(read(text, **options))
    found = [(t.label, t.covariates["cell"], t.times.size) for t in read(text, trials=2).trials]
    assert found == [("7:0", "7", 2), ("7:1", "7", 1), ("9:0", "9", 3), ("9:1", "9", 0)]
    assert [t.times.size for t in read(text, cell=9, trials=2).trials] == [3, 0]


def test_a_channel_without_spikes_keeps_its_block(read):
    blocks = {11: "", 12: "5.5\t-9\n7.5\t-8\n", 13: "", 14: "6.5\t-9\n8\t-9\n"}
    text = "".join(f"t\tSpikes {n}\n[ms]\t[µV]\n{rows}\n" for n, rows in blocks.items())
    assert [trial.times.tolist() for trial in read(text).trials] == [[], [5.5, 7.5], [], [6.5, 8]]
    assert windows(read(text, mark_column="cell")) == [(None, [5.5, 6.5, 7.5, 8], None)]


def test_a_stimulus_with_missing_values(write):
    values = RANDOM.normal(size=60).round(4)
    values[[5, *range(20, 30)]], values[40:50] = np.nan, -9999
    signal = read_stimulus(write(csv(time=np.arange(60), light=values)))
    assert (signal.gaps.tolist(), signal.bridged) == ([[19, 30], [39, 50]], 1)


@pytest.mark.parametrize("header", ["", "value\n", "current\n"])
@pytest.mark.parametrize("values", [RR, RR - 800, RR > 800])
def test_samples_without_times_need_their_rate(write, header, values):
    path = write(header + "".join(f"{value:g}\n" for value in 1.0 * values))
    for source in (path, 1.0 * values):
        with pytest.raises(InputError, match="sampling rate.*--stimulus-rate"):
            read_stimulus(source)
        signal = read_stimulus(source, rate=500, unit="ms")
        np.testing.assert_allclose([signal.times, signal.values], [2 * np.arange(40), values])


def test_a_table_of_onsets_is_a_train(write):
    path = write("onset\tduration\ttrial_type\tvalue\n1.5\t2\tgo\t3\n4\t2\tstop\t7\n9\t2\tgo\t3\n")
    train = read_stimulus(path)
    assert (train.times.tolist(), train.values) == ([1.5, 4, 9], None)
    assert read_stimulus(path, column="value").values.tolist() == [3, 7, 3]


def test_a_recording_in_another_unit():
    events = read_events(read_events([1.0, 2.5], unit="s", end=3), unit="ms")
    assert (windows(events), events.unit) == ([(None, [1000, 2500], 3000)], "ms")


def test_stretches_at_risk_in_any_order_of_columns_and_above_a_total(read):
    rows = "4,0,a\n9,4,a\n3,0,b\n8,3,b\n"
    events = read("time1,time0,id\n" + rows)
    assert [trial.times.tolist() for trial in events.trials] == [[4, 9], [3, 8]]
    with pytest.raises(InputError, match="line 3"):
        read("time1,time0,id\n" + rows.replace("9,4", "9,"))
    totalled = read("id,time0,time1\na,0,4\na,4,9\nb,0,3\nb,3,8\nTotal,7,24\n")
    assert windows(totalled) == windows(events) and "summary from line 6" in notes(totalled)
    assert len(read("mark,time\nsum,1\ncarry,2\nsum,3\n")) == 3
