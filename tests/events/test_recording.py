import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Signal, Trial


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"times": [2, 1]}, "not sorted"),
        ({"times": [-1, 1]}, "negative"),
        ({"times": [1, np.nan]}, "NaN"),
        ({"times": [1, 2], "start": 1.5}, "before the start"),
        ({"times": [1, 2], "end": 1.5}, "past the end"),
        ({"times": [1, 2], "marks": ["a"]}, "1 marks"),
        ({"times": [1, 2], "values": {"prices": [1]}}, "1 prices"),
    ],
)
def test_invalid_trials(fields, message):
    with pytest.raises(InputError, match=message):
        Trial(**fields)


def test_ties_merge_within_a_mark():
    events = Events([Trial([0, 1, 1, 1], marks=list("aaba"), values={"x": [1, 2, 3, 4]})])
    assert events.without_ties().trials[0].values["x"].tolist() == [1, 2, 3]
    merged = events.without_ties(by_mark=False)
    assert merged.trials[0].times.tolist() == [0, 1]
    assert "merged 2 of 4" in merged.notes[-1]


@pytest.mark.parametrize("held", range(1, 10))
def test_a_split_parts_the_intervals(held):
    trains = [[0, 1, 3, 6], [], [2], [0, 4, 9, 15, 22], [1, 9, 18, 28]]
    train, test = Events([Trial(times) for times in trains]).split(held / 10)
    assert train.intervals.tolist() == list(range(1, 11 - held))
    assert test.intervals.tolist() == list(range(11 - held, 11))
    assert len(train.trials) == len(test.trials) == len(trains)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (20 + np.arange(5), "does not span"),
        (np.arange(11) * 1000, "unit"),
        (np.arange(11) / 1e3, "unit"),
    ],
)
def test_a_stimulus_must_share_the_events_clock(times, message):
    events = Events([Trial(np.arange(11))])
    assert events.with_stimulus(Signal(np.arange(11), np.ones(11))).trials[0].stimulus
    with pytest.raises(InputError, match=message):
        events.with_stimulus(Signal(times, np.ones(times.size)))


@pytest.mark.parametrize("values", [[1], [1, np.nan]])
def test_invalid_signals(values):
    with pytest.raises(InputError):
        Signal([0, 1], values)
