"""Signs, drawdowns and first hitting times, from simulation to fit."""

import math
import warnings
from dataclasses import replace

import arviz as az
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.program.program import Program, resolve
from tests.marked import QUICK, assert_likelihood_agrees, assert_recovered, simulated

PULL = drifts.OrnsteinUhlenbeck(1.5) + drifts.Constant(0.6)


@pytest.mark.parametrize(
    "process",
    [
        px.DrawdownProcess(drifts.OrnsteinUhlenbeck(-1.0) + 0.7, 0.5),
        px.DrawdownProcess(drifts.OrnsteinUhlenbeck(2.0) + 0.7, 0.5, record="minimum"),
    ],
    ids=["maximum", "minimum"],
)
def test_simulator_and_likelihood_agree(process):
    assert_likelihood_agrees(process, simulated(process, 20_000.0))


def test_simulated_drawdowns_have_taylors_mean():
    trend, delta = 1.5, 0.6
    process = px.DrawdownProcess(trend, delta)
    run = px.simulate(process.drift, delta, num_events=200_000, geometry="reflected", seed=0)
    lengths = run.events.intervals
    assert abs(lengths.mean() - mean_drawdown_cycle(trend, delta)) < 3.5 * stats.sem(lengths)


def mean_drawdown_cycle(trend, delta):
    """Taylor's mean time to a drawdown of delta, and then the time to make it up."""
    return (math.expm1(2 * trend * delta) - 2 * trend * delta) / (2 * trend**2) + delta / trend


def test_drawdowns_have_the_law_of_a_random_walks():
    trend, delta, step, rng = 1.0, 0.6, 2e-4, np.random.default_rng(0)
    path = np.cumsum(trend * step + math.sqrt(step) * rng.standard_normal(6_000_000))
    behind = np.maximum.accumulate(path) - path
    records = np.flatnonzero(behind == 0)
    deep = np.maximum.reduceat(behind, records)[:-1] >= delta
    lengths = np.diff(records[1:][deep]) * step
    for process in (
        px.DrawdownProcess(trend, delta),
        px.DrawdownProcess(-trend, delta, record="minimum"),
    ):
        law = px.ExcursionLength(process.drift, delta, geometry="reflected", method="grid")
        assert (
            stats.kstest(lengths, lambda t, law=law: law.cdf(torch.tensor(t)).numpy()).pvalue
            > 0.001
        )
    mean = mean_drawdown_cycle(trend, delta)
    ages = torch.linspace(0, 30, 3001, dtype=torch.float64)
    assert float(torch.trapezoid(law.log_survival(ages).exp(), ages)) == pytest.approx(mean, 2e-3)


def test_a_signed_drift_is_recovered():
    events = simulated(px.ExcursionProcess(PULL, 0.5, geometry="signed"), 3000.0)
    drift = drifts.OrnsteinUhlenbeck(dist.LogNormal(0.0, 1.0)) + drifts.Constant(
        dist.Normal(0.0, 1.0)
    )
    model = px.ExcursionProcess(drift, dist.LogNormal(0.0, 1.0), geometry="signed")
    fit = px.fit(events, model, sampler="svi", **QUICK)
    assert_recovered(fit, {"theta": 1.5, "bias": 0.6, "delta": 0.5}, 0.1)


def test_signed_model_finds_a_side_that_persists():
    push = drifts.Product(drifts.PreviousSigns([1.5]), drifts.History(1.0, 1.0))
    drift = PULL + drifts.ByLeg(push, 0.0)
    truth = px.ExcursionProcess(drift, 0.5, geometry="signed", marks=("up", "down"))
    events = simulated(truth, 40.0, trials=15)
    assert_likelihood_agrees(truth, events)
    fit = px.fit(events, "signed", sampler="map", **QUICK)
    assert fit.processes(1)[0].marks == ("up", "down")
    # With 600 events, a log-odds has a standard error of about 0.13.
    np.testing.assert_allclose(fit.posterior["signs_weights"][0, 0], [1.5, 0, 0], atol=0.45)
    assert fit.posterior["delta"].item() == pytest.approx(0.5, rel=0.1)


def test_drawdown_model_recovers_its_parameters():
    fit = px.fit(
        simulated(px.DrawdownProcess(0.7, 0.5), 2000.0), "drawdown", sampler="svi", **QUICK
    )
    assert_recovered(fit, {"trend": 0.7, "delta": 0.5}, 0.1)


@pytest.fixture(scope="module")
def hitting_fit():
    process = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(1.5) + 4.0, 2.0, geometry="passage")
    options = QUICK | {"checks": True, "sampler": "svi", "draws": 200}
    # Its posterior is a bent ridge, across which SVI may say that it is too narrow.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This fit cannot be trusted. SVI has some sds wrong")
        return px.fit(simulated(process, 800.0), "hitting", **options), options


def test_hitting_model_recovers_its_parameters(hitting_fit):
    assert_recovered(hitting_fit[0], {"theta": 1.5, "bias": 4.0, "delta": 2.0}, 0.4)


@pytest.mark.filterwarnings("ignore:This fit cannot be trusted. SVI has some sds wrong")
def test_arviz_compares_hitting_times_with_excursions(hitting_fit):
    hitting, options = hitting_fit
    # These intervals are more regular than any excursion under a drift of x alone.
    excursions = px.fit(hitting.events, "ou", **options)
    table = az.compare({"excursions": excursions.idata, "hitting": hitting.idata})
    assert list(table.index) == ["hitting", "excursions"]
    assert abs(table["elpd_diff"].iloc[1]) > 3 * table["dse"].iloc[1]


def marked(marks, times=None, **options):
    times = np.arange(1.0, len(marks) + 1) ** 1.3 if times is None else times
    return px.Events([px.Trial(times, np.array(list(marks)))], **options)


def signed_model(marks):
    return px.ExcursionProcess(PULL, dist.LogNormal(0.0, 1.0), geometry="signed", marks=marks)


@pytest.mark.parametrize(
    ("events", "model", "message"),
    [
        (marked("aaaaaaaa"), "signed", "only 'a' has any events"),
        (marked("abcabcab"), "signed", "there are 3"),
        (np.arange(9.0), "signed", "needs a mark"),
        (marked("abcabcab"), signed_model(("a", "b")), "'c' is unknown"),
        (marked("aaaaaaaa"), signed_model(("a", "b")), "'b' has no events"),
    ],
)
def test_unusable_marks_are_refused(events, model, message):
    with pytest.raises(px.InputError, match=message):
        px.fit(events, model, sampler="map", **QUICK)


def test_simultaneous_marks_are_merged_or_kept_on_a_clock():
    events = marked("abbaabbab", [0, 1, 1, 2, 2, 2, 4, 5, 7], tick=1.0)
    events = replace(events, trials=[events.trials[0]] * 2)
    merged = px.fit(events, signed_model(("a", "b")), sampler="map", **QUICK).events
    assert "".join(merged.trials[0].marks) == "ababab"
    assert "At 2 of those times the marks differ" in merged.notes[-1]
    kept = px.fit(events, signed_model(("a", "b")), sampler="map", ties="keep", **QUICK)
    assert len(kept.score(events).pointwise) == 16


@pytest.mark.parametrize("name", ["signed", "drawdown", "hitting", "bid_ask"])
def test_default_priors_suit_any_time_unit(name):
    rng = np.random.default_rng(0)
    times, marks = rng.gamma(2, size=30).cumsum(), rng.choice(["bid", "ask"], 30)
    prices, scores = {"price": 50 + rng.normal(size=30)}, []
    for unit in (1.0, 1000.0):
        events = px.Events([px.Trial(times * unit, marks, prices)])
        program = Program(resolve(name)[0], events)
        process = program.at(torch.full((program.size,), 0.3, dtype=torch.float64)).process
        scores.append(process.likelihood(events, method="grid", seed=0)(process) + math.log(unit))
    assert float((scores[0] - scores[1]).abs().mean()) < 0.03
