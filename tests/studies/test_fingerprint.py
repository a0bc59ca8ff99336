import logging
from functools import partial

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyro_excursions as px
from pyro_excursions.studies.fingerprint import fingerprint
from pyro_excursions.studies.source import source_of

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


def loaded(text, file):
    names = {"np": np, "LOG": logging.getLogger("study"), "__name__": "script"}
    exec(compile(text, str(file), "exec"), names)
    return names["job"]


@pytest.fixture(params=["in a file", "at a prompt"])
def of_script(request, tmp_path):
    def digest(text):
        file = "<stdin>"
        if request.param == "in a file":
            file = tmp_path / f"script{len(list(tmp_path.iterdir()))}.py"
            file.write_text(text)
        job = loaded(text, file)
        assert (source_of(job.__code__) is None) == (file == "<stdin>")
        before = fingerprint(job)
        job(0)
        assert fingerprint(job) == before
        return before

    return digest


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
def test_an_edit_to_anything_that_the_job_reads_is_noticed(old, new, of_script):
    assert of_script(SCRIPT.replace(old, new)) != of_script(SCRIPT)


def test_comments_and_unused_names_are_not(of_script):
    assert of_script("# A note.\nOTHER = 1\n" + SCRIPT.replace(" * ", "*")) == of_script(SCRIPT)


def test_a_model_is_told_by_its_priors_and_not_by_its_use():
    def model(spread):
        return px.ExcursionProcess(px.drifts.OrnsteinUhlenbeck(1.0), dist.LogNormal(0.0, spread))

    used = model(1.0)
    used.delta.log_prob(torch.tensor(1.0))
    assert fingerprint(used) == fingerprint(model(1.0)) != fingerprint(model(2.0))
    assert fingerprint(partial(model, 1.0)) != fingerprint(partial(model, 2.0))


def test_lambdas_on_one_line_are_told_apart(of_script):
    script = "job = [lambda seed: 1, lambda seed: 2][{}]"
    assert of_script(script.format(0)) != of_script(script.format(1))


def test_a_global_that_is_named_as_an_attribute_or_a_local_is_not_read(tmp_path):
    script = "real = seed = {}\ndef job(seed):\n    return seed.real\n"
    digests = set()
    for value in (1, 2):
        (file := tmp_path / f"{value}.py").write_text(script.format(value))
        digests.add(fingerprint(loaded(file.read_text(), file)))
    assert len(digests) == 1


def test_a_file_edited_after_loading_does_not_speak_for_the_running_code(tmp_path):
    (file := tmp_path / "script.py").write_text(SCRIPT)
    running = loaded(SCRIPT, file)
    file.write_text(SCRIPT.replace("* scale", "* scale + 1"))
    assert fingerprint(running) != fingerprint(loaded(file.read_text(), file))


def test_a_recordings_named_inputs_count():
    def recording(**inputs):
        return px.Events([px.Trial(np.arange(3.0), inputs=inputs)])

    driven = [recording(light=px.Signal(np.array([time]))) for time in (0.5, 1.5)]
    assert len({fingerprint(one) for one in (recording(), *driven)}) == 3
