"""The algorithms, on a Gaussian, a banana and a funnel."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy.stats import kstest

from pyro_excursions.errors import InputError
from pyro_excursions.global_state import torch_seed
from pyro_excursions.infer.approximation import compare
from pyro_excursions.infer.density import Whitening
from pyro_excursions.infer.mixture import Mixture, learn_mixture
from pyro_excursions.infer.mode import Mode, climb, laplace
from pyro_excursions.infer.multistart import explore
from pyro_excursions.infer.nuts import Sampler
from pyro_excursions.infer.svi import run_svi
from tests.reference import tensor

GAUSSIAN = dist.MultivariateNormal(tensor([1.0, -2.0]), tensor([[1.0, 0.8], [0.8, 1.0]]))
PLAIN = Whitening(tensor([0.0, 0.0]), torch.eye(2).double())
STRAINED = Mode(0.0, tensor([4.0, 4.0]))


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
    shape, _, vectors = compare(funnel, Whitening(PLAIN.centre, tensor([0.4, 0.5])), 1000, 0)
    assert shape > 0.5 and vectors[:, 0].std() > 0.6


def test_a_mixture_follows_a_banana_into_its_tails():
    rng = np.random.default_rng(0)
    mixture, efficiency = learn_mixture(banana, PLAIN, 12, rng)
    assert efficiency > 0.5
    along = rng.standard_normal(4000)
    exact = np.c_[along, 2 * along**2 + rng.standard_normal(4000)]
    # A chain would stick wherever the density is far above the proposal.
    excess = banana(exact.T) - mixture.defensive.log_density(exact)
    assert np.quantile(excess, 0.995) - np.median(excess) < 1.5


def test_a_gaussian_that_is_right_only_in_the_bulk_has_a_low_efficiency():
    def heavy(vector):
        return dist.StudentT(1.5).log_prob(vector).sum()

    wide = Whitening(torch.zeros(6).double(), torch.ones(6).double())
    assert learn_mixture(heavy, wide, 0, np.random.default_rng(0)).efficiency < 0.35
    exact = Whitening(GAUSSIAN.mean, GAUSSIAN.scale_tril)
    assert learn_mixture(GAUSSIAN.log_prob, exact, 0, np.random.default_rng(0)).efficiency > 0.9


def test_trajectories_are_exact_under_a_mixture_that_is_wrong():
    wrong = Mixture(
        np.array([0.8, 0.2]), np.array([[0.0, -2], [2, -1]]), np.array([np.eye(2), 0.6 * np.eye(2)])
    )
    chain = Sampler(GAUSSIAN.log_prob, wrong, 50, 1500, 0.8, max_tree_depth=3).run(0, quietly)
    np.testing.assert_allclose(chain.vectors.mean(0), GAUSSIAN.mean, atol=0.2)
    np.testing.assert_allclose(np.cov(chain.vectors.T), GAUSSIAN.covariance_matrix, atol=0.2)
    np.testing.assert_allclose(chain.stats["lp"], GAUSSIAN.log_prob(torch.tensor(chain.vectors)))


def test_a_chain_goes_on_with_what_its_warm_up_learnt():
    plain = Mixture.of(PLAIN)
    first = Sampler(GAUSSIAN.log_prob, plain, 150, 5, 0.8, adapt_mass=True).run(0, quietly)
    second = Sampler(GAUSSIAN.log_prob, plain, 0, 600, 0.8, adapt_mass=True).run(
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


def test_a_light_branch_is_found_and_gets_its_true_share():
    centres = torch.tensor([[0.0, 0.0], [6.0, 3.0]], dtype=torch.float64)
    parts = dist.Normal(centres, torch.tensor([[1.0, 1.0], [0.3, 1.5]])).to_event(1)
    truth = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), parts)
    mixture = learn_mixture(truth.log_prob, PLAIN, 12, np.random.default_rng(0)).mixture
    sampler = Sampler(
        truth.log_prob, mixture, 20, 2000, 0.9, independence_steps=1, trajectory_every=5
    )
    along = torch.tensor(sampler.run(0, quietly).vectors[:, 0])
    assert float((along > 4).double().mean()) == pytest.approx(0.1, abs=0.025)
    assert float(along[along < 4].std()) == pytest.approx(1, abs=0.07)


def test_a_wrong_surrogate_guides_a_chain_without_biasing_it():
    def target(vector):
        assert not torch.is_grad_enabled() or not vector.requires_grad
        return -vector.square().sum() / 2

    def surrogate(vector):
        return -((vector - 0.6) / 1.4).square().sum() / 2

    whitening = Whitening(torch.zeros(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64))
    sampler = Sampler(target, Mixture.of(whitening), 50, 2000, 0.9, surrogate=surrogate)
    chain = sampler.run(0, lambda done: None)
    assert chain.vectors.mean() == pytest.approx(0, abs=0.12)
    assert chain.vectors.std() == pytest.approx(1, abs=0.1)
    assert chain.stats["lp"] == pytest.approx(-(chain.vectors[:, 0] ** 2) / 2)


@pytest.mark.parametrize("surrogate", [None, lambda vector: 0.8 * GAUSSIAN.log_prob(vector)])
def test_only_a_draw_that_ends_a_trajectory_has_an_energy(surrogate):
    options = {"independence_steps": 2, "trajectory_every": 2, "surrogate": surrogate}
    chain = Sampler(GAUSSIAN.log_prob, Mixture.of(PLAIN), 20, 800, 0.9, max_tree_depth=2, **options)
    found = chain.run(0, quietly)
    stats, made = found.stats, np.arange(800) % 2 == 0
    np.testing.assert_array_equal(stats["n_steps"] > 0, made)
    np.testing.assert_array_equal(np.isfinite(stats["energy"]), made)
    np.testing.assert_allclose(stats["lp"], GAUSSIAN.log_prob(torch.tensor(found.vectors)))
    # The kinetic energy in two dimensions is a standard exponential.
    assert kstest((stats["energy"] + stats["lp"])[made], "expon").pvalue > 0.01
    assert (stats["energy"] + stats["lp"])[made].min() >= 0


def everywhere():
    return np.random.default_rng(0), torch.ones_like(STRAINED.vector, dtype=torch.bool)


def test_a_gain_that_only_the_rough_grid_sees_is_ignored():
    best, seen = explore(STRAINED, lambda x: Mode(50.0, x), lambda x: 0.0, *everywhere())
    assert best is STRAINED
    assert seen


def test_starts_that_the_model_refuses_are_skipped():
    def refuse(start):
        raise InputError("Out of range.")

    assert explore(STRAINED, refuse, lambda x: 0.0, *everywhere())[0] is STRAINED
