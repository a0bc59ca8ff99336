"""The rows that a changed model prints."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch

from pyro_excursions.builtin import choices
from pyro_excursions.drifts.printing import Row, described
from pyro_excursions.events import Events, Signal, Trial
from pyro_excursions.events.choices import session
from pyro_excursions.formulas.bound import Bound

_CENTRAL_90 = torch.tensor([0.05, 0.5, 0.95], dtype=torch.float64)


@cache
def stand_ins() -> tuple[Events, ...]:
    """Recordings on which a built-in model shows its parameters, before there are any data."""
    times = np.resize([1.0, 3.0, 2.0], 20).cumsum()
    signal = Signal(np.arange(43.0), np.cos(np.arange(43.0)))
    plain = Events([Trial(times, np.resize(["+", "-"], 20), {"price": times})])
    table = Events([session(times / 50, np.resize(["1", "-1"], 20), {})])
    return plain, plain.with_stimulus(signal), table


def rows_of_model(bound: Bound, on_data: bool) -> Iterator[Row]:
    """Unless it is bound to real data, priors that may have come from those are not shown."""
    units = {row.parameter: row.unit for row in bound.example._rows()}
    # The built-in models of choices have the same priors for any table.
    if fixed := getattr(bound.base, "__module__", "") == choices.__name__:
        units = choices.UNITS
    formulas = {one.parameter: str(one) for one in bound.formulas}
    draws = bound.prior_draws() if on_data else {}
    for name, sites in bound.parameters.items():
        site = bound.sites[sites[0]]
        if (prior := bound.priors.get(name, site.prior if on_data or fixed else None)) is not None:
            text = described(prior)
        elif on_data:
            low, middle, high = (float(f"{one:.2g}") for one in draws[name].quantile(_CENTRAL_90))
            text = f"about {middle:g}, 90% in {low:g} to {high:g}"
        else:
            text = "scaled to the data"
        unit = units.get(name, "") if site.unit is None else site.unit
        yield Row(name, unit=unit, prior=text, formula=formulas.get(name, ""))
    for regression in bound.regressions:
        for name, prior in regression.priors.items():
            link = regression.scale.link_name
            unit = f"{link} {regression.parameter}" if link else f"as {regression.parameter}"
            yield Row(name, unit=unit, prior=described(prior))
