import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions import drifts
from pyro_excursions.formulas.spelling import PRIORS, NeedsCode, parsed, spelled


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_keeps_its_density(name):
    vector = torch.tensor([0.7, 1.9])
    special = {"Dirichlet": [vector], "MultivariateNormal": [vector, vector.diag() + 0.2]}
    prior = getattr(dist, name)(*special.get(name, [0.7, 1.9, 2.3][: len(PRIORS[name])]))
    again = parsed(spelled(prior))
    points = prior.sample((5,))
    assert type(again) is type(prior)
    assert torch.allclose(
        again.log_prob(points.double()).float(), prior.log_prob(points), atol=1e-4
    )


def test_a_part_keeps_its_options():
    kick = drifts.History(2.0, 0.3, last=None, scale=drifts.ByValue("size", 0.5), name="a'b")
    again = parsed(spelled(drifts.Product(kick + 1.5, drifts.Covariate("dose", 3.0))))
    [(kick, constant), (dose,)] = (part.terms for part in again.parts)
    assert (kick.name, kick.last, kick["gain"], kick.scale.column) == ("a'b", None, 0.5, "size")
    assert (constant["bias"], dose.key, dose["weight"]) == (1.5, "dose", 3.0)


def test_what_text_cannot_hold():
    class Normal(dist.Normal):
        pass

    drawn = drifts.Constant(dist.Normal(0.0, 1.0)).draw()
    for value in (Normal(0.0, 1.0), drifts.Custom(lambda x, t: -x), drawn):
        with pytest.raises(NeedsCode):
            spelled(value)


@pytest.mark.parametrize(
    "text",
    ["print(1)", "dist.Normal(0, 1)", "Normal(0, -1)", "Normal(0)", "Normal(0, len('a'))", "eta"],
)
def test_other_text_is_refused(text):
    with pytest.raises(px.InputError, match="prior"):
        parsed(text)
