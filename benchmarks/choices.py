"""Choices and response times, against published fits, the clock, and PyDDM and HSSM.

    python -m benchmarks.choices DATA [--peers PYTHON] [ROW ...]

DATA holds brightness_rts.csv, roitman_rts.csv, cavanagh_theta.csv, attention_trials.csv and
attention_fixations.csv, none of which is shipped. PYTHON is that of another environment, with
`pip install pyddm hssm`. Times are CPU seconds.
"""

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyro.distributions as dist

import pyro_excursions as px
from benchmarks import choice_peers
from benchmarks.cases import MODELS
from benchmarks.choice_peers import cpu_seconds
from benchmarks.release import ROOT
from pyro_excursions import drifts

ROWS = "rtdists", "roitman", "attention", "angle", "pyddm", "hssm"
ATTENTION = {"kappa": 0.5, "eta": 0.7, "a": 2.1, "slope": 0.3, "z": (1 - 0.2 / 2.1) / 2}
ROITMAN = {"v_coh": 10.308, "a": 0.746, "t": 0.308}
QUIET = {"checks": False, "progress": False, "processes": 1}


def _mixing(fit: px.Fit) -> str:
    table, diverged = fit.summary(), int(fit.idata.sample_stats["diverging"].sum())
    return f"R-hat {table.r_hat.max():.3f}, ESS {table.ess.min():.0f}, {diverged} divergences"


def _timed(table: pd.DataFrame, model: object, **options: object) -> tuple[px.Fit, float]:
    """After a short fit that loads the kernels."""
    px.fit(table[:: len(table) // 50], model, sampler="map", **QUIET)
    began = cpu_seconds()
    return px.fit(table, model, **QUIET, **options), cpu_seconds() - began


@dataclass
class Bench:
    data: Path
    folder: Path
    peers: str | None

    def _command(self, table: pd.DataFrame, *options: object) -> tuple[px.Fit, float]:
        file, out = self.folder / "table.csv", self.folder / "out"
        table.to_csv(file, index=False)
        command = [sys.executable, "-m", "pyro_excursions", "fit", file, "--out", out, *options]
        began = cpu_seconds()
        subprocess.run([*map(str, command), "--overwrite"], check=True, stdout=sys.stderr)
        return px.load_fit(out), cpu_seconds() - began

    @cached_property
    def history(self) -> float:
        """The second run's time, since the first may compile."""
        table = pd.DataFrame({"time": px.datasets.grasshopper().trials[0].times[:200]})
        return [self._command(table, "--model", "history")[1] for _ in range(2)][-1]

    def _beside_history(self, seconds: float) -> str:
        return f"{seconds:.0f} s, {seconds / self.history:.1f} times history's {self.history:.0f} s"

    def _peer(self, name: str, table: pd.DataFrame) -> dict | None:
        if self.peers is None:
            return None
        table.to_csv(file := self.folder / "peer.csv", index=False)
        command = [self.peers, choice_peers.__file__, name, str(file)]
        done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
        return json.loads(done.stdout.splitlines()[-1])

    @cached_property
    def monkey(self) -> pd.DataFrame:
        table = pd.read_csv(self.data / "roitman_rts.csv")
        return table.query("monkey == 1 and 0.1 < rt < 1.65")[["rt", "coh", "correct"]]

    def rtdists(self) -> Iterator[str]:
        table = pd.read_csv(self.data / "brightness_rts.csv")
        model = px.Model("ddm", {"p_outlier": 0}, "v ~ 0 + bin")
        for row in pd.read_csv(ROOT / "tests" / "data" / "brightness_fits.csv").itertuples():
            own = table[(table.id == row.id) & (table.instruction == row.instruction)]
            rates = {level: getattr(row, f"v_{place}") for place, level in enumerate("abcde", 1)}
            events = px.read_events(own[["rt", "response", "bin"]].assign(v=own.bin.map(rates)))
            theirs = px.ChoiceProcess(drifts.Column("v"), row.a / 2, row.z, delay=row.t0)
            gap = float(theirs.likelihood(events)(theirs).sum()) + row.negative_log_likelihood
            found = px.fit(events, model, chains=1, **QUIET).summary().loc[["a", "z", "t"]]
            sds = (found["mean"] - [row.a / 2, row.z, row.t0]) / found["sd"]
            yield (
                f"{row.id}, {row.instruction}: the log-likelihood differs by {abs(gap):.4f}, and "
                f"a, z and t by {', '.join(f'{abs(one):.2f}' for one in sds)} sd"
            )

    def roitman(self) -> Iterator[str]:
        priors = {"z": 0.5, "p_outlier": 0.02, "v_coh": dist.Normal(0.0, 20.0)}
        fit = px.fit(self.monkey, px.Model("ddm", priors, "v ~ 0 + coh"), sampler="map", **QUIET)
        for name, exact in ROITMAN.items():
            yield f"{name} is {fit.posterior[name].item():.4f}, and the exact optimum {exact}"
        yield f"the negative log-likelihood is {-fit.score(fit.events).pointwise.sum():.2f}"

    def attention(self) -> Iterator[str]:
        trials, fixations = (
            pd.read_csv(self.data / f"attention_{name}.csv").query("trial <= 1000")
            for name in ("trials", "fixations")
        )
        table = runpy.run_path(str(MODELS / "attention.py"))["with_fixations"](trials, fixations)
        fit, seconds = self._command(table, "--model", MODELS / "attention.py")
        found = fit.summary().loc[list(ATTENTION)]
        worst = ((found["mean"] - list(ATTENTION.values())) / found["sd"]).abs().max()
        yield f"{self._beside_history(seconds)}; {_mixing(fit)}; the truth within {worst:.1f} sd"

    def angle(self) -> Iterator[str]:
        formulas = ["v ~ 0 + stim + (1|subj_idx)", *choice_peers.BY_SUBJECT[1:]]
        options = [word for formula in formulas for word in ("--formula", formula)]
        table = pd.read_csv(self.data / "cavanagh_theta.csv")
        fit, seconds = self._command(table, "--model", "angle", *options)
        yield f"{self._beside_history(seconds)}; {fit.sampler}, {fit.method}; {_mixing(fit)}"

    def pyddm(self) -> Iterator[str]:
        drift = drifts.Column("coh", dist.Normal(10.0, 6.0))
        drift += drifts.OrnsteinUhlenbeck(dist.Normal(0.0, 5.0))
        bound = drifts.WeibullBound(dist.LogNormal(0.2, 0.7), 1.0, dist.LogNormal(0.0, 1.0))
        options = {"delay": dist.Uniform(0.0, 0.4), "outliers": px.Lapses(0.02, 2.0)}
        fit, seconds = _timed(
            self.monkey, px.ChoiceProcess(drift, bound, marks=("1", "0"), **options)
        )
        yield f"our posterior: {seconds:.0f} s; {_mixing(fit)}"
        yield str(fit.summary()[["mean", "sd"]].round(3).T.to_dict("list"))
        if peer := self._peer("pyddm", self.monkey):
            yield f"PyDDM's best fit: {peer}; ours takes {seconds / peer['seconds']:.2f} as long"

    def hssm(self) -> Iterator[str]:
        table = pd.read_csv(self.data / "cavanagh_theta.csv")[["subj_idx", "rt", "response"]]
        model = px.Model("ddm", {"z": 0.5, "p_outlier": 0.05}, choice_peers.BY_SUBJECT)
        fit, seconds = _timed(table, model, chains=choice_peers.CHAINS)
        bounds = np.exp(fit.posterior["a_Intercept"] + fit.posterior["a_1|subj_idx"])
        rate = fit.summary().ess.min() / seconds
        yield f"the subjects' mean separation is {2 * float(bounds.mean()):.3f}; HDDM 1.975 ± 0.094"
        yield f"ours: {seconds:.0f} s; {_mixing(fit)}; {rate:.2f} effective draws a second"
        if peer := self._peer("hssm", table):
            ratio = rate * peer["seconds"] / peer["ess"]
            yield f"HSSM: {peer}; ours makes {ratio:.1f} times as many"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--peers", metavar="PYTHON")
    options = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(options.data, Path(folder), options.peers)
        for row in options.rows:
            for line in getattr(bench, row)():
                print(f"{row}: {line}", flush=True)


if __name__ == "__main__":
    main()
