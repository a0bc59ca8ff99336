"""Choices with every other feature: the simulator, the likelihood and a saved fit must agree."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.events.choices import table_of_choices
from tests.checks.fits import at_medians, quick_fit
from tests.reference import tensor

FEATURES = (
    *("angle", "weibull", "leak", "spreads", "lapses", "deadlines", "go/no-go"),
    *("stages", "history", "groups", "regimes", "ticks"),
)
# Each feature, and then each pair, is in one of these sets. Two bounds do not go together.
MIXES = [
    ("angle", "spreads", "lapses", "deadlines", "history", "groups", "regimes", "ticks"),
    ("angle", "spreads", "lapses", "deadlines", "go/no-go", "history", "groups", "regimes"),
    ("angle", "leak", "stages", "go/no-go", "deadlines", "history", "regimes", "ticks"),
    ("weibull", "leak", "lapses", "deadlines", "stages", "history", "groups", "regimes", "ticks"),
    ("weibull", "leak", "spreads"),
    ("weibull", "go/no-go", "deadlines"),
    ("angle", "spreads", "stages"),
    ("angle", "stages", "deadlines", "history"),
]
# Each of these moves some of the parameters, and is 0 in truth.
KNOBS = ("v", "a", "z", "t", "spreads", "lapses", "stages", "history")


def blank_table(subjects, rows, rng, **columns):
    count = subjects * rows
    table = {"subject": np.arange(subjects).repeat(rows), "rt": np.ones(count)}
    table |= {"response": np.resize([1, -1], count), "stim": rng.choice(["easy", "hard"], count)}
    return pd.DataFrame(table | columns)


def process_of(features, knobs, events):
    v, a, z, t, spreads, lapses, stages, history = knobs
    groups = px.Groups(events, "subject") if "groups" in features else None
    by_group = torch.linspace(0.8, 1.2, len(groups)).double() if groups else 1.0
    drift = drifts.Constant(0.6 + 3 * v) + drifts.OrnsteinUhlenbeck(1.5)
    drift = drift if "leak" in features else drift.terms[0]
    if "stages" in features:
        drift += drifts.Stages("pulse", "onset", 1.5 * stages.exp())
    if "history" in features:
        drift += drifts.PreviousSigns(torch.stack([-0.7 + 3 * history, 0.3 + 0 * history]))
    options = {"delay": 0.25 * by_group * t.exp(), "groups": groups, "tolerance": 0.02}
    options["marks"] = "1", "none" if "go/no-go" in features else "-1"
    if "spreads" in features:
        options |= {"sv": 1.2 * spreads.exp(), "sz": 0.4 * spreads.exp(), "st": 0.2 * spreads.exp()}
    outliers = px.Lapses(0.15 * lapses.exp(), 2.5) if "lapses" in features else None

    def state(height, **more):
        bound = height * by_group * a.exp()
        if "angle" in features:
            bound = drifts.LinearBound(bound, 0.3)
        elif "weibull" in features:
            bound = drifts.WeibullBound(bound, 1.5, 2.0)
        return px.ChoiceProcess(drift, bound, 0.42 * z.exp(), **options, **more)

    if "regimes" not in features:
        return state(1.0, outliers=outliers)
    return px.RegimeProcess([state(0.6), state(1.2)], [[0.8, 0.2], [0.3, 0.7]], outliers=outliers)


def test_the_mixes_hold_every_pair():
    pairs = {frozenset(pair) for mix in MIXES for pair in combinations(mix, 2)}
    assert set(map(frozenset, combinations(FEATURES, 2))) - pairs == {frozenset(FEATURES[:2])}


@pytest.mark.parametrize("features", MIXES, ids=" ".join)
@torch.no_grad()
def test_a_mix_of_features(features, tmp_path):
    rng, columns = np.random.default_rng(MIXES.index(features)), {}
    rows = 2 if {"spreads", "stages"} <= set(features) else 6 if "spreads" in features else 15
    if "deadlines" in features:
        columns["deadline"] = rng.choice([1.0, 1.5], 20 * rows)
    for stage in (1, 2, 3) * ("stages" in features):
        columns[f"onset_{stage}"] = 0.15 * (stage - rng.random(20 * rows))
        columns[f"pulse_{stage}"] = rng.normal(size=20 * rows)
    table = blank_table(20, rows, rng, **columns)
    template = px.read_events(table, tick=0.02 if "ticks" in features else None)
    zero = torch.zeros(len(KNOBS), dtype=torch.float64)
    truth = process_of(features, zero, template)
    [events] = truth.simulate_each([truth], template, rng)
    likelihood = truth.likelihood(events)
    assert likelihood.complete.all() == ("deadlines" not in features)
    assert stats.kstest(px.checks.residuals(truth, events).values, "uniform").pvalue > 1e-3
    for name, nudge in zip(KNOBS, 0.01 * torch.eye(len(KNOBS)), strict=True):
        if len(name) == 1 or name in features:
            above, below = (process_of(features, zero + side * nudge, events) for side in (1, -1))
            score = likelihood(above) - likelihood(below)
            assert abs(score.sum()) < 3.8 * score.norm(), name

    def model(events):
        knobs = pyro.sample("knobs", dist.Normal(zero, 0.1).to_event(1))
        return process_of(features, knobs, events)

    at_medians(model, events).save(tmp_path / "fit.nc")
    loaded = px.load_fit(tmp_path / "fit.nc", model)
    assert table_of_choices(loaded.events).equals(table_of_choices(events))


@pytest.mark.parametrize(
    "drift", [0.7, drifts.OrnsteinUhlenbeck(0.0) + 0.7], ids=["series", "grid"]
)
def test_the_spreads_are_averages_of_plain_laws(drift):
    table = {"rt": [0.3, 0.6, 1.4, np.nan], "response": [1, -1, 1, 1], "deadline": [2, 2, 2, 0.9]}
    events = px.read_events(pd.DataFrame(table))
    process = px.ChoiceProcess(drift, 0.9, 0.45, delay=0.25, sv=1.1, sz=0.3, st=0.2)
    shares = [(torch.arange(size).double() + 0.5) / size - 0.5 for size in (24, 60)]
    pushes = torch.linspace(-5, 5, 21, dtype=torch.float64)
    v, z, t = torch.meshgrid(
        0.7 + 1.1 * pushes, 0.45 + 0.3 * shares[0], 0.25 + 0.2 * shares[1], indexing="ij"
    )
    laws, weights = px.ChoiceTime(v, 0.9, 0.9 * (2 * z - 1), delay=t), (-(pushes**2) / 2).softmax(0)
    logs = [laws.log_prob(tensor(pair)) for pair in ([0.3, 1], [0.6, -1], [1.4, 1])]
    wanted = torch.stack([*logs, laws.log_survival(tensor(0.9))]).exp().mean((2, 3)) @ weights
    torch.testing.assert_close(
        process.likelihood(events)(process), wanted.log(), atol=0.005, rtol=0
    )


def test_no_go_is_all_but_a_go_in_time():
    table = {"rt": [0.5, np.nan], "response": ["go", ""], "deadline": [1.2, 1.2]}
    process = px.ChoiceProcess(-0.4, 0.8, 0.3, delay=0.2, marks=("go", "none"))
    law = px.ChoiceTime(-0.4, 0.8, -0.32, delay=0.2)
    gone = integrate.quad(lambda rt: float(law.log_prob(tensor([rt, 1])).exp()), 0.2, 1.2)[0]
    found = process.likelihood(px.read_events(pd.DataFrame(table)))(process)
    np.testing.assert_allclose(found, [law.log_prob(tensor([0.5, 1])), np.log1p(-gone)], atol=1e-6)


def test_stages_are_the_drift_that_their_row_describes():
    table = {"rt": [0.9, 0.7], "response": [1, -1], "gaze_1": [1, -1], "gaze_2": [-2, np.nan]}
    events = px.read_events(pd.DataFrame(table | {"at_1": [0, 0.1], "at_2": [0.4, np.nan]}))
    process = px.ChoiceProcess(drifts.Stages("gaze", "at", 1.5), 1.0, delay=0.1)
    own = (lambda x, t: 1.5 - 4.5 * (t > 0.4), lambda x, t: -1.5 * (t > 0.1))
    pairs = zip(own, ([0.9, 1], [0.7, -1]), strict=True)
    wanted = [px.ChoiceTime(one, 1.0, delay=0.1).log_prob(tensor(pair)) for one, pair in pairs]
    np.testing.assert_allclose(process.likelihood(events)(process), wanted, atol=0.01)


@pytest.mark.parametrize("slope", [None, 0.4, -0.2])
def test_the_spectral_engine_and_the_grid_agree_on_stages(slope):
    rng, size = np.random.default_rng(0), 24
    times = np.geomspace(0.03, 2.5, size)
    # Some steps come just after the start, and some just before the response.
    shares = np.sort(rng.beta(0.4, 0.4, (4, size)), 0).clip(0.01, 0.99)
    table = {"rt": times, "response": rng.choice([1, -1], size), "deadline": times + 1e-9}
    table["rt"] = np.where(np.arange(size) % 4 == 3, np.nan, times)
    for stage, share in enumerate(shares, 1):
        table |= {f"at_{stage}": share * times, f"pulse_{stage}": rng.normal(size=size)}
    events, point = px.read_events(pd.DataFrame(table)), tensor([1.5, 1.4, 0.45]).requires_grad_()
    bound = point[1] if slope is None else drifts.LinearBound(point[1], slope)
    drift = drifts.Stages("pulse", "at", point[0]) + 0.3
    process = px.ChoiceProcess(drift, bound, point[2], tolerance=1e-3)
    ours, grid = (
        process.likelihood(events),
        process.likelihood(events, method="grid"),
    )
    assert (ours.method, grid.method) == ("spectral", "grid")
    found, wanted = ours(process), grid(process)
    usual = wanted > -10
    torch.testing.assert_close(found[usual], wanted[usual], atol=0.005, rtol=0)
    # Far below that the grid has no better than a straight path, which errs by a tenth of a nat.
    torch.testing.assert_close(found, wanted, atol=0.05, rtol=0.01)
    for terms in zip(found[usual], wanted[usual], strict=True):
        slopes = (torch.autograd.grad(one, point, retain_graph=True) for one in terms)
        torch.testing.assert_close(*slopes, atol=0.05, rtol=0.005)


def test_rows_that_agree_in_a_column_share_a_solve():
    events, leak = px.datasets.choices(60), drifts.OrnsteinUhlenbeck(0.0)
    plain, leaky = (
        px.ChoiceProcess(drifts.Column("coherence", 6.0) + one, 1.0) for one in (0, leak)
    )
    likelihood = leaky.likelihood(events)
    assert likelihood.solvers[0].laws == 7
    torch.testing.assert_close(
        likelihood(leaky), plain.likelihood(events)(plain), atol=0.02, rtol=0
    )


@pytest.mark.parametrize("name", ["ddm", "angle", "weibull", "ornstein"])
def test_a_built_in_model_finds_the_truth_and_keeps_its_sites(name, tmp_path):
    model = px.Model(name, formulas="v ~ 0 + coherence", priors={"v_coherence": dist.Normal(0, 10)})
    fit = quick_fit(px.datasets.choices(), model, sampler="map", steps=None, checks=False)
    found, own = fit.summary()["mean"], {"angle": "theta", "weibull": "alpha beta", "ornstein": "g"}
    assert {*found.index} == {*f"v v_coherence a z t p_outlier {own.get(name, '')}".split()}
    np.testing.assert_allclose(found[["v_coherence", "z", "t"]], [6, 0.5, 0.3], rtol=0.15)
    # The bound trades off against a leak, so the likelihood ratio judges it.
    truth = px.ChoiceProcess(drifts.Column("coherence", 6.0), 1.0, delay=0.3)
    gain = fit.score(fit.events).pointwise.sum() - float(truth.likelihood(fit.events)(truth).sum())
    assert -3 < gain < 10
    assert fit.method == ("exact" if name in ("ddm", "angle") else "grid")
    [made] = fit.simulate(seed=0)
    assert table_of_choices(made)["coherence"].equals(table_of_choices(fit.events)["coherence"])


def test_spreads_exist_when_they_are_given_a_prior():
    model = px.Model("ddm", priors={"sv": dist.HalfNormal(1.0), "st": 0.1, "p_outlier": 0})
    fit = at_medians(model, px.datasets.choices(20))
    assert {*fit.posterior} == {"v", "a", "z", "t", "sv"}
    assert fit._central.outliers is None and fit._central.st == 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: px.ChoiceProcess(0.0, 1.0, z=1.0), "between 0 and 1"),
        (lambda: px.ChoiceProcess(0.0, 1.0, z=dist.HalfNormal(1.0)), "between 0 and 1"),
        (lambda: px.ChoiceProcess(0.0, 1.0, delay=-0.1), "0 or more"),
        (lambda: px.fit(px.datasets.grasshopper(), "ddm"), "columns rt and response"),
        (lambda: px.fit(replace(px.datasets.choices(9), unit="ms"), "ddm"), "give s as"),
        (lambda: at_medians(px.Model("ddm"), px.datasets.choices(9)).simulate(5.0), "duration"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(px.InputError, match=message):
        make()
