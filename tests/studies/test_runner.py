import json
import os
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from threadpoolctl import threadpool_info

from pyro_excursions import ExcursionWarning, InputError
from pyro_excursions.errors import warn
from pyro_excursions.studies import run

HERE = {"workers": 1, "progress": False}


def noise(seed, scale=1):
    return {"x": scale * np.random.default_rng(seed).normal()}


def logged(log):
    """A job that notes each call in a file, and is interrupted while `log`.stop exists."""

    def job(seed, a):
        if a == 3 and log.with_suffix(".stop").exists():
            raise KeyboardInterrupt
        with log.open("a") as file:
            file.write(f"{a}\n")
        return noise(seed, a)

    return job


def same(left, right):
    pd.testing.assert_frame_equal(
        *(table.drop(columns="seconds").reset_index(drop=True) for table in (left, right))
    )


def test_a_grid_is_crossed_and_each_run_has_its_own_seed():
    table = run(lambda seed, a, b: {"y": f"{a}{b}"}, {"a": np.arange(2), "b": "pq"}, runs=2, **HERE)
    assert list(table) == ["a", "b", "run", "seed", "y", "seconds", "warnings", "failure"]
    assert table["y"].tolist() == ["0pq", "0pq", "1pq", "1pq"]
    assert table["seed"].nunique() == 4 and table["failure"].isna().all()


def test_a_job_may_return_several_rows_in_any_form():
    rows = [{"name": "p", "v": np.float32(1)}, {"name": "q", "v": torch.tensor(2.0)}]
    frame = pd.DataFrame({"v": [1.0, 2.0]}, pd.Index(["p", "q"], name="name"))
    for result in (rows, iter(rows), frame):
        table = run(lambda seed, result=result: result, **HERE)
        assert table[["name", "v"]].to_numpy().tolist() == [["p", 1], ["q", 2]]


def test_seeds_follow_the_settings_and_not_their_place():
    whole = run(noise, {"scale": [1, 2, 3]}, runs=3, **HERE)
    part = run(noise, [{"scale": 3.0}], runs=2, **HERE)
    assert part["x"].tolist() == whole["x"][6:8].tolist()
    assert not set(run(noise, {"scale": 1}, runs=3, seed=1, **HERE)["seed"]) & set(whole["seed"])
    paired = run(noise, {"scale": [1, 2]}, runs=2, paired=["scale"], **HERE)["x"].to_numpy()
    assert (2 * paired[:2] == paired[2:]).all() and paired[0] != paired[1]


def test_an_interrupted_study_resumes_and_grows(tmp_path):
    log, options = tmp_path / "log", HERE | {"folder": tmp_path / "study"}
    log.with_suffix(".stop").touch()
    with pytest.raises(KeyboardInterrupt):
        run(logged(log), {"a": [1, 2, 3]}, **options)
    log.with_suffix(".stop").unlink()
    run(logged(log), {"a": [1, 2, 3]}, **options)
    assert log.read_text().split() == ["1", "2", "3"]
    grown = run(logged(log), {"a": [4, 2]}, runs=2, **options)
    assert sorted(log.read_text().split()[3:]) == ["2", "4", "4"]
    same(grown, run(logged(log), {"a": [4, 2]}, runs=2, **HERE))


def test_a_damaged_run_is_done_again(tmp_path):
    first = run(noise, runs=3, folder=tmp_path, **HERE)
    cut, other, _ = (tmp_path / "runs").iterdir()
    cut.write_text(cut.read_text()[:40])
    other.write_text("[]")
    same(first, run(noise, runs=3, folder=tmp_path, **HERE))
    assert json.loads(cut.read_text())["outcome"]["rows"]


def test_another_jobs_folder_is_refused_unless_forced(tmp_path):
    def scaled(scale):
        return lambda seed: noise(seed, scale)

    first = run(scaled(1), folder=tmp_path, **HERE)
    for other in (scaled(2), noise):
        with pytest.raises(InputError, match="different study"):
            run(other, folder=tmp_path, **HERE)
    assert run(scaled(1), seed=1, folder=tmp_path, **HERE)["x"][0] != first["x"][0]
    same(first, run(scaled(2), folder=tmp_path, force=True, **HERE))
    (tmp_path / "study.json").unlink()
    with pytest.raises(InputError, match="unreadable"):
        run(scaled(2), folder=tmp_path, **HERE)


def test_a_failure_is_kept_until_it_is_retried(tmp_path):
    def job(seed, name):
        return {"text": (tmp_path / name).read_text()}

    (tmp_path / "b").write_text("B")
    options = HERE | {"folder": tmp_path / "study"}
    for _ in range(2):
        with pytest.warns(ExcursionWarning, match="FileNotFoundError"):
            table = run(job, {"name": ["a", "b"]}, **options)
        assert table["failure"].notna().tolist() == [True, False] and table["text"][1] == "B"
        (tmp_path / "a").write_text("A")
    (tmp_path / "b").write_text("changed")
    assert run(job, {"name": ["a", "b"]}, retry=True, **options)["text"].tolist() == ["A", "B"]


@pytest.mark.parametrize(
    ("job", "cause"),
    [
        (lambda seed: 3, "must return a dict"),
        (lambda seed: {"x": object()}, "not a object"),
        (lambda seed: {"run": 7}, "already has a column"),
        (lambda seed: sys.exit(2), "SystemExit"),
    ],
)
def test_a_bad_result_is_a_failure(job, cause):
    with pytest.warns(ExcursionWarning):
        assert cause in run(job, **HERE)["failure"][0]


def test_warnings_go_into_the_rows_of_their_runs(recwarn):
    def job(seed, loud):
        for _ in range(2 * loud):
            warn("ours")
            warnings.warn("theirs", stacklevel=1)
        return {}

    table = run(job, {"loud": [True, False]}, runs=2, **HERE)
    assert table["warnings"].fillna("").tolist() == ["ours\ntheirs"] * 2 + [""] * 2
    assert not recwarn


def test_a_run_has_one_thread_and_the_caller_keeps_its_own():
    def threads(seed):
        return {
            "torch": torch.get_num_threads(),
            "pools": [p["num_threads"] for p in threadpool_info()],
        }

    before, environment = torch.get_num_threads(), dict(os.environ)
    torch.set_num_threads(2)
    try:
        outside, inside = threads(0), run(threads, **HERE)
        assert inside["torch"][0] == 1 and set(inside["pools"][0]) == {1}
        assert threads(0) == outside and dict(os.environ) == environment
    finally:
        torch.set_num_threads(before)


def test_processes_match_this_one_and_outlive_a_run_that_kills_its_worker(tmp_path):
    def job(seed, a):
        if a == 0:
            os._exit(1)
        if a == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return {"x": np.random.default_rng(seed).normal(), "pid": os.getpid()}

    with pytest.warns(ExcursionWarning, match="killed its worker"):
        table = run(job, {"a": range(8)}, workers=2, progress=False)
    assert table["failure"].notna().tolist() == [True] + [False] * 7
    assert os.getpid() not in table["pid"].tolist()
    assert table["x"][1:].tolist() == run(job, {"a": range(1, 8)}, **HERE)["x"].tolist()


def test_progress_goes_to_standard_error(capsys):
    run(noise, runs=2, workers=1)
    out, err = capsys.readouterr()
    assert not out and "2 of 2" in err
    run(noise, runs=2, **HERE)
    assert capsys.readouterr() == ("", "")


def test_a_script_resumes_in_a_new_process_without_torch(tmp_path):
    script = (
        "import sys, pyro_excursions as px\n"
        "NAMES = {'a', 'b', 'c', 'd'}\n"
        "px.studies.run(lambda seed: {'n': len(NAMES)}, runs=%d, folder='study', workers=1)\n"
        "assert 'torch' not in sys.modules"
    )
    for runs in (2, 3):
        done = subprocess.run(
            [sys.executable, "-c", "\n" * runs + script % runs],
            cwd=tmp_path,
            env=os.environ | {"PYTHONHASHSEED": str(runs)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
    assert "Runs to do: 1; already stored: 2" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": {"scale": []}}, "empty"),
        ({"grid": [1, 2]}, "A grid is"),
        ({"grid": {"scale": [1, 1.0]}}, "same cell twice"),
        ({"grid": {"seed": [1]}}, "own column"),
        ({"grid": {"scale": [len]}}, "numbers, text"),
        ({"paired": ["scale"]}, "not a setting"),
        ({"runs": 0}, "runs must"),
        ({"workers": 0}, "workers must"),
        ({"worker": 1}, "no option 'worker'"),
        ({"client": "localhost"}, "must be a dask"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        run(noise, **options)


def test_a_job_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        run(lambda seed: {"locked": lock.locked()}, workers=2, progress=False)
