"""The paper's neuron, fitted without its stimulus by a positional-encoding net.

It trains on the odd trials. The PSTH is compared with the even ones, and the signal recovered from
the mean path with the true stimulus.

    python inference/unseen_stimulus.py FOLDER [--quick]

FOLDER is as for recordings.py. `--quick` needs none, and uses a few simulated trials.
"""

import math
from dataclasses import replace

import pandas as pd
import pyro.distributions as dist
from common import keep, parser_for
from recordings import mitral_split, psth_correlation

import pyro_excursions as px
from pyro_excursions import drifts


def model(events):
    typical = events.mean_interval
    root = math.sqrt(typical)
    duration = max(trial.times[-1] for trial in events.trials)
    # A drift of the state and the time alone has no refractory period, so a kernel is added.
    drift = (
        drifts.OrnsteinUhlenbeck(dist.LogNormal(math.log(6 / typical), 0.3))
        + drifts.History(
            dist.LogNormal(math.log(20 / root), 0.5), dist.LogNormal(math.log(0.2 * typical), 0.3)
        )
        + drifts.PositionalMLP(
            typical,
            duration,
            typical / 7,
            frequencies=max(int(4 * duration / typical), 4),
            width=16,
            gain=16,
        )
    )
    return px.ExcursionProcess(drift, dist.LogNormal(math.log(0.6 * root), 0.3), tolerance=0.1)


def stand_in():
    clock = pd.RangeIndex(200).to_numpy() / 1000
    signal = px.Signal(clock, pd.Series(clock * 300).map(math.sin))
    drift = (
        drifts.OrnsteinUhlenbeck(300.0)
        + drifts.History(140.0, 0.004)
        + drifts.StimulusFilter([-20.0], 0.002)
    )
    events = px.simulate(drift, 0.08, 0.19, num_paths=5, stimulus=signal, seed=0).events
    return events, events


def main():
    parser = parser_for(__doc__)
    parser.add_argument("folder", nargs="?")
    options = parser.parse_args()
    if not (options.quick or options.folder):
        parser.error("give the folder of recordings")
    train, test = stand_in() if options.quick else mitral_split(options.folder)
    truth = train.trials[0].stimulus
    train, test = (
        replace(e, trials=[replace(t, stimulus=None) for t in e.trials]) for e in (train, test)
    )
    fit = px.fit(
        train,
        model,
        sampler="svi",
        steps=10 if options.quick else 2000,
        batch_size=128,
        checks=False,
    )
    recovered = px.checks.recovered_stimulus(fit, truth=truth, draws=2 if options.quick else 10)
    row = {
        "psth_correlation": psth_correlation(fit, test, seed=0),
        "stimulus_correlation": recovered.correlation,
        "score": fit.score(test, draws=10).mean,
        "converged": fit.info["converged"],
    }
    print(row)
    keep(
        options,
        "unseen_stimulus",
        pd.DataFrame([row]),
        px.plots.recovered_stimulus(fit, truth=truth, draws=2 if options.quick else 10),
    )


if __name__ == "__main__":
    main()
