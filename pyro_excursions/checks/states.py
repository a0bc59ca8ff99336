"""Which hidden state made each interval."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from pyro_excursions.checks.subject import NotApplicable, Subject
from pyro_excursions.errors import InputError
from pyro_excursions.fitting import Fit
from pyro_excursions.processes.process import Process
from pyro_excursions.processes.regime_likelihood import RegimeLikelihood


@torch.no_grad()
def regimes(
    source: Fit | Process, events: Any = None, *, hindsight: bool = True, draws: int = 40
) -> xr.DataArray:
    """The chance that each interval came from each state of a `RegimeProcess`.

    Args:
        source: A fit, or a process with numbers for parameters.
        events: By default those that were fitted.
        hindsight: Whether later events count too. Without it, each chance is what could be known
            when its interval ended.
        draws: How many posterior draws to use.

    Returns:
        An array by draw, interval and state, whose mean over "draw" is the posterior chance. Each
        interval has the coordinates "trial", "time" (when it ended) and "length".

    Raises:
        InputError: If there is no complete interval.
        NotApplicable: If the process has no regimes.

    Example:
        >>> quick, slow = (px.ExcursionProcess(px.drifts.Forward(v), 2.0) for v in (4.0, 1.0))
        >>> process = px.RegimeProcess([quick, slow], [[0.9, 0.1], [0.1, 0.9]])
        >>> px.checks.regimes(process, [0.0, 1.0, 1.9, 6.0, 10.5]).argmax("state").values
        array([[0, 0, 1, 1]])
    """
    subject = Subject(source, events)
    likelihood = subject.likelihood
    if not isinstance(likelihood, RegimeLikelihood):
        raise NotApplicable(f"A {type(subject.central).__name__} has no regimes.")
    terms, kept = likelihood.terms, likelihood.complete
    if not kept.any():
        raise InputError("There are too few events for regimes: an interval needs two.")
    laws = [likelihood.state_laws(one, hindsight=hindsight) for one in subject.processes(draws)]
    columns = {"trial": terms.trial, "time": terms.start + terms.length, "length": terms.length}
    coords: dict[str, Any] = {name: ("interval", one[kept]) for name, one in columns.items()}
    coords["state"] = np.arange(len(subject.central.states))
    dims = "draw", "interval", "state"
    return xr.DataArray(torch.stack(laws).numpy()[:, kept], coords, dims, "probability")
