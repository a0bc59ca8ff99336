"""Events read back as they were written, and no bytes crash the reader."""

import gzip
import io
import json
import os
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from pyro_excursions.errors import InputError
from pyro_excursions.events import describe

pytestmark = pytest.mark.filterwarnings("error")
# READER_EFFORT=20 searches twenty times as long.
EFFORT = int(os.environ.get("READER_EFFORT", "1"))


def seeded(examples):
    return settings(
        max_examples=examples * EFFORT,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def recordings(draw):
    """A table of times, trials and marks. Fifteen digits are what a spreadsheet keeps."""
    times = st.one_of(st.floats(0, 1e9), st.integers(0, 10**6).map(lambda n: n / 1000))
    trains = draw(st.lists(st.lists(times, min_size=1, max_size=6), min_size=1, max_size=3))
    marks = st.sampled_from(["N", "buy", "é", "a b", "x,y", 'say "x"', "p;q"])
    rows = [
        (float(f"{time:.15g}"), number, draw(marks))
        for number, train in enumerate(trains, 1)
        for time in sorted(train)
    ]
    return pd.DataFrame(rows, columns=["time", "trial", "mark"])


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


def arrays(frame):
    return {name: np.array(frame[name].tolist()) for name in frame}


BINARY = {
    "xlsx": lambda frame: saved(lambda to: frame.to_excel(to, index=False)),
    "parquet": lambda frame: frame.to_parquet(),
    "gz": lambda frame: gzip.compress(frame.to_csv(index=False).encode()),
    "npz": lambda frame: saved(lambda to: np.savez_compressed(to, **arrays(frame))),
    "npy": lambda frame: saved(
        lambda to: np.save(to, np.rec.fromarrays(list(arrays(frame).values()), names=list(frame)))
    ),
    "mat": lambda frame: saved(
        lambda to: savemat(to, arrays(frame) | {"mark": frame["mark"].to_numpy(object)})
    ),
}


def assert_holds(events, frame):
    found = [
        (time, int(trial.label), mark)
        for trial in events.trials
        for time, mark in zip(trial.times, trial.marks, strict=True)
    ]
    assert found == list(frame.itertuples(index=False, name=None))


@pytest.mark.parametrize("form", BINARY)
@seeded(10)
@given(frame=recordings())
def test_binary_files_read_back(read, form, frame):
    assert_holds(read(BINARY[form](frame)), frame)


@seeded(80)
@given(
    frame=recordings(),
    order=st.permutations(["time", "trial", "mark"]),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", " .", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "# note\n", "Session 4\n\n", "Rate: 1000\n"]),
)
def test_text_files_read_back(read, frame, order, dialect, encoding, ending, title):
    text = title + frame[order].to_csv(
        sep=dialect[0], decimal=dialect[1], index=False, lineterminator=ending
    )
    content = text.encode(encoding)
    try:
        events = read(content)
    except InputError as error:
        assert "decimals or thousands" in str(error)
        events = read(content, decimal=dialect[1])
    assert_holds(events, frame)


@seeded(30)
@given(
    microseconds=st.lists(st.integers(0, 10**14), min_size=2, max_size=8).map(sorted),
    form=st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d.%m.%Y %H:%M:%S.%f %z", "%d %b %Y %X.%f%z"]),
    zone=st.sampled_from(["UTC", "America/New_York", "Asia/Kolkata"]),
)
def test_timestamps_read_back(read, microseconds, form, zone):
    moments = pd.to_datetime(np.add(microseconds, 15 * 10**14), unit="us", utc=True)
    times = read("\n".join(moments.tz_convert(zone).strftime(form))).trials[0].times
    assert np.rint(times * 1e6).tolist() == [count - microseconds[0] for count in microseconds]


def assert_result_or_clear_error(read, content):
    try:
        json.dumps(describe(read(content)), allow_nan=False)
    except InputError as error:
        assert str(error).endswith(".") and str(error).isprintable()


PIECES = [*',;\t |"\n\n\n\r#.-:e', "time", "trial", "mark", "rr", "ms", "NaN", "é", "[HRData]"]
PIECES += ["0", "1", "25", "1,000", "1e308", "9" * 19, "2024-01-31", "01/02/03", "12:30:00", "Z"]


@seeded(300)
@given(st.one_of(st.binary(), st.lists(st.sampled_from(PIECES), min_size=4).map("".join)))
def test_arbitrary_content(read, content):
    assert_result_or_clear_error(read, content)


@cache
def sound_file(form):
    frame = pd.DataFrame({"time": [0.5, 1, 2.25], "trial": [1, 1, 2], "mark": ["a", "bc", "a"]})
    return BINARY[form](frame) if form in BINARY else frame.to_csv().encode()


@pytest.mark.parametrize("form", [*BINARY, "csv"])
def test_damaged_files(read, form):
    random = np.random.default_rng(EFFORT)
    for _ in range(30 * EFFORT):
        content = bytearray(sound_file(form))
        for at in random.integers(len(content), size=random.integers(1, 4)):
            content[at] = random.integers(256)
        cut = random.integers(len(content)) if random.random() < 0.2 else None
        assert_result_or_clear_error(read, bytes(content[:cut]))
