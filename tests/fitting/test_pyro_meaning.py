"""`fit` means by a model what Pyro means. The likelihood is normal in the bias, to be quick."""

import cloudpickle
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer.reparam import LocScaleReparam

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.drifts.base import leaves
from pyro_excursions.fitting.target import Target
from pyro_excursions.program.cross_check import traced_run
from pyro_excursions.program.program import Program
from tests.reference import tensor

LENGTHS = np.random.default_rng(0).wald(0.5, 4.0, 300)
EVENTS = px.Events([px.Trial(np.append(0, LENGTHS.cumsum()))])
MODE = 2 / LENGTHS.mean()
QUIET = {"checks": False, "progress": False, "processes": 1}
WIDE = dist.LogNormal(1.0, 1.0)
MAGNITUDES = torch.from_numpy(2 + np.random.default_rng(1).exponential(0.5, 100))
LEAST = float(MAGNITUDES.min())


def fitted(model, sampler="map", **options):
    return px.fit(EVENTS, model, sampler=sampler, **QUIET, **options)


def mode_of(model):
    return fitted(model).summary()["mean"]


def beside(sites):
    def model(events):
        sites()
        return px.ExcursionProcess(drifts.Forward(WIDE), 1.0)

    return model


def made(events):
    return px.ExcursionProcess(drifts.Forward(WIDE), WIDE)


PREBUILT = made(None)


def within(handler, data):
    def model(events):
        with handler(data=data), pyro.plate("unrelated", 3):
            return made(events)

    return model


def around_each(handler, data):
    def model(events):
        with handler(data=data):
            drift = drifts.Forward(WIDE)
        with handler(data={"delta": data["delta"]} if "delta" in data else {}):
            return px.ExcursionProcess(drift, WIDE)

    return model


@pytest.mark.parametrize("handler", [pyro.condition, pyro.do])
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda handler, data: handler(made, data=data),
        lambda handler, data: handler(lambda events: PREBUILT, data=data),
        lambda handler, data: lambda events: handler(made, data=data)(events),
        within,
        around_each,
    ],
)
def test_handlers_reach_the_priors_of_parts(handler, wrapped):
    for name, value in (("bias", 50.0), ("delta", tensor(2.0))):
        model = cloudpickle.loads(cloudpickle.dumps(wrapped(handler, {name: value})))
        program = Program(model, EVENTS)
        vector = torch.ones(program.size).double()
        for process in (program.at(vector).process, traced_run(program, vector).process):
            assert (process.delta if name == "delta" else leaves(process.drift)[0][name]) == value
        # As in Pyro, an intervention leaves the site itself to follow its prior.
        assert (name in program.sites) == (handler is pyro.do)


def test_a_fit_with_delta_held():
    found = mode_of(pyro.condition(made, data={"delta": 1.0}))
    assert found.to_dict() == {"bias": pytest.approx(MODE, abs=0.03)}


def test_a_handler_around_one_part_leaves_the_others_alone():
    def model(events):
        with scope(prefix="own"):
            first = drifts.Constant(WIDE)
        return px.ExcursionProcess(first + drifts.Constant(WIDE), 1.0)

    assert list(Program(model, EVENTS).sites) == ["own/bias", "bias"]


def test_a_prior_of_a_part_can_be_reparameterised():
    def model(events):
        return px.ExcursionProcess(drifts.Constant(dist.Normal(3.0, 2.0)), 1.0)

    program = Program(poutine.reparam(model, config={"bias": LocScaleReparam(0.0)}), EVENTS)
    assert list(program.sites) == ["bias_decentered"]
    assert traced_run(program, torch.ones(1).double()).process.drift["bias"] == 5


def test_a_scale_around_a_process_is_warned_of():
    with pytest.warns(px.ExcursionWarning, match="not its events"):
        Program(poutine.scale(made, scale=0.5), EVENTS)


def threshold(prior):
    def sites():
        least = pyro.sample("least", prior)
        with pyro.plate("quakes", len(MAGNITUDES)):
            pyro.sample("magnitudes", dist.Exponential(2.0), obs=MAGNITUDES - least)

    return beside(sites)


@pytest.mark.parametrize(("sampler", "median"), [("nuts", 4.0), ("svi", 1.5), ("map", 4.0)])
def test_a_posterior_that_piles_up_against_a_bound(sampler, median):
    """Below the least magnitude it is exponential, with the rate 2 for each magnitude."""
    options = {"chains": 2, "draws": 300} if sampler == "nuts" else {}
    with pyro.validation_enabled(False):
        fit = fitted(threshold(dist.Normal(median, 1.0)), sampler, **options)
    below = LEAST - fit.posterior["least"].to_numpy()
    assert below.min() >= 0 and below.mean() == pytest.approx(1 / 200, rel=0.25)


@pytest.mark.filterwarnings("ignore::pyro_excursions.errors.ExcursionWarning")
@pytest.mark.parametrize("sampler", ["nuts", "svi", "map"])
def test_a_bound_on_a_sum(sampler):
    def sites():
        both = pyro.sample("both", dist.Normal(1.5, 1.0).expand([2]).to_event(1))
        pyro.sample("magnitudes", dist.Exponential(0.02), obs=MAGNITUDES - both.sum())

    options = {"chains": 1, "draws": 100, "warmup": 30} if sampler == "nuts" else {"steps": 200}
    sums = fitted(beside(sites), sampler, **options).posterior["both"].sum("both_dim_0")
    assert sums.max() <= LEAST and sums.mean() > LEAST - 1


def test_bounds_on_both_sides_keep_the_prior():
    def sites():
        centres = pyro.sample("centres", dist.Normal(0.0, 2.0).expand([6]).to_event(1))
        pyro.sample("seen", dist.Uniform(centres - 2, centres + 2), obs=tensor(3.0))

    program = Program(beside(sites), EVENTS)
    vectors = torch.linspace(-12, 12, 241).double()[:, None] * torch.eye(7)[0]
    runs = [program.at(vector) for vector in vectors]
    weights = torch.stack([run.log_prior for run in runs]).softmax(0)
    mean = weights @ torch.stack([run.latent["centres"][0] for run in runs])
    assert float(mean) == pytest.approx(2.2131, abs=0.001)  # Of a normal cut off at 1 and 5.
    assert program.vector_of(runs[110].latent).allclose(vectors[110], atol=1e-6)


def test_a_model_that_nothing_satisfies_names_its_site():
    with pytest.raises(px.InputError, match="'magnitudes'"):
        fitted(threshold(dist.Uniform(3.0, 4.0)))


class AboveFive(dist.Normal):
    support = dist.constraints.greater_than(5.0)

    def log_prob(self, value):
        return -200 * (value - 5)


def test_a_subclass_of_normal_has_its_own_density():
    speed = mode_of(px.ExcursionProcess(drifts.Forward(AboveFive(3.0, 1.0)), 1.0))["bias"]
    assert speed - 5 == pytest.approx(1 / (200 + LENGTHS.sum() * (5 - MODE)), rel=0.05)


def beyond_one(value: torch.Tensor):
    return -1e3 * torch.relu(value.abs() - 1) ** 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("compiled", [torch.vmap, torch.jit.script])
def test_a_factor_that_is_flat_at_the_mode_counts(compiled):
    penalty = compiled(beyond_one)

    def sites():
        pyro.factor("wall", penalty(pyro.sample("a", dist.Normal(0.0, 5.0))[None]).sum())

    program = Program(beside(sites), EVENTS)
    target = target_of(program)
    vectors = tensor([[0.0, 0.3], [0.4, 0.3]])
    for values in ([float(target(vector)) for vector in vectors], target.each(vectors)):
        assert values[1] - values[0] == pytest.approx(-1000.08)


def target_of(program):
    return Target(program, program.at_medians().likelihood(EVENTS, method="auto", seed=0))


def test_a_sum_by_group():
    def sites():
        parts = pyro.sample("parts", dist.Normal(torch.zeros(3).double(), 1.0).to_event(1))
        sums = parts.new_zeros(2).index_put((torch.tensor([0, 0, 1]),), parts, accumulate=True)
        pyro.sample("sums", dist.Normal(sums, 1.0).to_event(1), obs=tensor([3.0, 4.0]))

    np.testing.assert_allclose(mode_of(beside(sites)).filter(like="parts"), [1, 1, 2], atol=0.02)


def test_a_masked_value_may_lie_outside_its_own_support():
    def sites():
        top, seen = pyro.sample("top", WIDE), tensor([0.5, np.nan, np.nan])
        with poutine.mask(mask=~seen.isnan()):
            pyro.sample("seen", dist.Pareto(tensor([0.1, 2.0, 3.0]), top), obs=seen)
            pyro.sample("count", dist.Poisson(top), obs=2 * seen)

    run = traced_run(Program(beside(sites), EVENTS), torch.zeros(2).double())
    assert run.densities["seen"] == pytest.approx(1 + np.e * np.log(0.2) - np.log(0.5))
    assert run.densities["count"] == pytest.approx(1 - np.e)


def test_a_site_that_pyro_scores_otherwise_is_named():
    def sites():
        prior = dist.Normal(0.0, 1.0)
        prior.log_prob = lambda value: -((value - 3) ** 2)
        pyro.sample("patched", prior)

    with pytest.raises(px.InputError, match="'patched'.*Pyro's own trace"):
        fitted(beside(sites))


def test_a_site_that_is_wrong_only_in_a_batch_is_named():
    def sites():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        try:
            shift = float(a)
        except RuntimeError:
            shift = 0.0
        pyro.factor("unbatchable", -((a + shift) ** 2))

    with pytest.raises(px.InputError, match="'unbatchable'"):
        target_of(Program(beside(sites), EVENTS)).cross_check(tensor([[0.0, 0.0], [1.0, 0.0]]))
