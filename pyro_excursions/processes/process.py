"""What fitting asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from pyro_excursions.drifts.base import Drift
from pyro_excursions.drifts.handlers import note_handlers
from pyro_excursions.events import Events


class Likelihood(ABC):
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
    """

    observed: np.ndarray
    complete: np.ndarray
    method: str
    reason: str
    smooth: bool = True
    costly: bool = False
    work: float = 0.0

    @abstractmethod
    def __call__(self, process: Any, rows: np.ndarray | None = None) -> Tensor:
        """The log-likelihood of each term, or of those in `rows`, for a drawn process."""

    def pointwise(self, process: Any) -> Tensor:
        """Each term's log-density given all before it, for scores and LOO. Needs no gradient."""
        return self(process)

    @abstractmethod
    def finer(self, process: Any) -> "Likelihood":
        """The same likelihood with a much smaller numerical error, for the audit."""

    def refinements(self) -> list["Likelihood"]:
        """Ways to cut the numerical error, each at about twice the work."""
        return []

    def typical_error(self, process: Any) -> float:
        """The numerical error of a typical term, in nats, or 0 if it is not known."""
        return 0.0

    def residuals(self, process: Any, rng: np.random.Generator) -> np.ndarray | None:
        """For each complete term, a value that is uniform on (0, 1) if the process is true."""
        return None


class Process(ABC):
    """A point process whose parameters are numbers or priors."""

    # Whether simultaneous events with different marks stay apart.
    marked: bool = False

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        process = super().__new__(cls)
        note_handlers(process)
        return process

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

    @abstractmethod
    def likelihood(
        self, events: Events, *, method: str, seed: int, rough: bool = False
    ) -> Likelihood:
        """The likelihood of `events`, tuned to this drawn process and those near it.

        `method` is "auto", "importance" or "grid". A `rough` one trades accuracy for speed, for
        the search that precedes sampling.
        """

    @classmethod
    @abstractmethod
    def simulate_each(
        cls, draws: Sequence[Self], template: Events, rng: np.random.Generator
    ) -> list[Events]:
        """One recording for each drawn process.

        Each trial of `template` is continued from its last event, or from its `start` if it has
        none, to its `end`. Its events, stimulus and covariates are kept.
        """

    def check_fittable(self, events: Events) -> None:  # noqa: B027
        """Raise if this drawn process can score `events`, but not be fitted to them."""

    def fingerprint(self, events: Events) -> list[float]:
        """A few numbers that tell this drawn process from another, when a fit is loaded."""
        return []

    def caveats(self, events: Events) -> list[str]:
        """What these data cannot tell about this drawn process, in plain sentences."""
        return []
