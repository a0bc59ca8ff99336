"""A plain Pyro model, one that observes an `ExcursionLength`, seen as a process."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import Independent
from torch import Tensor

from pyro_excursions.distributions.base import IntervalDistribution
from pyro_excursions.distributions.past import Marks, past_of
from pyro_excursions.drifts.base import Breaks, Composite, Drift
from pyro_excursions.drifts.functions.callables import Gathered
from pyro_excursions.drifts.law import Law
from pyro_excursions.drifts.past import Now, Past, pick
from pyro_excursions.errors import InputError, holding_warnings
from pyro_excursions.events import Events
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.process import Process

# A Pyro message, whose own type leaves every entry optional.
Site = Any

# Where two drifts are compared: in units of delta, as shares of each length, for so many lengths.
_STATES = torch.tensor([-0.7, 0.4, 1.5], dtype=torch.float64)[:, None]
_AGES = torch.tensor([0.13, 0.53, 0.93], dtype=torch.float64)[:, None, None]
_MOST_COMPARED = 2000


class _FromFixedStart(Composite):
    """A drift whose clock shows `start` at every event."""

    def __init__(self, drift: Drift, start: Tensor) -> None:
        super().__init__([drift])
        self.past = Past.alone(start.double().reshape(()))

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset("age" if use == "time" else use for use in super().uses) - {
            "past",
            "trial",
        }

    def forward(self, x: Tensor, now: Now) -> Tensor:
        return self.parts[0].forward(x, Now(now.age, now.rising, self.past, now.step))

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        return self.parts[0]._breakpoints(self.past, horizons)


class _ByPosition(Composite):
    """A batch of drifts with one member for each interval of the fitted recording, in order."""

    def __init__(self, drift: Drift, start: Tensor | None, events: Events) -> None:
        """Without a `start`, each member sees its interval's own past."""
        super().__init__([drift])
        self.start, self.known = None if start is None else start.double(), past_of(events, None)

    @property
    def uses(self) -> frozenset[str]:  # type: ignore[override]
        own = super().uses if self.start is None else frozenset()
        return own | {"x", "age", "leg", "past"}

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def take(self, shape: torch.Size, index: Tensor) -> Drift:
        return self

    def stack(self, drifts: Sequence[Drift]) -> Drift:
        return Gathered(drifts, torch.arange(len(drifts)))

    def _members(self, past: Past) -> tuple[Drift, Past]:
        known, width = self.known, self.known.times.shape[1] + past.times.shape[1]
        fitted, asked = (one.trial * width + one.count for one in (known, past))
        index = torch.searchsorted(fitted, asked).clamp(max=len(fitted) - 1)
        if len(past.trials) != len(known.trials) or not fitted[index].equal(asked):
            raise InputError(
                "This Pyro model gives each interval parameters of its own, so it says nothing "
                "about other intervals. To score or forecast, return an ExcursionProcess instead."
            )
        own = past if self.start is None else Past.alone(pick(self.start, fitted.shape, index))
        return self.parts[0].take(fitted.shape, index), own

    def forward(self, x: Tensor, now: Now) -> Tensor:
        drift, past = self._members(now.past)
        return drift.forward(x, Now(now.age, now.rising, past, now.step))

    def _breakpoints(self, past: Past, horizons: np.ndarray) -> list[Breaks]:
        drift, own = self._members(past)
        return drift._breakpoints(own, horizons)


def observed_law(site: Site) -> IntervalDistribution | None:
    """The `ExcursionLength` or `SignedExcursion` that a site observes, if it does."""
    law = site["fn"].base_dist if type(site["fn"]) is Independent else site["fn"]
    return law if site["is_observed"] and isinstance(law, IntervalDistribution) else None


def _of_rows(values: Tensor, rows: Tensor | None) -> Tensor:
    return values if rows is None else values[rows]


def _starts_at_events(law: IntervalDistribution, events: Events, rows: Tensor | None) -> bool:
    starts = _of_rows(past_of(events, None).start, rows)
    near = 1e-3 * events.mean_interval
    return law.start.shape == starts.shape and bool((law.start - starts).abs().max() <= near)


def _marks(law: IntervalDistribution, signs: Tensor, events: Events, rows: Tensor | None) -> Marks:
    """The marks that the observed signs stand for, the upper side's first."""
    names = events.mark_names
    for marks in [law.marks] if law._past is not None or len(names) != 2 else [names, names[::-1]]:
        past = past_of(events, marks)  # type: ignore[arg-type]
        assert past.signs is not None
        if _of_rows(past.signs[past.trial, past.count], rows).equal(signs.double()):
            return marks  # type: ignore[return-value]
    raise InputError("The signs that the model observes must be those of the events' marks.")


def process_of(site: Site, events: Events, rows: Tensor | None) -> ExcursionProcess:
    """The process that a site implies. It must observe the intervals of `events`, or `rows`."""
    law, total = observed_law(site), events.intervals.size
    assert law is not None
    if law.geometry.chooses:
        raise InputError(
            "fit cannot take a model that observes a ChoiceTime: return a ChoiceProcess with the "
            "same drift and bound, or use Pyro's own algorithms."
        )
    observed, signs = law._split(site["value"])
    lengths = _of_rows(torch.from_numpy(events.intervals), rows)
    if observed.shape != lengths.shape or not observed.double().allclose(lengths, 1e-5, 0):
        raise InputError(
            f"The site {site['name']!r} must observe the intervals that the model is given: all "
            "of them in order, or those that their plate subsamples."
        )
    scaled = not np.allclose(site["scale"], total / len(lengths), 1e-6, 0)
    if law.delta.numel() > 1 or site["mask"] is not None or scaled:
        raise InputError(
            "fit takes a model with one delta, and no mask or scale on its intervals. For a delta "
            "by group, return an ExcursionProcess with groups=."
        )
    marks = ("+", "-") if signs is None else _marks(law, signs, events, rows)
    drift = _drift_of(law, events, rows)
    return ExcursionProcess(
        drift, law.delta.double().reshape(()), geometry=law.geometry, marks=marks
    )


def _drift_of(law: IntervalDistribution, events: Events, rows: Tensor | None) -> Drift:
    drift, start = law.drift, law.start if law._past is None else None
    if drift.batch_shape.numel() == 1:
        if start is None or _starts_at_events(law, events, rows):
            return drift
        if start.numel() == 1:
            return (
                _FromFixedStart(drift, start) if drift.uses & {"time", "past", "trial"} else drift
            )
    if rows is not None and (start is not None or not law._for_all_rows):
        raise InputError(
            "fit needs the parameters of every interval, not only of a subsample: make the "
            "distribution from all of them, with past=events."
        )
    return _ByPosition(drift, start, events)


def _drift_table(law: Law, which: Tensor, lengths: Tensor) -> Tensor:
    """The drift of each length's law, on both legs."""
    some = slice(None, None, 1 + len(lengths) // _MOST_COMPARED)
    law, ages = law.take(which.expand(lengths.shape)[some]), _AGES * lengths[some]
    shape = len(_AGES), len(_STATES), law.size
    return torch.stack([law(_STATES * law.delta, ages, leg).expand(shape) for leg in (True, False)])


def check_same_law(site: Site, events: Events, rows: Tensor | None, process: Process) -> None:
    """Raise unless `process` gives each interval the law that its site does.

    The laws are compared, and not their scores, which two engines give only to their tolerances.
    """
    law, name = copy.copy(observed_law(site)), site["name"]
    assert law is not None
    if type(law).log_prob is not IntervalDistribution.log_prob:
        with holding_warnings():
            own, usual = (
                law.log_prob(site["value"]),
                IntervalDistribution.log_prob(law, site["value"]),
            )
        if own.shape != usual.shape or not own.allclose(usual):
            raise InputError(
                f"The site {name!r} has a log_prob of its own, which fit cannot score or simulate. "
                "Add the difference with pyro.factor, or use Pyro's own algorithms."
            )
    if law._past is None and _starts_at_events(law, events, rows):
        # They may have been rounded to float32.
        law.start = _of_rows(past_of(events, None).start, rows)
    if not (isinstance(process, ExcursionProcess) and _agree(law, process, events, rows)):
        raise InputError(
            f"The site {name!r} gives the intervals other laws than fit would. Give its "
            "distribution past=events, with the model's own argument `events`, and the same drift "
            "whichever intervals are subsampled."
        )


def _agree(
    law: IntervalDistribution, process: ExcursionProcess, events: Events, rows: Tensor | None
) -> bool:
    lengths = _of_rows(torch.from_numpy(events.intervals), rows)
    past = past_of(events, process.marks if process.geometry.two_sided else None)
    past = past if rows is None else past.take(past.start.shape, rows)
    traced = _drift_table(*law._law(), lengths)
    used = _drift_table(*Law.flatten(process.drift, process.delta, past), lengths)
    alike = used.allclose(traced, 1e-4, 1e-4 * float(traced.abs().mean()))
    return alike and process.geometry == law.geometry and process.delta.allclose(law.delta.double())
