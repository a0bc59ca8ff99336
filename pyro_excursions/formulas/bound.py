"""A changed model, bound to a recording.

The model first runs as it is written, for the design's average row. It then runs again for every
distinct row at once, with the formulas' parameters at that row's values and all the others held.
So a model needs no knowledge of formulas, and a formula for theta leaves delta alone even if
delta's prior is stated in terms of theta.
"""

import copy
import difflib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from pyro_excursions.builtin.priors import keep
from pyro_excursions.compat.torch import under_vmap
from pyro_excursions.drifts.base import Drift, check_positive, leaves
from pyro_excursions.errors import InputError, refuses_values
from pyro_excursions.events import Events
from pyro_excursions.formulas.design import Formula
from pyro_excursions.formulas.regression import Regression, Scale
from pyro_excursions.formulas.rows import Rows
from pyro_excursions.formulas.setting import Setting, Site, public_name
from pyro_excursions.global_state import torch_seed
from pyro_excursions.laws.intervals import Parametric, mapped, stacked
from pyro_excursions.processes.intervals import IntervalProcess
from pyro_excursions.processes.members import all_own
from pyro_excursions.processes.population.process import Population
from pyro_excursions.processes.process import Process
from pyro_excursions.program.program import arguments_for, called
from pyro_excursions.program.runner import Runner

# Enough for a prior's spread to within a tenth.
_PRIOR_DRAWS = 100
_ONE_SD = torch.tensor([0.16, 0.5, 0.84], dtype=torch.float64)


@contextmanager
def _from_prior(events: Events) -> Iterator[Runner]:
    """Whatever runs here is hidden from any other handler."""
    runner = Runner(lambda _, prior: (prior.sample().double(), None), events, False)
    with torch.no_grad(), runner:
        yield runner


def cells_apart(base: Process | Callable[..., Any], events: Events) -> Population | None:
    """The model's population, if it has one whose cells share no parameter."""
    with torch_seed(0), suppress(ValueError), _from_prior(events) as runner:
        made = called(base, arguments_for(base, events))
        if isinstance(made, Population) and all_own(made.names, runner.run.latent):
            return made
    return None


class Bound:
    """
    Attributes:
        parameters: For each public name, its site; or its sites, one in each state of a regime.
        sites: What a run at a draw from the prior showed.
    """

    def __init__(
        self,
        base: Process | Callable[..., Any],
        events: Events,
        priors: Mapping[str, Any],
        formulas: Sequence[Formula],
        add: Drift | None,
    ) -> None:
        self.base, self.events, self.formulas, self.add = base, events, formulas, add
        self.priors, self._arguments = priors, arguments_for(base, events)
        self.named = frozenset([*priors, *(formula.parameter for formula in formulas)])
        self.regressions: list[Regression] = []
        self.rows: Rows | None = None
        with torch_seed(0):
            self.example, setting = next(self._prior_runs())
            self.sites, self.parameters = setting.sites, dict[str, list[str]]()
            for site in self.sites:
                if not public_name(site).startswith("_"):
                    self.parameters.setdefault(public_name(site), []).append(site)
            self._check_names([formula.parameter for formula in formulas], list(self.parameters))
            if formulas:
                self._check_takes_formulas()
                self._scales = self._prior_scales()
                self._design(())
            coefficients = [name for one in self.regressions for name in one.priors]
            self._check_names(list(priors), [*self.parameters, *coefficients])
            for name in sorted(self.named & set(self.parameters)):
                self._check_settable(name, setting)

    def _run(self, setting: Setting) -> Any:
        with setting:
            process = called(self.base, self._arguments) or setting.process
            if process is None:
                raise InputError("The model must return a process, or observe its intervals.")
            return process if self.add is None else process._adding(self.add.draw())

    def _prior_runs(self) -> Iterator[tuple[Any, Setting]]:
        """Those of `_PRIOR_DRAWS` that the model allows."""
        refusals = []
        for _ in range(_PRIOR_DRAWS):
            setting = Setting(self.events, self.named, self.priors)
            try:
                with _from_prior(self.events):
                    process = self._run(setting)
            except ValueError as error:
                if not refuses_values(error):
                    raise
                refusals.append(error)
            else:
                yield process, setting
        if len(refusals) == _PRIOR_DRAWS:
            raise refusals[0]

    def _check_names(self, names: list[str], known: list[str]) -> None:
        for name in (name for name in names if name not in known):
            close = difflib.get_close_matches(name, known, 1)
            advice = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(
                f"The model has no parameter {name!r}.{advice} It has {', '.join(known)}."
            )

    def _check_takes_formulas(self) -> None:
        process = self.example
        if not isinstance(process, IntervalProcess):
            raise InputError(f"Formulas need a model of intervals, not a {type(process).__name__}.")
        if process._groupings:
            raise InputError("The model has groups= of its own: state those in a formula too.")
        if getattr(process, "order_by", None):
            raise InputError("Formulas cannot follow states that order_by renumbers: drop that.")

    def _check_settable(self, name: str, setting: Setting) -> None:
        """Raise if the parameter changes nothing, or is given values that the process refuses."""

        def with_value(value: Tensor) -> Any:
            with torch.no_grad():
                return self._replay(setting.held | self._by_site(name, value))

        value, prior = self.value_of(name, setting.sites), self.priors.get(name)
        before = _tensors(with_value(value))
        # Any small change would do. This one keeps a chance a chance, and a row of them whole.
        with suppress(ValueError):
            after = _tensors(with_value(value + 1e-6 * (value.abs() + (value == 0))))
            hidden = any(drift._black_box for drift in self.example.drifts)
            if before and not hidden and all(map(torch.equal, before, after)):
                raise InputError(f"{name} only follows from other parameters: set one of those.")
        if prior is not None:
            lowest = -value.abs()
            if isinstance(prior, Tensor):
                _check_values(name, lambda: with_value(value))
            elif prior.support.check(lowest).all():
                _check_values(name, lambda: with_value(lowest))

    def value_of(self, name: str, sites: Mapping[str, Site]) -> Tensor:
        values = [sites[site].value.double() for site in self.parameters[name]]
        return values[0] if len(values) == 1 else torch.stack(values)

    def _by_site(self, name: str, value: Tensor) -> dict[str, Tensor]:
        sites = self.parameters[name]
        return dict(zip(sites, [value] if len(sites) == 1 else value.unbind(), strict=True))

    def prior_draws(self) -> dict[str, Tensor]:
        with torch_seed(0):
            runs = [setting.sites for _, setting in self._prior_runs()]
        return {k: torch.stack([self.value_of(k, run) for run in runs]) for k in self.parameters}

    def _prior_scales(self) -> list[Scale]:
        draws, scales = self.prior_draws(), []
        for name in (formula.parameter for formula in self.formulas):
            if isinstance(self.priors.get(name), Tensor):
                raise InputError(f"{name} cannot both be fixed and have a formula.")
            guess = constraints.positive if (draws[name] > 0).all() else constraints.real
            link = self.sites[self.parameters[name][0]].link or biject_to(guess)
            low, middle, high = link.inv(draws[name]).quantile(_ONE_SD, 0)
            scales.append(Scale(link, middle, ((high - low) / 2).clamp(min=1e-12)))
        return scales

    def _design(self, others: Sequence[Events]) -> None:
        columns = list(dict.fromkeys(name for one in self.formulas for name in one.columns))
        self.rows = rows = Rows(self.events, columns, self.example.replays_rows, others)
        pairs = zip(self.formulas, self._scales, strict=True)
        self.regressions = [Regression(one, rows, scale, self.priors) for one, scale in pairs]
        rows.levels = {k: v for one in self.regressions for k, v in one.levels.items()}
        for one in self.regressions:
            if one.follows and one.parameter in self.priors and one.intercept in self.priors:
                raise InputError(f"Give a prior to {one.parameter} or {one.intercept}, not both.")

    def covering(self, others: Sequence[Events]) -> "Bound":
        """With values for the trials of these recordings too."""
        wider = copy.copy(self)
        if self.formulas:
            wider._design(others)
        return wider

    def draw(self) -> Process:
        sums, given = [one.draw() for one in self.regressions], dict[str, Tensor]()
        for one, total in zip(self.regressions, sums, strict=True):
            if one.follows:
                average = keep(one.parameter, one.scale.link(total[-1]))
                given |= self._by_site(one.parameter, average)
        setting = Setting(self.events, self.named, self.priors, given)
        process = self._run(setting)
        if self.rows is None:
            return process
        rows = copy.copy(self.rows)
        rows.parameters = {
            one.parameter: one.values(total, self.value_of(one.parameter, setting.sites))
            for one, total in zip(self.regressions, sums, strict=True)
        }
        return self._in_each_row(process, setting.held, rows.parameters)._grouped(rows)

    def _replay(self, values: Mapping[str, Tensor]) -> Any:
        return self._run(Setting(self.events, self.named, values=values, replaying=True))

    def _in_each_row(
        self, process: IntervalProcess, held: dict[str, Tensor], values: dict[str, Tensor]
    ) -> IntervalProcess:
        def in_row(row: dict[str, Tensor]) -> Any:
            own = (self._by_site(name, value) for name, value in row.items())
            return self._replay(held | {k: v for sites in own for k, v in sites.items()})

        def varying(row: dict[str, Tensor]) -> dict[int, Tensor]:
            return {k: one for k, one in enumerate(_tensors(in_row(row))) if under_vmap(one)}

        # A user's function may have closed over a value, where no batch can reach it.
        if not any(drift._black_box for drift in process.drifts):
            # A model that branches on its parameters must run row by row too.
            with suppress(RuntimeError):
                batches, places = torch.vmap(varying)(values), iter(range(10**9))

                def batched(value: Tensor, event_dim: int) -> Tensor:
                    found = batches.get(next(places))
                    event = value.shape[value.dim() - event_dim :]
                    return value if found is None else found.reshape(-1, *event)

                return mapped(process, batched)
        rows = zip(*values.values(), strict=True)
        return stacked([in_row(dict(zip(values, row, strict=True))) for row in rows], self.events)


def _tensors(process: object) -> list[Tensor]:
    found: list[Tensor] = []

    def noted(value: Tensor, _: int) -> Tensor:
        found.append(value)
        return value

    if isinstance(process, Parametric):
        mapped(process, noted)
    return found


def _check_values(name: str, make: Callable[[], Any]) -> None:
    try:
        process = make()
        for part in (leaf for drift in process.drifts for leaf in leaves(drift)):
            for key in part.positive:
                check_positive(key, part[key])
        for one in getattr(process, "diffusions", ()):
            check_positive("delta", one.delta)
        if not all(value.isfinite().all() for value in _tensors(process)):
            raise ValueError("Another parameter is then not a number.")
    except ValueError as error:
        raise InputError(
            f"{name} is given a value, or a prior that allows one, which the model cannot take: "
            "it must be positive."
        ) from error
