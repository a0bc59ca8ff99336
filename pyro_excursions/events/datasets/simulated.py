"""Simulated place cells and choices, made without this library's simulator."""

import numpy as np
from numpy.typing import NDArray

from pyro_excursions.errors import check_count
from pyro_excursions.events.choices import session
from pyro_excursions.events.recording import Events, Trial
from pyro_excursions.events.signal import Signal

_DURATION, _TRACK = 400.0, (135.0, 480.0)
# Each unit's field: its centre and sd in pixels, its peak in Hz, and the direction that it prefers.
_FIELDS = {
    "11": (350.0, 30.0, 16.0, 1),
    "13": (420.0, 22.0, 5.0, 1),
    "14": (240.0, 20.0, 14.0, 1),
    "19": (300.0, 18.0, 6.0, -1),
    "20": (200.0, 32.0, 8.0, 0),
    "21": (370.0, 20.0, 14.0, -1),
    "22": (270.0, 28.0, 7.0, -1),
    "28": (185.0, 26.0, 22.0, -1),
}
# A spike of the first unit sets off one of the second with this chance, about 10 ms later.
_COUPLINGS = (("11", "13", 0.1), ("28", "20", 0.08))
_BASE_RATE, _REFRACTORY, _LAG = 0.1, 0.002, 0.01


def place_cells() -> Events:
    """Eight simulated place cells of an animal that runs to and fro on a track, in seconds.

    Each fires in a field of its own, and all but unit 20 in one direction only. Unit 11 excites
    unit 13, and unit 28 excites unit 20. Every call gives the same spikes.

    Returns:
        One trial of 400 s. Each spike's mark is its unit, and the input "position" is in pixels.

    Example:
        >>> px.datasets.place_cells().mark_names
        ('11', '13', '14', '19', '20', '21', '22', '28')
    """
    # NumPy keeps this generator's numbers the same in every version.
    random = np.random.RandomState(0)
    clock = np.arange(round(10 * _DURATION) + 1) / 10
    position = _laps(clock, random)
    trains = {}
    for unit, (centre, sd, peak, direction) in _FIELDS.items():
        field = np.exp(-0.5 * ((position - centre) / sd) ** 2)
        rate = _BASE_RATE + peak * field * (direction * np.gradient(position) >= 0)
        offered = random.uniform(0, _DURATION, random.poisson(rate.max() * _DURATION))
        accepted = random.uniform(0, rate.max(), offered.size) < np.interp(offered, clock, rate)
        trains[unit] = offered[accepted]
    for source, target, chance in _COUPLINGS:
        causes = trains[source][random.uniform(size=trains[source].size) < chance]
        trains[target] = np.append(trains[target], causes + random.exponential(_LAG, causes.size))
    for unit, train in trains.items():
        train = np.sort(train[train < _DURATION]).round(5)
        trains[unit] = train[np.diff(train, prepend=-np.inf) > _REFRACTORY]
    times = np.concatenate(list(trains.values()))
    marks = np.repeat(list(trains), [train.size for train in trains.values()])
    order, inputs = np.argsort(times, kind="stable"), {"position": Signal(clock, position)}
    trial = Trial(times[order], marks[order], start=0.0, end=_DURATION, inputs=inputs)
    note = "Simulated place cells on a linear track: no animal was recorded."
    return Events([trial], unit="s", source="simulated place cells", notes=(note,))


def choices(rows: int = 600) -> Events:
    """A simulated person says which way some dots move, in seconds.

    The evidence has the drift `6 * coherence`, starts midway between bounds at plus and minus 1,
    and the delay is 0.3 s. Every call gives the same responses.

    Args:
        rows: How many choices.

    Returns:
        One session. Each mark is "1" or "-1", and the value "coherence" is from -0.4 to 0.4.

    Example:
        >>> px.datasets.choices(40).mark_names
        ('-1', '1', 'none')
    """
    check_count("rows", rows)
    random, step = np.random.RandomState(0), 0.001
    coherence = random.choice([-0.4, -0.2, -0.1, 0.0, 0.1, 0.2, 0.4], rows)
    # A walk overshoots its bound by this much on average (Siegmund's correction).
    bound, evidence, lengths = 1 - 0.5826 * step**0.5, np.zeros(rows), np.full(rows, 0.3)
    while (going := abs(evidence) < bound).any():
        evidence[going] += random.normal(6 * coherence[going] * step, step**0.5)
        lengths[going] += step
    trial = session(lengths, np.where(evidence > 0, "1", "-1"), {"coherence": coherence})
    note = "Simulated choices: nobody was tested."
    return Events([trial], unit="s", source="simulated choices", notes=(note,))


def _laps(clock: NDArray[np.float64], random: np.random.RandomState) -> NDArray[np.float64]:
    """Runs of 4 to 8 s from end to end, with a rest of 1 to 3 s after each."""
    count = round(_DURATION / 5)
    turns = random.uniform([4, 1], [8, 3], (count, 2)).cumsum()
    runs_done = np.interp(clock, np.append(0, turns), np.arange(1, 2 * count + 2) // 2)
    low, high = _TRACK
    return low + (high - low) * (1 - np.cos(np.pi * runs_done)) / 2
