"""A study's folder: `study.json` says which job it belongs to, and `runs/` has a file a run."""

import json
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from pyro_excursions.errors import InputError
from pyro_excursions.files import written_whole
from pyro_excursions.studies.fingerprint import contents
from pyro_excursions.studies.tasks import Outcome, Task, plain


class Folder:
    """Opens or makes the folder. `identity` maps each part of the study to its fingerprint."""

    def __init__(self, path: str | PathLike[str], identity: dict[str, str], force: bool) -> None:
        self.path = Path(path)
        manifest = self.path / "study.json"
        stored = _read(manifest)
        if stored == identity:
            return
        if not force and any((self.path / "runs").glob("*.json")):
            changed = [n for n in identity | stored if identity.get(n) != stored.get(n)]
            reason = f"changed: {', '.join(changed)}" if stored else "study.json is unreadable"
            raise InputError(
                f"{self.path} holds the runs of a different study ({reason}). Choose another "
                "folder, or pass force=True if the change cannot alter the results."
            )
        _write(manifest, identity)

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
