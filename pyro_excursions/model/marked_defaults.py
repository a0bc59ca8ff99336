"""The built-in models of signs, records and quotes, with priors that follow the data's units."""

import math
from functools import lru_cache

import numpy as np

from pyro_excursions import drifts
from pyro_excursions.drifts.transforms import Product
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events
from pyro_excursions.model.bid_ask import BidAskProcess, prices_of
from pyro_excursions.model.excursions import ExcursionProcess
from pyro_excursions.model.priors import report, standard
from pyro_excursions.model.transformed import DrawdownProcess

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


@lru_cache(maxsize=8)
def _typical(events: Events) -> float:
    return float(np.median(events.intervals[events.intervals > 0]))


def signed(events: Events) -> ExcursionProcess:
    """`-theta x + bias`, with the last intervals scaling theta and the last signs picking a side.

    `lean` and `signs_weights` push the path only until it reaches delta, since a push that lasts
    the whole way out and back favours neither side. They are close to log-odds of the upper side.
    """
    marks, typical, z = two_marks(events, "signed"), _typical(events), standard("_leak", 4)
    theta = report("theta", (1.2 * z[0]).exp() / events.mean_interval)
    delta = report("delta", (0.7 * z[1]).exp() * 0.4 * math.sqrt(typical))
    bias = drifts.Constant(report("bias", 0.5 * z[2] * theta.sqrt()))
    lean, signs = report("lean", z[3]), report("signs_weights", standard("_signs", _SIGNS))
    previous = report("previous_weights", 0.3 * standard("_previous", _INTERVALS))
    pace = drifts.Exp(drifts.PreviousIntervals(-previous, typical, limit=3.0))
    push = drifts.Constant(lean / (2 * delta)) + drifts.PreviousSigns(signs / (2 * delta))
    drift = Product(pace, drifts.OrnsteinUhlenbeck(theta)) + bias + drifts.ByLeg(push, 0.0)
    return ExcursionProcess(drift, delta, geometry="signed", marks=marks)


def drawdown(events: Events) -> DrawdownProcess:
    """New maxima of a path whose drift is `trend + theta * (its distance below the maximum)`."""
    scale, z = events.mean_interval, standard("_recovery", 3)
    theta = report("theta", (1.2 * z[0]).exp() / scale)
    delta = report("delta", (0.7 * z[1]).exp() * 0.5 * math.sqrt(scale))
    trend = report("trend", 2 * z[2] / math.sqrt(scale))
    return DrawdownProcess(drifts.OrnsteinUhlenbeck(-theta) + drifts.Constant(trend), delta)


@lru_cache(maxsize=8)
def _price_scales(events: Events) -> tuple[float, float, float, float]:
    """The first price, the prices' mean and spread, and the size of a move between quotes."""
    prices = [prices_of(trial) for trial in events.trials]
    every, moves = np.concatenate(prices), np.concatenate([np.diff(one) for one in prices])
    if not moves.any():
        raise InputError("The price never changes, so the quotes say nothing about a fair price.")
    return float(every[0]), float(every.mean()), float(every.std()), math.sqrt(np.mean(moves**2))


def bid_ask(events: Events) -> BidAskProcess:
    """A fair price that returns to `level` at the rate `theta`, and jumps at each quote.

    Quotes cannot identify `sigma`. Its prior puts a swing of delta near their usual move.
    """
    marks, scale = two_marks(events, "bid_ask"), events.mean_interval
    (first, mean, width, move), z = _price_scales(events), standard("_market", 6)
    theta = report("theta", (1.5 * z[0] - 1).exp() / scale)
    level = report("level", mean + 2 * width * z[1])
    delta = report("delta", (0.7 * z[2]).exp() * 0.4 * math.sqrt(_typical(events)))
    return BidAskProcess(
        drifts.OrnsteinUhlenbeck(theta, level),
        delta,
        sigma=report("sigma", (0.5 * z[3]).exp() * move / delta),
        spread=report("spread", 2 * move * z[4]),
        jump=report("jump", (z[5] - 0.5).exp() * move),
        marks=marks,
        initial_price=first,
    )
