"""The importance engine against reference tables and closed forms."""

import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from pyro_excursions.drifts import Constant, Forward, History, OrnsteinUhlenbeck
from pyro_excursions.engines.grid import GridEngine
from pyro_excursions.engines.importance import ImportanceEngine
from tests.reference import CASES, KICKS, SIGNED, make_law, tensor

ENGINE = ImportanceEngine()
MILD = [name for name, case in CASES.items() if case.regime == "mild"]
LENGTHS = tensor([0.1, 0.4, 1.0, 3.0])


def alone(lengths):
    return torch.zeros(len(lengths), dtype=torch.long)


def density(law, lengths, signs=None, engine=ENGINE):
    return engine.log_density(law, lengths, alone(lengths), signs)


def survival(law, lengths):
    return ENGINE.log_survival(law, lengths, alone(lengths))


def assert_close(found, expected, nats):
    np.testing.assert_allclose(found, expected, atol=nats, rtol=0)


def inverted(transform, lengths):
    return [float(mpmath.log(mpmath.invertlaplace(transform, t).real)) for t in lengths.tolist()]


@pytest.mark.parametrize("name", CASES | KICKS)
def test_every_reference_row_at_default_settings(name):
    case = (CASES | KICKS)[name]
    found, accuracy = ENGINE.log_density_and_accuracy(case.law, case.lengths, alone(case.lengths))
    assert_close(found, case.log_density, 0.05)
    assert accuracy.trusted[:6].all()
    assert_close(survival(case.law, case.lengths), case.log_survival, 0.05)


@pytest.mark.parametrize(
    ("drift", "geometry", "lengths"),
    [
        (OrnsteinUhlenbeck(1.0, 0.5) + History(-100.0, 1.0), "cycle", [7.0, 10.0, 20.0]),
        (OrnsteinUhlenbeck(1.0, 0.5) + History(-100.0, 1.0), "passage", [6.0, 9.0, 20.0]),
        (OrnsteinUhlenbeck(1.0) + History(-60.0, 1.0), "signed", [5.0, 7.0, 12.0]),
        (Constant(-3.0) + History(60.0, 0.5), "cycle", [8.0, 10.0, 13.0]),
        (lambda x, t: 60 * torch.exp(-t) - x - 0.02 * x**3, "cycle", [5.0, 7.0, 12.0]),
    ],
)
def test_other_strong_pushes_agree_with_the_grid(drift, geometry, lengths):
    law, lengths = make_law(drift, 1.0, geometry=geometry), tensor(lengths)
    cases = (
        law,
        lengths,
        alone(lengths),
        -torch.ones_like(lengths) if geometry == "signed" else None,
    )
    found, accuracy = ENGINE.log_density_and_accuracy(*cases)
    assert_close(found, GridEngine().log_density(*cases), 0.05)
    assert accuracy.trusted.all()


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].regime != "extreme"])
def test_reference_rows_with_many_paths(name):
    case, engine = CASES[name], ImportanceEngine(num_paths=8192)
    assert_close(density(case.law, case.lengths[:6], engine=engine), case.log_density[:6], 0.03)


@pytest.mark.parametrize("name", ["ou_high", "history", "receptor"])
def test_survival_with_a_law_for_each_length(name):
    case = CASES[name]
    law = make_law(case.drift, [case.delta] * 7)
    assert_close(ENGINE.log_survival(law, case.lengths, torch.arange(7)), case.log_survival, 0.1)


@pytest.mark.parametrize("name", MILD)
def test_interpolated_density_is_right_and_has_mass_one(name):
    case = CASES[name]
    logs = torch.linspace(math.log(0.03), math.log(case.lengths[-1]), 800, dtype=torch.float64)
    found = density(case.law, torch.cat([case.lengths, logs.exp()]))
    assert_close(found[:7], case.log_density, 0.06)
    assert_close(torch.trapezoid((found[7:] + logs).exp(), logs), 0.999, 0.02)


@pytest.mark.parametrize("speed", [0.0, 1.0, -3.0])
def test_constant_drift_keeps_the_mass_that_never_returns(speed):
    law, many = make_law(speed, 0.5), tensor(np.geomspace(0.1, 20, 200))
    expected = stats.levy.logpdf(many) - speed**2 * many.numpy() / 2
    assert_close(density(law, many, engine=ImportanceEngine(normalise=True)), expected, 0.03)
    lengths = tensor([0.1, 1, 10, 1000])
    returned = (stats.invgauss(1 / abs(speed)) if speed else stats.levy).cdf(lengths)
    assert_close(survival(law, lengths), np.log1p(-math.exp(-abs(speed)) * returned), 0.02)


@pytest.mark.parametrize("delta", [1.0, 8.0, 25.0])
def test_forward_push_gives_the_inverse_gaussian(delta):
    truth = stats.invgauss(1 / (4 * delta**2), scale=4 * delta**2)
    law, lengths = make_law(Forward(2 * delta), delta), tensor(truth.ppf([0.01, 0.3, 0.7, 0.95]))
    assert_close(density(law, lengths), truth.logpdf(lengths), 0.02)
    if delta < 10:
        assert_close(survival(law, lengths), truth.logsf(lengths), 0.03)


def test_ornstein_uhlenbeck_matches_its_laplace_transform():
    theta, delta = 2.5, 0.4

    def transform(s):
        z = delta * mpmath.sqrt(2 * theta)
        return mpmath.pcfd(-s / theta, z) / mpmath.pcfd(-s / theta, -z)

    found = density(make_law(lambda x, t: -theta * x, delta), LENGTHS)
    assert_close(found, inverted(transform, LENGTHS), 0.03)


def test_signed_reference():
    law = make_law(lambda x, t: 0.4 - x, 0.5, geometry="signed")
    lengths, signs = tensor(SIGNED.length.tolist()), tensor(SIGNED.sign.tolist())
    found = density(law, lengths, signs, ImportanceEngine(num_paths=8192))
    assert_close(found, SIGNED.log_density, 0.03)


def test_signed_brownian_series_and_survival():
    law = make_law(0.0, 0.5, geometry="signed")
    terms = [((-1) ** k, stats.levy(scale=(k + 1) ** 2)) for k in range(60)]
    expected = np.log(sum(sign * levy.pdf(LENGTHS) for sign, levy in terms))
    assert_close(density(law, LENGTHS, tensor([1, -1, 1, -1])), expected, 0.05)
    returned = 2 * sum(sign * levy.cdf(LENGTHS) for sign, levy in terms)
    assert_close(survival(law, LENGTHS), np.log1p(-returned), 0.03)


def test_signed_mass_is_one_over_both_signs():
    law = make_law(lambda x, t: 0.4 - x, 0.5, geometry="signed")
    logs = tensor(np.linspace(-3.5, 2.5, 400))
    found = density(law, logs.exp().repeat(2), tensor([1, -1]).repeat_interleave(400))
    assert_close(torch.trapezoid((found.reshape(2, -1) + logs).exp(), logs).sum(), 1, 0.02)


def test_passage_is_inverse_gaussian():
    law, truth = make_law(2.0, 1.0, geometry="passage"), stats.invgauss(0.5)
    assert_close(density(law, LENGTHS), truth.logpdf(LENGTHS), 0.02)
    assert_close(survival(law, LENGTHS), truth.logsf(LENGTHS), 0.04)


@pytest.mark.parametrize("speed", [-1.5, 1.0])
def test_reflected_matches_its_laplace_transform(speed):
    def transform(s):
        root = mpmath.sqrt(speed**2 + 2 * s)
        rise = root * mpmath.cosh(root / 2) + speed * mpmath.sinh(root / 2)
        return root * mpmath.exp(-root / 2) / rise

    found = density(make_law(speed, 0.5, geometry="reflected"), LENGTHS)
    assert_close(found, inverted(transform, LENGTHS), 0.06)


def test_the_papers_estimators_fall_short():
    case = CASES["ou"]
    for estimator in ("jensen", "vervaat"):
        found = density(case.law, case.lengths, engine=ImportanceEngine(estimator=estimator))
        assert_close(found[1], case.log_density[1], 0.1)
        assert found[5] < case.log_density[5] - 2


@pytest.mark.parametrize("frequency", [3.0, 4.5, 6.0, 9.0])
def test_nodes_follow_a_weak_oscillation_to_the_longest_length(frequency):
    law = make_law(lambda x, t: -x + 0.05 * torch.sin(frequency * t), 0.5)
    lengths = tensor(np.linspace(0.2, 10, 200))
    exact = GridEngine(0.001).log_density(law, lengths, alone(lengths))
    assert (density(law, lengths) - exact).abs().max() < 0.03


def test_a_brownian_length_leaves_the_gradients_of_other_laws_alone():
    def slope(lengths):
        delta = tensor([0.5, 0.6]).requires_grad_()
        law = make_law(lambda x, t: -x, delta)
        values = ENGINE.log_density(law, tensor(lengths), torch.arange(2))
        return torch.autograd.grad(values[0], delta)[0]

    torch.testing.assert_close(slope([1.0, 1e-4]), slope([1.0, 1.0]))
