import logging
from functools import partial

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions.studies.fingerprint import fingerprint

SCRIPT = """
LEVEL = 1
TABLE = np.arange(2000)
class Helper:
    def gain(self):
        return 2
def inner(n):
    return inner(n - 1) if n else [LEVEL + Helper().gain() for _ in TABLE]
def job(seed, scale=3):
    LOG.info("running")
    return {"x": inner(4)[0] * scale}
"""


def of_script(text):
    names = {"np": np, "LOG": logging.getLogger("study"), "__name__": "script"}
    exec(compile(text, "script.py", "exec"), names)
    before = fingerprint(names["job"])
    names["job"](0)
    assert fingerprint(names["job"]) == before
    return before


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("LEVEL = 1", "LEVEL = 2"),
        ("arange(2000)", "arange(2000); TABLE[1000] = 0"),
        ("return 2", "return 5"),
        ("LEVEL + H", "LEVEL - H"),
        ("scale=3", "scale=4"),
    ],
)
def test_an_edit_to_anything_that_the_job_reads_is_noticed(old, new):
    assert of_script(SCRIPT.replace(old, new)) != of_script(SCRIPT)


def test_comments_and_unused_names_are_not():
    assert of_script("# A note.\nOTHER = 1\n" + SCRIPT.replace(" * ", "*")) == of_script(SCRIPT)


def test_a_model_is_told_by_its_priors_and_not_by_its_use():
    def model(spread):
        return px.ExcursionProcess(px.drifts.OrnsteinUhlenbeck(1.0), dist.LogNormal(0.0, spread))

    used = model(1.0)
    used.delta.log_prob(torch.tensor(1.0))
    assert fingerprint(used) == fingerprint(model(1.0)) != fingerprint(model(2.0))
    assert fingerprint(partial(model, 1.0)) != fingerprint(partial(model, 2.0))
