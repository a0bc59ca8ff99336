"""A formula with each other feature: every trial must get the law of its own values."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions.drifts.geometry import GEOMETRIES
from tests.checks.fits import at_medians
from tests.processes.test_pairs import KNOBS, OTHERS, process_of, recording_of

FEATURES = [*map(str, GEOMETRIES), *(one for one in OTHERS if one != "groups")]
SLOPE, DOSES = 0.25, (-1.0, 0.0, 1.0)


def knobbed(features, events, cell=None):
    knobs = pyro.sample("knobs", dist.Normal(torch.zeros(len(KNOBS)), 0.1).to_event(1))
    process = process_of(features, knobs, events)
    return process if cell is None else process.cells[cell]


def dosed(features):
    def base(events):
        if "population" not in features:
            return knobbed(features, events)
        return px.Population({k: partial(knobbed, features, cell=k) for k in "ab"}, events)

    return px.Model(base, {"knobs_dose": dist.Normal(SLOPE, 0.1)}, "knobs ~ dose")


def recording(features):
    events = recording_of(features, np.random.default_rng(0))
    pairs = zip(events.trials, 2 * DOSES, strict=False)
    return replace(events, trials=[replace(t, covariates={"dose": dose}) for t, dose in pairs])


def plain(features, events, method="grid"):
    """The scores of each trial alone, by a process that has no formula."""
    scores = []
    for trial in events.trials:
        alone = replace(events, trials=[trial])
        knobs = torch.full([len(KNOBS)], SLOPE * trial.covariates["dose"])
        process = process_of(features, knobs, alone)
        likelihood = process.likelihood(alone, method=method)
        scores.append(likelihood.pointwise(process).numpy()[likelihood.complete])
    return np.concatenate(scores)


@pytest.mark.parametrize("feature", FEATURES)
@torch.no_grad()
def test_a_formula_with_a_feature(feature, tmp_path):
    features = (feature,)
    events = recording(features)
    at_medians(dosed(features), events).save(tmp_path / "fit.nc")
    fit = px.load_fit(tmp_path / "fit.nc", dosed(features))
    assert np.quantile(abs(fit.score(events).pointwise - plain(features, events)), 0.9) < 0.05

    new = replace(events, trials=[replace(t, covariates={"dose": 2.0}) for t in events.trials])
    assert np.quantile(abs(fit.score(new).pointwise - plain(features, new)), 0.9) < 0.05
    [made] = fit.simulate(like=new, seed=0)
    truth = process_of(features, torch.full([len(KNOBS)], 2 * SLOPE), made)
    assert stats.kstest(px.checks.residuals(truth, made).values, "uniform").pvalue > 1e-3


@torch.no_grad()
def test_a_formula_by_importance_sampling():
    events = recording(("cycle",))
    [process] = at_medians(dosed(("cycle",)), events).processes(1)
    likelihood = process.likelihood(events, method="importance")
    assert likelihood.method == "importance"
    assert abs(likelihood(process).numpy() - plain(("cycle",), events)).mean() < 0.04
