import pytest

from pyro_excursions.errors import InputError

SPELLINGS = [
    ("2024-01-31 23:59:58.5", "2024-02-01 00:00:01"),
    ("2024-01-31T23:59:58.5Z", "2024-02-01T05:30:01+05:30"),
    ("2024-01-31 23:59:58.5 UTC", "2024-01-31 19:00:01 -0500"),
    ("2024/01/31 23:59:58.5 EST", "2024/02/01 00:00:01 EST"),
    ("31.01.2024 23:59:58,5", "01.02.2024 00:00:01,0"),
    ("31/01/24 23:59:58.5", "01/02/24 00:00:01"),
    ("1/31/2024 11:59:58.5 PM", "2/1/2024 12:00:01 AM"),
    ("31-Jan-2024 23:59:58.500", "01-Feb-2024 00:00:01.000"),
    ("Wed, January 31st, 2024 23:59:58.5", "Thu, February 1st, 2024 0:00:01"),
    ("20240131 23:59:58.500", "20240201 00:00:01.000"),
    ("20240131T235958.5", "20240201T000001"),
    ("1706745598500000000", "1706745601000000000"),
]


@pytest.mark.parametrize("cells", SPELLINGS, ids=lambda cells: cells[0])
@pytest.mark.parametrize("form", ["time\n{}\n{}\n", "n;when\n7;{}\n3;{}\n"])
def test_spellings_of_one_pair_of_moments(read, cells, form):
    events = read(form.format(*cells), column="when" if "when" in form else None)
    assert (events.trials[0].times.tolist(), events.unit) == ([0, 2.5], "s")
    assert events.origin.startswith("2024-01-31T23:59:58.5")


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("t\n2024-01-01 00:00:00.000000001\n2024-01-01 00:00:00.000000004\n", [0, 3e-9]),
        ("t\n2024-03-31 01:59:00+01:00\n2024-03-31 03:01:00+02:00\n", [0, 120]),
        ("date\n20200131\n20200201\n", [0, 86400]),
        ("time\n20200131\n20200201\n", [20200131, 20200201]),
        ("date\n1500-03-01\n1500-03-03\n", [0, 172800]),
        ("Date,Time,x\n2024-01-31,23:59:58,1\n2024-02-01,00:00:01,2\n", [0, 3]),
        ("2024-01-31 23:59:58 5\n2024-02-01 00:00:01 2\n", [0, 3]),
        ("2024-02-01 00:00:01\n2024-01-31 23:59:58\n", [0, 3]),
        ("time\n00:00:01.5\n01:00:00\n", [1.5, 3600]),
        ("time\n00:01.5\n02:00.0\n", [1.5, 120]),
        ("time\n01/02/2024 10:00\n01/02/2024 10:01\n", [0, 60]),
    ],
)
def test_timestamps_are_subtracted_exactly(read, text, times):
    assert read(text).trials[0].times.tolist() == times


def test_timestamps_in_another_unit(read):
    assert read("date\n2024-01-01\n2024-01-08\n", unit="days").trials[0].times.tolist() == [0, 7]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("2024-01-01 10:00:00Z", "line 2 has no time zone"),
        ("2024-02-30 10:00:00", "line 4 is not a valid date"),
        ("2024-01-01 27:00:00", "line 4 is not a valid time"),
        ("NaT", "line 4 is missing"),
        ("soon", "'soon' at line 4"),
    ],
)
def test_a_bad_timestamp_is_named(read, last, message):
    with pytest.raises(InputError, match=message):
        read(f"time\n2024-01-01 08:00:00\n2024-01-01 09:00:00\n{last}\n")


def test_timestamps_out_of_order_are_sorted_with_their_rows(read):
    events = read("time,mark\n2024-01-01 08:00,a\n2024-01-01 09:00,b\n2024-01-01 08:30,c\n")
    (trial,) = events.trials
    assert (trial.times.tolist(), trial.marks.tolist()) == ([0, 1800, 3600], ["a", "c", "b"])
    assert "were sorted" in " ".join(events.notes)


def test_the_hour_that_comes_twice_is_not_shuffled(read):
    clocks = ["02:10", "02:50", "02:20", "03:10"]
    with pytest.raises(InputError, match="line 4, where summer time"):
        read("time\n" + "".join(f"2024-10-27 {clock}\n" for clock in clocks))
    zoned = "".join(
        f"2024-10-27 {c}+0{hours}:00\n" for c, hours in zip(clocks, "2211", strict=True)
    )
    assert (read(zoned).intervals / 60).tolist() == [40, 30, 50]


def test_a_clock_that_passes_midnight(read):
    assert read("time\n23:59:50\n23:59:58\n00:00:01\n").intervals.tolist() == [8, 3]
