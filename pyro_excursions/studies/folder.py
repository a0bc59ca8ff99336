"""A study's folder: `study.json` says which job it belongs to, and `runs/` has a file a run."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from pyro_excursions.errors import InputError, warn
from pyro_excursions.files import written_whole
from pyro_excursions.studies.fingerprint import contents, fingerprint, matches_format_1
from pyro_excursions.studies.tasks import Outcome, Task, plain

_FORMAT = 2


class Folder:
    """Opens or makes the folder. `parts` has, by name, all that decides the study's results."""

    def __init__(self, path: str | PathLike[str], parts: Mapping[str, Any], force: bool) -> None:
        self.path = Path(path)
        manifest = self.path / "study.json"
        stored = _read(manifest)
        identity = {"format": _FORMAT} | {name: fingerprint(part) for name, part in parts.items()}
        if stored == identity:
            return
        if not force and any((self.path / "runs").glob("*.json")):
            if "format" in stored:
                same = {n: identity.get(n) == stored.get(n) for n in identity | stored}
                self._check(same)
            elif stored:
                matches = {n: matches_format_1(part, stored.get(n)) for n, part in parts.items()}
                self._check(matches | dict.fromkeys(stored.keys() ^ parts.keys(), False))
            else:
                raise self._refusal("study.json is unreadable")
        _write(manifest, identity)

    def _check(self, same: Mapping[str, bool | None]) -> None:
        if changed := [name for name in same if same[name] is False]:
            raise self._refusal(f"changed: {', '.join(changed)}")
        if unknown := [name for name in same if same[name] is None]:
            warn(
                f"{self.path} was begun by an earlier release, so a change to the study's "
                f"{' or '.join(unknown)} since then cannot be ruled out. Its runs are kept: choose "
                "another folder if you made one."
            )

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.path} holds the runs of a different study ({reason}). Choose another "
            "folder, or pass force=True if the change cannot alter the results."
        )

    def load(self, task: Task) -> Outcome | None:
        """The stored outcome, or None if that is missing or damaged, or the run's file changed."""
        stored = _read(self._file(task))
        try:
            outcome = Outcome(**stored["outcome"])
        except (KeyError, TypeError):
            return None
        return outcome if outcome.failure or stored.get("file") == contents(task.file) else None

    def save(self, task: Task, outcome: Outcome) -> None:
        record = {"labels": plain(task.labels), "outcome": asdict(outcome)}
        _write(self._file(task), record | {"file": contents(task.file)})

    def _file(self, task: Task) -> Path:
        return self.path / "runs" / f"{task.key}.json"


def _read(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def _write(path: Path, content: dict[str, Any]) -> None:
    with written_whole(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n")
