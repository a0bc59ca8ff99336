"""The effects that a report can afford, and what decides each of them and each parameter."""

from collections import Counter
from typing import NamedTuple

import pandas as pd
import xarray as xr

from pyro_excursions import checks
from pyro_excursions.checks.design import design_of
from pyro_excursions.checks.quantities import Sample, is_solved
from pyro_excursions.checks.subject import once_per_fit
from pyro_excursions.errors import holding_warnings
from pyro_excursions.fitting import Fit
from pyro_excursions.fitting.datasets import flattened

# With many groups there are fewer draws, to keep to so many laws.
_DRAWS, _FEWEST_DRAWS, _MOST_LAWS = 500, 100, 10_000


class Answers(NamedTuple):
    """`table` summarises the `effects`. `decided_by` is for the parameters, and may be empty."""

    effects: xr.Dataset
    table: pd.DataFrame
    decided_by: dict[str, str]
    noisy: bool

    @property
    def sentence(self) -> str:
        """Which parameters the data decide."""
        phrases = {
            "data": "The data decide {}.",
            "both": "The data and the prior together decide {}.",
            "prior": "The prior decides {}.",
        }
        said = [
            phrase.format(self._named(key))
            for key, phrase in phrases.items()
            if key in self.decided_by.values()
        ]
        if said and "data" not in self.decided_by.values():
            said.insert(0, "The data alone decide no parameter.")
        return " ".join(said + ["With so few draws, this is unsure."] * self.noisy)

    def _named(self, verdict: str) -> str:
        sizes = Counter(name.partition("[")[0] for name in self.decided_by)
        own = Counter(k.partition("[")[0] for k, v in self.decided_by.items() if v == verdict)
        return ", ".join(
            name if count == sizes[name] else f"{count} of the {sizes[name]} {name}"
            for name, count in own.items()
        )


def described(effects: xr.Dataset) -> pd.DataFrame:
    """A row for each number."""
    draws = pd.DataFrame(flattened(effects), dtype=float)
    columns = {"median": draws.median(), "sd": draws.std()}
    table = pd.DataFrame(columns | {"q05": draws.quantile(0.05), "q95": draws.quantile(0.95)})
    return table if len(draws) > 1 else table.assign(q05=float("nan"), q95=float("nan"))


@once_per_fit
def answers(fit: Fit) -> Answers:
    effects, scaling = xr.Dataset(), fit._power_scaling
    if not fit._stands_in and fit._central.scores_intervals and not fit._central.replays_rows:
        draws = min(_MOST_LAWS // len(design_of(fit).labels), _DRAWS)
        # The fit has already reported what is wrong with its grid.
        with holding_warnings():
            if is_solved(fit) and draws >= _FEWEST_DRAWS:
                effects = checks.effects(fit, draws=draws)
            else:
                effects = Sample(fit, max(draws, _FEWEST_DRAWS)).time_scales()
    table = described(effects)
    if scaling is None:
        return Answers(effects, table, {}, False)
    if effects:
        own = scaling.table(flattened(effects), effects["draw"].to_numpy())
        table["decided_by"] = own["decided_by"]
    decided_by = scaling.parameters["decided_by"].to_dict()
    return Answers(effects, table, decided_by, scaling.too_noisy(scaling.parameters))
