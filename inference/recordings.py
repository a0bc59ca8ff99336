"""Held-out scores on real recordings, beside the best baseline of each.

    python inference/recordings.py FOLDER [NAME ...] [--quick] [--workers N]

FOLDER holds the recordings as CSV files, and `baselines.csv`; most may not be shipped with this
project. The mitral cell trains on odd trials and is tested on even ones. The others train on their
first 70%. Naming some recordings renews their rows alone.
`--quick` needs no folder: it scores a part of the two shipped recordings.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, keep, parser_for, run_options, stop_if_failed

import pyro_excursions as px

MODELS = {
    "mitral": "neuron.py",
    "mitral_late": "neuron.py",
    "grasshopper1": "stimulus",
    "heart_nsrdb": "heartbeat",
    "heart_tilt12726": "heartbeat",
    "nerve": "history",
    "geyser": "serial.py",
    "quakes_phuket": "aftershocks.py",
}
MITRAL_TICK, LATE = 0.001, 1.4


def read(folder, name):
    if name not in ("mitral", "grasshopper1"):
        return px.read_events(Path(folder) / f"{name}.csv")
    events = px.read_events(Path(folder) / f"{name}_spikes.csv")
    return events.with_stimulus(px.read_stimulus(Path(folder) / f"{name}_stimulus.csv"))


def mitral_split(folder, late=False):
    """Odd and even trials; with `late`, the odd ones before 1.4 s and the even ones after."""
    events = replace(read(folder, "mitral"), tick=MITRAL_TICK)
    train, test = ([t for t in events.trials if int(t.label) % 2 == odd] for odd in (1, 0))
    if late:
        train = [trial.select(trial.times <= LATE) for trial in train]
        test = [replace(trial, given=int((trial.times <= LATE).sum())) for trial in test]
    return replace(events, trials=train), replace(events, trials=test)


def psth_correlation(fit, test, seed):
    """Of 200 simulated trials with the test trials, in 1 ms bins smoothed by a Gaussian of 2 ms."""
    return px.checks.psth(
        fit, test, bin_width=0.001, smoothing=0.002, draws=4, seed=seed
    ).correlation


def scored(fit, test, began):
    seconds, score = time.process_time() - began, fit.score(test)
    # The finer grid is slow, so it gives the change over a few draws.
    few = 2 if fit.method == "exact" else 10
    shift = fit.score(test, finer=True, draws=few).mean - fit.score(test, draws=few).mean
    return {
        "score": score.mean,
        "standard_error": score.standard_error,
        "finer_grid": score.mean + shift,
        "intervals": len(score.pointwise),
        "by_tick": fit.events.tick is not None,
        "sampler": fit.sampler,
        "method": fit.method,
        "fit_cpu_seconds": round(seconds),
    }


def job(seed, folder, recording):
    model, began = MODELS[recording], time.process_time()
    model = HERE.parent / "models" / model if model.endswith(".py") else model
    options = {"checks": False, "progress": False, "processes": 1}
    if not recording.startswith("mitral"):
        fit = px.fit(read(folder, recording), model, holdout=0.3, **options)
        return scored(fit, fit.heldout, began)
    train, test = mitral_split(folder, late=recording == "mitral_late")
    fit = px.fit(train, model, **options)
    fit.save(HERE / "runs" / f"{recording}.nc", overwrite=True)
    row = scored(fit, test, began)
    return row | {"psth": psth_correlation(fit, test, seed) if recording == "mitral" else np.nan}


def quick():
    recordings = {
        "stimulus": px.datasets.grasshopper(stimulus=True),
        "heartbeat": px.datasets.heartbeats(),
    }
    for model, events in recordings.items():
        events = replace(events, trials=[events.trials[0].select(slice(48))])
        fit = px.fit(events, model, sampler="map", holdout=0.3, checks=False, progress=False)
        print(model, scored(fit, fit.heldout, 0))


def main():
    parser = parser_for(__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    options = parser.parse_args()
    if options.quick:
        return quick()
    if options.folder is None:
        parser.error("give the folder of recordings")
    grid = {"folder": [options.folder], "recording": options.names}
    runs = px.studies.run(job, grid, **run_options(options, "recordings"))
    baselines = pd.read_csv(Path(options.folder) / "baselines.csv")
    best = baselines.loc[baselines.groupby("dataset").heldout_logp.idxmax()].set_index("dataset")
    table = runs.drop(columns=["folder", "run", "seed", "seconds", "failure"])
    table.insert(1, "model", table.recording.map(MODELS))
    for name, column in (
        ("baseline", "model"),
        ("baseline_score", "heldout_logp"),
        ("baseline_error", "se"),
    ):
        table[name] = table.recording.map(best[column])
    print(table.round(3).to_string(index=False))
    stop_if_failed(runs)
    if set(options.names) != set(MODELS):
        stored = pd.read_csv(HERE / "results" / "recordings.csv")
        table = pd.concat([table, stored]).drop_duplicates("recording")[stored.columns]
        table = table.sort_values("recording", key=lambda names: names.map(list(MODELS).index))
    return keep(options, "recordings", table)


if __name__ == "__main__":
    main()
