import logging
import os

import numpy as np
import pytest

from pyro_excursions import ExcursionWarning
from pyro_excursions.studies import run

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


def test_a_cluster_gives_the_same_table_though_workers_die(tmp_path):
    def job(seed, a):
        if a == 0:
            os._exit(1)
        if a == 5 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return {"x": np.random.default_rng(seed).normal(), "pid": os.getpid()}

    options = {"folder": tmp_path / "study", "progress": False}
    # With no failures allowed, Dask also gives up on the innocent runs of a dead worker.
    settings = {"distributed.scheduler.allowed-failures": 0, "temporary-directory": str(tmp_path)}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
        pytest.warns(ExcursionWarning, match="killed its worker"),
    ):
        table = run(job, {"a": range(12)}, client=client, **options)
    assert (tmp_path / "died").exists()
    assert table["failure"].notna().tolist() == [True] + [False] * 11
    assert os.getpid() not in table["pid"].tolist()
    rest = {"a": range(1, 12)}
    assert table["x"][1:].tolist() == run(job, rest, workers=1, progress=False)["x"].tolist()
    assert table["pid"][1:].tolist() == run(job, rest, workers=1, **options)["pid"].tolist()
