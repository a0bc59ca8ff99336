"""The paper's neuron, fitted without its stimulus, which is then recovered from the fit.

    python inference/unseen_stimulus.py FOLDER [--quick]

FOLDER holds mitral_spikes.csv and mitral_stimulus.csv. The odd trials train. The even ones give the
score and the PSTH to compare with. `--quick` needs no folder, and uses a few simulated trials.
"""

import numpy as np
import pandas as pd
from common import HERE, keep, odd_and_even, parser_for

import pyro_excursions as px
from pyro_excursions import drifts


def stand_in():
    clock = np.arange(200) / 1000
    signal = px.Signal(clock, np.sin(clock * 300))
    drift = drifts.OrnsteinUhlenbeck(300.0) + drifts.History(140.0, 0.004)
    drift += drifts.StimulusFilter([-20.0], 0.002, signal)
    events = px.simulate(drift, 0.08, 0.19, num_paths=5, seed=0).events
    return events, events, signal


def main():
    parser = parser_for(__doc__)
    parser.add_argument("folder", nargs="?")
    options = parser.parse_args()
    if not (options.quick or options.folder):
        parser.error("give the folder of recordings")
    train, test, truth = stand_in() if options.quick else odd_and_even(options.folder, "mitral")
    model, draws = HERE.parent / "models" / "unseen_input.py", 2 if options.quick else 100
    fit = px.fit(train, model, sampler="svi", steps=10 if options.quick else None, checks=False)
    shown = {"truth": truth, "draws": draws, "paths": 20}
    found = px.checks.recovered_stimulus(fit, **shown)
    # The band is on the input's own scale, so the truth is put on it by least squares.
    mean, (low, high) = found.input.mean("draw"), found.input.quantile([0.05, 0.95], "draw")
    slope, offset = np.polyfit(mean, found.truth, 1)
    matched = (found.truth - offset) / slope
    psth = px.checks.psth(fit, test, bin_width=0.001, smoothing=0.002, draws=4, seed=0)
    row = {
        "input_correlation": found.input_correlation,
        "band_coverage": float(((low <= matched) & (matched <= high)).mean()),
        "log_mean_correlation": found.correlation,
        "psth_correlation": psth.correlation,
        "score": fit.score(test, draws=10).mean,
        "converged": fit.info["converged"],
    }
    print(row)
    figure = px.plots.recovered_stimulus(fit, **shown)
    figure.axes[0].set_xlim(0, min(0.6, float(mean["time"][-1])))
    keep(options, "unseen_stimulus", pd.DataFrame([row]), figure)


if __name__ == "__main__":
    main()
