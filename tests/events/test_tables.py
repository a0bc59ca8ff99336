"""Each kind of table, in other spellings than those of the exports."""

import json

import numpy as np
import pandas as pd
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events, read_stimulus
from pyro_excursions.events.reading.options import LIMITS

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(5)
SECONDS = RANDOM.integers(600, 60_000, 50).cumsum()
MOMENTS = pd.Timestamp("2019-12-20") + pd.to_timedelta(SECONDS, "s")
MAGNITUDES = RANDOM.uniform(1, 4, 50).round(2)
RR = RANDOM.integers(700, 950, 60)
TRAIN = np.sort(RANDOM.uniform(0, 9, 24)).round(4)


def csv(header=True, **columns):
    return pd.DataFrame(columns).to_csv(index=False, header=header)


def trains(events):
    return [trial.times.tolist() for trial in events.trials]


def catalogue(header, form):
    rows = zip(MOMENTS.strftime(form), MAGNITUDES, strict=True)
    return header + "".join(f"\n{7000 + 3 * n},{row},{mag}" for n, (row, mag) in enumerate(rows))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("nr,Datum,Uhrzeit,M", "%d.%m.%Y,%H:%M:%S"),
        ("n,時刻,日付,M", "%H:%M:%S,%Y/%m/%d"),
        ("n,Tarih,x,Saat,M", "%Y.%m.%d,a,%I:%M:%S %p"),
        ("n,rok,miesiąc,dzień,godzina,minuta,sekunda,M", "%Y,%m,%d,%H,%M,%S"),
        ("n,a,b,c,d,e,f,M", "%d,%m,%Y,%H,%M,%S"),
        ("n,sec,min,hr,dy,mo,yr,M", "%S,%M,%H,%d,%m,%Y"),
        ("n,year,doy,hour,minute,second,M", "%Y,%j,%H,%M,%S"),
        ("n,year,month,day,time,M", "%Y,%m,%d,%H:%M:%S"),
        ("n,date,hour,minute,second,M", "%Y-%m-%d,%H,%M,%S"),
        ("n,date,time,M", "%Y%m%d,%H%M%S"),
        ("n,Anno,Mese,Giorno,Ora,Minuti,Secondi,M", "%Y,%m,%d,%H,%M,%S"),
        ("n,year,month,day,time,M", "%Y,%b,%d,%H.%M.%S"),
        ("n,date,heure,M", "%Y-%m-%d,%Hh%Mm%Ss"),
        ("n,date,time,sec,M", "%Y-%m-%d,%H:%M,%S"),
        ("n,date,origin,sec,M", "%Y-%m-%d,%H%M,%S"),
        ("n,date,time,half,M", "%Y-%m-%d,%I:%M:%S,%p"),
        ("n,date,time,M", "%Y%m%d,%H%M%S000"),
        ("", "%Y%m%d%H%M%S"),
        ("", "%Y%m%d,%H:%M:%S"),
        ("", "%Y,%m,%d,%H,%M,%S"),
    ],
)
def test_a_timestamp_in_pieces(read, header, form):
    assert read(catalogue(header, form)).intervals.tolist() == np.diff(SECONDS).tolist()


def test_dates_of_six_digits_need_their_order(read):
    text = catalogue("n,date,time,M", "%y%m%d,%H:%M:%S")
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    assert read(text, date_order="ymd").intervals.tolist() == np.diff(SECONDS).tolist()


def test_milliseconds_in_a_column_of_their_own(read):
    parts = RANDOM.integers(1000, size=50)
    events = read(csv(Date=MOMENTS.date, Time=MOMENTS.time, ms=parts))
    np.testing.assert_allclose(events.intervals, np.diff(SECONDS + parts / 1000))


def test_doubtful_pieces_are_asked_about(read):
    seconds = csv(date=MOMENTS.date, x=SECONDS % 86_400)
    two_clocks = csv(date=MOMENTS.date, a=MOMENTS.time, b=MOMENTS.time[::-1])
    for text, answer in ((seconds, "date,x"), (two_clocks, "date,a")):
        with pytest.raises(InputError, match=f"'{answer}'.*--column"):
            read(text)
        assert read(text, column=answer).intervals.tolist() == np.diff(SECONDS).tolist()
    assert set(read(two_clocks, column="date").intervals) == {0, 86_400}
    with pytest.raises(InputError, match="make no timestamp"):
        read(seconds, column="x,date")


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("µs", 10**6)])
def test_moments_since_1970_beat_ids(read, unit, scale):
    epoch = (1_600_000_000 + SECONDS) * scale
    text = csv(False, a=9000 + RR[:50].cumsum(), b=MAGNITUDES, c=epoch)
    assert (read(text).unit, trains(read(text))) == (unit, [epoch.tolist()])
    np.testing.assert_allclose(read(text, unit="min").intervals, np.diff(SECONDS) / 60)


@pytest.mark.parametrize("name", ["id", "EventID", "depth", "x"])
def test_being_sorted_is_not_enough(read, name):
    text = csv(**{name: SECONDS, "y": MAGNITUDES})
    with pytest.raises(InputError, match="--column"):
        read(text)
    assert trains(read(text, column=name)) == [SECONDS.tolist()]


SPIKES = np.zeros((3, 40), dtype=int)
SPIKES[0, [2, 9, 30]] = SPIKES[2, [0, 5]] = 1
PLACES = [[2, 9, 30], [], [0, 5]]


def test_bins_with_a_width_or_a_time_axis(read):
    axis = np.arange(40) / 4
    one = csv(peaks=SPIKES[0])
    assert (trains(read(one)), read(one).unit) == (PLACES[:1], "bins")
    with pytest.raises(InputError, match="--bin-width"):
        read(one, unit="s")
    for events in (
        read(one, unit="s", bin_width=0.25),
        read(csv(time_s=axis, spike=SPIKES[0], voltage=MAGNITUDES[:40])),
        read(csv(time_s=axis, a=SPIKES[0], b=SPIKES[2], c=MAGNITUDES[:40]), column="a"),
        read(csv(spikes=SPIKES[0] > 0, time_s=axis)),
        read_events(SPIKES[0] > 0, unit="s", bin_width=0.25),
    ):
        assert (trains(events), events.unit, events.trials[0].end) == ([[0.5, 2.25, 7.5]], "s", 10)


def test_ones_as_common_as_zeros_may_be_marks(read):
    text = csv(time=range(20), side=[0, 1] * 10)
    with pytest.raises(InputError, match="'side', 'time'.*--column"):
        read(text)
    assert (len(read(text, column="time")), len(read(text, column="side"))) == (20, 10)


def test_rasters_in_every_layout(read, tmp_path):
    np.save(tmp_path / "raster.npy", SPIKES.T > 0)
    long = {"trial": np.repeat([1, 2, 3], 40), "t": np.tile(range(40), 3), "n": SPIKES.ravel()}
    for events in (
        read(pd.DataFrame(SPIKES).to_csv(header=False, index=False)),
        read(pd.DataFrame(SPIKES.T).to_csv(header=False, index=False)),
        read(csv(time=range(40), a=SPIKES[0], b=SPIKES[1], c=SPIKES[2])),
        read(csv(**long)),
        read_events(tmp_path / "raster.npy"),
        read_events(SPIKES, kind="counts"),
    ):
        assert trains(events) == PLACES
    square = pd.DataFrame(SPIKES[:, :10]).to_csv(header=False, index=False)
    with pytest.raises(InputError, match="--layout"):
        read(square)
    assert trains(read(square, layout="rows")) == [[2, 9], [], [0, 5]]


def test_counts_above_one_are_asked_about_and_a_sampled_signal_is_noted(read):
    counts = csv(n=SPIKES[0] + SPIKES[0] * (np.arange(40) > 5))
    with pytest.raises(InputError, match="'counts'.*--kind"):
        read(counts)
    assert trains(read(counts, kind="counts")) == [[2, 9, 9, 30, 30]]
    with pytest.raises(InputError, match="'counts' as --kind"):
        read_events(SPIKES[0])
    signal = csv(time=np.arange(50) / 360, ecg=MAGNITUDES)
    assert "evenly spaced" in " ".join(read(signal).notes)


@pytest.mark.parametrize("name", ["neuron", "cluster_id", "Unit ID", "electrode", "subject"])
def test_cells_stay_apart(read, name):
    text = csv(time=TRAIN, **{name: [4, 9] * 12})
    assert trains(read(text)) == [TRAIN[::2].tolist(), TRAIN[1::2].tolist()]
    assert trains(read(text, cell=9)) == trains(read(text, sheet="9")) == [TRAIN[1::2].tolist()]
    assert trains(read(text, mark_column=name)) == [TRAIN.tolist()]
    assert "Pooled" in " ".join(read(text, trial_column="").notes)
    with pytest.raises(InputError, match="must be one of '4', '9'"):
        read(text, cell=1)


def test_cells_without_times_are_not_taken_for_intervals(read):
    with pytest.raises(InputError, match="no column that could hold the times"):
        read(csv(unit=[1, 3, 2, 2, 1] * 4))


def test_cells_within_trials_and_channels(read):
    text = csv(trial=np.repeat([1, 2], 12), unit=[4, 9] * 12, time=TRAIN)
    assert [trial.label for trial in read(text).trials] == ["4:1", "9:1", "4:2", "9:2"]
    assert [trial.label for trial in read(text, cell=4).trials] == ["1", "2"]
    assert read_stimulus(pd.DataFrame({"t": TRAIN, "unit": [4, 9] * 12}), cell=4).values is None
    text = csv(channel=[1, 1, 2, 2] * 6, unit=["a", "b"] * 12, time=TRAIN)
    with pytest.raises(InputError, match="'channel,unit' for every combination"):
        read(text)
    assert len(read(text, trial_column="channel,unit").trials) == 4
    assert trains(read(text, cell="2:a")) == [TRAIN[2::4].tolist()]


def test_trial_numbers_that_count_rows(read):
    counter, subjects = np.tile(np.arange(1, 21), 3), np.repeat([1, 2, 3], 20)
    assert len(read(csv(subject=subjects, trial=counter, rt=RR)).trials) == 3
    text = csv(run=subjects, trial=counter, rt=RR)
    with pytest.raises(InputError, match="counts rows and then restarts.*--trial-column"):
        read(text)
    assert read(text, trial_column="run").intervals.tolist() == RR.tolist()
    assert len(read(csv(trial=range(60), time=RR)).trials) == 60


KEPT = np.delete(np.arange(60), [20, 41, 42, 43, 44, 45])
BEATS = RR.cumsum()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (csv(time_s=BEATS[KEPT] / 1000, rr_ms=RR[KEPT]), {}),
        (csv(time_s=BEATS[KEPT] / 1000, rr_ms=RR[KEPT]), {"column": "rr_ms"}),
        (csv(time_ms=(BEATS - RR)[KEPT], rr_ms=RR[KEPT]), {}),
        (csv(timestamp=MOMENTS[0] + pd.to_timedelta(BEATS[KEPT], "ms"), ibi=RR[KEPT]), {}),
        ("1600000000.0,IBI,\n" + csv(False, a=BEATS[KEPT] / 1000, b=RR[KEPT] / 1000, c=""), {}),
        (csv(aika=BEATS[KEPT] / 1000, rr_ms=RR[KEPT]), {}),
        (csv(False, a=BEATS[KEPT] + 0.5, b=RR[KEPT]), {}),
    ],
    ids=["times", "intervals", "forward", "timestamps", "Empatica", "foreign", "unnamed"],
)
def test_dropouts_split_the_sequence(read, text, options):
    events = read(text, unit="ms", end=1e5, **options)
    np.testing.assert_allclose(events.intervals, RR[KEPT])
    assert [trial.end for trial in events.trials] == [None, None, 1e5]
    assert events.trials[2].times[0] - events.trials[0].times[0] == pytest.approx(BEATS[45])
    assert len(read(text, trial_column="", **options).trials) == 1


def test_times_of_delivery_show_only_real_gaps(read):
    packets = np.repeat(BEATS[4::5], 5) / 1000
    assert len(read(csv(time=packets, rr=RR), column="rr").trials) == 1
    late = packets + 30 * (np.arange(60) >= 35)
    assert [t.times.size for t in read(csv(time=late, rr=RR), column="rr").trials] == [36, 26]


def test_only_grouped_rows_are_sorted(read):
    grouped = np.concatenate([TRAIN[::2], TRAIN[1::2]])
    (trial,) = read(csv(time=grouped, mark=np.repeat(["a", "b"], 12))).trials
    assert (trial.times.tolist(), trial.marks.tolist()) == (TRAIN.tolist(), ["a", "b"] * 12)
    with pytest.raises(InputError, match="not sorted"):
        read(csv(time=grouped, mark=["a", "b"] * 12))


def test_a_footer_is_skipped_but_rows_after_a_remark_are_not(read):
    for title in ("Summary", ",Summary"):
        assert trains(read(f"time,size\n1,2\n2,3\n\n{title}\nRows,2\n")) == [[1, 2]]
    with pytest.raises(InputError, match="line 5 has 'Pause'"):
        read("time,size\n1,2\n2,3\n\nPause\n4,1\n")


def test_a_header_that_comes_again(read):
    assert trains(read("time,x\n1,5\n2,3\ntime,x\n3,4\n")) == [[1, 2, 3]]
    assert trains(read("time,x\n1,5\n2,3\ntime,x\n1,4\n", trial_column="block")) == [[1, 2], [1]]


def test_spike2_channels(read):
    sections = ((3, "Evt+", "1\n2"), (4, "Waveform", "7\n-7"), (5, "Evt-", "1.5"))
    text = '"INFORMATION"\n"a.smr"\n' + "".join(
        f'\n"CHANNEL"\t"{number}"\n"{kind}"\n"No comment"\n\n{rows}\n'
        for number, kind, rows in sections
    )
    assert (trains(read(text)), trains(read(text, cell=5))) == ([[1, 2], [1.5]], [[1.5]])
    assert "'4 (Waveform)'" in " ".join(read(text).notes)


def test_a_listing_of_annotations_gives_only_its_beats(read):
    rows = [
        (0, "+", 0, "\t(N"),
        (1, "N", 0, ""),
        (2, "V", 0, ""),
        (3, "~", -1, ""),
        (9, "N", 0, ""),
    ]
    text = "".join(
        f"    0:0{at}.500 {at * 360:8} {label:>5} {subtype:4}    0    0{note}\n"
        for at, label, subtype, note in rows
    )
    for header in ("", "      Time   Sample #  Type  Sub Chan  Num\tAux\n"):
        events = read(header + text)
        assert (trains(events), events.mark_names) == ([[1.5, 2.5], [9.5]], ("N", "V"))


def test_json(read, monkeypatch):
    records = [{"time": 1, "mark": "a"}, {"time": 2.5, "mark": "b"}]
    for text in (json.dumps(records, indent=1), "\n".join(map(json.dumps, records)), "[1, 2.5]"):
        assert trains(read(text)) == [[1, 2.5]]
    for text in (json.dumps([records, records[:1]]), "[[1, 2.5], [1]]"):
        assert trains(read(text)) == [[1, 2.5], [1]]
    for text in ('[{"time": 1},\n{', "[" * 100_000):
        with pytest.raises(InputError, match="JSON"):
            read(text)
    monkeypatch.setitem(LIMITS, "bytes of JSON", 5)
    with pytest.raises(InputError, match="limit of 5 bytes of JSON"):
        read("[1, 2.5]")


def test_counts_cannot_outgrow_the_limit(read):
    with pytest.raises(InputError, match="limit"):
        read("n\n0\n1e12\n0\n", kind="counts")


@pytest.mark.parametrize("name", ["sender", "gid", "node_ids", "spike_templates"])
def test_other_names_for_cells(read, name):
    assert len(read(csv(**{name: [4, 9, 2] * 8}, time_ms=TRAIN)).trials) == 3


def test_labels_that_could_be_cells_are_noted(read):
    assert "If they name cells" in " ".join(read(csv(source=[4, 9, 2] * 8, time=TRAIN)).notes)


def test_times_out_of_order_within_trials(read):
    trial, shuffled = np.repeat([1, 2], 12), np.random.default_rng(0).permutation(TRAIN)
    expected = [sorted(shuffled[:12]), sorted(shuffled[12:])]
    assert trains(read(csv(trial=trial, time=shuffled))) == expected
    with pytest.raises(InputError, match="'times' as that option sorts"):
        read(csv(subject=trial, time=shuffled))
    assert trains(read(csv(subject=trial, time=shuffled), kind="times")) == expected
    assert trains(read(csv(time=shuffled), trial_column="")) == [TRAIN.tolist()]
    with pytest.raises(InputError, match="restart with each 'site'; give 'trial,site'"):
        read(csv(trial=trial, site=np.repeat([1, 2, 1, 2], 6), time=np.tile(TRAIN[:6], 4)))


@pytest.mark.parametrize(
    "form", ['"[{}, {}]"', "[{} {}]", "{}|{}", "{};{}", '"{},{}"', '"({}, {})"']
)
def test_lists_inside_cells(read, form):
    rising = [form.format(*pair) for pair in ([0.5, 0.75], [0.25, 1.5])]
    assert trains(read(f"n,presses\n1,{rising[0]}\n2,[]\n3,{rising[1]}\n")) == [
        [0.5, 0.75],
        [],
        [0.25, 1.5],
    ]
    beats = "".join(f"70,{form.format(*pair)}\n" for pair in RR.reshape(-1, 2) / 1000)
    np.testing.assert_allclose(read(f"hr,rr\n{beats}70,0.8\n").intervals, [*RR / 1000, 0.8])


def test_events_that_are_listed_once_for_each_view(read):
    text = csv(view=np.repeat(["wave", "spectrum"], 24), time=np.tile(TRAIN, 2))
    assert trains(read(text)) == [TRAIN.tolist()]
    assert len(read(text, mark_column="view")) == 48
    assert len(read(csv(time=TRAIN.repeat(2), side=["a", "a", "b", "b"] * 12))) == 48


def test_arrays_that_are_wrapped_over_lines(read):
    assert trains(read("[1] 0.5 1.5 2.0\n[4] 3.5\n")) == [[0.5, 1.5, 2, 3.5]]
    text = "MSN: demo\nA:\n  0: 1.5 2.5\n  2: 4.0 0.000\nB: 7.0\nC:\n  0: 3.0 6.0\n"
    with pytest.raises(InputError, match="arrays 'A', 'C' with --sheet"):
        read(text)
    assert trains(read(text, sheet="A")) == [[1.5, 2.5, 4]]


def test_rows_of_several_kinds_are_no_table(read):
    text = "".join(f"{time} 3.5\nNOTE {time + 9} x\n" for time in TRAIN)
    with pytest.raises(InputError, match="several kinds.*format is unknown"):
        read(text)
