"""The built-in models of signs, records and quotes, with priors that follow the data's units."""

import math
from functools import lru_cache

import numpy as np

from pyro_excursions import drifts
from pyro_excursions.builtin.priors import positive, report, standard, typical_interval
from pyro_excursions.drifts.parts.transforms import Product
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.processes.bid_ask import BidAskProcess, prices_of
from pyro_excursions.processes.excursions import ExcursionProcess
from pyro_excursions.processes.transformed import DrawdownProcess

_LOWER_SIDE = frozenset({"-", "-1", "0", "ask", "down", "negative", "offer", "sell"})
_SIGNS, _INTERVALS = 3, 3


def two_marks(events: Events, model: str) -> tuple[str, str]:
    """The marks of the upper and the lower side: by their names, or else in sorted order."""
    marks = events.mark_names
    if not marks:
        raise InputError(f"The {model} model needs a mark on each event: give a mark column.")
    if len(marks) == 1:
        raise InputError(
            f"The {model} model needs two marks, but only {marks[0]!r} has any events."
        )
    if len(marks) > 2:
        listed = ", ".join(map(repr, marks[:5])) + ", ..." * (len(marks) > 5)
        raise InputError(
            f"The {model} model needs two marks, but there are {len(marks)}: {listed}. Drop or "
            "rename the others, or use the multivariate model."
        )
    upper, lower = sorted(marks, key=lambda mark: mark.lower() in _LOWER_SIDE)
    return upper, lower


def signed(events: Events) -> ExcursionProcess:
    """`-theta x + bias`, with two more terms until the path reaches delta.

    A barrier of `hold` nats, moved by the last intervals, keeps it near 0. A push picks the side:
    `lean` and `signs_weights` are about its log-odds for the upper one, and it fades over `eta`.
    A push that lasted the whole way out and back would favour neither side.
    """
    marks = two_marks(events, "signed")
    scale = events.mean_interval
    typical = typical_interval(events)
    z = standard("_leak", 6)
    theta = positive("theta", (1.2 * z[0]).exp() / scale, "1/T")
    delta = positive("delta", (0.7 * z[1]).exp() * 0.4 * math.sqrt(typical), "√T")
    pull = drifts.OrnsteinUhlenbeck(theta) + report("bias", z[2] * theta.sqrt(), "1/√T")
    previous = report("previous_weights", 0.3 * standard("_previous", _INTERVALS))
    barrier = drifts.PreviousIntervals(previous, typical, limit=3.0) + report("hold", 1.5 * z[3])
    signs = report("signs_weights", standard("_signs", _SIGNS))
    odds = drifts.PreviousSigns(signs) + report("lean", z[4])
    fading = drifts.History(0.5 / delta, positive("eta", (1.2 * z[5]).exp() * scale, "T"))
    # Terms of the state and of the age stay apart, which is much quicker to solve.
    holding = drifts.ByLeg(Product(barrier, drifts.OrnsteinUhlenbeck(delta**-2)), 0.0)
    pushing = drifts.ByLeg(Product(odds, fading), 0.0)
    return ExcursionProcess(pull + holding + pushing, delta, geometry="signed", marks=marks)


def drawdown(events: Events) -> DrawdownProcess:
    """New maxima of a Brownian motion with a positive `trend`.

    A pull that grows with the drawdown is left out: intervals can barely tell it from the trend.
    """
    distance, z = math.sqrt(events.mean_interval), standard("_drawdown", 2)
    delta = positive("delta", (0.7 * z[0]).exp() * 0.5 * distance, "√T")
    return DrawdownProcess(positive("trend", (1.2 * z[1]).exp() / distance, "1/√T"), delta)


@lru_cache(maxsize=8)
def _price_scales(events: Events) -> tuple[float, float, float, float]:
    """The first price, the prices' mean and spread, and the size of a move between quotes."""
    prices = [prices_of(trial) for trial in events.trials]
    every = np.concatenate(prices)
    moves = np.concatenate([np.diff(one) for one in prices])
    if not moves.any():
        raise InputError("The price never changes, so the quotes say nothing about a fair price.")
    return float(every[0]), float(every.mean()), float(every.std()), math.sqrt(np.mean(moves**2))


def bid_ask(events: Events) -> BidAskProcess:
    """A fair price that returns to `level` at the rate `theta`, and jumps at each quote.

    Quotes cannot identify `sigma`. Its prior puts a swing of delta near their usual move.
    """
    marks, scale = two_marks(events, "bid_ask"), events.mean_interval
    (first, mean, width, move), z = _price_scales(events), standard("_market", 6)
    theta = positive("theta", (1.5 * z[0] - 1).exp() / scale, "1/T")
    level = report("level", mean + 2 * width * z[1], "price")
    delta = positive("delta", (0.7 * z[2]).exp() * 0.4 * math.sqrt(typical_interval(events)), "√T")
    return BidAskProcess(
        drifts.OrnsteinUhlenbeck(theta, level),
        delta,
        sigma=positive("sigma", (0.5 * z[3]).exp() * move / delta, "price/√T"),
        spread=report("spread", 2 * move * z[4], "price"),
        jump=positive("jump", (z[5] - 0.5).exp() * move, "price"),
        marks=marks,
        initial_price=first,
    )
