"""Every pair of features: the simulator, the likelihood and a saved fit must agree on each."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.geometry import GEOMETRIES
from tests.checks.fits import at_medians

OTHERS = (
    *("history", "inputs", "time change", "outliers", "ticks"),
    *("censoring", "groups", "regimes", "population"),
)
PAIRS = [(str(g), other) for g in GEOMETRIES for other in OTHERS] + list(combinations(OTHERS, 2))
REFUSED = {(one, "population"): "mark already names its cell" for one in ("signed", "choice")}
TRIALS, EVENTS, SPAN = 16, 30, 24.0
# Each of these scales some of the parameters, and is 0 in truth.
KNOBS = ("height", "history", "inputs", "time change", "outliers")


def process_of(features, knobs, events):
    def scale(name):
        return torch.exp(knobs[KNOBS.index(name)])

    geometry = next((one for one in GEOMETRIES if one in features), "cycle")
    groups = px.Groups(events) if "groups" in features else None
    by_group = torch.linspace(0.6, 1.4, len(groups)).double() if groups else 1.0
    outliers = None
    if "outliers" in features:
        outliers = px.Outliers(0.2 * by_group**2 * scale("outliers"), 1.5)

    def diffusion(height, pushes, **options):
        if "history" in features:
            # Either bound ends a choice, so a sum over all past events would run away.
            last = 3 if geometry == "choice" else None
            pushes = [*pushes, drifts.History(-1.2 * scale("history"), 0.7, last=last)]
        if "inputs" in features:
            pushes = [*pushes, drifts.Pulses(2.0 * scale("inputs"), 0.4, "cue")]
        leak, delta = drifts.OrnsteinUhlenbeck(3.0, 0.2), height * by_group * scale("height")
        options |= {"geometry": geometry, "groups": groups, "tolerance": 0.02}
        if "time change" not in features:
            return px.ExcursionProcess(sum(pushes, leak), delta, **options)
        rate = drifts.Exp(sum(pushes, drifts.History(-scale("time change"), 0.3) + 0.5))
        return px.ModulatedProcess(leak, delta, rate, **options)

    def cell(*pushes):
        if "regimes" not in features:
            return diffusion(0.45, pushes, outliers=outliers)
        states = [diffusion(height, pushes) for height in (0.25, 0.6)]
        return px.RegimeProcess(states, [[0.8, 0.2], [0.3, 0.7]], outliers=outliers)

    if "population" not in features:
        return cell()
    return px.Population({"a": cell(), "b": cell(drifts.Coupling([1.5], 0.3, ["a"]))})


def recording_of(features, rng):
    """Trials without labels. Unless they are censored, each stops at a fixed count of events."""
    span = SPAN / (2 if "population" in features else 1)
    cues = (px.Signal(np.sort(rng.uniform(0, span, int(span / 2)))) for _ in range(TRIALS))
    blank = [px.Trial([], start=0.0, end=span, inputs={"cue": cue}) for cue in cues]
    template = px.Events(blank, tick=1 / 16 if "ticks" in features else None)
    truth = process_of(features, torch.zeros(len(KNOBS)), template)
    [made] = truth.simulate_each([truth], template, rng)
    if "censoring" in features:
        gap = span / 3, span / 2
        seen = (t.select((t.times < gap[0]) | (t.times > gap[1]), gaps=[gap]) for t in made.trials)
    else:
        count = min(EVENTS, *(trial.times.size for trial in made.trials))
        seen = (trial.select(slice(max(count, EVENTS // 2)), end=None) for trial in made.trials)
    return replace(made, trials=[replace(trial, label="") for trial in seen])


@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
@torch.no_grad()
def test_a_pair_of_features(pair, tmp_path):
    rng = np.random.default_rng(PAIRS.index(pair))
    if pair in REFUSED:
        with pytest.raises(px.InputError, match=REFUSED[pair]):
            recording_of(pair, rng)
        return
    events = recording_of(pair, rng)

    def at(knobs):
        return process_of(pair, knobs, events)

    truth = at(torch.zeros(len(KNOBS)))
    likelihood = truth.likelihood(events, method="grid")
    # Over all the pairs, a right library fails one of these tests once in a hundred seeds.
    assert stats.kstest(px.checks.residuals(truth, events).values, "uniform").pvalue > 5e-5
    for name, nudge in zip(KNOBS, 0.02 * torch.eye(len(KNOBS)), strict=True):
        if name == "height" or name in pair:
            score = likelihood(at(nudge)) - likelihood(at(-nudge))
            assert abs(score.sum()) < 4.1 * score.norm(), name

    def model(events):
        return at(pyro.sample("knobs", dist.Normal(torch.zeros(len(KNOBS)), 0.1).to_event(1)))

    fit = at_medians(model, events)
    fit.save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path / "fit.nc", model)
    scores = loaded.score(loaded.events).pointwise
    assert np.array_equal(scores, fit.score(events).pointwise)
    assert np.median(abs(scores - likelihood(truth).numpy()[likelihood.complete])) < 0.02
    alone = loaded.score(replace(events, trials=events.trials[-1:])).pointwise
    np.testing.assert_allclose(alone, scores[-len(alone) :], atol=0.1)
