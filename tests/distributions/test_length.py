import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

import pyro_excursions as px
from tests.reference import CASES, tensor

METHODS = ["importance", "grid"]
OU = CASES["ou"]


def leak(x, t):
    return -x


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_types(method, dtype):
    law, lengths = px.ExcursionLength(leak, 0.5, method=method), OU.lengths[:6].to(dtype)
    assert {f(lengths).dtype for f in (law.log_prob, law.log_survival, law.cdf)} == {dtype}
    np.testing.assert_allclose(law.log_prob(lengths), OU.log_density[:6], atol=0.03)
    np.testing.assert_allclose(law.cdf(lengths), 1 - OU.log_survival[:6].exp(), atol=0.02)
    assert px.ExcursionLength(leak, torch.tensor(0.5, dtype=dtype)).sample((2,)).dtype == dtype


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("as_parts", [False, True])
def test_batches_match_their_members(method, as_parts):
    theta, delta = tensor([[1.0], [2.0]]).requires_grad_(), tensor([0.4, 0.5, 0.6])
    lengths = tensor([0.7, 1.5]).reshape(2, 1, 1)
    drift = px.drifts.OrnsteinUhlenbeck(theta) if as_parts else lambda x, t: -theta * x
    law = px.ExcursionLength(drift, delta, method=method)
    values = law.log_prob(lengths)
    assert law.batch_shape == (2, 3) and values.shape == (2, 2, 3)
    assert law.sample((4,)).shape == (4, 2, 3)
    for i, j in np.ndindex(2, 3):
        alone = px.ExcursionLength(
            px.drifts.OrnsteinUhlenbeck(theta[i, 0]), delta[j], method="grid"
        )
        expected = alone.log_prob(lengths.flatten())
        torch.testing.assert_close(values[:, i, j], expected, atol=0.02, rtol=0)
        slopes = (
            torch.autograd.grad(v.sum(), theta, retain_graph=True)[0]
            for v in (values[:, i, j], expected)
        )
        torch.testing.assert_close(*slopes, atol=0.04, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_each_start_has_its_own_law(method):
    case = CASES["forced"]
    starts = tensor([0.7, 0.7 + 2 * np.pi / 3, 1.7])
    values = px.ExcursionLength(case.drift, 0.5, start=starts, method=method).log_prob(
        case.lengths[3]
    )
    np.testing.assert_allclose(values[:2], case.log_density[3], atol=0.03)
    assert abs(values[2] - values[0]) > 0.3


def test_a_plate_keeps_the_extra_methods():
    def model():
        with pyro.plate("intervals", 3):
            pyro.sample("length", px.ExcursionLength(leak, 0.5, method="grid"))

    site = pyro.poutine.trace(model).get_trace().nodes["length"]
    assert site["fn"].log_survival(site["value"]).shape == (3,)


def test_a_seed_fixes_the_estimate_and_leaves_torch_alone():
    state = torch.get_rng_state()
    a, b, c = (px.ExcursionLength(leak, 0.5, seed=s).log_prob(OU.lengths[:5]) for s in (1, 1, 2))
    assert torch.equal(a, b) and not torch.equal(a, c)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", METHODS)
def test_tuning_serves_nearby_laws(method):
    tuning = px.ExcursionLength(lambda x, t: -1.1 * x, 0.55, method=method).tune(OU.lengths[:6])
    values = px.ExcursionLength(leak, 0.5, tuning=tuning).log_prob(OU.lengths[:6])
    np.testing.assert_allclose(values, OU.log_density[:6], atol=0.03)


def test_diagnostics_and_the_warning_agree():
    case = CASES["mitral"]
    poor = px.ExcursionLength(case.drift, case.delta, num_paths=16, num_steps=4)
    with pytest.warns(px.ExcursionWarning, match="num_paths|num_steps"):
        poor.log_prob(case.lengths)
    assert not poor.diagnostics(case.lengths).trusted.all()
    good = px.ExcursionLength(leak, 0.5).diagnostics(OU.lengths)
    assert good.trusted.all() and (good.ess > 20).all() and good.step_error.shape == (7,)


def test_the_jensen_option_is_a_lower_bound():
    bound = px.ExcursionLength(leak, 0.5, estimator="jensen").log_prob(OU.lengths[3:6])
    assert (bound < OU.log_density[3:6]).all()


@pytest.mark.parametrize("method", METHODS)
def test_edges_of_the_support(method):
    law = px.ExcursionLength(leak, 0.5, method=method, validate_args=False)
    assert law.cdf(tensor([-1.0, 0.0, np.inf])).tolist() == [0, 0, 1]
    assert law.log_prob(tensor([-1.0, 1.0])).isinf().tolist() == [True, False]
    assert law.log_prob(tensor([])).shape == (0,)


@pytest.mark.parametrize("method", METHODS)
def test_tick_probabilities(method):
    law, levy = px.ExcursionLength(0.0, 0.5, method=method), stats.levy(scale=1)
    expected = np.log(levy.cdf([0.6, 2.1]) - levy.cdf([0.4, 1.9]))
    np.testing.assert_allclose(law.log_tick_prob(tensor([0.5, 2.0]), 0.2), expected, atol=0.01)


@pytest.mark.parametrize(
    "case", [c for c in CASES.values() if c.regime != "extreme"], ids=lambda c: c.name
)
def test_samples_match_the_reference(case):
    torch.manual_seed(0)
    draws = px.ExcursionLength(case.drift, case.delta, start=case.start).sample((20_000,))
    survival = (draws[:, None] > case.lengths).double().mean(0)
    assert (survival - case.log_survival.exp()).abs().max() < 0.015


def test_samples_that_never_end_are_reported():
    torch.manual_seed(0)
    with pytest.warns(px.ExcursionWarning, match="of 4000 paths were cut off"):
        draws = px.ExcursionLength(0.7, 0.5).sample((4000,))
    assert draws.isfinite().double().mean() == pytest.approx(np.exp(-0.7), abs=0.03)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("drift", "delta", "length", "cause"),
    [
        (leak, 0.0, 1.0, "delta must be positive"),
        (leak, float("nan"), 1.0, "delta must be positive"),
        (leak, 0.5, -1.0, "positive"),
        (leak, 0.5, float("nan"), "NaN"),
        (lambda x, t: x.sqrt(), 0.5, 1.0, "returned NaN"),
        (lambda x, t: x.sum(), 0.5, 1.0, "wrong shape"),
        (lambda x, t: x.flatten(), 0.5, 1.0, "wrong shape"),
        (lambda x, t: torch.stack([x, x], -1), 0.5, 1.0, "wrong shape"),
        (lambda x, t: "up", 0.5, 1.0, "torch tensor"),
        (px.drifts.Constant(dist.Normal(0, 1)), 0.5, 1.0, "draw"),
    ],
)
def test_errors_name_their_cause(drift, delta, length, cause, method):
    with pytest.raises(ValueError, match=cause):
        px.ExcursionLength(drift, delta, method=method).log_prob(tensor([length]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("free", [(-800.0, 0.0), (800.0, 0.0), (0.0, 800.0)])
def test_a_wild_proposal_gets_a_low_density_and_no_error(free, method):
    delta, theta = tensor(free).requires_grad_().exp()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", px.ExcursionWarning)
        value = px.ExcursionLength(lambda x, t: -theta * x, delta, method=method).log_prob(
            tensor([1.0])
        )
    assert -np.inf < value.item() < -50


def test_a_float32_network_is_a_drift():
    layer = torch.nn.Linear(2, 1, bias=False)
    layer.weight.data = torch.tensor([[-1.0, 0.0]])
    law = px.ExcursionLength(
        lambda x, t: layer(torch.stack([x, t], -1))[..., 0], 0.5, method="grid"
    )
    np.testing.assert_allclose(law.log_prob(OU.lengths).detach(), OU.log_density, atol=0.01)


class TestAPlainPyroModel:
    """The distribution is rebuilt at every call, with its default settings."""

    @staticmethod
    def model(lengths, method="importance"):
        theta = pyro.sample("theta", dist.LogNormal(tensor(0.0), 0.5))
        with pyro.plate("intervals", len(lengths), dim=-1):
            law = px.ExcursionLength(lambda x, t: -theta * x, 0.5, method=method)
            pyro.sample("lengths", law, obs=lengths)

    @pytest.fixture
    def problem(self):
        """Data, and the exact posterior's mean and sd by quadrature on the grid."""
        torch.manual_seed(0)
        lengths = px.ExcursionLength(leak, tensor(0.5)).sample((100,))
        thetas = torch.linspace(0.1, 4, 80, dtype=torch.float64)
        law = px.ExcursionLength(px.drifts.OrnsteinUhlenbeck(thetas[:, None]), 0.5, method="grid")
        weights = (
            law.log_prob(lengths).sum(1) + dist.LogNormal(0.0, 0.5).log_prob(thetas)
        ).softmax(0)
        mean = weights @ thetas
        return lengths, mean, (weights @ (thetas - mean) ** 2).sqrt()

    @pytest.mark.filterwarnings("ignore::pyro_excursions.errors.ExcursionWarning")
    def test_nuts(self, problem):
        lengths, mean, sd = problem
        torch.manual_seed(0)
        kernel = NUTS(self.model, step_size=0.2, adapt_mass_matrix=False, max_tree_depth=4)
        chain = MCMC(kernel, 80, 20, {"theta": tensor(0.0)}, disable_progbar=True)
        chain.run(lengths)
        draws = chain.get_samples()["theta"]
        assert abs(draws.mean() - mean) < 0.5 * sd and 0.65 < draws.std() / sd < 1.4

    @pytest.mark.parametrize("method", METHODS)
    def test_svi_with_vectorised_particles(self, problem, method):
        lengths, mean, sd = problem
        torch.manual_seed(0)
        with pyro.get_param_store().scope():
            guide = AutoNormal(self.model, init_scale=0.2)
            elbo = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1)
            svi = SVI(self.model, guide, pyro.optim.ClippedAdam({"lr": 0.08, "lrd": 0.96}), elbo)
            for _ in range(60):
                svi.step(lengths, method)
            assert abs(guide.median()["theta"] - mean) < 0.5 * sd
