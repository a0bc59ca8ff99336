"""The folder that Kilosort writes and phy curates."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_excursions.errors import InputError, counted, option, quoted
from pyro_excursions.events.reading.formats.variables import load_npy
from pyro_excursions.events.reading.objects.arrays import native
from pyro_excursions.events.reading.options import Options, check_size
from pyro_excursions.events.reading.parsing.shapes import is_whole
from pyro_excursions.events.reading.table import Table, is_flat, numbered

_TIMES, _PARAMETERS = "spike_times.npy", "params.py"
# Where the versions of phy keep the curator's verdicts, from the newest.
_GROUPS = ("cluster_group.tsv", "cluster_groups.csv", "cluster_group.csv", "cluster_info.tsv")
# The clusters are the templates until someone curates them.
_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")
_RATE = re.compile(
    rb"^sample_rate *= *(?:[\w.]+\()?([0-9.]+(?:[eE][-+]?[0-9]+)?)\)?\s*(?:#.*)?$", re.M
)


def phy_folder(path: Path) -> Path | None:
    """The sorting that a path stands for: the folder itself, or a main file among its fellows."""
    if path.is_dir():
        return path if (path / _TIMES).is_file() else None
    folder = path.parent
    if path.name in (_TIMES, _PARAMETERS, *_CLUSTERS) and (folder / _TIMES).is_file():
        fellows = any((folder / name).is_file() for name in (_PARAMETERS, *_CLUSTERS))
        return folder if fellows else None
    return None


def read_phy(folder: Path, options: Options) -> Table:
    """The spikes, in seconds, with their clusters as cells."""
    times, notes = _vector(folder / _TIMES), list[str]()
    unit: str | None = "s"
    if not is_whole(times):
        unit = None
        notes.append(f"The times in {_TIMES} have fractions, so were not taken for samples.")
    elif rate := _sample_rate(folder / _PARAMETERS):
        times = times / rate
        notes.append(f"Divided the sample numbers by {rate:g} Hz, from {_PARAMETERS}.")
    elif options.unit in (None, "samples"):
        unit = "samples"
        notes.append(f"Times are sample numbers, because no {_PARAMETERS} gives the sample rate.")
    else:
        raise InputError(
            f"The times are sample numbers; put a {_PARAMETERS} with a line such as "
            f"'sample_rate = 30000' beside them, or leave out {option('unit')}."
        )
    frame = numbered({"time": times})
    name = next((name for name in _CLUSTERS if (folder / name).is_file()), None)
    if name is None:
        notes.append(f"All spikes are one sequence, because there is no {_CLUSTERS[0]}.")
        return Table(frame, "spike", unit=unit, notes=notes)
    clusters = _vector(folder / name)
    if clusters.size != times.size:
        raise InputError(f"There are {times.size:,} spikes but {clusters.size:,} rows in {name}.")
    frame["cell"] = clusters
    if name == _CLUSTERS[0] and not (options.cell or options.sheet):
        frame = _without_noise(frame, folder, notes)
    if not frame["time"].is_monotonic_increasing:
        frame = frame.sort_values("time", kind="stable")
        notes.append("The spikes were sorted by time.")
    return Table(frame, "spike", unit=unit, cells="cell", notes=notes)


def _vector(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        array = native(load_npy(file))
    if not is_flat(array.shape) or array.dtype.kind not in "iuf":
        raise InputError(f"{quoted(path.name)} must hold one number for each spike.")
    return array.ravel()


def _sample_rate(path: Path) -> float | None:
    """The file is Python, but is searched and never run."""
    if not path.is_file():
        return None
    check_size(path.stat().st_size, "bytes")
    found = _RATE.findall(path.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    return float(found[-1]) if found else None


def _without_noise(frame: pd.DataFrame, folder: Path, notes: list[str]) -> pd.DataFrame:
    path = next((folder / name for name in _GROUPS if (folder / name).is_file()), None)
    if path is None:
        return frame
    check_size(path.stat().st_size, "bytes")
    groups = pd.read_csv(path, sep=r"[\t,;]", engine="python")
    verdicts = groups.get("group", groups.iloc[:, -1]).astype(str).str.strip().str.lower()
    noise = groups.iloc[:, 0][verdicts == "noise"]
    noisy = frame["cell"].isin(noise)
    if noisy.any():
        notes.append(
            f"Left out {counted(int(noisy.sum()), 'spike')} of the clusters that {path.name} "
            f"calls noise; {option('cell')} reads one of them."
        )
    return frame[~noisy]
