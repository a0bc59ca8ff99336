"""The slowest default commands: python -m benchmarks.waits DATA [--release] [--long] [ROW ...]

Each is set against `history` on 200 events, and with `--release` against the second release, which
takes hours. Times are CPU seconds, with the workers'. `DATA` may hold a second grasshopper cell.
`--long` sets each exact posterior's means against those of a longer run with another seed.
"""

import sys
import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import pyro_excursions as px
from benchmarks.commands import cpu_seconds
from benchmarks.release import LAST_RELEASE, ROOT, released
from pyro_excursions.infer.arviz_bridge import worst_convergence

_BASE, _PAUSE = "history_200", 1e5
# For the model `stimulus`: a cell, and which of its spikes.
_CUTS = {
    "grasshopper1": ("grasshopper1", "time >= 0"),
    "grasshopper2": ("grasshopper2", "time >= 0"),
    "grasshopper1_early": ("grasshopper1", "time < 5"),
    "grasshopper1_late": ("grasshopper1", "time >= 5"),
    "mitral_early": ("mitral", "trial <= 9"),
    "mitral_late": ("mitral", "trial > 80 and time < 1"),
    "cortex_early": ("cortex", "trial <= 4"),
    "cortex_late": ("cortex", "time > 10"),
}


def commands(data: Path, folder: Path) -> dict[str, list[object]]:
    def fit(name: str, table: pd.DataFrame, *options: object) -> list[object]:
        table.to_csv(folder / f"{name}.csv", index=False)
        return ["fit", folder / f"{name}.csv", *options]

    def spikes(cell: str) -> pd.DataFrame:
        return pd.read_csv(data / f"{cell}_spikes.csv")

    def driven(cell: str) -> tuple[object, ...]:
        return "--stimulus", data / f"{cell}_stimulus.csv"

    rows = {_BASE: fit(_BASE, spikes("grasshopper1").head(200), "--model", "history")}
    for name, (cell, kept) in _CUTS.items():
        if (data / f"{cell}_spikes.csv").exists():
            rows[name] = fit(name, spikes(cell).query(kept), *driven(cell))
    phases = spikes("mitral").query("time < 1 and not 4 < trial < 97")
    phases["phase"] = np.where(phases.trial < 50, "early", "late")
    model = folder / "groups.py"
    model.write_text("from benchmarks.hierarchies import mitral_by_groups as model\n")
    rng = np.random.default_rng(0)
    cells = pd.DataFrame({"time": np.sort(rng.uniform(0, 40, 120)), "mark": [*"abc" * 40]})
    cells["mark"] = rng.permutation(cells["mark"])
    paused = cells.assign(time=cells.time + _PAUSE * (cells.time > 20))
    beats = "--model", "rhythm", "--tick", 0.004, "--holdout", 0.3
    return rows | {
        "aftershocks": ["fit", data / "quakes_sanjacinto.csv", "--model", "aftershocks"],
        "rhythm": ["fit", data / "heart_rhrv.csv", *beats],
        "cortex": fit("cortex", spikes("cortex"), *driven("cortex"), "--tick", 1e-4),
        "mitral_by_groups": fit("phases", phases, *driven("mitral"), "--model", model),
        "population": fit("cells", cells, "--model", "population"),
        "population_paused": fit("paused", paused, "--model", "population"),
    }


def outcome(out: Path) -> str:
    fit = px.load_fit(out)
    audit = "" if fit.audit is None or fit.audit.passed else ", audit FAILED"
    if fit.sampler != "nuts":
        return f"{fit.sampler}, {'' if fit.info['converged'] else 'NOT '}converged{audit}"
    r_hat, ess = worst_convergence(fit.posterior)
    draws = "{chain} × {draw}".format_map(fit.posterior.sizes)
    return f"{draws} draws, R-hat {r_hat:.3f}, least bulk or tail ESS {ess:.0f}{audit}"


def against_a_long_run(command: list[object], out: Path) -> str:
    longer = out.with_name(f"{out.name}_long")
    cpu_seconds(ROOT, [*command, "--draws", 1200, "--seed", 1], longer)
    own, other = (az.summary(px.load_fit(one).posterior, round_to="none") for one in (out, longer))
    errors = (own["mean"] - other["mean"]) / np.hypot(own["mcse_mean"], other["mcse_mean"])
    sizes = f"rms {(errors**2).mean() ** 0.5:.2f}, most {errors.abs().max():.1f}"
    return f"; {len(errors)} means against a long run's, in standard errors: {sizes}"


def main(data: Path, names: list[str], with_release: bool, with_long: bool) -> None:
    with released(LAST_RELEASE) as old, tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), dict[str, float]()
        rows = commands(data, folder)
        # So that no row pays for compiling most kernels.
        for tree in (ROOT, old)[: 1 + with_release]:
            for row in (_BASE, "grasshopper1_late"):
                cpu_seconds(tree, [*rows[row], "--sampler", "map", "--overwrite"], folder / "warm")
        print(f"| row | s | over {_BASE} | release, s | outcome |\n" + "|---" * 5 + "|")
        for row in dict.fromkeys([_BASE, *(names or rows)]):
            seconds[row], before = cpu_seconds(ROOT, rows[row], folder / row), ""
            # That model's file needs this tree.
            if with_release and row != "mitral_by_groups":
                before = f"{cpu_seconds(old, rows[row], folder / f'old_{row}'):.0f}"
            cells = row, f"{seconds[row]:.0f}", f"{seconds[row] / seconds[_BASE]:.1f}", before
            found = outcome(folder / row)
            if with_long and row != _BASE and px.load_fit(folder / row).sampler == "nuts":
                found += against_a_long_run(rows[row], folder / row)
            print("", *cells, found, "", sep=" | ", flush=True)


if __name__ == "__main__":
    asked = [one for one in sys.argv[2:] if one not in ("--release", "--long")]
    main(Path(sys.argv[1]).resolve(), asked, "--release" in sys.argv, "--long" in sys.argv)
