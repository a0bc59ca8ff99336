"""Bids and asks from a hidden fair price that returns to a level.

The file needs the columns time, mark (bid and ask, or buy and sell) and price.

    pyro-excursions fit FILE --out DIR --model models/bid_ask.py

`px.plots.fair_price(fit)` then draws the price between the quotes.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist

import pyro_excursions as px


def model(events):
    if any("price" not in trial.values for trial in events.trials):
        raise px.InputError("This model needs a column named price.")
    # Your own priors are in the file's units. These follow its mean interval and its prices.
    wait = events.mean_interval
    prices = np.concatenate([t.values["price"] for t in events.trials])
    move = float(np.diff(prices).std())
    delta = pyro.sample("delta", dist.LogNormal(math.log(0.4 * math.sqrt(wait)), 0.7))
    drift = px.drifts.OrnsteinUhlenbeck(
        theta=dist.LogNormal(-math.log(2 * wait), 1.5),
        centre=dist.Normal(prices.mean(), 2 * prices.std()),
    )
    return px.BidAskProcess(
        drift,
        delta,
        # Quotes cannot tell how far the price swings between them. Put in what you know.
        sigma=move / delta,
        # Negative for trades, where a buy is made at the ask.
        spread=dist.Normal(0.0, 2 * move),
        jump=dist.LogNormal(math.log(move / 2), 1.0),
        marks=("buy", "sell") if "buy" in events.mark_names else ("bid", "ask"),
        initial_price=prices[0],
    )
