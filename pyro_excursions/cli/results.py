"""A command's folder: nothing in it is replaced unasked, and a fit is not lost for want of it."""

import itertools
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyro_excursions as px
from pyro_excursions.cli.terminal import tell
from pyro_excursions.files import AlreadyThere, check_writable
from pyro_excursions.interrupts import uninterrupted

FIT, SUMMARY, REPORT = "fit.nc", "summary.json", "report.html"


class Results:
    """Refuses now what would fail after the fit. `info` is added to each fit that is saved."""

    def __init__(self, folder: Path, overwrite: bool, **info: Any) -> None:
        self.folder, self.overwrite, self.info = folder, overwrite, info
        # Its own, since another command may have the same folder.
        self.checkpoint = folder / f"checkpoint-{uuid.uuid4().hex[:8]}.nc"
        paths = [folder / name for name in (FIT, SUMMARY, REPORT)]
        for path in paths:
            check_writable(path)
        if not overwrite and (found := [path for path in paths if path.exists()]):
            raise px.InputError(f"{found[0]} exists: choose another --out, or give --overwrite.")

    def save_checkpoint(self, fit: "px.Fit") -> None:
        fit._with({}, **self.info).save(self.checkpoint, overwrite=True)

    @uninterrupted()
    def save(self, fit: "px.Fit", interrupted: bool = False) -> Path:
        """A mere point, from an interrupted search, takes the place of no result."""
        point = interrupted and fit.sampler == "map"
        try:
            if point and ((self.folder / FIT).exists() or not fit.info["converged"]):
                self.save_checkpoint(fit)
                return self.checkpoint
            self._save_as_result(fit._with({}, **self.info))
        except px.InputError as error:
            raise px.InputError(f"{error} {self._save_elsewhere(fit)}") from error
        # An earlier fit's report must not stay beside this fit, whatever happens next.
        for path in (self.checkpoint, self.folder / SUMMARY, self.folder / REPORT):
            path.unlink(missing_ok=True)
        return self.folder / FIT

    def _save_as_result(self, fit: "px.Fit") -> None:
        asked = self.folder
        for number in itertools.count(2):
            with suppress(AlreadyThere):
                fit.save(self.folder / FIT, overwrite=self.overwrite)
                break
            self.folder = asked / f"run-{number}"
        if self.folder != asked:
            tell(f"Another fit was saved in {asked} meanwhile, so this one goes to {self.folder}.")

    def _save_elsewhere(self, fit: "px.Fit") -> str:
        places: tuple[Callable[[], str | Path], ...] = tempfile.gettempdir, Path.cwd, Path.home
        for place in places:
            with suppress(px.InputError, OSError, RuntimeError):
                path = Path(place()) / self.checkpoint.name.replace("checkpoint", "fit")
                fit.save(path)
                return f"The fit is saved as {path} instead."
        if self.checkpoint.exists():
            return f"No other place took the fit, but refine can go on from {self.checkpoint}."
        return "No other place took the fit."
