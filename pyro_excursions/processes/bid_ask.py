"""Bids and asks from a hidden fair price."""

import copy
import math
from typing import Any, Self, cast

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Sum, as_parameter, check_positive, draw_parameter
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.geometry import SIGNED
from pyro_excursions.drifts.parts.basic import Constant
from pyro_excursions.drifts.parts.quotes import FromQuote, LastFairPrice, follow
from pyro_excursions.drifts.parts.transforms import has_priors, linear_pulls
from pyro_excursions.drifts.past import Now, Past, padded
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Trial
from pyro_excursions.laws.intervals import Intervals
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.likelihood import HasLaws, IntervalLikelihood
from pyro_excursions.simulation.trains import Trains

_PATH_POINTS = 2000
# The error of a curve, in deltas, beyond which a fit says so.
_CURVE_TOLERANCE = 0.02


def prices_of(trial: Trial) -> np.ndarray:
    prices = trial.values.get("price", np.zeros(0))
    if prices.size != trial.times.size or not np.isfinite(prices).all():
        raise InputError(
            "The bid/ask model needs a price for each event: give a column named price."
        )
    return prices


class BidAskProcess(ExcursionProcess):
    """Quotes from a fair price `dZ = drift dt + sigma dW`, which events carry as the value "price".

    From each quote a curve follows the drift without noise. A bid comes when the price has gone
    `sigma * delta` above the curve and returned to it, and an ask when it has done so below.

    Args:
        drift: The fair price's drift, on the scale of prices.
        delta, sigma: Numbers or priors.
        spread: A bid lies half of this below the fair price, and an ask half of it above.
        jump: The standard deviation of a normal jump that the fair price takes at each quote.
            Without one the prices have no density, and only times and sides are scored.
        marks: The marks of bids and of asks.
        initial_price: The fair price at the start of a simulated trial.
        curve_steps: The steps in which a curve is followed, unless the drift is linear and steady.

    Raises:
        InputError: If `sigma` or `jump` is not positive, or the drift depends on the leg.

    Example:
        >>> pull = px.drifts.OrnsteinUhlenbeck(0.8, centre=100.0)
        >>> market = px.BidAskProcess(pull, 0.5, spread=0.3, jump=0.2, initial_price=100.0)
        >>> quotes, fair_price = market.simulate_with_path(30.0)
        >>> quotes.mark_names
        ('ask', 'bid')
    """

    _parameters = dict.fromkeys(("drift", "delta", "price_drift", "sigma", "spread", "jump"), 0)

    def __init__(
        self,
        drift: Any,
        delta: Any,
        *,
        sigma: Any = 1.0,
        spread: Any = 0.0,
        jump: Any = None,
        marks: tuple[str, str] = ("bid", "ask"),
        initial_price: float | None = None,
        curve_steps: int = 16,
    ) -> None:
        super().__init__(0.0, delta, geometry=SIGNED, marks=marks)
        self.price_drift = as_drift(drift)
        self.sigma: Any = as_parameter("sigma", sigma)
        self.spread: Any = as_parameter("spread", spread)
        self.jump: Any = None if jump is None else as_parameter("jump", jump)
        check_positive("sigma", self.sigma)
        if self.jump is not None:
            check_positive("jump", self.jump)
        if curve_steps < 1 or not math.isfinite(initial_price or 0.0):
            raise InputError("curve_steps must be at least 1, and initial_price finite.")
        self.initial_price, self.curve_steps = initial_price, curve_steps
        fixed = isinstance(self.sigma, Tensor) and isinstance(self.spread, Tensor)
        if fixed and not has_priors(self.price_drift):
            self._derive_drift()
        else:
            # Until it is drawn, any use of it says that there are priors left.
            self.drift = Sum([self.price_drift, Constant(self.sigma), Constant(self.spread)])

    def _derive_drift(self) -> None:
        """The drift of the price's distance from its curve, at unit noise."""
        drift, scales = self.price_drift, (self.sigma, self.spread, self.jump)
        if "leg" in drift.uses:
            raise InputError("A fair price's drift cannot depend on the leg.")
        if drift.batch_shape or any(isinstance(v, Tensor) and v.dim() for v in scales):
            raise InputError("The bid/ask model takes one value of each parameter.")
        if (pulls := linear_pulls(drift)) is not None:
            self.drift = Sum([*pulls, Constant(0.0)])
        else:
            self.drift = FromQuote(drift, Constant(self.sigma), self._origin, self.curve_steps)

    @property
    def _origin(self) -> LastFairPrice:
        return LastFairPrice(self.spread, self.initial_price or 0.0)

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.price_drift = self.price_drift.draw()
        for name in ("delta", "sigma", "spread", "jump"):
            setattr(drawn, name, draw_parameter(name, getattr(self, name)))
        drawn._derive_drift()
        return drawn

    def _check_parts(self) -> None:
        scales = self.delta, self.jump
        if has_priors(self.drift) or any(isinstance(one, Distribution) for one in scales):
            raise InputError("The process needs numbers, not priors: draw it first.")

    def _likelihood(self, events: Events, numerics: Numerics) -> IntervalLikelihood:
        self._check_parts()
        return _QuoteLikelihood(self, events, numerics)

    def curve(self, past: Past, age: Tensor, steps: int | None = None) -> Tensor:
        """The curve from the last quote of `past`, `age` later."""
        now = Now(age, True, past)
        origin = self._origin.forward(age, now)
        return follow(self.price_drift, origin, now, self.sigma, steps or self.curve_steps)

    def _first_quotes(self, events: Events, most: int) -> tuple[Past, Tensor]:
        """The pasts and lengths of the longest trial's first intervals."""
        index = max(range(len(events.trials)), key=lambda i: events.trials[i].times.size)
        times = events.trials[index].times[: most + 1]
        count = np.arange(1, len(times))
        past = Past.within(
            events.trials, 0 * count + index, count, times[:-1], self.signs_of(events)
        )
        return past, torch.from_numpy(np.diff(times))

    def fingerprint(self, events: Events) -> list[float]:
        past, lengths = self._first_quotes(events, 3)
        moves = self.curve(past, lengths) - self.curve(past, 0 * lengths)
        scales = (self.sigma, self.spread, 0.0 if self.jump is None else self.jump)
        return [*super().fingerprint(events), *moves.tolist(), *map(float, scales)]

    @torch.no_grad()
    def caveats(self, events: Events) -> list[str]:
        found = []
        if not isinstance(self.drift, FromQuote):
            found.append(
                "Under a linear drift the quotes cannot identify sigma, so the size of the fair "
                "price's swings between quotes comes from the model's own value or prior."
            )
        past, lengths = self._first_quotes(events, 2000)
        error = self.curve(past, lengths) - self.curve(past, lengths, 4 * self.curve_steps)
        scale = min(self.sigma * self.delta, math.inf if self.jump is None else 5 * self.jump)
        if error.abs().max() > _CURVE_TOLERANCE * scale:
            found.append("The curves from the quotes are followed too coarsely: raise curve_steps.")
        return found

    def _grow(
        self,
        trains: Trains,
        template: Events,
        draw: np.ndarray,
        rng: np.random.Generator,
        **options: Any,
    ) -> None:
        if self.initial_price is None and not trains.count.all():
            raise InputError("To simulate a trial from its start, give the process initial_price.")
        for trial in template.trials:
            prices_of(trial)

        def quote(rows: np.ndarray, places: np.ndarray) -> None:
            # Each price follows from the one before, so a train's new ones are drawn in turn.
            turns = places - trains.count[rows]
            for turn in np.unique(turns):
                at = row, place = rows[turns == turn], places[turns == turn]
                past, own = trains.past(row, place), copy.copy(self)
                intervals = Intervals(
                    template, past, torch.from_numpy(draw[row]), int(draw.max()) + 1
                )
                for name in ("price_drift", "sigma", "spread", "jump"):
                    if (value := getattr(self, name)) is not None:
                        setattr(own, name, intervals.values(value, None))
                fair = own.curve(past, torch.from_numpy(trains.times[at]) - past.start)
                if own.jump is not None:
                    fair = fair + own.jump * torch.from_numpy(rng.standard_normal(len(row)))
                trains.columns["price"][at] = (
                    fair - torch.from_numpy(trains.signs[at]) * own.spread / 2
                )

        trains.keep("price")
        trains.describers.append(quote)
        super()._grow(trains, template, draw, rng, **options)

    @torch.no_grad()
    def simulate_with_path(self, duration: float, *, seed: int = 0) -> tuple[Events, xr.DataArray]:
        """One trial of quotes from 0 to `duration`, and its fair price at 2,001 times."""
        check_positive("duration", torch.tensor(float(duration)))
        blank = Events([Trial(np.zeros(0), start=0.0, end=duration)])
        t, distance = np.linspace(0, duration, _PATH_POINTS + 1), np.zeros((1, _PATH_POINTS + 1))
        [made] = self.continue_each(
            [self], blank, np.random.default_rng(seed), paths=(distance, t[1])
        )
        count = np.searchsorted(made.trials[0].times, t)
        start = np.append(0.0, made.trials[0].times)[count]
        past = Past.within(made.trials, 0 * count, count, start, self.signs_of(made))
        fair = (
            self.curve(past, torch.from_numpy(t - start)).numpy() + float(self.sigma) * distance[0]
        )
        return made, xr.DataArray(fair, {"time": t}, name="fair_price")


class _QuoteLikelihood(IntervalLikelihood):
    """Adds to each term the density of the price that ends it."""

    shared = False

    def __init__(self, process: BidAskProcess, events: Events, numerics: Numerics) -> None:
        prices = padded([prices_of(trial) for trial in events.trials])
        super().__init__(process, events, numerics)
        self.prices = torch.from_numpy(prices[self.terms.trial, self.terms.count - ~self.complete])

    def __call__(self, process: HasLaws, rows: np.ndarray | None = None) -> Tensor:
        timing, market = super().__call__(process, rows), cast(BidAskProcess, process)
        if market.jump is None:
            return timing
        at = np.arange(len(self.observed)) if rows is None else rows
        past = (self.intervals if rows is None else self.intervals.take(self.places[rows])).past
        fair = self.prices[at] + torch.from_numpy(self.terms.signs[at]) * market.spread / 2
        miss = (fair - market.curve(past, torch.from_numpy(self.observed[at]))) / market.jump
        density = -(miss**2 + math.log(2 * math.pi)) / 2 - market.jump.log()
        return timing + density * torch.from_numpy(self.complete[at])
