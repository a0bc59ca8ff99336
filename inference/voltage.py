"""A cortical cell's voltage, read from its spikes and current, beside the recorded voltage.

    python inference/voltage.py FOLDER [--quick]

FOLDER holds cortex_spikes.csv, cortex_stimulus.csv and cortex_voltage_*.csv. The model `stimulus`
is fitted to the odd trials up to 14 s, and sees no voltage. It is judged on trials 2 and 4.
`--quick` needs no folder, and uses a simulated cell whose true path stands in for the voltage.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import keep, odd_and_even, parser_for
from matplotlib.figure import Figure

import pyro_excursions as px
from pyro_excursions import drifts

TRAINED_UNTIL, SHOWN = 14.0, (15.0, 16.2)
# Seconds left out after each spike and before the next. The action potential lasts about 4 ms.
STRETCHES = {"from 20 ms": (0.02, 0.002), "from 4 ms": (0.004, 0.002), "every sample": (0, 0)}


def cortex(folder):
    odd, even, current = odd_and_even(folder, "cortex")
    early = [trial.select(trial.times < TRAINED_UNTIL) for trial in odd.trials]
    files = sorted(Path(folder).glob("cortex_voltage_*.csv"))
    volts = pd.concat([pd.read_csv(file, index_col="time") for file in files], axis=1)
    train = replace(odd, trials=early).with_stimulus(current)
    return train, even.with_stimulus(current), volts[["trial2", "trial4"]]


def stand_in():
    clock = np.arange(3000) / 1000
    current = px.Signal(clock, np.sin(clock * 70) + np.sin(clock * 113))
    drift = drifts.OrnsteinUhlenbeck(100.0, 0.15) + drifts.History(60.0, 0.005)
    drift += drifts.StimulusFilter([-8.0], 0.004)
    made = px.simulate(drift, 0.1, 2.9, stimulus=current, return_paths=True, seed=0)
    return made.events, made.events, pd.DataFrame(-made.paths.T, made.t)


def read_outs(fit, test, volts, draws):
    """For each test trial, a table of the recorded voltage, the mean read-outs and the gaps."""
    times = volts.index.to_numpy()
    for trial, column in enumerate(volts):
        where = {"trial": trial, "window": times[[0, -1]], "points": len(times), "draws": draws}
        found, spikes = px.checks.voltage(fit, test, **where).mean("draw"), test.trials[trial].times
        following = np.searchsorted(spikes, times).clip(1, len(spikes) - 1)
        columns = {
            "recorded": volts[column].to_numpy(),
            "hidden_path": found["voltage"] - found["threshold"],
            "voltage": found["voltage"],
            "age": times - spikes[following - 1],
            "left": spikes[following] - times,
        }
        yield pd.DataFrame(columns, times).dropna()


def picture(table, window):
    figure = Figure(figsize=(9, 5), layout="constrained")
    shown, axes = table.loc[slice(*window)], figure.subplots(2, sharex=True, sharey=True)
    titles = {"hidden_path": "The hidden path, with its sign turned", "voltage": "checks.voltage"}
    matched = table[table.age > STRETCHES["from 20 ms"][0]]
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        in_volts = np.polyval(np.polyfit(matched[name], matched.recorded, 1), shown[name])
        ax.plot(shown.recorded, color="0.2", linewidth=0.8, label="recorded")
        ax.plot(shown.index, in_volts, color="C0", linewidth=1.1, label="from spikes and current")
        ax.set(title=title, ylabel="mV", ylim=(matched.recorded.min(), matched.recorded.max()))
    axes[0].legend(loc="upper right", ncols=2)
    axes[1].set_xlabel("time (s)")
    return figure


def main():
    parser = parser_for(__doc__)
    parser.add_argument("folder", nargs="?")
    options = parser.parse_args()
    if not (options.quick or options.folder):
        parser.error("give the folder of recordings")
    train, test, volts = stand_in() if options.quick else cortex(options.folder)
    # The noise of the path far outweighs the doubt in the parameters, so their mode will do.
    fit = px.fit(train, "stimulus", sampler="map", checks=False)
    tables = list(read_outs(fit, test, volts, 2 if options.quick else 100))
    both, rows = pd.concat(tables), []
    for stretch, (after, before) in STRETCHES.items():
        kept = both[(both.age > after) & (both.left > before)]
        matches = kept[["hidden_path", "voltage"]].corrwith(kept.recorded)
        rows.append({"stretch": stretch, **matches})
    print(pd.DataFrame(rows).round(3).to_string(index=False))
    figure = picture(tables[0], (0, 1) if options.quick else SHOWN)
    keep(options, "voltage", pd.DataFrame(rows), figure)


if __name__ == "__main__":
    main()
