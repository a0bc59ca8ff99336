"""Posterior draws, with the model and the events that they came from."""

import copy
from collections.abc import Mapping
from functools import cached_property
from os import PathLike
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyro_excursions.errors import InputError, check_count, counted
from pyro_excursions.events import Events
from pyro_excursions.fitting import storage
from pyro_excursions.fitting.approximation_error import ApproximationError
from pyro_excursions.fitting.audit import Audit
from pyro_excursions.fitting.datasets import flattened, spread_out
from pyro_excursions.fitting.plan import Plan
from pyro_excursions.formulas.model import Model
from pyro_excursions.infer.arviz_bridge import convergence
from pyro_excursions.laws.solvers import Numerics
from pyro_excursions.processes.process import Likelihood, likelihood_of
from pyro_excursions.program.program import Program, Run

F = TypeVar("F", bound="Fitted")


class Fitted:
    """What the stages of a fit hand to one another. `Fit` adds the methods that run them."""

    def __init__(
        self,
        groups: Mapping[str, xr.Dataset],
        info: dict[str, Any],
        events: Events,
        heldout: Events | None,
        program: Program | None,
    ) -> None:
        self._groups, self._program = dict(groups), program
        self.info, self.events, self.heldout = info, events, heldout

    def __repr__(self) -> str:
        name = self.info["model"].get("label", self.info["model"]["name"])
        return f"Fit({name}, {self.sampler}, {self.method}, {self.events})"

    @property
    def sampler(self) -> str:
        """ "nuts", "svi", "map" or "prior"."""
        return self.info["sampler"]

    @property
    def method(self) -> str:
        """The engine that ran."""
        return self.info["method"]

    @property
    def method_reason(self) -> str:
        """Why that engine ran."""
        return self.info["method_reason"]

    @property
    def plan(self) -> Plan:
        """Every setting as it was used, with the reason for each choice."""
        if "plan" in self.info:
            return Plan(**self.info["plan"])
        known = {name: value for name, value in self.info["settings"].items() if value is not None}
        known |= {"sampler": self.sampler, "method": self.method}
        reasons = dict.fromkeys(known, "The saved fit gives no reason.")
        return Plan(known, reasons | {"method": self.method_reason})

    @property
    def approximation_error(self) -> ApproximationError | None:
        """For SVI or MAP, how far the exact posterior is; None if that was not measured."""
        found = self.info.get("approximation_error")
        return found and ApproximationError(**found)

    @property
    def audit(self) -> Audit | None:
        """Whether numerical error moved the posterior; None with `checks=False`."""
        return Audit(**self.info["audit"]) if "audit" in self.info else None

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, by chain and draw, in the events' time unit."""
        return self._groups["posterior"]

    def summary(self) -> pd.DataFrame:
        return self._summary.copy()

    @cached_property
    def _summary(self) -> pd.DataFrame:
        draws = pd.DataFrame(flattened(self.posterior))
        columns = {"mean": draws.mean(), "sd": draws.std()}
        table = pd.DataFrame(columns | {"q05": draws.quantile(0.05), "q95": draws.quantile(0.95)})
        table["r_hat"] = table["ess"] = np.nan
        if self.sampler == "map":
            table[["q05", "q95"]] = np.nan
        chained = self.sampler == "nuts" or self.posterior.sizes["chain"] > 1
        if chained and self.posterior.sizes["draw"] >= 8:
            for name, values in zip(("r_hat", "ess"), convergence(self.posterior), strict=True):
                table[name] = pd.Series({k: v.item() for k, v in flattened(values).items()})
        return table[["mean", "sd", "q05", "q95", "r_hat", "ess"]]

    @property
    def _stands_in(self) -> bool:
        """Whether it was stopped with only a point, or some cells, where more was asked for."""
        only_a_point = self.sampler == "map" != self.info["settings"].get("sampler")
        return "unfinished" in self.info and (only_a_point or "unfitted_cells" in self.info)

    @property
    def _size(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    @cached_property
    def _latent(self) -> dict[str, torch.Tensor]:
        sites = self._groups["latent"].data_vars.items()
        return {str(name): torch.tensor(v.to_numpy()).flatten(0, 1) for name, v in sites}

    @property
    def _own_program(self) -> Program:
        if self._program is None:
            raise InputError(
                f"This fit used your own model, {self.info['model']['name']}, and loading runs no "
                "code from a file: pass it again with --model (model= in load_fit)."
            )
        return self._program

    @torch.no_grad()
    def _run(self, draw: int) -> Run:
        if cells := self.info.get("unfitted_cells"):
            raise InputError(
                f"This population lacks {counted(len(cells), 'cell')}: finish it with refine. "
                "Until then, checks.cell gives each of the others."
            )
        return self._own_program.replay({name: v[draw] for name, v in self._latent.items()})

    def processes(self, count: int = 100) -> list[Any]:
        """The fitted process, with numbers in place of its priors.

        Args:
            count: How many draws to take, spread over the posterior.

        Returns:
            A process for each draw.

        Raises:
            InputError: If the fit was loaded without its own model.

        Example:
            >>> [bool(process.delta > 0) for process in fit.processes(2)]
            [True, True]
        """
        check_count("The number of draws", count)
        return [self._run(int(draw)).process for draw in spread_out(self._size, count)]

    @cached_property
    def _central(self) -> Any:
        """The process at the draw nearest the posterior's middle."""
        table = torch.cat([v.reshape(self._size, -1) for v in self._latent.values()], 1)
        distance = (table - table.median(0).values) / table.std(0, correction=0).clamp(min=1e-300)
        return self._run(int(distance.square().sum(1).argmin())).process

    def _likelihood(self, events: Events | None = None) -> Likelihood:
        """A likelihood without noise, for checks and scores."""
        method = "grid" if self.method in ("importance", "grid") else "auto"
        numerics = Numerics(method, self.info["settings"].get("tolerance"))
        with torch.no_grad():
            return likelihood_of(self._central, self.events if events is None else events, numerics)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `load_fit`, and ArviZ, can open.

        Args:
            path: The file, which appears whole or not at all.
            overwrite: Whether to replace an existing file.

        Raises:
            InputError: If the file exists, or cannot be written.

        Example:
            >>> fit.save("fit.nc")
        """
        storage.write(path, self._groups, self.info, self.events, self.heldout, overwrite)

    def _with(self, groups: Mapping[str, xr.Dataset], **info: Any) -> Self:
        """A fit with these groups and entries too."""
        return type(self)(
            self._groups | dict(groups), self.info | info, self.events, self.heldout, self._program
        )

    def _covering(self, events: Events) -> Self:
        """A fit whose processes have values for these trials too, if formulas make those."""
        if not isinstance(model := self._own_program.model, Model) or not model.formulas:
            return self
        program = copy.copy(self._own_program)
        program.model = model._covering(self.events, events)
        return type(self)(self._groups, self.info, self.events, self.heldout, program)

    def _as(self, kind: type[F]) -> F:
        return kind(self._groups, self.info, self.events, self.heldout, self._program)

    def _noting(self, *notes: str) -> Self:
        return self._with({}, notes=[*self.info["notes"], *notes])

    def _stopped_at(self, when: str, **info: Any) -> Self:
        """This fit as a checkpoint. Its first note says so, in place of any earlier one."""
        notes = ["", *self._resumed().info["notes"]]
        return self._with({}, unfinished=when, notes=notes, **info)._stopped("was saved")

    def _resumed(self) -> Self:
        """Without what `_stopped_at` added."""
        resumed = self._with({}, notes=self.info["notes"]["unfinished" in self.info :])
        resumed.info.pop("unfinished", None)
        return resumed

    def _stopped(self, how: str) -> Self:
        note = f"The fit {how} {self.info['unfinished']}."
        return self._with({}, notes=[note, *self.info["notes"][1:]])

    def _fingerprint(self) -> list[float]:
        """Numbers that change if the model does, though its sites keep their names."""
        if "unfitted_cells" in self.info:
            return self._own_program.at_medians().fingerprint(self.events)
        run = self._run(0)
        derived = [float(value.double().sum()) for value in run.derived.values()]
        return derived + run.process.fingerprint(self.events)
