"""Models as people write them, each with a mode near 3.8; and refining their fits."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.autoname import scope

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.cli import main

LENGTHS = np.random.default_rng(0).wald(0.5, 4.0, 300)
TIMES = np.append(0, LENGTHS.cumsum())
MODE, SD = 2 / LENGTHS.mean(), LENGTHS.sum() ** -0.5
QUIET = {"checks": False, "progress": False, "processes": 1}
SHORT = QUIET | {"chains": 2, "warmup": 40, "draws": 150}
WIDE = dist.LogNormal(1.0, 1.0)


def with_prior(prior, also=lambda speed: None):
    def model(events):
        speed = pyro.sample("speed", prior)
        also(speed)
        return px.ExcursionProcess(drifts.Forward(speed), 1.0)

    return model


def mode_of(model):
    return px.fit(TIMES, model, sampler="map", **QUIET).summary()["mean"].iloc[0]


def test_a_bug_in_the_model_reaches_its_author():
    def bug(speed):
        if speed > 2:
            raise ValueError("my bug")

    with pytest.raises(ValueError, match="my bug"):
        mode_of(with_prior(dist.LogNormal(0.0, 1.0), bug))


def test_a_shifted_prior_keeps_its_support():
    shift = dist.transforms.AffineTransform(5.0, 1.0)
    assert 5 < mode_of(with_prior(dist.TransformedDistribution(dist.Exponential(1.0), shift))) < 5.1


@pytest.mark.parametrize(
    "prior",
    [
        dist.Gamma(0.001, 0.001),
        dist.InverseGamma(0.001, 0.001),
        dist.LogNormal(0.0, 100.0),
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.LogNormal(torch.arange(2.0), 1)
        ),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_vague_and_unusual_priors(prior):
    assert mode_of(with_prior(prior)) == pytest.approx(MODE, abs=0.03)


@pytest.mark.parametrize("by_handler", [True, False])
def test_a_masked_nan_is_left_out(by_handler):
    seen = torch.tensor([4.0, np.nan])

    def observe(speed):
        law = dist.Normal(speed, 5.0).expand([2])
        with pyro.poutine.mask(mask=~seen.isnan() if by_handler else True):
            pyro.sample("seen", law if by_handler else law.mask(~seen.isnan()), obs=seen)

    assert mode_of(with_prior(WIDE, observe)) == pytest.approx(MODE, abs=0.03)


def test_a_random_target_is_refused_by_nuts():
    def observe(speed):
        with pyro.plate("rows", 50, subsample_size=5) as rows:
            pyro.sample("seen", dist.Normal(speed, 5.0), obs=torch.arange(50.0)[rows])

    with pytest.raises(px.InputError, match="random"):
        px.fit(TIMES, with_prior(WIDE, observe), sampler="nuts", **QUIET)


def test_a_slash_in_a_name(tmp_path):
    model = scope(with_prior(WIDE), prefix="a")
    px.fit(TIMES, lambda events: model(events), **SHORT).save(tmp_path / "fit.nc")
    fit = px.load_fit(tmp_path, lambda events: model(events))
    assert list(fit.summary().index) == ["a/speed"] and "a.speed" in fit.idata["posterior"]


def test_fits_in_two_threads():
    with ThreadPoolExecutor(2) as pool:
        modes = list(pool.map(mode_of, [with_prior(WIDE)] * 4))
    assert modes == pytest.approx([MODE] * 4, abs=0.03)


def test_a_stimulus_is_used_or_warned_of():
    pulses = px.Signal(np.arange(0, 60, 1.3))
    with pytest.warns(px.ExcursionWarning, match="ignores the stimulus"):
        px.fit(TIMES[:60], with_prior(WIDE), stimulus=pulses, sampler="map", **QUIET)
    assert "input_w" in px.fit(TIMES[:60], stimulus=pulses, sampler="map", **QUIET).posterior


def test_auto_is_the_commands_choice_and_a_slow_default_is_announced(monkeypatch):
    beats = np.random.default_rng(0).gamma(400, size=60).cumsum()
    assert px.fit(beats, "auto", sampler="map", **QUIET).info["model"]["name"] == "heartbeat"
    monkeypatch.setattr("pyro_excursions.fitting.run.prepared", lambda _, model, *rest: {}[model])
    with pytest.warns(UserWarning, match="slow"), pytest.raises(KeyError, match="history"):
        px.fit(beats)


def test_a_score_can_include_the_censored_end():
    fit = px.fit(TIMES, with_prior(WIDE), sampler="map", **QUIET)
    events = px.Events([px.Trial([0.0, 0.5, 1.0], end=1.7)])
    plain, whole = (fit.score(events, censored=one).pointwise for one in (False, True))
    law = px.ExcursionLength(fit.processes(1)[0].drift, 1.0, method="auto")
    np.testing.assert_allclose(whole, [*plain, law.log_survival(0.7)], rtol=1e-5)


def correlated(events):
    """Two numbers that the events cannot tell apart, with a prior that bends their ridge."""
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    b = pyro.sample("b", dist.Normal(0.0, 3.0))
    return px.ExcursionProcess(drifts.Forward(3.0 + b - a**2), 1.0)


def test_svi_says_when_it_is_too_narrow():
    with pytest.warns(px.ExcursionWarning, match="sds wrong"):
        narrow = px.fit(TIMES, correlated, sampler="svi", progress=False)
    assert narrow.approximation_error.sd_ratios["b"] < 0.5
    assert "refine" in str(px.checks.verdict(narrow))
    good = px.fit(TIMES, with_prior(WIDE), sampler="svi", progress=False).approximation_error
    assert not good.wrong_sds and abs(good.shifts["speed"]) < 0.5


def test_refining_makes_a_fit_exact_and_then_adds_draws(tmp_path):
    model = with_prior(WIDE)
    exact = px.fit(TIMES, model, sampler="map", chains=2, holdout=0.01, **QUIET).refine(
        200, **QUIET
    )
    assert exact.plan.sampler == "nuts" and exact.heldout_score is not None
    exact.save(tmp_path / "fit.nc")
    longer = px.load_fit(tmp_path, model).refine(100, **QUIET)
    assert longer.plan.draws == longer.posterior.sizes["draw"] == 300
    np.testing.assert_allclose(longer.posterior["speed"][:, :200], exact.posterior["speed"], 1e-12)
    steps = longer.idata["sample_stats"]["step_size"]
    assert (steps == steps[:, 0]).all()
    assert longer.summary().loc["speed", "sd"] == pytest.approx(SD, rel=0.2)


def test_the_command_refines_a_saved_fit(tmp_path):
    (source := tmp_path / "model.py").write_text(
        "import pyro.distributions as dist, pyro_excursions as px\n"
        "model = px.ExcursionProcess(px.drifts.Forward(dist.LogNormal(1.0, 1.0)), 1.0)\n"
    )
    px.fit(TIMES[:80], source, sampler="map", chains=1, **QUIET).save(tmp_path / "fit.nc")
    options = ["--model", str(source), "--out", str(tmp_path / "exact"), "--draws", "150"]
    assert main(["refine", str(tmp_path), *options]) == 0
    assert px.load_fit(tmp_path / "exact").sampler == "nuts"
    assert "target_accept = " in (tmp_path / "exact" / "report.html").read_text()
