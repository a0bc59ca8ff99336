from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.past import Now, Past
from tests.reference import make_law, tensor

RNG = np.random.default_rng(0)
TIMES = RNG.exponential(1.0, 400).cumsum()
AGE = tensor([[0.0], [0.3], [2.0]])
X = tensor(0.0)


def now_for(trial, age=AGE, step=None):
    count = np.arange(1, trial.times.size + 1)
    return Now(age, True, Past.within([trial], 0 * count, count, trial.times), step)


def test_parts_add_up_to_their_formulas():
    x, now = tensor([[-1.0, 0.5]]), Now(AGE, False, Past.alone(tensor(5.0)))
    drift = (
        drifts.OrnsteinUhlenbeck(2.0, 0.1)
        + drifts.Polynomial([1, 0, 0, -1])
        + drifts.Tanh(3, 2)
        + drifts.History(2, 4)
        + drifts.ByLeg(7, lambda x, t: t)
        + drifts.Forward(0.5)
        + 1
    )
    expected = -2 * (x - 0.1) + 1 - x**3 - 3 * (x / 2).tanh() + 2 * (-AGE / 4).exp() + 5 + AGE + 0.5
    torch.testing.assert_close(drift.forward(x, now), expected)


def test_priors_become_named_sites():
    drift = drifts.History(dist.Normal(0, 1), 1.0, name="fast") + drifts.Polynomial(
        dist.Normal(torch.zeros(3), 1)
    )
    trace = pyro.poutine.trace(drift.draw).get_trace()
    assert trace.stochastic_nodes == ["fast_w", "coefficients"]
    assert trace.nodes["_RETURN"]["value"].batch_shape == ()


@pytest.mark.parametrize("eta", [0.0, dist.Normal(1, 1)])
def test_a_time_constant_must_be_positive(eta):
    with pytest.raises(px.InputError, match="eta must be positive"):
        drifts.History(1.0, eta)


@pytest.mark.parametrize(("last", "eta"), [(1, 2.0), (3, 2.0), (None, 0.01), (None, 50.0)])
def test_history_against_the_plain_sum(last, eta):
    values = drifts.History(1.5, eta, last=last).forward(X, now_for(px.Trial(TIMES))).expand(3, 400)
    for i in (0, 1, 7, 399):
        lags = (TIMES[i] - TIMES[: i + 1])[::-1][:last] + AGE.numpy()
        np.testing.assert_allclose(values[:, i], 1.5 * np.exp(-lags / eta).sum(1), rtol=1e-9)


def test_history_filter_against_the_plain_sum():
    part, age = (
        drifts.HistoryFilter([1.0, -2.0, 0.5, 1.0], 6.0),
        torch.linspace(0, 3, 9).double()[:, None],
    )
    values = part.forward(X, now_for(px.Trial(TIMES), age))
    for i in (0, 5, 399):
        expected = sum(part.curve(age[:, 0] + TIMES[i] - earlier) for earlier in TIMES[: i + 1])
        np.testing.assert_allclose(values[:, i], expected, atol=0.005)
    assert part.curve(tensor([0.0, 6.0])).tolist() == pytest.approx([1, 0])


def test_a_simulation_carries_the_sum_over_all_events_even_if_eta_changes():
    trial, carried = px.Trial(TIMES), {}
    kernels = drifts.History(1.5, [2.0, 30.0], last=None)
    for count, which in [(3, 0), (4, 0), (9, 0), (10, 1), (12, 1), (5, 1), (6, 0)]:
        past = Past.within([trial], np.array([0]), np.array([count]), TIMES[count - 1 : count])
        kernel = kernels.take(torch.Size([2]), torch.tensor([which]))
        found = kernel.forward(X, Now(X, True, replace(past, carried=carried)))
        lags = TIMES[count - 1] - TIMES[:count]
        assert found.item() == pytest.approx(1.5 * np.exp(-lags / (2, 30)[which]).sum())
    assert carried


def test_previous_intervals():
    values = drifts.PreviousIntervals([1.0, 10.0], 2.0).forward(
        X, now_for(px.Trial([0.0, 1, 5, 13]))
    )
    np.testing.assert_allclose(values, np.log(2) * np.array([0, -1, 1 - 10, 2 + 10]))


@pytest.mark.parametrize("last", [1, None])
def test_pulses_and_their_mean_over_a_step(last):
    pulses = np.array([1.0, 1.4, 3.0])
    part, t = drifts.Pulses(2.0, 0.7, pulses, last=last), torch.linspace(0, 4, 4001).double()
    values = part.forward(X, Now(t, True, Past.alone(X)))
    lags = t.numpy()[:, None] - pulses
    each = 2 * np.exp(-lags / 0.7) * (lags > 0)
    np.testing.assert_allclose(values, each.max(1) if last else each.sum(1), atol=1e-12)
    means = part.forward(X, Now(tensor([0.5, 1.5, 2.5, 3.5]), True, Past.alone(X), tensor(1.0)))
    np.testing.assert_allclose(means, values[:-1].reshape(4, -1).mean(1), atol=0.005)


def test_stimulus_filter_is_the_convolution_with_its_curve():
    t = np.arange(0, 30, 0.01)
    part = drifts.StimulusFilter([1.0, -2.0, 3.0], 2.0, px.Signal(t, 4 + np.sin(2 * t)), baseline=4)
    lag, at = torch.linspace(0, 2, 2001).double(), tensor([5.0, 17.3])
    expected = torch.trapezoid(part.curve(lag) * torch.sin(2 * (at[:, None] - lag)), lag)
    torch.testing.assert_close(
        part.forward(X, Now(at, True, Past.alone(X))), expected, atol=0.003, rtol=0
    )


def test_each_trial_has_its_own_stimulus_and_covariates():
    trials = [
        px.Trial([1.0, 3.0], stimulus=px.Signal([at]), covariates={"dose": at}) for at in (1.0, 2.0)
    ]
    now = Now(
        tensor(1.0), True, Past.within(trials, np.array([1, 0]), np.array([1, 1]), np.ones(2))
    )
    values = (drifts.Pulses(1.0, 1.0) + drifts.Covariate("dose", 10.0)).forward(X, now)
    # A pulse acts only after its own moment.
    np.testing.assert_allclose(values, [20, 10 + np.exp(-1)])
    with pytest.raises(px.InputError, match="covariate 'age'"):
        drifts.Covariate("age", 1.0).forward(X, now)
    with pytest.raises(px.InputError, match="needs a stimulus"):
        drifts.Pulses(1.0, 1.0).forward(X, now_for(px.Trial(TIMES)))


@pytest.mark.parametrize(
    ("drift", "uses"),
    [
        (lambda x, t: -x, {"x"}),
        (lambda x, t: t.sin(), {"time"}),
        (drifts.Custom(lambda x, now: x * now.age), {"x", "age"}),
        (drifts.Custom(lambda x, now: x if now.rising else now.t), {"x", "leg", "time"}),
    ],
)
def test_what_a_function_depends_on_is_found(drift, uses):
    assert make_law(drift, 1.0).uses == uses


@pytest.mark.parametrize(
    ("drift", "recurrent"),
    [
        (0.0, True),
        (0.1, False),
        (-0.1, False),
        (lambda x, t: x, False),
        (lambda x, t: -x.tanh(), True),
        (lambda x, t: 0.4 * x / (1 + x**2), True),
        (lambda x, t: 0.6 * x / (1 + x**2), False),
        (drifts.Forward(1.0), True),
        (drifts.History(5.0, 2.0), True),
        (lambda x, t: t.sin(), None),
        (drifts.History(1.0, 1.0, last=None), None),
    ],
)
def test_recurrence(drift, recurrent):
    assert drifts.check_recurrence(drift).recurrent is recurrent
