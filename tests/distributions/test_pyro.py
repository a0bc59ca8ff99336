"""Pyro's algorithms, guides and handlers, each against the same model with a closed form.

A push of `speed` towards the next event makes inverse Gaussian intervals.
"""

import math
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide, reparam

from pyro_excursions import ExcursionLength, InputError, SignedExcursion, drifts
from pyro_excursions.global_state import torch_seed
from tests.reference import tensor

DATA = torch.linspace(0.2, 1.0, 20, dtype=torch.float64)
close = partial(torch.testing.assert_close, rtol=0.03, atol=0.06, check_dtype=False)


class InverseGaussian(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.positive

    def __init__(self, speed):
        self.speed = speed
        super().__init__(speed.shape)

    def log_prob(self, value):
        miss = (1 - self.speed * value) ** 2 / value
        return -(math.log(2 * math.pi) + 3 * value.log() + miss) / 2


@pytest.fixture(params=["importance", "grid"])
def agree(request):
    """Asserts that `run(law)` gives the same with our law as with the closed form."""

    def ours(speed):
        drift = drifts.Custom(lambda x, now: speed if now.rising else -speed)
        return ExcursionLength(drift, 0.5, method=request.param)

    def check(run):
        results = []
        for law in (ours, InverseGaussian):
            with torch_seed(0), pyro.get_param_store().scope():
                results.append(run(law))
        close(*results)

    return check


def model(law, data=DATA, subsample=None):
    speed = pyro.sample("speed", dist.LogNormal(data.new_tensor(0.5), 0.3))
    with pyro.plate("intervals", len(DATA), subsample) as rows:
        pyro.sample("lengths", law(speed), obs=data[rows])


def mixture(law, data=DATA):
    speeds = pyro.param("speeds", tensor([1.0, 3.0]))
    with pyro.plate("intervals", len(data)):
        state = pyro.sample("state", dist.Categorical(tensor([0.4, 0.6])))
        pyro.sample("lengths", law(speeds[state]), obs=data)


def loss_and_gradients(elbo, model, guide, *arguments):
    loss = elbo.loss_and_grads(model, guide, *arguments)
    parameters = dict(pyro.get_param_store().named_parameters())
    found = {name: value.grad for name, value in parameters.items() if value.grad is not None}
    for value in parameters.values():
        value.grad = None
    return torch.as_tensor(loss), found


@pytest.mark.parametrize(
    "elbo",
    [
        infer.Trace_ELBO,
        infer.TraceMeanField_ELBO,
        infer.TraceGraph_ELBO,
        partial(infer.Trace_ELBO, num_particles=3, vectorize_particles=True),
        partial(infer.RenyiELBO, num_particles=2),
    ],
)
def test_objectives(agree, elbo):
    def run(law):
        bound = partial(model, law)
        return loss_and_gradients(elbo(max_plate_nesting=1), bound, autoguide.AutoNormal(bound))

    agree(run)


@pytest.mark.parametrize(
    "guide",
    [
        autoguide.AutoDelta,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoNormalMessenger,
        autoguide.AutoHierarchicalNormalMessenger,
        autoguide.AutoStructured,
        autoguide.AutoGaussian,
    ],
)
def test_autoguides(agree, guide):
    def run(law):
        bound = partial(model, law, DATA.float())
        return loss_and_gradients(infer.Trace_ELBO(), bound, guide(bound))

    agree(run)


def test_a_laplace_approximation(agree):
    def run(law):
        guide = autoguide.AutoLaplaceApproximation(partial(model, law))
        guide()
        return guide.laplace_approximation().get_posterior().precision_matrix.detach()

    agree(run)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_a_compiled_objective_follows_new_data_and_parameters(agree):
    def run(law):
        bound = partial(model, law)
        guide, elbo = autoguide.AutoNormal(bound), infer.JitTrace_ELBO()
        first = loss_and_gradients(elbo, bound, guide, DATA)
        guide.locs.speed.data += 0.5
        return first, loss_and_gradients(elbo, bound, guide, 1.5 * DATA)

    agree(run)


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
def test_compiled_laws_of_every_kind():
    def function(rate, start, value):
        drift = drifts.OrnsteinUhlenbeck(rate) + (lambda x, t: t.sin())
        law = SignedExcursion(drift, 0.6, start, method="grid")
        return law.log_prob(value) + law.cdf(value[..., 0]) + law.mean[..., 0]

    compiled = torch.jit.trace(
        function, (tensor(1.0), tensor(0.0), tensor([1.0, 1.0])), check_trace=False
    )
    others = tensor(2.0).requires_grad_(), tensor(1.0), tensor([0.7, -1.0])
    torch.testing.assert_close(compiled(*others), function(*others))
    with pytest.raises(InputError, match="no second derivatives"):
        torch.autograd.grad(compiled(*others), others[0], create_graph=True)


def test_pyro_sees_each_parent_of_a_site():
    def parents():
        rate, push, delta, start = (pyro.sample(name, dist.Gamma(9.0, 9.0)) for name in "abcd")
        drift = drifts.OrnsteinUhlenbeck(rate) + (lambda x, t: push * t.sin())
        pyro.sample("length", ExcursionLength(drift, delta, start), obs=tensor(1.0))

    found = infer.inspect.get_dependencies(parents)["prior_dependencies"]["length"]
    assert set(found) == {*"abcd", "length"}


def test_enumeration(agree):
    def run(law):
        enumerated = infer.config_enumerate(partial(mixture, law))
        fitted = loss_and_gradients(infer.TraceEnum_ELBO(), enumerated, lambda: None)
        likeliest = infer.infer_discrete(enumerated, first_available_dim=-2, temperature=0)
        return fitted, poutine.trace(likeliest).get_trace().nodes["state"]["value"][::4]

    agree(run)


def test_a_discrete_parent_gets_its_score_function_gradient(agree):
    def guide():
        with pyro.plate("intervals", len(DATA)):
            pyro.sample("state", dist.Categorical(logits=pyro.param("logits", torch.zeros(20, 2))))

    agree(lambda law: loss_and_gradients(infer.TraceGraph_ELBO(), partial(mixture, law), guide))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("compiled", [False, True])
def test_the_potential_of_hmc_and_nuts(agree, compiled):
    def run(law):
        potential = infer.mcmc.util.initialize_model(partial(model, law), jit_compile=compiled)[1]
        points = [{"speed": tensor(value)} for value in (0.3, 0.9)]
        return [pyro.ops.integrator.potential_grad(potential, point) for point in points]

    agree(run)


def test_importance_sampling_and_stein_steps(agree):
    def run(law):
        bound = partial(model, law)
        weights = infer.Importance(bound, lambda: pyro.sample("speed", dist.LogNormal(0.6, 0.1)), 3)
        optimiser = pyro.optim.SGD({"lr": 0.01})
        stein = infer.SVGD(bound, infer.RBFSteinKernel(), optimiser, 4, max_plate_nesting=1)
        stein.step()
        return weights.run().log_weights, stein.get_named_particles()

    agree(run)


@pytest.mark.parametrize(
    "handler",
    [
        partial(poutine.condition, data={"speed": tensor(2.0)}),
        partial(poutine.do, data={"speed": tensor(2.0)}),
        partial(poutine.scale, scale=0.5),
        partial(poutine.reparam, config={"speed": reparam.TransformReparam()}),
        reparam.AutoReparam(),
        lambda bound: partial(bound, subsample=5),
    ],
)
def test_handlers(agree, handler):
    agree(lambda law: poutine.trace(handler(partial(model, law))).get_trace().log_prob_sum())


def test_a_latent_length(agree):
    def run(law):
        def timed():
            length = pyro.sample("length", law(tensor(2.0)))
            pyro.sample("seen", dist.Normal(length, 0.1), obs=tensor(0.6))

        start = autoguide.init_to_value(values={"length": tensor(0.5)})
        guide = autoguide.AutoNormal(timed, init_loc_fn=start)
        return loss_and_gradients(infer.Trace_ELBO(), timed, guide)

    agree(run)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_follow_their_own_parameters(parallel):
    def generative():
        speed = pyro.sample("speed", dist.LogNormal(0.0, 1.0))
        with pyro.plate("intervals", 400):
            pyro.sample("lengths", ExcursionLength(drifts.Forward(speed), 0.5))

    speeds = torch.tensor([2.0, 8.0])
    with torch_seed(0):
        drawn = infer.Predictive(generative, {"speed": speeds}, parallel=parallel)()["lengths"]
    torch.testing.assert_close(drawn.mean(-1).flatten(), 1 / speeds, rtol=0.12, atol=0)


def test_what_is_refused():
    def function(rate):
        return ExcursionLength(lambda x, t: -rate * x, 0.5).log_prob(tensor(1.0))

    with pytest.raises((RuntimeError, InputError)):
        torch.func.grad(function)(tensor(1.0))
    with pytest.raises(NotImplementedError):
        ExcursionLength(0.0, 0.5).rsample()
