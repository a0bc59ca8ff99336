import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.fields import Linear
from pyro_excursions.drifts.parts.transforms import LampertiField, at_time
from tests.reference import CASES, tensor

POSITIVE = (0, math.inf)
Y = tensor([-1.5, -0.3, 0.0, 0.4, 2.0])


def proportional(rate):
    return lambda x, t: rate * x


# sigma, the support, the reference, the inverse of the integral of 1 / sigma, and sigma's slope.
NOISES = {
    "root": (lambda x, t: x.sqrt(), POSITIVE, 4.0, (2 + Y / 2) ** 2, lambda x: 0.5 / x.sqrt()),
    "hyperbolic": (
        lambda x, t: (1 + x**2).sqrt(),
        (-math.inf, math.inf),
        0.0,
        Y.sinh(),
        lambda x: x / (1 + x**2).sqrt(),
    ),
    "bounded": (lambda x, t: x * (1 - x), (0, 1), 0.5, Y.sigmoid(), lambda x: 1 - 2 * x),
    "negative": (lambda x, t: -x, (-math.inf, 0), -2.0, -2 * (-Y).exp(), lambda x: -1),
}


@pytest.mark.parametrize("name", NOISES)
def test_map_and_drift_match_closed_forms(name):
    sigma, support, reference, x, slope = NOISES[name]
    unit = drifts.Lamperti(lambda x, t: 1 - x, sigma=sigma, reference=reference, support=support)
    np.testing.assert_allclose(unit.to_user_scale(Y), x, atol=1e-5)
    np.testing.assert_allclose(unit.to_unit_scale(x), Y, atol=1e-5)
    expected = (1 - x) / sigma(x, 0) - slope(x) / 2
    np.testing.assert_allclose(unit.forward(Y, at_time(0.0)), expected, atol=1e-4)


@pytest.mark.parametrize("fading", [0.0, 0.3])
def test_drift_with_a_moving_curve_and_sigma(fading):
    # Y = (log X - sin t) / s(t), with s = exp(-fading t) / 2.
    t = tensor([[0.0], [0.7], [30.0 if not fading else 3.0]])
    sigma = (lambda x, t: x * torch.exp(-fading * t) / 2) if fading else proportional(0.5)
    unit = drifts.Lamperti(
        proportional(0.2), sigma=sigma, reference=lambda t: t.sin().exp(), support=POSITIVE
    )
    s = torch.exp(-fading * t) / 2
    expected = (0.2 - t.cos()) / s - s / 2 + fading * Y
    np.testing.assert_allclose(unit.forward(Y, at_time(t)), expected, atol=1e-4)
    np.testing.assert_allclose(unit.to_user_scale(Y, t), (t.sin() + s * Y).exp(), rtol=1e-6)


@pytest.mark.parametrize(("method", "tolerance"), [("grid", 0.01), ("importance", 0.03)])
def test_geometric_brownian_motion_has_its_known_laws(method, tolerance):
    rate, sigma, start, level = 0.3, 0.4, 100.0, 130.0
    trend, delta = rate / sigma - sigma / 2, math.log(level / start) / sigma
    process = px.DiffusionProcess(
        proportional(rate),
        level=level,
        sigma=proportional(sigma),
        reference=start,
        support=POSITIVE,
    )
    assert float(process.delta) == pytest.approx(delta)
    lengths = tensor([0.2, 0.6, 2.0, 6.0])
    passage = stats.invgauss(1 / (trend * delta), scale=delta**2).logpdf(lengths)
    cycle = stats.levy(scale=4 * delta**2).logpdf(lengths) - trend**2 * lengths.numpy() / 2
    for geometry, expected in (("passage", passage), ("cycle", cycle)):
        law = px.ExcursionLength(process.drift, process.delta, geometry=geometry, method=method)
        np.testing.assert_allclose(law.log_prob(lengths), expected, atol=tolerance)


def test_geometric_brownian_paths_are_log_normal_on_the_users_scale():
    unit = drifts.Lamperti(
        proportional(0.3), sigma=proportional(0.4), reference=100.0, support=POSITIVE
    )
    run = px.simulate(unit, 0.5, 2.0, num_paths=3000, step=0.02, return_paths=True, seed=0)
    prices = unit.to_user_scale(run.paths, run.t)[:, -1]
    law = stats.lognorm(0.4 * math.sqrt(2), scale=100 * math.exp((0.3 - 0.08) * 2))
    assert stats.kstest(prices, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("pull", [drifts.OrnsteinUhlenbeck(), lambda x, t: -x])
def test_excursions_from_a_curve_match_the_forced_reference(pull):
    # This curve has -f - f' = 1.5 sin(3 t).
    case = CASES["forced"]
    unit = drifts.Lamperti(pull, reference=lambda t: 0.45 * (3 * t).cos() - 0.15 * (3 * t).sin())
    law = px.ExcursionLength(unit, case.delta, start=case.start, method="grid")
    np.testing.assert_allclose(law.log_prob(case.lengths[:-1]), case.log_density[:-1], atol=0.01)


def test_a_batch_of_sigmas_and_their_gradient():
    def log_density(sigma):
        noise = drifts.Custom(lambda x, now, s: s * x, s=sigma)
        unit = drifts.Lamperti(proportional(0.3), sigma=noise, reference=2.0, support=POSITIVE)
        return px.ExcursionLength(unit, 0.5, method="grid").log_prob(tensor(1.5))

    sigma = tensor([0.3, 0.6]).requires_grad_()
    (found,) = torch.autograd.grad(log_density(sigma).sum(), sigma)
    (expected,) = torch.autograd.grad((-((0.3 / sigma - sigma / 2) ** 2) * 0.75).sum(), sigma)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_fields_with_a_diagonal_or_a_constant_sigma():
    matrix, y = tensor([[-1.0, 0.5], [-0.3, -2.0]]), tensor([[0.3, -0.4], [1.0, 0.2]])
    rates, start = tensor([0.2, 0.5]), tensor([1.0, 3.0])
    diagonal = LampertiField(
        Linear(matrix), sigma=proportional(rates), reference=start, support=POSITIVE
    )
    x = start * (rates * y).exp()
    np.testing.assert_allclose(diagonal.to_user_scale(y), x, rtol=1e-6)
    np.testing.assert_allclose(diagonal(y), x @ matrix.T / (rates * x) - rates / 2, rtol=1e-5)
    sigma = tensor([[1.0, 0.0], [0.8, 0.6]])
    mixed = LampertiField(Linear(matrix), sigma=sigma, reference=start)
    x = start + y @ sigma.T
    np.testing.assert_allclose(mixed.to_user_scale(y), x)
    np.testing.assert_allclose(mixed(y), torch.linalg.solve(sigma, matrix @ x.T).T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": proportional(1.0), "reference": 1.0}, "give the states"),
        ({"sigma": proportional(1.0), "support": POSITIVE}, "inside the support"),
        ({"sigma": -1.0}, "positive"),
        ({"sigma": dist.Normal(0.0, 1.0)}, "positive"),
        ({"sigma": drifts.History(1.0, 1.0)}, "state and the time alone"),
        ({"support": (1, 0)}, "lower and a higher"),
    ],
)
def test_bad_transforms_are_refused(options, message):
    with pytest.raises(px.InputError, match=message):
        px.ExcursionLength(drifts.Lamperti(0.0, **options), 0.5, method="grid").log_prob(1.0)
