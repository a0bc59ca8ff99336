"""What fitting asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.handlers import note_handlers
from pyro_excursions.drifts.printing import Tabular
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.laws.terms import Terms
from pyro_excursions.simulation.trains import SILENCE_RULED_OUT

Drawn = TypeVar("Drawn")

# So many times a continuation is drawn again, until it keeps a known silence.
_MOST_TRIES = 200


class Likelihood(ABC, Generic[Drawn]):
    """The likelihood of one recording, with its numerical settings frozen. It can be pickled.

    Attributes:
        observed: One number for each term, usually the length of the interval that it scores.
        complete: Which terms end in an event. The held-out score is the mean over these.
        method: The engine's name.
        reason: Why that engine runs, as a sentence.
        smooth: Whether each call is the same differentiable function, as NUTS needs. If not, a
            call need only give an estimate whose gradient estimates the true gradient.
        costly: Whether each term takes work of its own, so that minibatches pay.
        work: The cost of a call, in updates of a node of a grid that solves many laws at once.
        terms: Where each term lies in the recording, if it is an interval with a law of its own.
    """

    observed: np.ndarray
    complete: np.ndarray
    method: str
    reason: str
    smooth: bool = True
    costly: bool = False
    work: float = 0.0
    terms: Terms | None = None

    @abstractmethod
    def __call__(self, process: Drawn, rows: np.ndarray | None = None) -> Tensor:
        """The log-likelihood of each term, or of those in `rows`, for a drawn process."""

    def pointwise(self, process: Drawn) -> Tensor:
        """Each term's log-density given all before it, for scores and LOO. Needs no gradient."""
        return self(process)

    @abstractmethod
    def finer(self, process: Drawn) -> "Likelihood":
        """The same likelihood with a much smaller numerical error, for the audit."""

    def refinements(self) -> list["Likelihood"]:
        """Ways to cut the numerical error, each at about twice the work."""
        return []

    def typical_error(self, process: Drawn) -> float:
        """The numerical error of a typical term, in nats, or 0 if it is not known."""
        return 0.0

    def residuals(self, process: Drawn, rng: np.random.Generator) -> np.ndarray | None:
        """For each complete term, a value that is uniform on (0, 1) if the process is true."""
        return None


class Process(Tabular, ABC):
    """A point process whose parameters are numbers or priors."""

    # Whether simultaneous events with different marks stay apart.
    marked: bool = False
    # Whether each interval has a law, given all before it.
    scores_intervals: bool = False
    # What precedes a trial's first event. Under "condition" it is not scored.
    first: str = "condition"
    # Whether it could shrink onto a length that repeats, however fine the clock.
    needs_tick: bool = False
    # Whether the model that returned it has drawn it already.
    is_drawn: bool = False
    # Whether the events are responses to the rows of a table, which a simulation answers anew.
    # A formula then reads the event that ends an interval, whose values were known beforehand.
    replays_rows: bool = False

    @property
    def renewal(self) -> bool:
        """Whether all the intervals of a trial are independent draws from one law."""
        return False

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        process = super().__new__(cls)
        note_handlers(process)
        return process

    def __repr__(self) -> str:
        return str(self)

    @property
    def scores_marks(self) -> bool:
        """Whether a term's density is that of an event's mark as well as of its time."""
        return self.marked

    @property
    def drifts(self) -> list[Drift]:
        """The drifts of one state that this process is made of."""
        drift = getattr(self, "drift", None)
        return [drift] if isinstance(drift, Drift) else []

    @property
    def uses(self) -> frozenset[str]:
        """What those depend on: some of x, age, leg, time, past and trial."""
        return frozenset().union(*(drift.uses for drift in self.drifts))

    @abstractmethod
    def draw(self) -> Self:
        """Sample every prior at a Pyro site, and return the process with those values."""

    def likelihood(
        self, events: Events, *, method: str = "auto", seed: int = 0, rough: bool = False
    ) -> Likelihood:
        """The likelihood of `events`, tuned to this drawn process and those near it.

        `method` is "auto", "importance" or "grid". A `rough` one trades accuracy for speed, for
        the search that precedes sampling. A subclass overrides this or `_likelihood`.
        """
        return self._likelihood(events, Numerics(method, None, seed, rough))

    def _likelihood(self, events: Events, numerics: Numerics) -> Likelihood:
        raise NotImplementedError(f"{type(self).__name__} must define its likelihood.")

    @classmethod
    @abstractmethod
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        """One recording for each drawn process.

        Each trial of `template` is continued from its last event, or from its `start` if it has
        none, to its `end`. Its events, stimulus and covariates are kept.
        """

    @classmethod
    def continue_each(
        cls,
        draws: Sequence[Self],
        template: Events,
        rng: np.random.Generator,
        *,
        wanted: np.ndarray | None = None,
        quiet_until: np.ndarray | None = None,
        **options: Any,
    ) -> list[Events]:
        """As `simulate_each`, with no new event before each trial's `quiet_until`.

        A trial may stop once it has its `wanted` number of events in all.
        """
        known, made = [trial.times.size for trial in template.trials], dict[int, Events]()
        limits = np.full(len(known), -np.inf) if quiet_until is None else quiet_until
        for _ in range(_MOST_TRIES):
            if not (rows := [row for row in range(len(draws)) if row not in made]):
                return [made[row] for row in range(len(draws))]
            tried = cls.simulate_each([draws[row] for row in rows], template, rng)
            for row, events in zip(rows, tried, strict=True):
                each = zip(events.trials, known, limits, strict=True)
                if all((trial.times[size:] >= limit).all() for trial, size, limit in each):
                    made[row] = events
        raise InputError(SILENCE_RULED_OUT)

    def _adding(self, part: Drift) -> Self:
        """This drawn process, with one more part in its drift."""
        raise InputError(f"No part can be added to the drift of a {type(self).__name__}.")

    def _strata(self, events: Events) -> list[Hashable]:
        """For each trial, a key that it shares with those that have the same parameters."""
        return [()] * len(events.trials)

    def identified(self, events: Events) -> Events:
        """`events`, labelled so that each trial keeps its parameters wherever it is taken."""
        return events

    def simulation_steps(self, events: Events) -> float:
        """About how many steps a path takes to replicate `events`, or 1 if none is simulated."""
        return 1.0

    def check_fittable(self, events: Events) -> None:  # noqa: B027
        """Raise if this drawn process can score `events`, but not be fitted to them."""

    def fingerprint(self, events: Events) -> list[float]:
        """A few numbers that tell this drawn process from another, when a fit is loaded."""
        return []

    def caveats(self, events: Events) -> list[str]:
        """What these data cannot tell about this drawn process, in plain sentences."""
        return []


def likelihood_of(process: Process, events: Events, numerics: Numerics) -> Likelihood:
    """By whichever of the two methods the process's class defines."""
    if type(process).likelihood is Process.likelihood:
        return process._likelihood(events, numerics)
    method, seed, rough = numerics.method, numerics.seed, numerics.rough
    return process.likelihood(events, method=method, seed=seed, rough=rough)
