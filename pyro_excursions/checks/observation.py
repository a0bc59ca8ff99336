"""What was not observed, or was lost on the way to the fit. No model can make up for it."""

from collections.abc import Iterator

import numpy as np

from pyro_excursions.builtin.earthquakes import magnitudes_of
from pyro_excursions.checks.findings import Finding, Level
from pyro_excursions.checks.replicas import clock_of
from pyro_excursions.errors import option
from pyro_excursions.events import Events
from pyro_excursions.events.summary import left_out
from pyro_excursions.fitting import Fit

# A loss of this share of the intervals moves the rate by about as much.
_NOTICEABLE, _SERIOUS = 0.03, 0.1
_FEWEST_TRIALS = 5


def observation(fit: Fit) -> Iterator[Finding]:
    yield from _open_ends(fit.events)
    yield from _merged_ties(fit.heldout or fit.events)
    if sentence := left_out(fit.events):
        yield Finding("unobserved", "note", sentence)
    if fit.info["model"]["builtin"] and fit.info["model"]["name"] == "aftershocks":
        yield from _magnitudes(fit.events)


def _level(share: float) -> Level:
    return "problem" if share >= _SERIOUS else "caution"


def _open_ends(events: Events) -> Iterator[Finding]:
    """A trial's last, unfinished interval is the likeliest to be long, and needs its end."""
    trains = [trial.times for trial in events.trials if trial.end is None and trial.times.size]
    if len(trains) < _FEWEST_TRIALS or (share := len(trains) / len(events)) < _NOTICEABLE:
        return
    firsts, lasts = np.array([times[[0, -1]] for times in trains]).T
    # Lists of intervals, trials of a fixed count and the stretches between gaps stop at an event.
    by_event = not firsts.any() or len({times.size for times in trains}) == 1
    if by_event or (firsts[1:] >= lasts[:-1]).mean() > 0.75:
        return
    yield Finding(
        "no_end",
        _level(share),
        f"{len(trains):,} short trials have no end, so the silence after each one's last event is "
        "not counted. That makes the rate too high, and long intervals too rare.",
        f"Say when the trials stopped with {option('end')}.",
    )


def _merged_ties(events: Events) -> Iterator[Finding]:
    if (share := events.merged / (events.merged + len(events))) < _NOTICEABLE:
        return
    tick = clock_of(events)
    # By rounding alone, intervals of no tick are about half as many as those of one.
    by_rounding = events.merged <= 2 * np.count_nonzero(events.intervals < 1.5 * tick)
    cause = f"A clock of step {tick:.4g} explains that, so the" if by_rounding else ""
    yield Finding(
        "merged_ties",
        _level(share) if by_rounding else "note",
        f"{share:.0%} of the events were merged with another at the same time. "
        f"{cause or 'If they are separate events, the'} fitted rate is that much too low.",
        'To count each event, fit with --ties keep (ties="keep" in Python).',
    )


def _magnitudes(events: Events) -> Iterator[Finding]:
    found = magnitudes_of(events)
    if found is None:
        message = "The events have no magnitudes, so all of them set off aftershocks alike."
        yield Finding("magnitudes", "note", message, "If there are any, name their column mag.")
    elif count := int(np.isnan(found[1]).sum()):
        yield Finding(
            "magnitudes",
            "caution" if count > _NOTICEABLE * len(events) else "note",
            f"The magnitude is missing for {count:,} of {len(events):,} events, which count as "
            "having the mean one.",
        )
