"""The time and side of trades, by one signed diffusion and by a log-normal with a Markov chain.

Both train on the first 70% of the intervals and are scored on the rest, in nats per trade with
time in seconds. Trades in one millisecond count as one, with the side of the first. The file is
trades_btcusdt.csv, with the columns time and mark: Binance trades from nautilus_trader's test data.

    python inference/trades.py DATA_FOLDER
    python inference/trades.py --quick        (on simulated trades)
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import keep, parser_for
from scipy import stats

import pyro_excursions as px

TICK = 0.001


def baseline(trial, train, order):
    """Held-out scores by density and by tick, of a log-normal and a Markov chain of this order."""
    lengths, buys = np.diff(trial.times), (trial.marks == "buy").astype(int)
    logs = np.log(lengths[:train])
    law, later = stats.lognorm(logs.std(), scale=np.exp(logs.mean())), lengths[train:]
    state = np.convolve(buys, 2 ** np.arange(order))[: len(lengths)]
    counts = np.ones((2**order, 2))
    np.add.at(counts, (state[:train], buys[1 : train + 1]), 1)
    side = np.log(counts / counts.sum(1, keepdims=True))[state[train:], buys[train + 1 :]]
    per_tick = (law.cdf(later + TICK / 2) - law.cdf(later - TICK / 2)) / TICK
    return {"density": law.logpdf(later) + side, "tick": np.log(per_tick) + side}


def simulated_trades():
    drift = px.drifts.OrnsteinUhlenbeck(1.5) + px.drifts.Constant(0.3)
    [trial] = px.simulate(drift, 0.4, num_events=100, geometry="signed", seed=0).events.trials
    sides = np.where(trial.marks == trial.marks[0], "buy", "sell")
    return px.read_events(pd.DataFrame({"time": trial.times, "mark": sides}))


def main():
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of trades_btcusdt.csv")
    options = parser.parse_args()
    if options.quick:
        events, sampler = simulated_trades(), "map"
    elif options.data is None:
        parser.error("give the folder that holds trades_btcusdt.csv, or --quick")
    else:
        events, sampler = px.read_events(options.data / "trades_btcusdt.csv"), "svi"
    fit = px.fit(events, "signed", holdout=0.3, sampler=sampler, method="grid", checks=False)
    print(*fit.events.notes[-1:], fit.summary().iloc[:, :4].round(3), sep="\n")
    trial, train = fit.heldout.trials[0], len(fit.events.intervals)
    scores = {
        "lognormal, Markov chain": baseline(trial, train, 1),
        "lognormal, Markov chain of order 3": baseline(trial, train, 3),
        "signed": {
            "density": fit.heldout_score.pointwise,
            "density, finer grid": fit.score(fit.heldout, finer=True).pointwise,
            "tick": fit.score(replace(fit.heldout, tick=TICK)).pointwise,
        },
    }
    rows = []
    for model, by_kind in scores.items():
        for kind, values in by_kind.items():
            gain = values - scores["lognormal, Markov chain"][kind.split(",")[0]]
            rows.append(
                {"model": model, "score": kind, "trades": len(values)}
                | {"mean": values.mean(), "standard_error": stats.sem(values)}
                | {"gain": gain.mean(), "gain_standard_error": stats.sem(gain)}
            )
    table = pd.DataFrame(rows).round(4)
    keep(options, "trades", table)
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
