"""The algorithms, on a Gaussian, a banana and a funnel."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_excursions.borrowing import torch_seed
from pyro_excursions.errors import InputError
from pyro_excursions.infer.approximation import compare
from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.independence import learn_jumps
from pyro_excursions.infer.mode import Peak, climb, laplace
from pyro_excursions.infer.multistart import explore
from pyro_excursions.infer.nuts import Sampler
from pyro_excursions.infer.svi import run_svi
from pyro_excursions.infer.transport import TransportMap, fit_transport
from tests.reference import tensor

GAUSSIAN = dist.MultivariateNormal(tensor([1.0, -2.0]), tensor([[1.0, 0.8], [0.8, 1.0]]))
PLAIN = Whitening(tensor([0.0, 0.0]), torch.eye(2).double())
STRAINED = Peak(0.0, tensor([4.0, 4.0]))


def banana(v):
    return -(v[0] ** 2 + (v[1] - 2 * v[0] ** 2) ** 2) / 2


def funnel(v):
    return -(v[0] ** 2 / 2 + v[1] ** 2 * (-2 * v[0]).exp() / 2 + v[0])


def quietly(done):
    pass


def test_the_mode_and_laplace_approximation_of_a_gaussian():
    peak = climb(GAUSSIAN.log_prob, PLAIN, 50, 1e-6)
    factor = laplace(GAUSSIAN.log_prob, peak.vector, 1e-3).factor
    torch.testing.assert_close(peak.vector, GAUSSIAN.mean, atol=1e-3, rtol=0)
    torch.testing.assert_close(factor @ factor.T, GAUSSIAN.covariance_matrix)


@pytest.mark.parametrize(("kind", "sd"), [("full", 1.0), ("low_rank", 1.0), ("diagonal", 0.6)])
def test_each_guide_finds_its_best_gaussian(kind, sd):
    with torch_seed(0):
        found, _, converged = run_svi(GAUSSIAN.log_prob, PLAIN, kind, 3000, quietly)
    assert converged and not pyro.get_param_store().keys()
    torch.testing.assert_close(found.centre, GAUSSIAN.mean, atol=0.2, rtol=0)
    np.testing.assert_allclose(found.factor.norm(dim=1), sd, rtol=0.15)


def test_a_narrow_approximation_of_a_funnel_has_heavy_weights():
    exact = Whitening(GAUSSIAN.mean, 1.1 * GAUSSIAN.scale_tril)
    assert compare(GAUSSIAN.log_prob, exact, 1000, 0).pareto_k < 0.3
    shape, vectors = compare(funnel, Whitening(PLAIN.centre, tensor([0.4, 0.5])), 1000, 0)
    assert shape > 0.5 and vectors[:, 0].std() > 0.6


def test_a_transport_map_straightens_a_banana():
    found, fits = fit_transport(banana, PLAIN, 7, np.random.default_rng(0))
    assert fits and isinstance(found, TransportMap)
    white = tensor([1.5, -0.5]).requires_grad_()
    assert torch.autograd.gradcheck(found.forward, white)
    vector, log_volume = found.forward(white)
    jacobian = torch.autograd.functional.jacobian(lambda w: found.forward(w)[0], white)
    assert log_volume.item() == pytest.approx(jacobian.logdet().item())
    assert abs(vector[1] - 2 * vector[0] ** 2 + 0.5) < 0.5


def test_a_chain_goes_on_with_what_its_warm_up_learnt():
    first = Sampler(GAUSSIAN.log_prob, PLAIN, 150, 5, 0.8, adapt_mass=True).run(0, quietly)
    second = Sampler(GAUSSIAN.log_prob, PLAIN, 0, 600, 0.8, adapt_mass=True).run(
        1, quietly, first.end
    )
    assert (second.stats["step_size"] == first.end.step_size).all()
    assert first.end.inverse_mass[0, 1] > 0.3
    np.testing.assert_array_equal(second.end.inverse_mass, first.end.inverse_mass)
    np.testing.assert_allclose(np.cov(second.vectors.T), GAUSSIAN.covariance_matrix, atol=0.25)
    # The potential and the kinetic energy each hold a half for each dimension.
    assert second.stats["energy"].mean() + GAUSSIAN.log_prob(GAUSSIAN.mean) == pytest.approx(
        2, abs=0.3
    )


def test_jumps_find_a_light_branch_and_give_it_its_true_share():
    centres = torch.tensor([[0.0, 0.0], [6.0, 3.0]], dtype=torch.float64)
    parts = dist.Normal(centres, torch.tensor([[1.0, 1.0], [0.3, 1.5]])).to_event(1)
    truth = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), parts)
    with torch_seed(0):
        jump = learn_jumps(torch.randn(300, 2, dtype=torch.float64), truth.log_prob)
        chain = [centres[0]]
        for _ in range(1500):
            chain.append(jump(chain[-1], truth.log_prob))
    along = torch.stack(chain)[:, 0]
    assert float((along > 4).double().mean()) == pytest.approx(0.1, abs=0.025)
    assert float(along[along < 4].std()) == pytest.approx(1, abs=0.07)


def test_a_wrong_surrogate_guides_a_chain_without_biasing_it():
    def target(vector):
        assert not torch.is_grad_enabled() or not vector.requires_grad
        return -vector.square().sum() / 2

    def surrogate(vector):
        return -((vector - 0.6) / 1.4).square().sum() / 2

    whitening = Whitening(torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64))
    sampler = Sampler(target, whitening, 50, 2000, 0.9, adapt_mass=False, surrogate=surrogate)
    chain = sampler.run(0, lambda done: None)
    assert chain.vectors.mean() == pytest.approx(0, abs=0.12)
    assert chain.vectors.std() == pytest.approx(1, abs=0.1)
    assert chain.stats["lp"] == pytest.approx(-(chain.vectors[:, 0] ** 2) / 2)


def test_a_gain_that_only_the_rough_grid_sees_is_ignored():
    best, seen = explore(STRAINED, lambda x: Peak(50.0, x), lambda x: 0.0, np.random.default_rng(0))
    assert best is STRAINED
    assert seen


def test_starts_that_the_model_refuses_are_skipped():
    def refuse(start):
        raise InputError("Out of range.")

    assert explore(STRAINED, refuse, lambda x: 0.0, np.random.default_rng(0))[0] is STRAINED
