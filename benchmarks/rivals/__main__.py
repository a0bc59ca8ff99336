"""Held-out scores of our models and their rivals, with each paired difference and its error.

    python -m benchmarks.rivals FOLDER [NAME ...]

FOLDER holds the recordings as CSV files. Naming some renews their rows of results.csv alone.

Split  The first 70% of the intervals train, or the odd trials. Simultaneous events count as one.
       With a cut, intervals that end by that time train, and later ones (of even trials) test.
Score  log[P(the interval is within half a tick of its value | the past) / tick], in nats with time
       in the file's unit, so that no model gains by piling density on ticks.
Tuning On training data alone. hdig_local refits on the beats before each one.
Marks  Rivals that end in _marks also see past marks. On trades, every model also scores the side.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.rivals import classical, glms, networks
from benchmarks.rivals.ours import scored
from benchmarks.rivals.place_cells import PlaceCells
from benchmarks.rivals.recordings import RECORDINGS, Split, read
from pyro_excursions.fitting.paired import serial_standard_error

RESULTS = Path(__file__).with_name("results.csv")
NAMES = (*RECORDINGS, "hippocampus")
RIVALS = {
    "poisson": classical.poisson,
    "hawkes_exp": classical.hawkes,
    "etas": classical.etas,
    "etas_marks": partial(classical.etas, marks=True),
    "hdig": classical.hdig,
    "hdig_local": partial(classical.hdig, local=True),
    "ar_garch_t": classical.ar_garch_t,
    "hmm2": partial(classical.hmm, states=2),
    "hmm3": partial(classical.hmm, states=3),
    "gru": networks.gru,
    "gru_marks": partial(networks.gru, marks=True),
    "glm": partial(networks.hazard, hidden=0),
    "glm_net": partial(networks.hazard, hidden=16),
    "glm_leaks": glms.glm_leaks,
    "glm_cosines": partial(glms.glm_leaks, names=("history", "cosines")),
    "glm_reset": partial(glms.glm_leaks, names=("history", "leaks", "adaptation", "reset")),
}


def rival_scores(name: str, split: Split) -> np.ndarray:
    with np.errstate(all="ignore"):
        scores = RIVALS[name](split) - np.log(split.tick)
    return (scores + classical.side(split) if split.recording.sides else scores)[split.test]


def kept(path: Path, compute: Callable[[], np.ndarray]) -> np.ndarray:
    if not path.exists():
        np.save(path, compute())
    return np.load(path)


def paired(difference: np.ndarray, counts: np.ndarray) -> dict[str, float]:
    """The mean for one event, and its error, from totals over `counts` events each."""
    mean = difference.sum() / counts.sum()
    error = serial_standard_error(difference - mean * counts) / counts.mean()
    return {"difference": mean, "standard_error": error}


def rows(name: str, options: argparse.Namespace) -> Iterator[dict]:
    settings = {"sampler": options.sampler}, options.cache / f"{name}.nc"
    if name == "hippocampus":
        cells, model = PlaceCells(options.folder), options.model or "population"
        found = scored(*cells.events(), model, *settings)
        ours, counts, rivals = cells.gains(found.pointwise), cells.counts, cells.rivals()
    else:
        split, model = read(options.folder, RECORDINGS[name]), RECORDINGS[name].model
        found = scored(*split.events(), model := options.model or model, *settings)
        ours, counts = found.pointwise, np.ones(len(found.pointwise))
        rivals = {one: partial(rival_scores, one, split) for one in split.recording.rivals}
    score = ours.sum() / counts.sum()
    for rival, compute in rivals.items():
        theirs = kept(options.cache / f"{name}.{rival}.npy", compute)
        yield (
            {"recording": name, "model": Path(model).name, "events": int(counts.sum())}
            | {"score": score, "finer_grid": score + found.shift}
            | {"rival": rival, "rival_score": theirs.sum() / counts.sum()}
            | paired(ours - theirs, counts)
            | found.facts
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.rivals",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--model", help="another model of ours: a name or a file")
    parser.add_argument("--sampler", default="svi", help="svi by default; or nuts, map or auto")
    parser.add_argument("--out", type=Path, default=RESULTS, help="its other rows are kept")
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path("build/rivals"),
        help="keeps our last fits, and the rivals' scores; delete it to fit the rivals again",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no recording {min(unknown)}")
    options.cache.mkdir(parents=True, exist_ok=True)
    for name in options.names or NAMES:
        table = pd.DataFrame(rows(name, options)).round(4)
        print(table.drop(columns="warning").to_string(index=False), table.warning[0], flush=True)
        if options.out.exists():
            table = pd.concat([pd.read_csv(options.out).query("recording != @name"), table])
        table = table.sort_values("recording", key=lambda one: one.map(NAMES.index), kind="stable")
        table.to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
