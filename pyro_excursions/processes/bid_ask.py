"""Bids and asks from a hidden fair price."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.distributions import Distribution

from pyro_excursions.drifts.base import Drift, Sum, as_parameter, check_positive, draw_parameter
from pyro_excursions.drifts.functions.callables import as_drift
from pyro_excursions.drifts.parts.basic import Constant
from pyro_excursions.drifts.parts.quotes import FromQuote, LastFairPrice, follow
from pyro_excursions.drifts.parts.transforms import has_priors, linear_pulls
from pyro_excursions.drifts.past import Now, Past, padded
from pyro_excursions.errors import InputError, warn
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.intervals import recordings_like, trial_of
from pyro_excursions.processes.likelihood import IntervalLikelihood
from pyro_excursions.simulation.trains import Trains, grow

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
        super().__init__(0.0, delta, geometry="signed", marks=marks)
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
            origin = LastFairPrice(self.spread)
            self.drift = FromQuote(drift, Constant(self.sigma), origin, self.curve_steps)

    def draw(self) -> Self:
        drawn = copy.copy(self)
        drawn.price_drift = self.price_drift.draw()
        for name in ("delta", "sigma", "spread", "jump"):
            setattr(drawn, name, draw_parameter(name, getattr(self, name)))
        drawn._derive_drift()
        return drawn

    def likelihood(
        self, events: Events, *, method: str = "auto", seed: int = 0, rough: bool = False
    ) -> IntervalLikelihood:
        return _QuoteLikelihood(self, events, method, seed, rough)

    def curve(self, past: Past, age: Tensor, steps: int | None = None) -> Tensor:
        """The curve from the last quote of `past`, `age` later."""
        now = Now(age, True, past)
        origin = LastFairPrice(self.spread).forward(age, now)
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

    @classmethod
    @torch.no_grad()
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
        market = _Market(draws, template)
        market.trains.restrict(wanted, quiet_until)
        market.run(rng, options)
        return recordings_like(template, [market.trial(row) for row in range(len(market.member))])

    @torch.no_grad()
    def simulate_with_path(self, duration: float, *, seed: int = 0) -> tuple[Events, xr.DataArray]:
        """One trial of quotes from 0 to `duration`, and its fair price at 2,001 times."""
        check_positive("duration", torch.tensor(float(duration)))
        market = _Market([self], Events([Trial(np.zeros(0), start=0.0, end=duration)]))
        t = np.linspace(0, duration, _PATH_POINTS + 1)
        distance = np.zeros((1, _PATH_POINTS + 1))
        market.run(np.random.default_rng(seed), {"paths": (distance, t[1])})
        trial = market.trial(0)
        count = np.searchsorted(trial.times, t)
        curve = market.curve(0 * count, count, t).numpy()
        path = xr.DataArray(curve + float(self.sigma) * distance[0], {"time": t}, name="fair_price")
        return Events([trial]), path


class _QuoteLikelihood(IntervalLikelihood):
    """Adds to each term the density of the price that ends it."""

    def __init__(self, process: Any, events: Events, method: str, seed: int, rough: bool) -> None:
        prices = padded([prices_of(trial) for trial in events.trials])
        super().__init__(process, events, method, seed, rough)
        terms, signs = self.terms, process.signs_of(events)
        self.quotes = Past.within(events.trials, terms.trial, terms.count, terms.start, signs)
        self.prices = torch.from_numpy(prices[terms.trial, terms.count - ~terms.complete])

    def __call__(self, process: Any, rows: np.ndarray | None = None) -> Tensor:
        timing = super().__call__(process, rows)
        if process.jump is None:
            return timing
        at = np.arange(len(self.observed)) if rows is None else rows
        past = self.quotes.take(self.prices.shape, torch.from_numpy(at))
        fair = self.prices[at] + torch.from_numpy(self.terms.signs[at]) * process.spread / 2
        miss = (fair - process.curve(past, torch.from_numpy(self.observed[at]))) / process.jump
        density = -(miss**2 + math.log(2 * math.pi)) / 2 - process.jump.log()
        return timing + density * torch.from_numpy(self.complete[at])


class _Market:
    """Trains of quotes that grow, one for each draw and trial, with their fair prices.

    `fair[row, k]` is the price just after the row's first k quotes.
    """

    def __init__(self, draws: Sequence[BidAskProcess], template: Events) -> None:
        self.one, self.tick, trials = draws[0], template.tick, template.trials
        scales = self.one.delta, self.one.jump
        if has_priors(self.one.drift) or any(isinstance(v, Distribution) for v in scales):
            raise InputError("To simulate, the process needs numbers, not priors: draw it first.")
        signs, self.size = self.one.signs_of(template), torch.Size([len(draws)])
        self.member = np.arange(len(draws)).repeat(len(trials))
        self.trains = Trains.continuing(trials, np.tile(np.arange(len(trials)), len(draws)), signs)
        self.drift, self.distance = (
            parts[0].stack(parts) if len(parts) > 1 else parts[0]
            for parts in ([d.price_drift for d in draws], [d.drift for d in draws])
        )
        self.delta, self.sigma, self.spread, self.jump = (
            np.array([float(0 if getattr(d, name) is None else getattr(d, name)) for d in draws])[
                self.member
            ]
            for name in ("delta", "sigma", "spread", "jump")
        )
        if self.one.initial_price is None and not self.trains.count.all():
            raise InputError("To simulate a trial from its start, give the process initial_price.")
        self.began = np.array([trial.start or 0.0 for trial in trials])[self.trains.trial]
        quoted = padded([prices_of(trial) for trial in trials])[self.trains.trial]
        initial = np.array([[draw.initial_price or 0.0] for draw in draws])[self.member]
        self.fair = np.hstack([initial, quoted + self.trains.signs * self.spread[:, None] / 2])

    def _of(self, drift: Drift, rows: np.ndarray) -> Drift:
        return drift.take(self.size, torch.from_numpy(self.member[rows]))

    def curve(self, rows: np.ndarray, count: np.ndarray, t: np.ndarray) -> Tensor:
        """At time `t`, the curve that leaves the last of each row's first `count` quotes."""
        start = np.where(count > 0, self.trains.times[rows, count - 1], self.began[rows])
        past = replace(self.trains.past(rows), start=torch.tensor(start), count=torch.tensor(count))
        now = Now(torch.from_numpy(t - start), True, past)
        origin = torch.from_numpy(self.fair[rows, count])
        sigma = torch.from_numpy(self.sigma[rows])
        return follow(self._of(self.drift, rows), origin, now, sigma, self.one.curve_steps)

    def run(self, rng: np.random.Generator, options: dict[str, Any]) -> None:
        trains, every = self.trains, np.arange(len(self.member))
        wanted, stepwise = trains.wanted.copy(), isinstance(self.distance, FromQuote)
        going, delta = np.ones(len(every), bool), torch.from_numpy(self.delta)
        while going.any():
            before = trains.count.copy()
            if stepwise:
                # Each law depends on the last price, so the trains grow one quote at a time.
                trains.wanted = np.minimum(before + going, wanted)
                origin = Constant(torch.from_numpy(self.fair[every, before]))
                parts = self._of(self.drift, every), Constant(torch.tensor(self.sigma)), origin
                drift: Drift = FromQuote(*parts, self.one.curve_steps)
            else:
                drift = self._of(self.distance, every)
            grow(trains, drift, delta, self.one.geometry, every, rng, **options)
            self._price(before, rng)
            going = (trains.count > before) & stepwise
        trains.wanted = wanted
        if trains.stalled.any():
            warn("Some simulated quotes were cut off, since the drift trapped the fair price.")

    def _price(self, before: np.ndarray, rng: np.random.Generator) -> None:
        trains = self.trains
        if room := trains.times.shape[1] + 1 - self.fair.shape[1]:
            self.fair = np.pad(self.fair, ((0, 0), (0, room)))
        for added in range(int((trains.count - before).max())):
            rows = np.flatnonzero(before + added < trains.count)
            count = before[rows] + added
            curve = self.curve(rows, count, trains.times[rows, count]).numpy()
            self.fair[rows, count + 1] = curve + self.jump[rows] * rng.standard_normal(len(rows))

    def trial(self, row: int) -> Trial:
        trial = trial_of(self.trains, row, self.tick)
        count = trial.times.size
        old = prices_of(self.trains.trials[self.trains.trial[row]])
        prices = (
            self.fair[row, 1 : count + 1] - self.trains.signs[row, :count] * self.spread[row] / 2
        )
        marks = np.where(self.trains.signs[row, :count] > 0, *self.one.marks)
        return replace(trial, marks=marks, values={"price": np.append(old, prices[old.size :])})
