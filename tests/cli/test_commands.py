import errno
import io
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyro_excursions as px
from pyro_excursions.cli import main
from pyro_excursions.cli.reading import inputs_for
from pyro_excursions.files import inert
from tests.checks.fits import altered, by_nuts, recording

MODEL = """
import pyro.distributions as dist
import pyro_excursions as px

def model(events):
    prior = dist.LogNormal(0.0, 1.0)
    return px.ExcursionProcess(px.drifts.Forward(prior), prior)
"""


def run(capsys, *arguments):
    code = main([str(argument) for argument in arguments])
    return code, *capsys.readouterr()


def refusal(capsys, *arguments):
    code, out, err = run(capsys, *arguments)
    assert code and not out
    assert "Traceback" not in err
    assert err.splitlines()[-1].startswith("Error: ")
    return err.splitlines()[-1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Events, a model file, and their fit in `fitted`."""
    folder = tmp_path_factory.mktemp("cli")
    pd.DataFrame({"time_s": recording().trials[0].times}).to_csv(folder / "a.csv", index=False)
    (folder / "model.py").write_text(MODEL)
    options = ["--model", folder / "model.py", "--sampler", "map", "--holdout", 0.3]
    assert (
        main(list(map(str, ["fit", folder / "a.csv", "--out", folder / "fitted", *options]))) == 0
    )
    return folder


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(px, "fit", lambda *_, **__: pytest.fail("A fit began."), raising=False)


def test_help_version_and_inspect_import_no_torch(folder):
    code = f"""
import sys
from pyro_excursions.cli import main
path = {str(folder / "a.csv")!r}
for arguments in (["--help"], ["--version"], ["fit", "--help"], ["inspect", path]):
    assert main(arguments) == 0
assert "torch" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert f"pyro-excursions {px.__version__}" in done.stdout


def test_inspect_reads_a_folder_a_cell_and_bins(capsys):
    exports = Path(__file__).parents[1] / "data" / "exports"
    assert "phy: 27 events in 1 sequence" in run(capsys, "inspect", exports / "phy", "--cell", 1)[1]
    width = "--bin-width", 0.01, "--unit", "s"
    assert "0.854545 s" in run(capsys, "inspect", exports / "neurokit_peaks.csv", *width)[1]


def test_the_options_for_missing_data(capsys, tmp_path):
    (tmp_path / "a.csv").write_text("trial,time\n1,0.5\n1,\n1,1.5\n1,7\n3,1\n")
    options = "--trials", 4, "--missing", "skip", "--end", 2, "--crop"
    assert "3 events in 4 sequences" in run(capsys, "inspect", tmp_path / "a.csv", *options)[1]
    (tmp_path / "light.txt").write_text("5\n2\n7\n1\n4\n")
    events = px.read_events([0.0, 1.0], unit="s")
    with pytest.raises(px.InputError, match="--input light=FILE@RATE"):
        inputs_for(events, [f"light={tmp_path / 'light.txt'}"])
    assert inputs_for(events, [f"light={tmp_path / 'light.txt'}@4"])["light"].times[-1] == 1


def test_inspect_takes_the_readers_options(tmp_path, capsys):
    (tmp_path / "b.txt").write_text("800\n810\n820\n")
    _, out, _ = run(capsys, "inspect", tmp_path / "b.txt", "--kind", "intervals", "--json")
    facts = json.loads(out)
    assert [facts[k] for k in ("sequences", "events", "ties", "mean_interval")] == [1, 4, 0, 810]


def test_users_text_stays_text(tmp_path, capsys):
    (tmp_path / "c.csv").write_text("time,mark\n1,[red]a[/b]\n2,\x1b[2Jb\n3,c\u202e\n", "utf-8")
    code, out, _ = run(capsys, "inspect", tmp_path / "c.csv")
    assert code == 0
    assert "[red]a[/b]" in out
    assert "\x1b" not in out + refusal(capsys, "inspect", "\x1b[2J.csv")
    assert "\u202e" not in out
    cells = ["=1+1", " @a", "-1+2", "+", "-1", "a"]
    assert list(map(inert, cells)) == ["'=1+1", "' @a", "'-1+2", "+", "-1", "a"]


def test_fit_writes_three_files(folder):
    names = sorted(path.name for path in (folder / "fitted").iterdir())
    assert names == ["fit.nc", "report.html", "summary.json"]
    summary = json.loads((folder / "fitted" / "summary.json").read_text())
    assert (summary["sampler"], summary["heldout_intervals"]) == ("map", 120)


def test_score_converts_to_the_fits_unit(folder, capsys):
    times = recording().trials[0].times[-121:]
    pd.DataFrame({"time_ms": 1000 * times}).to_csv(folder / "ms.csv", index=False)
    arguments = "score", folder / "fitted", folder / "ms.csv"
    _, out, _ = run(capsys, *arguments, "--model", folder / "model.py", "--json")
    summary = json.loads((folder / "fitted" / "summary.json").read_text())
    assert json.loads(out)["log_density"] == pytest.approx(summary["heldout_log_density"])
    assert "--model" in refusal(capsys, *arguments)


def test_simulate_writes_what_the_reader_reads(folder, capsys):
    arguments = "simulate", folder / "fitted", "--model", folder / "model.py", "--seed", 1
    arguments += "--duration", 200, "--draws", 3
    _, out, _ = run(capsys, *arguments)
    assert run(capsys, *arguments, "--out", folder / "new.csv")[0] == 0
    assert (folder / "new.csv").read_text() == out
    events = px.read_events(folder / "new.csv")
    assert (len(events.trials), events.unit) == (3, "s")
    assert events.mean_interval == pytest.approx(recording().mean_interval, rel=0.15)
    assert "exists" in refusal(capsys, *arguments, "--out", folder / "new.csv")


def test_simulated_labels_are_not_formulas(folder, tmp_path, capsys):
    times = recording().trials[0].times[:20]
    events = px.Events([px.Trial(times, label=label) for label in ("=SUM(A1)", "b")])
    px.fit(events, folder / "model.py", sampler="map", checks=False).save(tmp_path / "fit.nc")
    _, out, _ = run(capsys, "simulate", tmp_path, "--model", folder / "model.py")
    assert set(pd.read_csv(io.StringIO(out))["trial"]) == {"'=SUM(A1)", "b"}


def test_a_bad_output_folder_is_refused_before_fitting(folder, capsys, no_fitting):
    arguments = "fit", folder / "a.csv", "--out"
    assert "--overwrite" in refusal(capsys, *arguments, folder / "fitted")
    assert "Cannot write" in refusal(capsys, *arguments, folder / "a.csv" / "below")
    assert "Cannot write" in refusal(capsys, *arguments, folder / "a.csv")
    assert "--overwrite" in refusal(capsys, "demo", "--out", folder / "fitted")


def test_errors_are_one_line(folder, tmp_path, capsys):
    arguments = "fit", folder / "a.csv", "--out", tmp_path / "out"
    (tmp_path / "bad.py").write_text("def model(events):\n    raise KeyError('oops')\n")
    assert "line 2: KeyError" in refusal(capsys, *arguments, "--model", tmp_path / "bad.py")
    assert "no model 'nope'" in refusal(capsys, *arguments, "--model", "nope")
    assert "--chains" in refusal(capsys, *arguments, "--chains", "many")
    assert "--out" in refusal(capsys, "fit", folder / "a.csv")
    (tmp_path / "fit.nc").write_bytes((folder / "fitted" / "fit.nc").read_bytes()[:2000])
    assert "truncated" in refusal(capsys, "simulate", tmp_path)
    assert not (tmp_path / "out").exists()


def test_the_fit_is_saved_before_the_report(folder, tmp_path, capsys, monkeypatch):
    result = altered(by_nuts())
    monkeypatch.setattr(px, "fit", lambda *_, **__: result, raising=False)
    monkeypatch.setattr(px, "write_report", lambda *_: 1 / 0, raising=False)
    (tmp_path / "report.html").write_text("of an earlier fit")
    refusal(capsys, "fit", folder / "a.csv", "--out", tmp_path, "--overwrite")
    assert px.load_fit(tmp_path).sampler == "nuts"
    assert not (tmp_path / "report.html").exists()


def test_demo_replaces_an_earlier_demo(tmp_path, capsys, monkeypatch):
    asked, result = [], altered(by_nuts())

    def fit(events, checkpoint, **settings):
        asked.append((len(events), settings))
        return result

    monkeypatch.setattr(px, "fit", fit, raising=False)
    monkeypatch.setattr(px, "write_report", lambda _, path: path.touch(), raising=False)
    monkeypatch.chdir(tmp_path)
    assert [run(capsys, "demo")[0] for _ in range(2)] == [0, 0]
    settings = {"model": "history", "method": "importance", "target_accept": 0.99}
    assert asked == [(327, settings)] * 2
    assert (tmp_path / "demo-output" / "report.html").exists()


def has_draws(folder):
    return any(px.load_fit(path).sampler == "nuts" for path in folder.glob("checkpoint-*.nc"))


def living(group):
    """The processes of a group that have not ended."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, own_group = path.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        if int(own_group) == group and state != "Z":
            found.append(path.parent.name)
    return found


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize(("number", "processes"), [("SIGTERM", 2), ("SIGKILL", 1)])
def test_a_signal_loses_no_draws_and_leaves_no_worker(number, processes, folder, tmp_path):
    number = getattr(signal, number)
    program = """
import sys
from pyro_excursions.cli import main
from pyro_excursions.fitting import watch
watch.CHECKPOINT_EVERY = 0.5
sys.exit(main())
"""
    command = [sys.executable, "-c", program, "fit", folder / "a.csv", "--out", tmp_path]
    command += ["--model", folder / "model.py", "--sampler", "nuts", "--processes", str(processes)]
    command += ["--chains", "2", "--draws", "100000"]
    child = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        start_new_session=True,
    )
    try:
        next(line for line in child.stderr if line.startswith("Sampling"))
        while child.poll() is None and not has_draws(tmp_path):
            time.sleep(0.5)
        assert len(living(child.pid)) >= 2 * processes - 1
        os.killpg(child.pid, number)
        rest = child.communicate(timeout=120)[1]
        assert child.returncode == (130 if number == signal.SIGTERM else -number)
        assert "Traceback" not in rest
        deadline = time.monotonic() + 10
        while living(child.pid) and time.monotonic() < deadline:
            time.sleep(0.1)
        assert not living(child.pid)
    finally:
        if living(child.pid):
            os.killpg(child.pid, signal.SIGKILL)
    fit = px.load_fit(tmp_path, folder / "model.py")
    assert fit.sampler == "nuts" and len(list(tmp_path.glob("*.nc"))) == 1
    assert np.isfinite(fit.summary()["mean"]).all()
    assert ("interrupted" if number == signal.SIGTERM else "was saved") in fit.info["notes"][0]


def test_refine_goes_on_from_a_checkpoint(folder, tmp_path, capsys, monkeypatch):
    own = "--model", folder / "model.py", "--out", tmp_path
    monkeypatch.setattr(px, "write_report", lambda _, path: path.touch(), raising=False)
    code, out, _ = run(
        capsys, "fit", folder / "a.csv", *own, "--sampler", "map", "--max-time", 1e-3
    )
    assert code == 0 and "ran out of time during the search" in out
    (tmp_path / "fit.nc").rename(tmp_path / "checkpoint-1.nc")
    assert run(capsys, "refine", tmp_path, *own, "--overwrite")[0] == 0
    done, right = (px.load_fit(one).summary()["mean"] for one in (tmp_path, folder / "fitted"))
    np.testing.assert_allclose(done, right, rtol=0.1)


def test_a_report_keeps_to_the_time_limit(folder, tmp_path, capsys, monkeypatch):
    result = px.load_fit(folder / "fitted", folder / "model.py")
    del result._groups["posterior_predictive"]
    monkeypatch.setattr(px, "fit", lambda *_, **__: result, raising=False)
    code, out, _ = run(capsys, "fit", folder / "a.csv", "--out", tmp_path, "--max-time", 1e-3)
    page = (tmp_path / "report.html").read_text()
    assert code == 0 and "no time left" in " ".join(out.split())
    assert page.count("<img") <= 1 and "The time ran out" in page


def test_two_fits_to_one_folder_both_survive(folder, tmp_path, capsys, monkeypatch):
    def fit(*_, **__):
        (tmp_path / "fit.nc").write_text("another's")
        return px.load_fit(folder / "fitted", folder / "model.py")

    monkeypatch.setattr(px, "fit", fit, raising=False)
    monkeypatch.setattr(px, "write_report", lambda _, path: path.touch(), raising=False)
    code, _, err = run(capsys, "fit", folder / "a.csv", "--out", tmp_path)
    assert code == 0 and "run-2" in err and (tmp_path / "fit.nc").read_text() == "another's"
    assert px.load_fit(tmp_path / "run-2").sampler == "map"
    assert (tmp_path / "run-2" / "summary.json").exists()


def test_on_a_full_disk_the_fit_is_saved_elsewhere(folder, tmp_path, capsys, monkeypatch):
    def write_bytes(path, data, real=Path.write_bytes):
        if path.parent.name != "full":
            return real(path, data)
        real(path, data[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(px, "fit", lambda *_, **__: px.load_fit(folder / "fitted"), raising=False)
    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    message = refusal(capsys, "fit", folder / "a.csv", "--out", tmp_path / "full")
    [elsewhere] = tmp_path.glob("*.nc")
    assert "No space left" in message and str(elsewhere) in message
    assert px.load_fit(elsewhere).sampler == "map" and not list((tmp_path / "full").iterdir())


@pytest.mark.parametrize(("shape", "model"), [(400, "heartbeat"), (3, "history")])
def test_the_default_model_suits_the_rhythm(shape, model, tmp_path, capsys, monkeypatch):
    def refuse(events, **settings):
        raise px.InputError(settings["model"])

    monkeypatch.setattr(px, "fit", refuse, raising=False)
    np.savetxt(tmp_path / "times.txt", np.random.default_rng(0).gamma(shape, size=100).cumsum())
    assert refusal(capsys, "fit", tmp_path / "times.txt", "--out", tmp_path) == f"Error: {model}"
