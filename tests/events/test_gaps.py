"""When each train and each input was observed."""

import numpy as np
import pytest

from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.events.units import in_unit

CLOCK = np.arange(1001) / 10
WAVE = np.sin(CLOCK)
HOLE = (CLOCK > 20) & (CLOCK < 80)
TIMES = np.arange(1.0, 100.0, 4)


def test_gaps_are_sorted_and_joined():
    trial = Trial([1, 2, 9], gaps=[(6, 8), (3, 5), (4, 7), (2, 2)])
    assert trial.gaps.tolist() == [[3, 8]]
    assert Trial([1, 2]).gaps.shape == Trial([1, 2], gaps=[]).unobserved().shape == (0, 2)
    for gaps in ([(5, 3)], [(1, np.nan)], [1, 2, 3], "soon"):
        with pytest.raises(InputError, match="Gaps must"):
            Trial([1, 2], gaps=gaps)


@pytest.mark.parametrize("seed", range(20))
def test_an_interval_counts_only_if_no_gap_touches_its_inside(seed):
    random = np.random.default_rng(seed)
    times = np.sort(random.choice(60, 30, replace=False))
    gaps = np.sort(random.integers(0, 60, 6)).reshape(-1, 2)
    hidden = {step for start, end in gaps for step in range(start, end)}
    pairs = zip(times, times[1:], strict=False)
    expected = [b - a for a, b in pairs if not hidden & {*range(a, b)}]
    events = Events([Trial(times, gaps=gaps)])
    assert events.intervals.tolist() == expected
    if len(expected) > 3:
        train, test = events.split(0.3)
        assert [*train.intervals, *test.intervals] == expected


def test_absent_samples_and_nan_are_the_same_gap():
    for signal in (Signal(CLOCK[~HOLE], WAVE[~HOLE]), Signal(CLOCK, np.where(HOLE, np.nan, WAVE))):
        events = Events([Trial(TIMES, gaps=[(75, 90)])]).with_inputs({"position": signal})
        assert (signal.gaps.tolist(), events.notes) == ([[20, 80]], ())
        assert events.trials[0].unobserved().tolist() == [[20, 90]]
        assert events.intervals.size == 5
    assert not Signal(CLOCK[~HOLE], WAVE[~HOLE], gaps=[]).gaps.size


def test_a_few_lost_samples_are_bridged_with_a_note():
    lost = np.isin(np.arange(CLOCK.size), [5, 300, 301, 302])
    for signal in (Signal(CLOCK[~lost], WAVE[~lost]), Signal(CLOCK, np.where(lost, np.nan, WAVE))):
        events = Events([Trial(TIMES)]).with_stimulus(signal)
        assert not events.trials[0].unobserved().size
        assert "lacks a few samples in 2 places" in events.notes[0]


def test_uneven_samples_and_drawn_curves_have_no_gaps():
    uneven = np.random.default_rng(0).exponential(1, 50_000).cumsum()
    corners = np.array([0, 1, 1.001, 2, 2.001, 90])
    square = np.sort(np.append(np.arange(40.0), np.arange(40) + 1e-3))
    for times in (uneven, corners, square):
        signal = Signal(times, np.sin(times))
        assert (signal.gaps.size, signal.bridged) == (0, 0)


def test_an_input_that_begins_late_or_ends_early():
    events = Events([Trial(TIMES, end=100.0)]).with_stimulus(Signal(CLOCK[300:701], WAVE[300:701]))
    assert events.trials[0].unobserved().tolist() == [[0, 30], [70, 100]]
    close = Trial([29.95, 40, 70.05], stimulus=events.trials[0].stimulus)
    assert close.intervals.size == 2


def test_gaps_follow_a_change_of_unit():
    signal = Signal(CLOCK[~HOLE], WAVE[~HOLE])
    events = Events([Trial(TIMES, gaps=[(85, 90)], stimulus=signal)] * 2, tick=1.0, unit="s")
    converted = in_unit(events, "msec")
    assert converted.trials[0].unobserved().tolist() == [[20e3, 80e3], [85e3, 90e3]]
    assert converted.trials[0].stimulus is converted.trials[1].stimulus
    assert (converted.tick, converted.unit) == (1000, "ms")


def test_an_input_in_epochs_has_gaps_between_them():
    epochs = [Signal(CLOCK[rows], WAVE[rows]) for rows in (slice(201), slice(800, None))]
    events = Events([Trial(TIMES)])
    assert events.with_stimulus(epochs).trials[0].unobserved().tolist() == [[20, 80]]
    with pytest.raises(InputError, match="'x' has 2 parts, but there are 1 trials"):
        events.with_inputs({"x": epochs[:1] * 2})
