"""Neo's and pynapple's containers."""

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import read_events, read_stimulus

neo, pq = pytest.importorskip("neo"), pytest.importorskip("quantities")


def trains(source, **options):
    return [trial.times.tolist() for trial in read_events(source, **options).trials]


def train(times, unit="s", **facts):
    return neo.SpikeTrain(times, units=unit, t_stop=(9 * pq.s).rescale(unit), **facts)


def signal(values, **facts):
    return neo.AnalogSignal(values, units="pA", sampling_rate=2 * pq.Hz, **facts)


@pytest.fixture
def block():
    block = neo.Block()
    for a, b, values in (([1, 2], [1.5], [3, 1, 2]), ([3], [4, 5], [7, 9, 8])):
        segment = neo.Segment()
        segment.spiketrains.extend([train(a, name="a"), train(b, name="b")])
        segment.analogsignals.append(signal(values))
        block.segments.append(segment)
    return block


def test_a_mapping_keeps_its_units():
    source = {"a": train([1, 2]), "b": train([1000, 2500], "ms")}
    assert (trains(source), read_events(source).unit) == ([[1, 2], [1, 2.5]], "s")
    assert trains(source, cell="b") == [[1, 2.5]]
    assert trains({"time": [500, 750] * pq.ms, "size": [3, 1]}, unit="s") == [[0.5, 0.75]]
    with pytest.raises(InputError, match="all times have units"):
        read_events({"a": train([1]), "b": [2]})


def test_segments_are_trials_and_trains_are_cells(block):
    for source in (block, block.segments, list(block.segments)):
        found = [(t.covariates["cell"], t.covariates["trial"]) for t in read_events(source).trials]
        assert found == [("a", "1"), ("b", "1"), ("a", "2"), ("b", "2")]
        assert trains(source, cell="b") == trains(source, sheet="b") == [[1.5], [4, 5]]
        assert trains(source, mark_column="cell") == [[1, 1.5, 2], [3, 4, 5]]


def test_a_group(block):
    assert trains(neo.Group([part.spiketrains[0] for part in block.segments])) == [[1, 2], [3]]
    assert trains(neo.Group([train([1], name="x"), train([2], name="y")]), cell="y") == [[2]]
    with pytest.raises(InputError, match="no spike trains"):
        read_events(neo.Group())


def test_labels_and_matrices():
    (trial,) = read_events(neo.Event([1, 2] * pq.s, labels=np.array(["on", "off"]))).trials
    assert trial.marks.tolist() == ["on", "off"]
    assert trains(np.array([[1, 2], [3, 4]]) * pq.s, unit="ms") == [[1e3, 2e3], [3e3, 4e3]]


def test_signals_are_stimuli_and_not_events(block):
    signals = [segment.analogsignals[0] for segment in block.segments]
    for source in (block, block.segments, signals):
        assert [one.values.tolist() for one in read_stimulus(source)] == [[3, 1, 2], [7, 9, 8]]
    for source in (signals, signals[0], block.segments[0].analogsignals):
        with pytest.raises(InputError, match="read_stimulus"):
            read_events(source)
    segment = block.segments[0]
    assert read_stimulus(segment, cell="a").times.tolist() == [1, 2]
    segment.analogsignals.append(signal([5, 6], name="light"))
    with pytest.raises(InputError, match="--sheet"):
        read_stimulus(segment)
    assert read_stimulus(segment, sheet="light").values.tolist() == [5, 6]


def test_a_mapping_of_pynapple_series():
    nap = pytest.importorskip("pynapple")
    times, values = np.array([1.0, 2.0]), np.array([30.0, 40.0])
    for source in (
        {"a": nap.Ts(times), "b": nap.Ts(2 * times)},
        {"a": nap.Tsd(times, values), "b": nap.Tsd(2 * times, values)},
    ):
        assert (trains(source), trains(source, cell="b")) == ([[1, 2], [2, 4]], [[2, 4]])
    assert [one.values.tolist() for one in read_stimulus(source)] == [[30, 40]] * 2


def test_a_spike_train_out_of_order_is_sorted_with_its_annotations():
    (trial,) = read_events(train([3, 1, 2], array_annotations={"size": [30, 10, 20]})).trials
    assert (trial.times.tolist(), trial.values["size"].tolist()) == ([1, 2, 3], [10, 20, 30])


def test_a_signal_of_several_channels():
    assert read_stimulus(signal([[1, 2], [3, 5], [4, 4]])).values.shape == (3, 2)
