"""Events and stimuli from objects in memory, and stimuli from files."""

import subprocess
import sys
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy.io import savemat

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Signal, Trial, read_events, read_stimulus

TIMES = [0.0, 1.5, 1.5, 4.0]
MOMENTS = pd.Timestamp("2024-01-01", tz="Europe/Paris") + pd.to_timedelta(TIMES, "s")
SINGLE = {
    "list": TIMES,
    "tuple": tuple(TIMES),
    "array": np.array(TIMES, dtype=np.float32),
    "column": np.array(TIMES)[:, None],
    "tensor": torch.tensor(TIMES, requires_grad=True, dtype=torch.bfloat16),
    "scalar tensors": list(torch.tensor(TIMES, requires_grad=True)),
    "series": pd.Series(TIMES, index=[7, 3, 9, 1], dtype="Float64"),
    "frame": pd.DataFrame({"x": [3, 1, 2, 0], "Time": TIMES}),
    "mapping": {"time": TIMES},
    "moments": MOMENTS,
    "datetimes": list(MOMENTS.to_pydatetime()),
    "durations": pd.to_timedelta(TIMES, "s").to_numpy(),
    "indexed series": pd.Series([5, 3, 4, 1], index=MOMENTS),
    "trial": Trial(np.array(TIMES)),
}


@pytest.mark.parametrize("form", SINGLE)
def test_one_sequence(form):
    assert [trial.times.tolist() for trial in read_events(SINGLE[form]).trials] == [TIMES]


def test_several_sequences():
    for source in (
        [[1, 2], [3]],
        [np.array([1, 2]), torch.tensor([3.0], requires_grad=True)],
        {"a": [1, 2], "b": [3]},
        np.array([[1, 2], [3, np.nan]]),
        pd.DataFrame({"time": [1, 3, 2], "trial": pd.Categorical(["a", "b", "a"])}),
    ):
        assert [trial.times.tolist() for trial in read_events(source).trials] == [[1, 2], [3]]
    assert read_events([[2, 1], []], kind="intervals").trials[0].times.tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([-1.0, 2.0], "negative"),
        ([3.0, 2.0, 1.0], "not sorted"),
        (pd.Series([3, 2, 1], name="time"), "not sorted"),
        (np.array(["\ud800"]), "Unicode"),
        ([8, 9, 7, 9, 7, 8], "not sorted"),
        ([[1, 2], [3, 1]], "not sorted.*number 2 of trial '2'"),
        ([1.0, np.nan], "NaN"),
        ([1.0, None], "NaN"),
        (np.ma.array([1, 2], mask=[0, 1]), "NaN"),
        (["1", "x"], "numbers"),
        ([1, [2]], "mixture"),
        ([[1], 2], "mixture"),
        ([1j], "real numbers"),
        ([True, False], "true or false"),
        (np.ones((2, 2, 2)), "shape"),
        (None, "NoneType"),
    ],
)
def test_faults_in_arrays(source, message):
    with pytest.raises(InputError, match=message):
        read_events(source)


def test_a_recording_passes_through():
    events = read_events(np.cumsum(np.arange(30) % 7) / 4)
    assert read_events(events) is events
    changed = read_events(events, start=-1, end=50, tick="auto")
    assert (changed.trials[0].start, changed.trials[0].end, changed.tick) == (-1, 50, 0.25)
    with pytest.raises(InputError, match="past the end"):
        read_events(events, end=1)


def test_neo():
    neo, quantities = pytest.importorskip("neo"), pytest.importorskip("quantities")
    segment = neo.Segment()
    segment.spiketrains.append(neo.SpikeTrain([-5, 20], units="ms", t_start=-10, t_stop=50))
    segment.spiketrains.append(neo.SpikeTrain([0.5], units="s", t_stop=1))
    for source in (segment, segment.spiketrains, list(segment.spiketrains)):
        events = read_events(source)
        found = [(t.start, t.times.tolist(), t.end) for t in events.trials]
        assert (found, events.unit) == ([(-10, [-5, 20], 50), (0, [500], 1000)], "ms")
    assert read_events(segment.spiketrains[0], unit="s").trials[0].end == 0.05
    analog = neo.AnalogSignal([3, 1, 2], units="mV", sampling_rate=2 * quantities.kHz)
    signal = read_stimulus(analog, unit="ms")
    assert (signal.times.tolist(), signal.values.tolist()) == ([0, 0.5, 1], [3, 1, 2])


def test_pynapple():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet([0, 5], [3, 7])
    train = nap.Ts(np.array([1.0, 2.0, 6.0]), time_support=support)
    for source in (train, [train], nap.TsGroup({3: train}, time_support=support)):
        found = [(t.start, t.times.tolist(), t.end) for t in read_events(source).trials]
        assert found == [(0, [1, 2], 3), (5, [6], 7)]
    signal = read_stimulus(nap.Tsd(np.array([0.0, 1.0]), np.array([4.0, 2.0])))
    assert (signal.times.tolist(), signal.values.tolist()) == ([0, 1], [4, 2])


def test_a_sampled_stimulus_in_every_form(write):
    times, values = [0.0, 1.0, 2.0], [0.5, -1.0, 2.0]
    for source in (
        Signal(times, values),
        (times, torch.tensor(values, requires_grad=True)),
        np.column_stack([times, values]),
        pd.Series(values, index=times),
        pd.DataFrame({"t": times, "current": values}),
        write("Time;Other;Value\n2;1;2\n1;1;-1\n0;1;0,5\n"),
        write("0 0.5\n1 -1\n2 2\n", "plain.txt"),
    ):
        signal = read_stimulus(source)
        assert (signal.times.tolist(), signal.values.tolist()) == (times, values)


def test_stimuli_by_trial_and_as_trains(write):
    for source in (
        write("trial,time,value\n2,-1,3\n2,1,4\n1,-1,1\n1,1,2\n"),
        [([-1, 1], [1, 2]), ([-1, 1], [3, 4])],
    ):
        assert [signal.values.tolist() for signal in read_stimulus(source)] == [[1, 2], [3, 4]]
    for source in ([1.0, 2.0], write("time,mark\n1,5\n2,6\n")):
        train = read_stimulus(source)
        assert (train.times.tolist(), train.values) == ([1, 2], None)


def test_choosing_the_stimulus_column(write):
    path = write("time,a,b,c\n0,1,2,x\n1,oops,4,y\n2,3,5,z\n")
    with pytest.raises(InputError, match="line 3 is infinite or not a number"):
        read_stimulus(path, column="a")
    assert read_stimulus(path, column="b").values.tolist() == [2, 4, 5]
    assert read_stimulus(path, column="time").values is None


def test_a_stimulus_of_many_channels_in_every_form(write, tmp_path):
    times, values = np.arange(6) / 4, np.random.default_rng(0).normal(size=(6, 3)).round(4)
    frame = pd.DataFrame(values, pd.Index(times, name="time"), ["low", "mid", "high"])
    np.savez(tmp_path / "bands.npz", time=times, sound=values.T)
    savemat(tmp_path / "bands.mat", {"t": times, "sound": values})
    np.save(tmp_path / "untimed.npy", values.T)
    pd.DataFrame({"time": times, "sound": list(values)}).to_parquet(tmp_path / "lists.parquet")
    long = frame.rename_axis(columns="band").stack().rename("power").reset_index()
    labelled = [frame, (times, frame), write(frame.to_csv()), long, xr.DataArray(frame).T]
    plain = [(times, values), (times, torch.tensor(values.T)), np.column_stack([times, values])]
    plain += [tmp_path / name for name in ("bands.npz", "bands.mat", "lists.parquet")]
    plain += [write(frame.to_csv(header=False, sep=" "), "plain.txt")]
    signals = [read_stimulus(source) for source in (*labelled, *plain)]
    signals += [read_stimulus(source, rate=4) for source in (values, tmp_path / "untimed.npy")]
    for signal in signals:
        assert (signal.times.tolist(), signal.values.tolist()) == (times.tolist(), values.tolist())
    assert {one.channels for one in signals[: len(labelled)]} == {("low", "mid", "high")}
    assert read_stimulus(frame, column="high,low").values.tolist() == values[:, ::-2].tolist()
    assert read_stimulus(tmp_path / "bands.npz", column="sound").values.shape == (6, 3)


def test_timestamps_land_on_the_events_clock(read, write):
    events = read("time\n2024-01-01T12:00:00.25+01:00\n2024-01-01T12:00:01+01:00\n")
    path = write("time,value\n2024-01-01T11:00:00Z,1\n2024-01-01T11:00:02Z,2\n", "stimulus.csv")
    assert read_stimulus(path, origin=events.origin).times.tolist() == [-0.25, 1.75]
    with pytest.raises(InputError, match="origin"):
        read_stimulus(path)
    with pytest.raises(InputError, match="time zone"):
        read_stimulus(path, origin=read_events([datetime(2024, 1, 1)]).origin)


def test_another_recording_as_the_stimulus():
    assert read_stimulus(Events([Trial(np.array(TIMES))])).times.tolist() == TIMES


def test_reading_does_not_import_torch(write):
    code = (
        "import sys; from pyro_excursions.events import read_events;"
        "read_events(sys.argv[1]); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, write("time\n1\n2\n")], check=True)
