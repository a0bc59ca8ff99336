"""The format of `fit.nc`: NetCDF groups of plain arrays, and JSON."""

import json
import re
from collections.abc import Callable, Mapping
from functools import partial
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import xarray as xr

from pyro_excursions.builtin import EARLIER_MODELS, MODELS
from pyro_excursions.errors import InputError
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.files import written_whole
from pyro_excursions.fitting.datasets import respelled

FORMAT = 3
_FORMAT_KEY, _INFO_KEY = "pyro_excursions_format", "pyro_excursions_info"
# What NetCDF takes in no name, and the sign that escapes it.
_ESCAPED = re.compile("[%/\x00-\x1f\ud800-\udfff]")
_TRIAL_FIELDS = ("start", "end", "label", "given")
_EVENTS_FIELDS = ("tick", "unit", "source", "origin")


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda number: number.item())


def _escaped(name: str) -> str:
    return _ESCAPED.sub(lambda found: quote(found[0], "", errors="surrogatepass"), name)


def _unescaped(version: int, name: str) -> str:
    return unquote(name, errors="surrogatepass") if version > 2 else name.replace("%2F", "/")


def _packed(events: Events) -> xr.Dataset:
    """All numbers in one array, and JSON that says where each piece lies."""
    pieces, offsets, marks = list[np.ndarray](), [0], events.mark_names

    def put(values: np.ndarray | None) -> list[int] | None:
        if values is None:
            return None
        pieces.append(values.ravel())
        offsets.append(offsets[-1] + values.size)
        return offsets[-2:]

    def put_column(column: np.ndarray) -> Any:
        if column.dtype.kind != "U":
            return put(column)
        labels, codes = np.unique(column, return_inverse=True)
        return {"labels": labels.tolist(), "codes": put(codes)}

    signals = {one: None for t in events.trials for one in (t.stimulus, *t.inputs.values()) if one}
    stimuli = {signal: place for place, signal in enumerate(signals)}
    layout = {name: getattr(events, name) for name in (*_EVENTS_FIELDS, "notes", "silent_marks")}
    layout |= {"marks": marks, "merged": events.merged}
    layout["stimuli"] = [(put(s.times), put(s.values)) for s in stimuli]
    layout["signal_details"] = [(put(s.gaps), s.channels) for s in stimuli]
    layout["trials"] = [
        {name: getattr(trial, name) for name in _TRIAL_FIELDS}
        | {
            "times": put(trial.times),
            "marks": put(None if trial.marks is None else np.searchsorted(marks, trial.marks)),
            "values": {name: put_column(column) for name, column in trial.values.items()},
            "gaps": put(trial.gaps),
            "covariates": dict(trial.covariates),
            "stimulus": None if trial.stimulus is None else stimuli[trial.stimulus],
            "inputs": {name: stimuli[signal] for name, signal in trial.inputs.items()},
        }
        for trial in events.trials
    ]
    text = np.frombuffer(_json(layout).encode(), np.uint8)
    return xr.Dataset({"numbers": ("number", np.concatenate(pieces)), "layout": ("byte", text)})


def _unpacked(dataset: xr.Dataset) -> Events:
    numbers = dataset["numbers"].to_numpy()
    layout = json.loads(dataset["layout"].to_numpy().tobytes())

    def get(place: list[int] | None) -> Any:
        return None if place is None else numbers[slice(*place)]

    def gaps(place: list[int] | None) -> np.ndarray:
        """Fits of the first two releases have none."""
        return get(place or [0, 0]).reshape(-1, 2)

    def column(place: Any) -> np.ndarray:
        if not isinstance(place, dict):
            return get(place)
        return np.array(place["labels"], str)[get(place["codes"]).astype(int)]

    stimuli = []
    details = layout.get("signal_details") or [(None, ())] * len(layout["stimuli"])
    for (times, values), (place, channels) in zip(layout["stimuli"], details, strict=True):
        samples = get(values).reshape(-1, len(channels)) if channels else get(values)
        stimuli.append(Signal(get(times), samples, gaps=gaps(place), channels=channels))
    marks = np.array(layout["marks"])
    trials = [
        Trial(
            get(one["times"]),
            None if one["marks"] is None else marks[get(one["marks"]).astype(int)],
            {name: column(place) for name, place in one["values"].items()},
            covariates=one["covariates"],
            gaps=gaps(one.get("gaps")),
            stimulus=None if one["stimulus"] is None else stimuli[one["stimulus"]],
            inputs={name: stimuli[place] for name, place in one.get("inputs", {}).items()},
            **{name: one[name] for name in _TRIAL_FIELDS},
        )
        for one in layout["trials"]
    ]
    return Events(
        trials,
        notes=tuple(layout["notes"]),
        silent_marks=tuple(layout.get("silent_marks", ())),
        merged=layout.get("merged", 0),
        **{name: layout[name] for name in _EVENTS_FIELDS},
    )


def write(
    path: str | PathLike[str],
    groups: Mapping[str, xr.Dataset],
    info: dict[str, Any],
    events: Events,
    heldout: Events | None,
    overwrite: bool,
) -> None:
    nodes = {"/": xr.Dataset(attrs={_FORMAT_KEY: FORMAT, _INFO_KEY: _json(info)})}
    nodes |= {name: respelled(group, _escaped) for name, group in groups.items()}
    nodes["fitted_events"] = _packed(events)
    if heldout is not None:
        nodes["heldout_events"] = _packed(heldout)
    # Checksums, so that damage inside an array is found too.
    encoding = {
        f"/{name}": {
            key: {"zlib": True, "complevel": 1, "fletcher32": True}
            for key, v in node.data_vars.items()
            if v.size
        }
        for name, node in nodes.items()
        if name != "/"
    }
    with written_whole(path, overwrite=overwrite) as temporary:
        # In memory, since HDF5 can crash the process when a disk fills.
        whole = BytesIO()
        xr.DataTree.from_dict(nodes).to_netcdf(whole, engine="h5netcdf", encoding=encoding)
        temporary.write_bytes(whole.getbuffer())


def latest_in(folder: Path) -> Path:
    """The newest of a command's result and its checkpoints."""
    found = [*folder.glob("fit.nc"), *folder.glob("checkpoint-*.nc")]
    return max(found, key=lambda path: path.stat().st_mtime, default=folder / "fit.nc")


def read(
    path: str | PathLike[str],
) -> tuple[dict[str, xr.Dataset], dict[str, Any], Events, Events | None]:
    path = Path(path)
    if path.is_dir():
        path = path / "fit.nc" if (path / "fit.nc").exists() else latest_in(path)
    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
            if _FORMAT_KEY not in tree.attrs:
                raise InputError(f"{path} is not a fit saved by pyro-excursions.")
            if (version := int(tree.attrs[_FORMAT_KEY])) > FORMAT:
                raise InputError(
                    f"{path} has format {version}, which is newer than this version reads "
                    f"({FORMAT}): upgrade pyro-excursions."
                )
            info = json.loads(tree.attrs[_INFO_KEY])
            if info["model"]["builtin"] and info["model"]["name"] in EARLIER_MODELS.get(
                version, ()
            ):
                # It stays with the fit when that is saved again.
                info["model"]["format"] = version
            groups = {
                name: respelled(
                    node.to_dataset().load().drop_encoding(), partial(_unescaped, version)
                )
                for name, node in tree.children.items()
            }
        missing = {"posterior", "latent", "model", "settings", "fingerprint"} - {*groups, *info}
        if missing:
            raise KeyError(min(missing))
        events = _unpacked(groups.pop("fitted_events"))
        heldout = groups.pop("heldout_events", None)
        return groups, info, events, None if heldout is None else _unpacked(heldout)
    except InputError:
        raise
    except Exception as error:
        # HDF5 reports damage through many kinds of exception.
        raise InputError(f"{path} is truncated, damaged or not a saved fit ({error}).") from error


def builtin_model(info: dict[str, Any]) -> Callable[[Events], Any]:
    """The function that was fitted. Its name must never be taken for the path of a file to run."""
    name = info["model"]["name"]
    if name not in MODELS:
        raise InputError(
            f"The fit's model, {name!r}, is unknown to this version: upgrade pyro-excursions."
        )
    return EARLIER_MODELS.get(info["model"].get("format"), {}).get(name, MODELS[name])
