"""Clocks that run at a varying rate, and the parts that make such rates, against direct sums."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, interpolate, stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.parts.recursion import Recursion
from pyro_excursions.drifts.past import Now, Past

RNG = np.random.default_rng(0)
TIMES = RNG.exponential(size=40).cumsum()
SIZES, SIDES = RNG.normal(5, 0.5, 40), RNG.choice(["buy", "sell"], 40)
CLOCK = np.linspace(0, 400, 4001)
INPUTS = {"light": px.Signal(CLOCK, np.sin(CLOCK)), "cue": px.Signal(np.arange(0.3, 400, 2.7))}
EVENTS = px.Events([px.Trial(TIMES, SIDES, {"size": SIZES}, inputs=INPUTS)])
WEIGHTS = np.array([0.5, -1.0, 0.3, 1.0, -0.4, 0.2])
BY_SIZE = drifts.ByValue("size", 1.2, reference=5.0)
# The law of `Forward(2)` with a delta of 0.5.
LAW = stats.invgauss(0.5, scale=1.0)
QUIET = {"checks": False, "progress": False}


def spline(x, low, high):
    knots = low + (high - low) / 3 * np.arange(-3, 7)
    return interpolate.BSpline(knots, WEIGHTS, 3)(np.clip(x, low, high))


def since_cue(t):
    return (t - 0.3) % 2.7 if t > 0.3 else np.inf


def omori(t, count):
    return np.exp(1.2 * (SIZES[:count] - 5)) @ (2 * (1 + (t - TIMES[:count]) / 0.05) ** -1.1)


PARTS = {
    "power law": (drifts.PowerLaw(2.0, 0.05, 1.1, scale=BY_SIZE), omori),
    "a power of a value": (
        drifts.History(1.0, 2.0, last=3, scale=drifts.ByValue("size", 2.0, log=True)),
        lambda t, n: (SIZES[:n] ** 2 * np.exp((TIMES[:n] - t) / 2))[-3:].sum(),
    ),
    "marks": (
        drifts.History(1.0, 3.0, last=None, scale=drifts.ByMark(["sell", "buy"], [0.5, 2.0])),
        lambda t, n: np.where(SIDES[:n] == "buy", 2, 0.5) @ np.exp((TIMES[:n] - t) / 3),
    ),
    "tuning": (
        drifts.TuningCurve(WEIGHTS, "light", (-1, 1)),
        lambda t, n: spline(np.sin(t), -1, 1),
    ),
    "trend": (drifts.Trend(WEIGHTS, (0, 30)), lambda t, n: spline(t, 0, 30)),
    "train": (drifts.Pulses(1.5, 0.4, "cue"), lambda t, n: 1.5 * np.exp(-since_cue(t) / 0.4)),
    "coupling": (
        drifts.Coupling([1.5], 0.4, ["cue"]),
        lambda t, n: 1.5 * np.exp(-since_cue(t) / 0.4),
    ),
}


@pytest.mark.parametrize("name", PARTS)
def test_a_part_is_its_direct_sum(name):
    (part, direct), count = PARTS[name], np.arange(1, 40)
    past = Past.within(EVENTS.trials, 0 * count, count, TIMES[:-1])
    ages = 0.6 * np.diff(TIMES)
    found = part.forward(torch.zeros(()), Now(torch.from_numpy(ages), True, past))
    expected = [direct(t, n) for t, n in zip(TIMES[:-1] + ages, count, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=0.01 * (name == "tuning") + 1e-9)


def test_the_gradient_of_a_power_law():
    def total(w, c, p, gain):
        rate = drifts.PowerLaw(w, c, p, scale=drifts.ByValue("size", gain, reference=5.0))
        process = px.ModulatedProcess(drifts.Forward(2.0), 0.5, rate)
        return process.likelihood(EVENTS, method="auto", seed=0)(process).sum()

    values = torch.tensor([2.0, 0.05, 1.1, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda v: total(*v), [values])


def test_the_compiled_weighing_of_a_recursion_agrees_with_torch_in_two_derivatives():
    rng = np.random.default_rng(0)
    jumps, decays, table, heights = (
        torch.from_numpy(rng.random(shape)) for shape in (20, (20, 4), (3, 5, 4), 4)
    )
    rows = torch.from_numpy(rng.integers(20, size=(3, 5)))

    def weighed(jumps, heights):
        return Recursion(jumps, decays, rows).weighed(table, heights)

    plain = (Recursion(jumps, decays, rows).sums() * table) @ heights
    torch.testing.assert_close(weighed(jumps, heights), plain)
    inputs = jumps.requires_grad_(), heights.requires_grad_()
    assert torch.autograd.gradcheck(weighed, inputs)
    assert torch.autograd.gradgradcheck(weighed, inputs)


def log_linear():
    names = "tuning", "trend", "train"
    rate = drifts.Exp(sum(PARTS[name][0] for name in names))
    return rate, lambda t, n: np.exp(sum(PARTS[name][1](t, n) for name in names))


def etas():
    return drifts.Constant(0.3) + PARTS["power law"][0], lambda t, n: 0.3 + omori(t, n)


@pytest.mark.parametrize("make", [etas, log_linear])
def test_the_likelihood_is_the_renewal_law_in_operational_time(make):
    rate, direct = make()
    process = px.ModulatedProcess(drifts.Forward(2.0), 0.5, rate, tolerance=0.001)
    found = process.likelihood(EVENTS, method="auto", seed=0)(process)[:12]
    expected = []
    for n, (start, end) in enumerate(zip(TIMES[:12], TIMES[1:13], strict=True), 1):
        cues = [t for t in INPUTS["cue"].times if start < t < end]
        elapsed = integrate.quad(direct, start, end, (n,), points=cues or None, epsabs=1e-6)[0]
        expected.append(LAW.logpdf(elapsed) + np.log(direct(end, n)))
    np.testing.assert_allclose(found, expected, rtol=0.01, atol=0.01)


def test_a_steady_rate_only_changes_the_unit_of_time():
    """The rate 4 doubles the noise, so this is the plain process with half the delta."""
    modulated = px.ModulatedProcess(drifts.OrnsteinUhlenbeck(1.0), 0.8, 4.0)
    plain = px.ExcursionProcess(drifts.OrnsteinUhlenbeck(4.0), 0.4)
    one, other = (p.likelihood(EVENTS, method="grid", seed=0)(p) for p in (modulated, plain))
    np.testing.assert_allclose(one, other, rtol=0.01, atol=0.02)
    fast, slow = (px.checks.hidden_path(p, EVENTS, draws=300) for p in (modulated, plain))
    assert float(abs(fast).mean()) == pytest.approx(2 * float(abs(slow).mean()), rel=0.05)


@pytest.mark.parametrize("make", [etas, log_linear])
@pytest.mark.parametrize("drift", [drifts.Forward(1.0), drifts.OrnsteinUhlenbeck(2.0)], ids=repr)
def test_simulated_trains_have_uniform_residuals(make, drift):
    process = px.ModulatedProcess(drift, 0.5, make()[0], values={"size": dist.Normal(5.0, 0.5)})
    blank = px.Events([px.Trial([0.0], values={"size": [5.0]}, end=40.0, inputs=INPUTS)] * 30)
    [made] = process.simulate_each([process], blank, np.random.default_rng(0))
    assert px.checks.residuals(process, made).p_value > 0.01
    assert np.concatenate([t.values["size"][1:] for t in made.trials]).std() == pytest.approx(
        0.5, rel=0.15
    )


def test_a_value_drives_the_drift_of_a_plain_process_too():
    drift = drifts.Forward(2.0) + drifts.Forward(drifts.PowerLaw(1.0, 0.3, 1.5, scale=BY_SIZE))
    made = px.simulate(drift, 1.0, 12.0, num_paths=25, values={"size": SIZES}, seed=0).events
    assert set(made.trials[0].values["size"]) <= set(SIZES)
    assert px.checks.residuals(px.ExcursionProcess(drift, 1.0), made).p_value > 0.01
    with pytest.raises(px.InputError, match="needs a law"):
        px.simulate(drift, 1.0, 5.0)


def etas_catalogue(rng, duration, gain=1.5, c=0.01, p=1.3):
    """By branching, which shares nothing with our simulator."""
    times = rng.uniform(0, duration, rng.poisson(0.5 * duration))
    every = []
    while len(times):
        sizes = rng.exponential(0.4, len(times))
        every.append(np.stack([times, sizes + 3]))
        parents = times.repeat(rng.poisson(0.25 * np.exp(gain * sizes)))
        times = parents + c * rng.pareto(p - 1, len(parents))
        times = times[times < duration]
    table = np.hstack(every)
    return table[:, table[0].argsort()]


def test_aftershocks_recovers_an_etas_catalogue_and_is_saved_whole(tmp_path):
    times, sizes = etas_catalogue(np.random.default_rng(0), 1200.0)
    events = px.Events([px.Trial(times, values={"magnitude": sizes})])
    fit, blind = (
        px.fit(one, "aftershocks", sampler="map", holdout=0.3, **QUIET) for one in (events, times)
    )
    means = fit.summary()["mean"]
    assert means["gain"] == pytest.approx(1.5, abs=0.3)
    assert means["p"] == pytest.approx(1.3, abs=0.2)
    assert "gain" not in blind.posterior
    assert fit.heldout_score.mean > blind.heldout_score.mean
    fit.save(tmp_path / "fit.nc")
    [made] = px.load_fit(tmp_path / "fit.nc").simulate(50.0, seed=0)
    assert set(made.trials[0].values["magnitude"]) <= set(sizes)


def test_inputs_finds_a_tuning_curve_and_a_trains_effect():
    field = drifts.TuningCurve([-1.0, -1.0, 2.0, -1.0, -1.0], "light", (-1, 1))
    rate = drifts.Exp(field + drifts.Pulses(1.5, 0.4, "cue"))
    truth = px.ModulatedProcess(drifts.Forward(1.0), 0.4, rate)
    blank = px.Events([px.Trial([0.0], end=400.0, inputs=INPUTS)])
    times = truth.simulate_each([truth], blank, np.random.default_rng(0))[0].trials[0].times
    fit = px.fit(times, inputs=INPUTS, sampler="map", **QUIET)
    curve = px.checks.tuning(fit)["light"][0]
    assert np.corrcoef(curve, field.curve(torch.tensor(curve["light"].values)))[0, 1] > 0.9
    assert px.checks.filters(fit)["cue"][0, 0] > 0.5
    with pytest.raises(px.InputError, match="needs the input 'light'"):
        fit.score(times)
    with pytest.raises(px.InputError, match="input 'light' does not span"):
        fit.simulate(500.0)
    with pytest.warns(px.ExcursionWarning, match="ignores the input 'light', 'cue'"):
        px.fit(times, "heartbeat", inputs=INPUTS, sampler="map", **QUIET)


def test_a_tuning_curve_includes_what_a_filter_adds_to_a_steady_input():
    field = drifts.TuningCurve(WEIGHTS, "light", (-1, 1))
    lagged = drifts.StimulusFilter([0.2, 0.3], 1.0, "light", baseline=0.4)
    rate = drifts.Constant(0.1) + drifts.Exp(field + lagged + dist.Normal(0.0, 1.0))
    model = px.ModulatedProcess(drifts.Forward(1.0), 0.5, rate)
    curve = px.checks.tuning(px.fit(EVENTS, model, sampler="map", **QUIET))["tuning"][0]
    light = curve["light"].values
    np.testing.assert_allclose(curve, spline(light, -1, 1) + 0.5 * (light - 0.4), atol=1e-6)


@pytest.mark.parametrize(
    ("drift", "rate", "message"),
    [
        (1.0, drifts.OrnsteinUhlenbeck(1.0), "must not depend on the state"),
        (drifts.Pulses(1.0, 1.0, "cue"), 1.0, "move that part to the rate"),
        (drifts.Forward(1.0), -1.0, "rate is negative"),
        (
            drifts.Forward(1.0),
            drifts.PowerLaw(1, 1, 1, scale=drifts.ByValue("x", 1)),
            "needs a 'x'",
        ),
    ],
)
def test_mistakes_are_named(drift, rate, message):
    with pytest.raises(px.InputError, match=message):
        px.checks.residuals(px.ModulatedProcess(drift, 0.5, rate), EVENTS)


@pytest.mark.parametrize("last", [1, None])
def test_a_pulse_does_not_explain_an_event_at_its_own_moment(last):
    times = 1000 + np.random.default_rng(0).gamma(3.0, 0.3, 40).cumsum()

    def scores(delay):
        rate = drifts.Exp(drifts.Pulses(4.0, 0.01, times[::3] + delay, last=last))
        process = px.ModulatedProcess(drifts.Forward(1.0), 0.5, rate)
        return process.likelihood(px.read_events(times))(process)

    torch.testing.assert_close(scores(0.0), scores(1e-9), atol=0.01, rtol=0)
