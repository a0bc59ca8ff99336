"""Path sampling and the particle filter against exact filters and plain simulation."""

import math

import numpy as np
import pytest
import torch

from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Coordinatewise, Field, Linear
from pyro_excursions.events import Events, Trial
from pyro_excursions.processes.clocked.multivariate import MultivariateProcess

STEP = 0.2


def gradients(likelihood, make, values, count):
    rows = []
    for _ in range(count):
        point = torch.tensor(values, dtype=torch.float64, requires_grad=True)
        rows.append(torch.autograd.grad(likelihood(make(point)).sum(), point)[0].numpy())
    return np.array(rows)


class Twisted(Field):
    """A coupling far from the linear one that the sampler proposes from."""

    axes = 2

    def __call__(self, x):
        a, b = x.unbind(-1)
        strength = self["strength"]
        return torch.stack([strength[0] * a * b - a, strength[1] * torch.sin(3 * a) - b], -1)


def twisted(strength):
    return MultivariateProcess(Twisted(strength=strength), step=STEP, marks="ab")


def test_a_nonlinear_coupling_matches_counting_simulated_sign_patterns():
    strength = [3.0, 2.5]
    pattern = torch.tensor([[1, 1], [1, 1], [1, 1], [-1, 1], [-1, -1]])
    trial = Trial(np.array([4, 5]) * STEP, ["a", "b"], {"sign": [-1, -1]}, start=0.0)
    generator, total = torch.Generator().manual_seed(0), 4_000_000
    path = torch.zeros(total, 1, 2, dtype=torch.float64)
    for signs in pattern:
        x = path[:, -1]
        noise = torch.randn(x.shape, generator=generator, dtype=x.dtype) * math.sqrt(STEP)
        x = x + twisted(strength).field(x) * STEP + noise
        path = torch.cat([path, x[:, None]], 1)[(x.sign() == signs).all(1)]
    point = torch.tensor(strength, dtype=torch.float64, requires_grad=True)
    residual = path.diff(dim=1) - twisted(point).field(path[:, :-1]) * STEP
    score = torch.autograd.grad(-(residual**2).sum() / (2 * STEP * len(path)), point)[0]

    copies, process = 200, twisted(strength)
    events = Events([trial] * copies)
    likelihood = process.likelihood(events)
    filtered = likelihood.pointwise(process).sum().item() / copies + 2 * math.log(STEP)
    assert filtered == pytest.approx(math.log(len(path) / total), abs=0.06)
    found = gradients(likelihood, twisted, strength, 200).mean(0) / copies
    assert found == pytest.approx(score.numpy(), abs=0.02)
    hidden = np.concatenate(process.hidden_paths(events, 30))
    assert hidden.mean(0) == pytest.approx(path[:, 1:].mean(0).numpy(), abs=0.025)


def independent_signs(v):
    return MultivariateProcess(Coordinatewise(drifts.OrnsteinUhlenbeck(v)), step=0.05, marks="ab")


def independent_cycles(v):
    field = Coordinatewise(drifts.OrnsteinUhlenbeck(v[0]))
    return MultivariateProcess(field, delta=v[1], marks="ab", resolution=0.1)


@pytest.mark.parametrize("make", [independent_signs, independent_cycles])
@pytest.mark.parametrize("signs", [True, False])
def test_sampling_agrees_with_the_exact_filter_on_independent_axes(make, signs):
    events, _ = make([1.0, 0.5]).simulate_with_path(30.0, signs=signs)
    values = [2.0, 0.9]
    process = make(values)
    exact, sampled = process.likelihood(events), process.likelihood(events, method="importance")
    found, expected = gradients(sampled, make, values, 60), gradients(exact, make, values, 1)[0]
    assert (np.abs(found.mean(0) - expected) < 4 * found.std(0) / math.sqrt(len(found))).all()
    assert (sampled.pointwise(process) - exact.pointwise(process)).abs().mean() < 0.15


def circle(v):
    return MultivariateProcess(Linear(torch.as_tensor(v).reshape(2, 2)), step=0.05)


def test_the_path_forgets_the_last_parameters():
    """Otherwise the gradient would be too steep, and SVI's intervals too narrow."""
    centre = np.array([-1.0, -1.0, 5.0, -1.0])
    events, _ = circle(centre).simulate_with_path(100.0)
    likelihood = circle(centre).likelihood(events)
    ends = [centre + [0, 0, 0, shift] for shift in (-0.5, 0.5)]
    settled = [gradients(likelihood, circle, end, 45)[5:, 3].mean() for end in ends]
    jumping = np.mean(
        [[gradients(likelihood, circle, e, 1)[0, 3] for e in ends] for _ in range(40)], 0
    )
    assert np.diff(jumping) == pytest.approx(np.diff(settled), rel=0.2)


def test_errors_per_event_do_not_grow_with_the_recording():
    coupled = MultivariateProcess(Linear(-torch.eye(3)), step=0.05)
    exact = MultivariateProcess(Coordinatewise(drifts.OrnsteinUhlenbeck(1.0)), step=0.05)
    events, _ = coupled.simulate_with_path(200.0)
    errors = coupled.likelihood(events).pointwise(coupled) - exact.likelihood(events)(exact)
    early, *_, late = errors.abs().chunk(4)
    assert late.mean() < 1.5 * early.mean()
    assert errors.mean().abs() < 0.02


def test_a_score_without_signs_is_the_same_in_each_mirror():
    true, mirror = circle([-1.0, -1.0, 5.0, -1.0]), circle([-1.0, 1.0, -5.0, -1.0])
    signed, _ = true.simulate_with_path(15.0)
    events, _ = true.simulate_with_path(15.0, signs=False)
    expected = true.likelihood(signed).pointwise(true).sum().item() + math.log(2)
    for process in (true, mirror):
        found = process.likelihood(events).pointwise(process).sum().item()
        assert found == pytest.approx(expected, abs=2.0)
