"""The transport map, on a density whose exact draws are known."""

import numpy as np
import pytest
import torch

from pyro_excursions.infer.density import IMPOSSIBLE, Whitening
from pyro_excursions.infer.map_learning import learn_transport
from pyro_excursions.infer.misfit import worst_bend
from pyro_excursions.infer.mixture import Mixture
from pyro_excursions.infer.mode import laplace
from pyro_excursions.infer.nuts import Sampler
from pyro_excursions.infer.transport import Pulled

SIZE = 14
ORIGIN = torch.zeros(SIZE, dtype=torch.float64)
NORMAL = Mixture.of(Whitening(ORIGIN, ORIGIN + 1))


def bent(v):
    """The last parameter bends the mean of the first, and widens the second."""
    first, second, last = v[..., 0], v[..., 1], v[..., -1]
    misses = (first - last**2) ** 2 / 0.25 + second**2 * torch.exp(-0.6 * last)
    return -(misses + v[..., 2:].square().sum(-1)) / 2 - 0.3 * last


def exact(count):
    v = torch.from_numpy(np.random.default_rng(1).standard_normal((count, SIZE)))
    v[:, 0], v[:, 1] = v[:, -1] ** 2 + v[:, 0] / 2, v[:, 1] * torch.exp(0.3 * v[:, -1])
    return v


def learnt(rounds):
    return learn_transport(bent, laplace(bent, ORIGIN, 0.5), rounds, np.random.default_rng(0))[0]


@pytest.fixture(scope="module")
def transport():
    return learnt(8)


def test_the_map_makes_exact_draws_normal_in_their_tails_too(transport):
    vectors = exact(4000)
    normal = transport.to_normal(vectors)
    again, volumes = transport.from_normal(normal)
    torch.testing.assert_close(again, vectors)
    excess = bent(vectors) + volumes + normal.square().sum(1) / 2
    assert excess.quantile(0.995) - excess.median() < 1.5
    assert float((normal.abs() > 2.576).double().mean()) == pytest.approx(0.01, abs=0.004)


def test_a_long_tail_on_one_side_is_followed():
    def lopsided(v):
        """The first parameter's sd is 1 above its mode, and 4 below."""
        return -(v[0] / (1 if v[0] > 0 else 4)).square() / 2 - v[1:].square().sum() / 2

    start = Whitening(ORIGIN, torch.eye(SIZE).double())
    found = learn_transport(lopsided, start, 12, np.random.default_rng(0))[0]
    ends = torch.zeros(2, SIZE).double()
    # Its quantiles at 2.3% and 97.7%.
    ends[:, 0] = torch.tensor([-8.77, 1.90])
    assert found.to_normal(ends)[:, 0].tolist() == pytest.approx([-2, 2], abs=0.4)


def funnel(v):
    """The first parameter is standard normal. It widens 40 stiff weights, and bends their mean."""
    white = 50 * (v[..., 1:] - (v[..., :1] / 3).exp()) * (-0.08 * v[..., :1]).exp()
    return -(v[..., 0] ** 2 + white.square().sum(-1)) / 2 - 40 * 0.08 * v[..., 0]


def test_the_map_leaves_a_mode_that_lies_outside_the_bulk_and_mends_a_wrong_curvature():
    mode = torch.tensor([-3.2] + [np.exp(-3.2 / 3)] * 40)
    factor = laplace(funnel, mode, 0.5).factor * torch.linspace(1, 2, 41)
    rng = np.random.default_rng(0)
    found, gaussian = learn_transport(funnel, Whitening(mode, factor), 12, rng, curved=[0])
    assert abs(found.centre[0]) < 1
    white = torch.from_numpy(rng.standard_normal((1000, 41)))
    vectors, volumes = found.from_normal(gaussian(white))
    weights = (funnel(vectors) + volumes + white.square().sum(1) / 2).softmax(0)
    assert 1 / weights.square().sum() > 400
    assert [vectors[:, 0].mean(), vectors[:, 0].std()] == pytest.approx([0, 1], abs=0.25)


@pytest.mark.parametrize("wall", [0.5, 1e-9])
def test_a_wall_beside_the_mode_leaves_a_usable_map(wall):
    def walled(v):
        return bent(v) if v[-1] < wall and v[3] < wall else IMPOSSIBLE + 0 * v.sum()

    start, rng = laplace(bent, ORIGIN, 0.5), np.random.default_rng(0)
    found, gaussian = learn_transport(walled, start, 3, rng)
    vectors, volumes = found.from_normal(gaussian(torch.tensor(rng.normal(size=(200, SIZE)))))
    assert vectors.isfinite().all() and volumes.isfinite().all()
    assert ((vectors[:, -1] < wall) & (vectors[:, 3] < wall)).double().mean() > 0.15


def test_the_worst_bend_is_that_of_the_parameters_asked_for():
    def banana(v):
        return -(v[0] ** 2 + (v[1] - v[0] ** 2 / 2) ** 2) / 2

    normal = Whitening(torch.zeros(2).double(), torch.ones(2).double())
    assert [worst_bend(banana, normal, axes) for axes in ([0, 1], [1], [])] == [2, 0, 0]


def test_the_volume_and_the_gradient_are_those_of_the_map(transport):
    normal = transport.to_normal(exact(1))[0].requires_grad_()
    assert torch.autograd.gradcheck(Pulled(transport, bent), normal)
    jacobian = torch.autograd.functional.jacobian(
        lambda z: transport.from_normal(z[None])[0][0], normal
    )
    volume = transport.from_normal(normal[None])[1][0] + transport.factor.slogdet()[1]
    torch.testing.assert_close(jacobian.slogdet()[1], volume)


def test_no_volume_makes_an_impossible_point_likely(transport):
    for far in (-1e200, 1e200):
        assert Pulled(transport, lambda v: torch.tensor(IMPOSSIBLE))(ORIGIN + far) <= IMPOSSIBLE


@pytest.mark.parametrize("split", [False, True])
def test_a_chain_is_exact_through_a_half_learnt_map_and_goes_on_where_it_ended(split):
    options = {"transport": learnt(2), "split": split}
    first = Sampler(bent, NORMAL, 40, 500, 0.85, **options).run(0, lambda done: None)
    last = first.vectors[:, -1]
    assert last.std() == pytest.approx(1, abs=0.12)
    assert (first.vectors[:, 0] - last**2).std() == pytest.approx(0.5, abs=0.06)
    np.testing.assert_allclose(first.stats["lp"], bent(torch.tensor(first.vectors)))

    def pinned(vector):
        return -1e9 * (vector - torch.tensor(first.vectors[-1])).square().sum()

    second = Sampler(pinned, NORMAL, 0, 1, 0.85, **options).run(1, lambda _: None, first.end)
    np.testing.assert_allclose(second.vectors[0], first.vectors[-1], atol=1e-6)
    assert second.stats["diverging"].all() and second.end.step_size == first.end.step_size
