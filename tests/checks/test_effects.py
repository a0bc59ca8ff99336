"""Effects and contrasts, against closed forms, the distribution's moments and the simulator."""

from functools import cache

import numpy as np
import pyro.distributions as dist
import pytest
from scipy import optimize, stats

import pyro_excursions as px
from pyro_excursions import checks, drifts
from tests.checks.fits import at_medians, by_nuts, multivariate, quick_fit, recording

LEAK = drifts.OrnsteinUhlenbeck(2.0)


def about(value):
    return dist.LogNormal(np.log(value), 1e-3)


@cache
def by_condition():
    """Inverse Gaussian intervals of three cells, whose speed is 2 early and 3 late."""
    rng, trials = np.random.default_rng(0), []
    for cell in "abc":
        for stretch, speed in (("early", 2.0), ("late", 3.0)):
            times = rng.wald(2 / speed, 4.0, 80).cumsum()
            trials.append(px.Trial(times, covariates={"cell": cell, "stretch": stretch}))
    speed = drifts.Constant(dist.LogNormal(1.0, 1.0))
    base = px.ExcursionProcess(drifts.Forward(speed), dist.LogNormal(0.0, 1.0))
    model = px.Model(base, formulas=["bias ~ 1 + stretch + (1|cell)"])
    return quick_fit(px.Events(trials, unit="s"), model, steps=150, draws=200, checks=False)


def test_effects_of_each_group_are_those_of_the_inverse_gaussian():
    fit = by_condition()
    found = checks.effects(fit, draws=3)
    assert found["group"].values.tolist()[:2] == ["a, early", "a, late"]
    assert found["stretch"].values.tolist() == ["early", "late"] * 3
    for draw, process in zip(found["draw"], fit.processes(3), strict=True):
        own, distance = found.sel(draw=draw), 2 * process.delta.flatten()[0].item()
        speed = process.groups.parameters["bias"].numpy()
        np.testing.assert_allclose(own["rate"], speed / distance, 2e-3)
        np.testing.assert_allclose(own["cv"], (distance * speed) ** -0.5, 2e-3)
    law = stats.invgauss(1 / (distance * speed[-1]), scale=distance**2)
    half = np.log(10) / (law.ppf(0.99) - law.ppf(0.9)) / 2
    age = optimize.brentq(lambda age: law.pdf(age) / law.sf(age) - half, 1e-3, law.ppf(0.9))
    assert own["recovery_time"][-1] == pytest.approx(age, 3e-3)


def test_a_term_that_is_switched_off_leaves_the_law_of_the_rest():
    found, [process] = checks.effects(by_nuts(), draws=1), by_nuts().processes(1)
    whole, rest = (px.ExcursionLength(drift, 0.5).mean.item() for drift in (process.drift, LEAK))
    assert found["rate"].item() == pytest.approx(1 / whole, 0.01)
    assert found["rate_change"].item() == pytest.approx(1 / rest - 1 / whole, 0.02)
    eta = by_nuts().posterior["eta"][0, 0].item()
    assert found["half_life"].sel(term="History").item() == pytest.approx(eta * np.log(2))


def test_a_time_change_is_in_the_rate_and_outliers_are_not():
    rate = drifts.Constant(about(3.0))
    model = px.ModulatedProcess(drifts.Forward(2.0), 1.0, rate, outliers=px.Outliers(0.2, 5.0))
    found = checks.effects(at_medians(model, recording()))
    assert [found["rate"].item(), found["cv"].item()] == pytest.approx([3.0, 0.5], 2e-3)


def test_simulated_effects_agree_with_solved_ones():
    """Two equal regimes make a renewal process, but one whose effects must be simulated."""
    state = px.ExcursionProcess(drifts.Forward(drifts.Constant(about(4.0))), 0.5)
    events = px.Events([px.Trial(np.arange(0.0, 100, 0.25))] * 12)
    models = state, px.RegimeProcess([state, state], [[0.5, 0.5], [0.5, 0.5]])
    solved, simulated = (checks.effects(at_medians(model, events)) for model in models)
    for name, error in (("rate", 0.02), ("cv", 0.04), ("recovery_time", 0.12)):
        assert simulated[name].item() == pytest.approx(solved[name].item(), error)


def test_an_input_that_is_scaled_or_switched_off_changes_the_rate_as_its_gain_would():
    """With an exponential rate and a slow sine, the mean rate goes as a Bessel function."""
    times = np.linspace(0, 20 * np.pi, 2000)
    trial = px.Trial(np.linspace(0, 62, 600), stimulus=px.Signal(times, np.sin(times / 2)))
    log_rate = drifts.Constant(np.log(10)) + drifts.StimulusFilter(about(1.0).expand([1]), 0.05)
    model = px.ModulatedProcess(drifts.Forward(50.0), 25.0, drifts.Exp(log_rate))
    fit = at_medians(model, px.Events([trial], unit="s"))
    found = checks.effects(fit, scale={"stimulus": 0.5})
    assert found["change"].values.tolist() == ["no stimulus", "stimulus × 0.5"]
    assert found["rate"].item() == pytest.approx(10 * np.i0(1), 0.02)
    np.testing.assert_allclose(found["rate_change"][0], 10 * (np.i0([0, 0.5]) - np.i0(1)), 0.05)
    with pytest.raises(px.InputError, match="reads 'stimulus'"):
        checks.effects(fit, scale={"light": 2})


def test_a_formula_on_the_events_values_gives_effects_by_those():
    kinds = np.arange(len(recording())) % 2
    events = px.Events([px.Trial(recording().trials[0].times, values={"kind": kinds})])
    base = px.ExcursionProcess(drifts.Forward(drifts.Constant(dist.LogNormal(0.0, 1.0))), 0.5)
    model = px.Model(base, formulas=["bias ~ kind"], priors={"bias_kind": np.log(2)})
    rate = checks.effects(at_medians(model, events))["rate"][0].swap_dims(group="kind")
    assert (rate.sel(kind=1) / rate.sel(kind=0)).item() == pytest.approx(2, 2e-3)


def test_each_cell_of_a_population_is_a_group():
    cells = {
        name: px.ExcursionProcess(drifts.Forward(drifts.Constant(about(speed))), 0.5)
        for name, speed in (("a", 2.0), ("b", 5.0))
    }
    events = px.Events([px.Trial(np.arange(12.0), list("aab" * 4))])
    fit = quick_fit(events, px.Population(cells), sampler="prior", draws=4)
    assert checks.contrast(fit, "rate", "b", "a", ratio=True).median == pytest.approx(2.5, 0.01)
    assert checks.contrast(fit, "bias", "b", "a").median == pytest.approx(3, 0.01)


def test_a_contrast_averages_the_groups_of_each_level():
    fit = by_condition()
    found = checks.contrast(fit, "bias", "late", "early", ratio=True)
    slope = np.exp(fit.posterior["bias_stretch"].to_numpy().ravel())
    np.testing.assert_allclose(found.draws, slope)
    assert found.interval[0] < 1.5 < found.interval[1] and found.probability_greater == 1
    np.testing.assert_allclose(
        checks.contrast(fit, "rate", "late", "early", ratio=True).draws, slope, 2e-3
    )
    assert 0.02 < checks.contrast(fit, "rate", "a", "b").probability_greater < 0.98


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rate", "late", "never"), "stretch has 'early', 'late'"),
        (("speed", "late", "early"), "is none of 'rate'"),
        (("delta", "late", "early"), "gives all trials one delta"),
        (("rate", "late", "late"), "gives these levels one rate"),
    ],
)
def test_a_contrast_that_means_nothing_is_refused(arguments, message):
    with pytest.raises(px.InputError, match=message):
        checks.contrast(by_condition(), *arguments)


def test_pooled_groups_have_contrasts_and_a_forest_plot():
    def model(events):
        groups = px.Groups(events, by="stretch")
        speed = groups.pooled("speed", 1.0, 0.5, log=True)
        return px.ExcursionProcess(drifts.Forward(speed), 1.0, groups=groups)

    fit = quick_fit(by_condition().events, model, sampler="prior", draws=30)
    speed = fit.posterior["speed"][0].to_numpy()
    found = checks.contrast(fit, "speed", "late", "early")
    np.testing.assert_allclose(found.draws, speed[:, 1] - speed[:, 0])
    left, right = px.plots.forest(fit, ["speed", "rate"]).axes
    assert [label.get_text() for label in left.get_yticklabels()] == ["early", "late"]
    np.testing.assert_allclose(right.lines[0].get_xdata(), np.median(speed, 0) / 2, 2e-3)


def test_a_process_without_interval_laws_has_no_effects():
    with pytest.raises(checks.NotApplicable):
        checks.effects(multivariate())
