from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

import pyro_excursions as px
from pyro_excursions import checks
from pyro_excursions.checks import misfit
from tests.checks.fits import altered, by_nuts, driven, multivariate

LAW = stats.gamma(4, scale=0.25)
SIZE = 600


def symptoms(lengths, rng):
    """What is said of `lengths` if the model is LAW."""
    events = px.Events([px.Trial(np.cumsum(np.append(0, lengths)))])
    found = checks.Residuals(LAW.cdf(lengths)[None])
    replicas = list(LAW.rvs((20, len(lengths)), rng))
    findings = [
        *misfit.dispersion(found, lengths, replicas),
        *misfit.tails(found),
        *misfit.modes(lengths, replicas),
        *misfit.dependence(found, events),
    ]
    return {one.topic for one in findings}


def with_some(value, rng):
    return np.where(rng.random(SIZE) < 0.03, value, LAW.rvs(SIZE, rng))


def from_scores(scores):
    return LAW.ppf(stats.norm.cdf(scores))


@pytest.mark.parametrize(
    ("topic", "make", "absent"),
    [
        ("too_regular", lambda rng: rng.gamma(12, 1 / 12, SIZE), "too_bursty"),
        ("too_bursty", lambda rng: rng.gamma(1.5, 1 / 1.5, SIZE), "two_modes"),
        ("heavy_tail", lambda rng: with_some(6.0, rng), "short_outliers"),
        (
            "shape",
            lambda rng: np.where(rng.random(SIZE) < 0.03, 9.0, rng.gamma(12, 1 / 12, SIZE)),
            "too_regular",
        ),
        ("short_outliers", lambda rng: with_some(0.01, rng), "heavy_tail"),
        ("two_modes", lambda rng: rng.gamma(25, rng.choice([0.02, 0.06], SIZE)), "changing_rate"),
        (
            "serial_correlation",
            lambda rng: from_scores(signal.lfilter([0.9], [1, -0.4], rng.normal(size=SIZE))),
            "changing_rate",
        ),
        (
            "changing_rate",
            lambda rng: LAW.rvs(SIZE, rng) * np.linspace(0.7, 1.3, SIZE),
            "serial_correlation",
        ),
    ],
)
def test_each_kind_of_misfit_is_named(topic, make, absent):
    rng = np.random.default_rng(0)
    found = symptoms(make(rng), rng)
    assert topic in found
    assert absent not in found


def test_a_true_model_rarely_shows_a_symptom():
    rng = np.random.default_rng(0)
    alarms = sum(bool(symptoms(LAW.rvs(SIZE, rng), rng)) for _ in range(200))
    print(f"\nfalse alarms: {alarms} of 200")
    assert alarms <= 10


def test_a_rate_that_changes_within_trials_is_named():
    times = [np.cumsum(LAW.rvs(20, seed) * np.linspace(0.6, 1.4, 20)) for seed in range(40)]
    events = px.Events([px.Trial(one) for one in times])
    starts = np.concatenate([one[:-1] for one in times])
    found = checks.Residuals(LAW.cdf(events.intervals)[None], starts)
    assert any("each trial" in one.message for one in misfit.dependence(found, events))


def test_a_coarse_clock_is_named_unless_it_was_modelled():
    times = np.cumsum(LAW.rvs(300, 0))
    rounded = px.read_events(np.unique(np.round(times / 0.25) * 0.25))
    assert [one.topic for one in misfit.coarse_clock(rounded)] == ["coarse_clock"]
    assert not list(misfit.coarse_clock(replace(rounded, tick=0.25)))
    assert not list(misfit.coarse_clock(px.read_events(np.round(times, 3))))


def levels(fit):
    return {one.topic: one.level for one in checks.verdict(fit).findings}


def test_the_true_model_has_no_problem_of_fit():
    verdict = checks.verdict(by_nuts())
    assert {"ks", "heldout_ks"} <= {one.topic for one in verdict.model}
    assert "problem" not in {one.level for one in verdict.model}
    assert levels(by_nuts())["audit"] == "ok"
    assert verdict.headline in str(verdict)


def with_chains(offset, diverging, every=1):
    fit, rng = by_nuts(), np.random.default_rng(0)
    draws = rng.normal(size=(4, 1000)) + offset * np.arange(4)[:, None]
    dims, index = ("chain", "draw"), np.arange(4000).reshape(4, -1)
    steps = 3 * (index % every == 0)
    flags = (steps > 0) & (index < every * diverging)
    groups = {
        "posterior": xr.Dataset({"w": (dims, draws), "fixed": (dims, 0 * draws + 0.1)}),
        "sample_stats": xr.Dataset({"diverging": (dims, flags), "n_steps": (dims, steps)}),
        "latent": xr.Dataset({k: (dims, np.resize(v, (4, 1000))) for k, v in fit._latent.items()}),
    }
    return altered(fit, groups=groups)


@pytest.mark.parametrize(("accept", "advice"), [(0.9, "to 0.99"), (0.99, "closer to 1")])
def test_divergences_never_ask_for_the_acceptance_already_set(accept, advice):
    fit = with_chains(0, 2)
    fit.info = fit.info | {"settings": fit.info["settings"] | {"target_accept": accept}}
    assert advice in " ".join(str(checks.verdict(fit)).split())


def test_divergences_are_a_share_of_the_trajectories():
    found = [levels(with_chains(0, 10, every))["divergences"] for every in (1, 10)]
    assert found == ["caution", "problem"]
    assert "10 of 400 trajectories" in str(checks.verdict(with_chains(0, 10, 10)))


def test_the_sampler_is_judged():
    good, doubtful, bad = with_chains(0, 0), with_chains(0.2, 2), with_chains(1, 100)
    for fit, level in ((good, "ok"), (doubtful, "caution"), (bad, "problem")):
        assert levels(fit)["r_hat"] == levels(fit)["divergences"] == level
    assert (levels(good)["ess"], levels(bad)["ess"]) == ("ok", "problem")
    assert checks.verdict(good).passed
    assert not checks.verdict(bad).passed
    assert "Do not rely" in checks.verdict(bad).headline


def test_the_audit_svi_notes_and_cut_off_runs_are_reported():
    fit = by_nuts()
    lengths = fit._groups["posterior_predictive"].copy(deep=True)
    lengths["length"][..., 100:] = np.nan
    audit = fit.info["audit"] | {"passed": False, "shift": 0.8}
    info = {"audit": audit, "notes": ["Odd."], "sampler": "svi", "converged": False, "steps": 9}
    found = levels(altered(fit, groups={"posterior_predictive": lengths}, info=info))
    assert [found[k] for k in ("audit", "convergence", "cut_off")] == ["problem"] * 3
    assert found["run"] == "caution"


def test_other_kinds_of_fit_get_a_verdict():
    assert levels(driven())["sampler"] == "caution"
    assert "ks" in levels(multivariate())
