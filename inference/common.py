"""What the study scripts share: their options, and where their runs and results go."""

import argparse
from dataclasses import replace
from pathlib import Path

import pyro_excursions as px

HERE = Path(__file__).parent


def parser_for(docstring):
    parser = argparse.ArgumentParser(description=docstring.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tiny version; writes nothing")
    parser.add_argument("--workers", type=int, help="by default, one to a core")
    return parser


def run_options(options, name):
    """Keywords for `px.studies`: a full study keeps its runs, and so can resume."""
    if options.quick:
        return {"workers": 1}
    return {"workers": options.workers, "folder": HERE / "runs" / name}


def keep(options, name, table, figure=None):
    if options.quick:
        return
    table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.4g")
    if figure is not None:
        figure.savefig(HERE / "results" / f"{name}.png", dpi=110)


def calibrated(options, name, study):
    table, by_parameter = study.calibration(), study.table.groupby("parameter")
    table["median_ess"] = table.parameter.map(by_parameter.ess.median())
    table["divergences"] = table.parameter.map(by_parameter.divergences.sum())
    print(name, table.round(3).to_string(index=False), sep="\n")
    keep(options, name, table, study.plot_ranks())
    stop_if_failed(study.table)


def odd_and_even(folder, name):
    """The odd and the even trials of NAME_spikes.csv, and the signal of NAME_stimulus.csv."""
    events = px.read_events(Path(folder, f"{name}_spikes.csv"))
    halves = (replace(events, trials=events.trials[first::2]) for first in (0, 1))
    return *halves, px.read_stimulus(Path(folder, f"{name}_stimulus.csv"))


def stop_if_failed(runs):
    if runs.failure.notna().any():
        raise SystemExit(f"Some runs failed: {runs.failure.dropna().iloc[0]}")
