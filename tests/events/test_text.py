"""Text files as people save them."""

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import describe, read_events

CLEAN = "time,mark,size\n0.5,café,1\n1.25,b,2.5\n1.25,café,3\n1200.75,b,4\n"
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "spaces": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "thousands commas": CLEAN.replace("1200.75", '"1,200.75"'),
    "quoted": "\n".join('"' + row.replace(",", '","') + '"' for row in [HEADER, *ROWS]),
    "declared separator": "sep=;\n" + EUROPEAN,
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "titles": "My export\nDate,Monday\nRate,1000\n\n" + CLEAN,
    "comments": "# rate: 1, 2, 3, 4\n" + CLEAN.replace("\n1200", "\n% pause\n1200"),
    "commented names": "# " + CLEAN,
    "row of units": CLEAN.replace("size\n", "size\ns,-,-\n"),
    "row of symbols": CLEAN.replace("size\n", "size\n,,$\n"),
    "empty rows": "\n" + CLEAN.replace("\n1.25", "\n,,\n  \n1.25") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "other digits": CLEAN.replace("0.5", "０.５"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_saved_reads_like_the_clean_one(read, form):
    (trial,) = read(SAVED[form]).trials
    assert trial.times.tolist() == [0.5, 1.25, 1.25, 1200.75]
    assert trial.marks.tolist() == ["café", "b", "café", "b"]
    assert trial.values["size"].tolist() == [1, 2.5, 3, 4]


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "cp1252"),
        ("titles", "Skipped 3 lines above"),
        ("comments", "Skipped 2 comment lines"),
        ("empty rows", "Skipped 4 lines without data"),
        ("newest first", "reversed"),
        ("decimal commas", "decimal"),
        ("row of units", "units"),
    ],
)
def test_what_was_skipped_or_assumed_is_noted(read, form, note):
    assert note in " ".join(read(SAVED[form]).notes)
    assert note not in " ".join(read(CLEAN).notes)


@pytest.mark.parametrize(
    ("text", "times", "unit"),
    [
        ("# mode: 3\n# length (msec): 1000\n6700\n9900\n13900\n\n\n", [6700, 9900, 13900], None),
        ("800\r\n820\r\n790\r\n810\r\n795\r\n\r\n", [0, 800, 1620, 2410, 3220, 4015], None),
        ("RR (ms)\n800\n810\n", [0, 800, 1610], "ms"),
        ("spike_times_us\n1\n5\n", [1, 5], "µs"),
        ("Time (s) size\n1 7\n5 3\n", [1, 5], "s"),
        ("time\n0,5\n1\n1,75\n", [0.5, 1, 1.75], None),
        ("HR\n1\n5\n", [1, 5], None),
        ("Intervals (ms)\n1 2 3\n", [0, 1, 3, 6], "ms"),
        ("0.1 0.4 0.9\n", [0.1, 0.4, 0.9], None),
        ("0.1,0.4,0.9", [0.1, 0.4, 0.9], None),
        (",0\n0,0.5\n1,0.7\n2,1.5\n", [0.5, 0.7, 1.5], None),
        ("#,time\n1,0.5\n2,0.7\n", [0.5, 0.7], None),
        ("3,0.5,a\n1,0.7,b\n2,1.5,a\n", [0.5, 0.7, 1.5], None),
        ("time,rr\n1,900\n1.8,800\n2.5,700\n3.4,900\n", [1, 1.8, 2.5, 3.4], None),
        ('time,remark\n1,"a\nb"\n2,c\n', [1, 2], None),
        ("[Params]\nInterval=238\n[IntTimes]\n0\t5\n[HRData]\n900\n850\n", [0, 900, 1750], "ms"),
    ],
)
def test_shapes_that_need_no_options(read, text, times, unit):
    events = read(text)
    assert (events.trials[0].times.tolist(), events.unit) == (times, unit)


@pytest.mark.parametrize(
    ("text", "setting", "value", "times"),
    [
        ("1\n2\n4\n3\n5\n", "kind", "intervals", [0, 1, 3, 7, 10, 15]),
        ("8\n8\n", "kind", "intervals", [0, 8, 16]),
        ("a,b\n1.5,2\n2,3\n4,7\n", "column", "B", [2, 3, 7]),
        ("1.5,2\n2,3\n4,7\n", "column", "1", [1.5, 2, 4]),
        ("1.5,2\n2,3\n4,7\n", "layout", "columns", [1.5, 2, 4]),
        ("1.5,2\n2,3\n4,7\n", "layout", "rows", [1.5, 2]),
        ("0,5\n1,25\n", "decimal", ",", [0.5, 1.25]),
        ('time\n987\n"1,023"\n', "decimal", ".", [987, 1023]),
        ("rr\n987\n1.023\n", "decimal", ",", [0, 987, 2010]),
        ("time\n01/02/2024\n01/03/2024\n", "date_order", "mdy", [0, 86400]),
        ("time\n01/02/2024\n01/03/2024\n", "date_order", "dmy", [0, 29 * 86400]),
        ("time,rr\n1,900\n1,800\n3,700\n4,950\n", "column", "rr", [0, 900, 1700, 2400, 3350]),
        ("run,time\n1,1\n1,2\n2,1\n2,3\n", "trial_column", "run", [1, 2]),
        ("time\n-1\n2\n", "start", -1, [-1, 2]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, setting, value, times):
    with pytest.raises(InputError, match=rf"--{setting.replace('_', '-')} \({setting}= in Python"):
        read(text)
    assert read(text, **{setting: value}).trials[0].times.tolist() == times


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# note\ntime\n1\n\n3\n2\n4\n", "not sorted: 2 at line 6"),
        ("time\n5\n1\n4\n2\n6\n3\n", "not sorted: 1 at line 3"),
        ("time\n-1\n2\n", "line 2 is negative"),
        ("time\n1\nNaN\n2\n", "line 3 is missing or NaN"),
        ('time\n1\n""\n2\n', "line 3 is missing or NaN"),
        ("NaN\n1\n2\n", "line 1 is missing or NaN"),
        ("time,mark\n1,a\n,b\n2,c\n", "line 3 is missing or NaN"),
        ("time\n1\ninf\n", "line 3 is infinite"),
        ("time\noops\n1\n2\n", "line 2 has 'oops'"),
        ("time\n1\n#DIV/0!\n2\n", "line 3 has '#DIV/0!'"),
        ("time,size\n1,2\n2,3\nDone,5\n", "line 4 has 'Done'"),
        ("time,mark\n1,a\n2,5,b\n", "3 fields at line 3"),
        ("time,mark\n" + "1,a\n" * 500 + "2,5,b\n", "3 fields at line 502"),
        ('time,mark\n1,"a\n2,b\n', "quotation mark"),
        ("time,trial\n1,1\n2,\n", "trial in 'trial' is missing at line 3"),
        ("isi\n1\n-2\n", "interval at line 3 is negative"),
        ("0.3 0.5 0.9\n0.1 x\n", "number 2 of trial '2' has 'x'"),
        ("[Params]\nInterval=5\n[HRData]\n80\n", "averaged heart rates"),
        ('{"time": [1, 2]}', "JSON"),
        ("time\n", "no rows"),
        ("", "empty"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_trials_marks_values_and_covariates(read):
    events = read(
        "Trial,Time,Mark,Price,Cell,Dose,Remark\n"
        "10,0.1,,5,b,2,x\n2,0.2,4.50,6,a,1,y\n10,0.3,2.0,n/a,b,2,z\n2.0,0.4,2,oops,a,1,y\n"
        "2,0.5,2,7,a,1,y\n"
    )
    two, ten = events.trials
    assert (two.label, two.times.tolist(), ten.label) == ("2", [0.2, 0.4, 0.5], "10")
    assert (two.marks.tolist(), ten.marks.tolist()) == (["4.5", "2", "2"], ["", "2"])
    np.testing.assert_array_equal(two.values["price"], [6, np.nan, 7])
    assert (two.covariates, ten.covariates) == ({"cell": "a", "dose": 1}, {"cell": "b", "dose": 2})
    assert "line 5" in " ".join(events.notes) and "'Remark'" in " ".join(events.notes)
    assert events.source == "events.csv"


def test_labels_that_only_look_alike_stay_apart(read):
    events = read("time,trial,mark\n1,1.1,007\n1,1.10,7\n")
    assert [trial.label for trial in events.trials] == ["1.1", "1.10"]
    assert events.mark_names == ("007", "7")


def test_trials_named_by_two_columns(read):
    events = read("cell,trial,time\na,1,5\na,2,4\nb,1,3\nb,1,6\n", trial_column="cell,trial")
    found = [(trial.label, trial.covariates["cell"], trial.times.size) for trial in events.trials]
    assert found == [("a:1", "a", 1), ("a:2", "a", 1), ("b:1", "b", 2)]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_one_trial_to_a_line(read, separator):
    events = read("0.3 0.5 0.9\n\n0.1\n0.2 0.4\n".replace(" ", separator))
    assert [t.times.tolist() for t in events.trials] == [[0.3, 0.5, 0.9], [], [0.1], [0.2, 0.4]]


def test_one_trial_to_a_column(read):
    events = read("left,right\n0.1,0.2\n0.5,\n", layout="columns")
    found = {trial.label: trial.times.tolist() for trial in events.trials}
    assert found == {"left": [0.1, 0.5], "right": [0.2]}


def test_lines_longer_than_the_sample(read):
    trains = [np.arange(1, 9000) / 8, np.arange(5, 7000) / 4]
    events = read("\n".join(" ".join(map(str, train)) for train in trains))
    assert [t.times.tolist() for t in events.trials] == [train.tolist() for train in trains]


def test_a_mark_belongs_to_the_event_that_ends_its_interval(read):
    (trial,) = read("rr,mark\n2,N\n3,V\n").trials
    assert (trial.times.tolist(), trial.marks.tolist()) == ([0, 2, 5], ["", "N", "V"])


def test_a_unit_names_the_times_or_converts_declared_ones(read):
    named, converted = read("time\n500\n", unit="msec"), read("time_ms\n500\n", unit="s")
    assert (named.unit, named.trials[0].times[0]) == ("ms", 500)
    assert (converted.unit, converted.trials[0].times[0]) == ("s", 0.5)
    with pytest.raises(InputError, match="cannot be converted"):
        read("time_ms\n500\n", unit="frames")


def test_code_pages_beyond_western_europe(read):
    text = "time,mark\n1,покупка акций\n2,продажа облигаций\n3,покупка валюты\n"
    assert read(text.encode("cp1251")).mark_names == read(text).mark_names
    assert read(text.encode("koi8-r"), encoding="koi8-r").mark_names == read(text).mark_names


def test_wrong_options_and_paths(read, tmp_path):
    for options in ({"kind": "gaps"}, {"column": "x"}, {"encoding": "x"}, {"end": "soon"}):
        with pytest.raises(InputError, match=f"--{next(iter(options))}"):
            read(CLEAN, **options)
    for path, message in ((tmp_path, "folder"), (tmp_path / "none.csv", "does not exist")):
        with pytest.raises(InputError, match=message):
            read_events(path)


def test_describe(read):
    facts = describe(read("time,trial,mark\n0,1,a\n2,1,b\n2,1,a\n1,2,a\n5,2,a\n", end=6))
    expected = {"sequences": 2, "events": 5, "ties": 1, "mean_interval": 2, "cv": 1}
    expected |= {"duration": 11, "marks": {"a": 4, "b": 1}}
    assert {name: facts[name] for name in expected} == expected
    assert describe(read_events([1.0]))["mean_interval"] is None
